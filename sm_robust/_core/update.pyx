"""The update step, equation (3.5) of the paper, on which every filter builds.

The elements of an observation are taken in one at a time, with an exactly diffuse start
(Koopman and Durbin, 2000), so a step costs time in proportion to the channels. Noise that
is correlated across channels joins the state for the length of the step.
"""

cimport cython
from libc.math cimport fabs, isnan, sqrt

from .linalg cimport (
    append, clear, combine, copy_block, load_row, row_form, row_product, subtract_squares
)
from .predict cimport RESIDUE

#: What `Gains.status` holds.
STATUSES = MISSING, REGULAR, DIFFUSE, REDUNDANT

# An element reveals a diffuse direction if it sees more than this share of its variance.
cdef double REVEALED = 1e-10

# A redundant element may miss by these shares of its value and of its standard deviation.
# Beyond that its log density is as good as minus infinity.
cdef double OF_VALUE = 1e-10, OF_DEVIATION = 1e-5, IMPOSSIBLE = -750

# With so many states, BLAS took BLOCK elements off the covariance faster than the loop did.
cdef Py_ssize_t MANY_STATES = 24, BLOCK = 32


cdef void load_design(
    Sparse out, Py_ssize_t p, Py_ssize_t m, Py_ssize_t size, const double* Z, bint correlated
) noexcept nogil:
    """Z, with a loading of 1 on any state beyond m, and on the noise if that is a state."""
    cdef Py_ssize_t i
    for i in range(p):
        load_row(out, i, m, Z + i * m, 1)
        if size > m:
            append(out, i, m, 1)
        if correlated:
            append(out, i, size + i, 1)


cdef double log_impossible(double error, double y, double variance) noexcept nogil:
    """The log density of an element that should be known exactly."""
    cdef double allowed = OF_VALUE * fabs(y) + OF_DEVIATION * sqrt(fabs(variance))
    return IMPOSSIBLE if fabs(error) > allowed else 0


cdef void whiten(const Gain* gain, const double* v, double* e, double* moved) noexcept nogil:
    """The regular elements of an innovation v, standardised, and `moved` = K v."""
    cdef Py_ssize_t i
    clear(gain.width, moved)
    forward(gain, v, e, moved)
    for i in range(gain.p):
        e[i] = e[i] if gain.status[i] == REGULAR else 0


cdef void backward_cov(const Gain* gain, double* N, double* D, double* work) noexcept nogil:
    """`backward` for variances: N is that of r, and D gets those of u."""
    cdef Py_ssize_t m = gain.width, i, j, k, n
    cdef Sparse Z = gain.Z
    cdef const double* G
    cdef double* x = work
    cdef double root, own
    for i in range(gain.p - 1, -1, -1):
        G, root, D[i] = gain.G + i * m, gain.root[i], 0
        if gain.status[i] == MISSING or gain.status[i] == REDUNDANT:
            continue
        own = root * root if gain.status[i] == REGULAR else 0
        clear(m, x)
        add_product(1, m, m, x, root, G, N, False)
        D[i] = own + root * dot(m, x, G)
        # N = L' N L + z' z / F with L = I - K z, one side after the other: multiplied out,
        # it would cancel away where an observation all but removes a large variance.
        add_row_outer(Z, i, m, N, -1, x)
        for k in range(Z.start[i], Z.start[i + 1]):
            x[Z.column[k]] = root * dot(m, N + Z.column[k] * m, G) - own * Z.value[k]
        for k in range(Z.start[i], Z.start[i + 1]):
            for n in range(m):
                N[n * m + Z.column[k]] -= Z.value[k] * x[n]
        for k in range(Z.start[i], Z.start[i + 1]):
            j = Z.column[k]
            for n in range(m):
                N[n * m + j] = N[j * m + n] = 0.5 * (N[n * m + j] + N[j * m + n])


@cython.final
cdef class Update(Workspace):
    """The observation equation of p channels, for m states or one more than that."""

    def __init__(self, Py_ssize_t p, Py_ssize_t m, Py_ssize_t size):
        cdef Py_ssize_t widest = size + p * (p > 1)
        self.p, self.m, self.size = p, m, size
        self.Z, self.extended = self.sparse(p, size), self.sparse(p, size + 1)
        self.status, self.F_inf = self.integers(p), self.doubles(p)
        self.G_inf, self.faintness = self.doubles(p * size), self.doubles(p)
        self.joint, self.work = self.doubles(widest * widest), self.doubles(2 * widest)

    cdef int prepare(self, Step* step) except -1:
        """Give a step its memory."""
        cdef Py_ssize_t p = self.p, widest = self.size + p * (p > 1)
        cdef double* x = self.doubles(6 * p + widest * (p + 1))
        step.forecast, step.variance, step.pivot = x, x + p, x + 2 * p
        step.v, step.e, step.correction = x + 3 * p, x + 4 * p, x + 6 * p
        step.gain = Gain(p, 0, self.Z, x + 6 * p + widest, x + 5 * p, self.integers(p))

    cdef void load(self, const double* Z, const double* H, bint correlated) noexcept nogil:
        self.H, self.width = H, self.size + self.p * correlated
        self.block = BLOCK if self.width >= MANY_STATES else 1
        load_design(self.Z, self.p, self.m, self.size, Z, False)
        if correlated:
            load_design(self.extended, self.p, self.m, self.size, Z, True)

    cdef void observe(self, const double* y, Py_ssize_t rank, double* A) noexcept nogil:
        """Sort the elements of y, and take what they reveal out of the diffuse root A."""
        cdef Py_ssize_t i
        self.y, self.any_diffuse = y, False
        for i in range(self.p):
            self.status[i] = MISSING if isnan(y[i]) else REGULAR
            if rank and self.status[i] == REGULAR:
                self.reveal(i, rank, A)

    cdef void reveal(self, Py_ssize_t i, Py_ssize_t rank, double* A) noexcept nogil:
        cdef Py_ssize_t top = 0, j, k
        cdef double* b = self.work
        cdef double* row
        cdef double size = 0, sign
        row_product(self.Z, i, rank, A, b)
        for k in range(self.Z.start[i], self.Z.start[i + 1]):
            row = A + self.Z.column[k] * rank
            size += self.Z.value[k] * self.Z.value[k] * dot(rank, row, row)
        self.F_inf[i] = dot(rank, b, b)
        if self.F_inf[i] <= REVEALED * size:
            return
        self.any_diffuse, self.status[i] = True, DIFFUSE
        self.faintness[i] = self.F_inf[i] / size
        put(rank, b, 1 / sqrt(self.F_inf[i]), b)
        # A Householder reflection turns b into one column of A, so the rank drops exactly.
        for k in range(rank):
            top = k if fabs(b[k]) > fabs(b[top]) else top
        sign = 1 if b[top] > 0 else -1
        for j in range(self.size):
            row = A + j * rank
            size = self.G_inf[i * self.size + j] = dot(rank, row, b)
            if size == 0 and row[top] == 0:
                continue
            add(rank, row, -(size + sign * row[top]) / (1 + fabs(b[top])), b)
            row[top] = 0
            if dot(rank, row, row) < RESIDUE * size * size:
                clear(rank, row)

    cdef void condition(
        self, Step* step, const double* P, double scale, double* out
    ) noexcept nogil:
        """The gain for a predicted covariance P and noise of scale H; out = (I - K Z) P."""
        cdef Py_ssize_t width = self.width, i, j
        cdef double* K = self.work
        cdef double* g
        cdef double F
        self.open(step, P, scale, out)
        for i in range(self.p):
            F, g = self.project(step, i), step.gain.G + i * width
            if step.gain.status[i] != DIFFUSE:
                self.accept(step, i, 1 / sqrt(F) if step.gain.status[i] == REGULAR else 0)
                continue
            # P += K F K' - K M' - M K', where g is M = P z' so far.
            self.flush(step, i)
            step.pivot[i], step.gain.root[i] = self.F_inf[i], 1 / sqrt(self.F_inf[i])
            clear(width, K)
            put(self.size, K, step.gain.root[i], self.G_inf + i * self.size)
            add(width, g, -0.5 * F, K)
            for j in range(width):
                combine(width, self.work + width, K[j], g, g[j], K)
                combine(
                    width, self.target + j * width, 1, self.current + j * width, -1,
                    self.work + width,
                )
            clear(width, g)
            put(self.size, g, 1, self.G_inf + i * self.size)
            self.current, self.applied = self.target, i + 1
        self.finish(step, out)

    cdef void open(self, Step* step, const double* P, double scale, double* out) noexcept nogil:
        """Start on a step. Each element then goes through `project` and `accept`."""
        cdef Py_ssize_t p = self.p, size = self.size, width = self.width, i
        self.prior, self.current, self.target = P, P, out
        self.scale, self.applied, step.regular = scale, 0, 0
        step.gain.width, step.gain.Z = width, self.extended if width > size else self.Z
        if width > size:
            self.current = self.target = self.joint
            clear(width * width, self.joint)
            copy_block(size, self.joint, width, P, size)
            for i in range(p):
                put(p, self.joint + (size + i) * width + size, scale, self.H + i * p)

    cdef double project(self, Step* step, Py_ssize_t i) noexcept nogil:
        """Element i's variance given the earlier ones. Row i of G gets P z'."""
        cdef Py_ssize_t width = self.width, size = self.size, j
        cdef Sparse Z = step.gain.Z
        cdef double* G = step.gain.G
        cdef double spike = self.spikes[i] if self.spikes != NULL else 0
        cdef double noise = self.scale * self.H[i * self.p + i] + spike, terms = 0, F
        row_product(Z, i, width, self.current, G + i * width)
        for j in range(self.applied, i):
            add(width, G + i * width, -row_dot(Z, i, G + j * width), G + j * width)
        F = row_dot(Z, i, G + i * width) + (spike if width > size else noise)
        step.pivot[i], step.gain.status[i] = F, self.status[i]
        step.variance[i] = row_form(self.Z, i, size, self.prior) + noise if self.p > 1 else F
        for j in range(self.Z.start[i], self.Z.start[i + 1]):
            terms += self.Z.value[j] ** 2 * self.prior[self.Z.column[j] * (size + 1)]
        if self.status[i] == REGULAR:
            if is_redundant(F, terms, step.variance[i]):
                step.gain.status[i] = REDUNDANT
            else:
                step.regular += 1
        return F

    cdef void accept(self, Step* step, Py_ssize_t i, double root) noexcept nogil:
        """Take in element i, with this root of a precision."""
        cdef double* g = step.gain.G + i * self.width
        put(self.width, g, root, g)
        # So the error of a redundant element comes out as it is, and moves nothing.
        step.gain.root[i] = 1 if step.gain.status[i] == REDUNDANT else root
        if i + 1 - self.applied == self.block:
            self.flush(step, i + 1)

    cdef void flush(self, Step* step, Py_ssize_t stop) noexcept nogil:
        """Take the accepted elements off the covariance."""
        if stop > self.applied:
            subtract_squares(
                self.width, self.target, self.current, stop - self.applied,
                step.gain.G + self.applied * self.width,
            )
            self.current, self.applied = self.target, stop

    cdef void finish(self, Step* step, double* out) noexcept nogil:
        self.flush(step, self.p)
        if self.width > self.size:
            copy_block(self.size, out, self.size, self.joint, self.width)

    cdef void forecast(self, Step* step, const double* a) noexcept nogil:
        """d + Z a, and the innovation."""
        cdef Py_ssize_t i
        for i in range(self.p):
            step.forecast[i] = self.d[i] + row_dot(self.Z, i, a)
            step.v[i] = 0 if self.status[i] == MISSING else self.y[i] - step.forecast[i]

    cdef double innovate(self, Step* step) noexcept nogil:
        """Fill in e and K v. Returns the log density of the redundant elements."""
        cdef Py_ssize_t i
        cdef double total = 0
        clear(self.width, step.correction)
        forward(&step.gain, step.v, step.e, step.correction)
        for i in range(self.p if step.regular < self.p else 0):
            if step.gain.status[i] == REDUNDANT:
                total += log_impossible(step.e[i], self.y[i], step.variance[i])
            step.e[i] = step.e[i] if step.gain.status[i] == REGULAR else 0
        return total

    cdef void forecast_cov(self, const double* P, double scale, double* F) noexcept nogil:
        """F = Z P Z' + scale H"""
        cdef Py_ssize_t p = self.p, i, j
        for i in range(p):
            row_product(self.Z, i, self.size, P, self.work)
            for j in range(i + 1):
                F[i * p + j] = F[j * p + i] = (
                    row_dot(self.Z, j, self.work) + scale * self.H[i * p + j]
                )
