"""Generalised least squares on intervention dummies (de Jong and Penzer, 1998).

A dummy is an event at a step, and has the number ``step * events + event``. What it leaves
in the standardised innovations is its signature. One pass of means gives that, and its
cross products with the signatures of all other dummies.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from .filter cimport Matrices, copied
from .linalg cimport (
    add, add_product, add_row_outer, clear, copy, dot, load_row, put, row_dot, row_form
)
from .update cimport REGULAR, forward

# Shares of a dummy's squared length that are rounding error: what a diffuse start leaves
# of its event's mean length, and what the other dummies leave of its own.
cdef double ABSORBED = 1e-13, SPANNED = 1e-8

# A signature is followed until this share of it is left. Subnormal numbers are slow.
cdef double SPENT = 1e-40, ONE = 1


cdef bint is_spent(Py_ssize_t m, double* x, double* largest) noexcept nogil:
    """Clear the entries that have died away, and say whether all have."""
    cdef Py_ssize_t j
    cdef bint spent = True
    for j in range(m):
        if fabs(x[j]) > SPENT * largest[0]:
            largest[0], spent = max(largest[0], fabs(x[j])), False
        else:
            x[j] = 0
    return spent


cdef class Fit(Workspace):
    """The regression on some dummies."""

    @property
    def effects(self):
        return copied(self.effect, self.count)

    @property
    def variances(self):
        return copied(self.cov, (self.count, self.count)).diagonal()

    cdef void shrink(self, Py_ssize_t k, double share) noexcept:
        """Take this share off effect k, as a ridge would, and let the others make up."""
        cdef Py_ssize_t count = self.count, i
        cdef double* row = self.cov + k * count
        cdef double step = -share * self.effect[k] / row[k]
        add(count, self.effect, step, row)
        add(count, self.coefficient, step, row)
        for i in range(count):
            if i != k:
                add(count, self.cov + i * count, -share * row[i] / row[k], row)
        put(count, row, 1 - share, row)


cdef class Candidates(Workspace):
    pass


cdef class Regression(Smoother):
    """Regressions of a pass's innovations on the dummies of an `EventTable`.

    The data are those of the pass plus `excess`, by the number of a spike's dummy. An
    excess enters no sum while its dummy is in the fit, so it may be of any size.

    An event with a `parent` is that spike or level shift, fading. It needs no state, but
    the smoother's variances do not measure its dummies, so they wait for `admit`.
    """

    def __init__(self, Matrices s not None, gains, table, dict excess, double decay=0):
        cdef Py_ssize_t t, k
        super().__init__(s, gains)
        self.excess, self.decay = excess, decay
        self.prepare(table)
        for k, parent in enumerate(() if table.parent is None else table.parent):
            self.parent[k] = parent
            for t in range(self.n if parent >= 0 else 0):
                self.length[t * self.events + k] = 0

    cdef int prepare(self, table) except -1:
        """Read the events, and measure every dummy by the smoother's variances."""
        cdef const long long[::1] channel = table.channel
        cdef const double[:, ::1] loading = table.loading
        cdef Py_ssize_t m = self.m, events = channel.shape[0], t, k
        cdef double* N = self.doubles(2 * m * m + self.p)
        cdef double* D = N + 2 * m * m
        cdef double* now
        if loading.shape[0] != events or loading.shape[1] != m:
            raise ValueError("The events do not fit the model.")
        self.table, self.events, self.weights = table, events, None
        self.dummies, self.elements = self.n * events, self.n * self.p
        self.channel, self.loading = self.integers(events), self.sparse(events, m)
        self.length, self.floor = self.doubles(self.dummies), self.doubles(events)
        self.rows = <double**>self.allocate(self.dummies + 1, sizeof(double*))
        self.parent = self.integers(events)
        for k in range(events):
            self.channel[k], self.parent[k] = channel[k], -1
            load_row(self.loading, k, m, &loading[k, 0], 1)
        for t in range(self.n - 1, -1, -1):
            now = N + (t & 1) * m * m
            self.step_back_cov(t, N + (~t & 1) * m * m, now, D)
            for k in range(events):
                self.length[t * events + k] = (
                    D[channel[k]] if channel[k] >= 0 else row_form(self.loading, k, m, now)
                )
                self.floor[k] += ABSORBED * fabs(self.length[t * events + k]) / self.n
        for t in range(self.n):
            for k in range(events):
                if not self.length[t * events + k] > self.floor[k]:
                    self.length[t * events + k] = 0

    cdef double* row(self, Py_ssize_t dummy) except NULL:
        """A dummy's cross products, its signature, and what it leaves in the last state.

        The data have the number `dummies`. A row is worked out when it is first asked for.
        """
        cdef Py_ssize_t last = self.n - 1
        cdef double* row = self.rows[dummy]
        cdef double* e
        if row != NULL:
            return row
        row = self.doubles(self.dummies + self.elements + 2 * self.width + self.p)
        e = row + self.dummies
        if dummy == self.dummies:
            copy(self.elements, e, self.gains.e)
            self.project(0, last, row)
        else:
            self.project(dummy // self.events, self.trace(dummy, e), row)
            if not row[dummy] > self.floor[dummy % self.events]:
                self.length[dummy] = 0
        self.rows[dummy] = row
        return row

    cdef Py_ssize_t trace(self, Py_ssize_t dummy, double* e) except -1 nogil:
        """Filter a dummy's path, and return the last step that its signature reaches."""
        cdef Py_ssize_t p = self.p, m = self.m, event = dummy % self.events, t, i
        cdef double* x = e + self.elements  # the filter's mean, less the path's state
        cdef double* v = x + 2 * self.width
        cdef double size = 1, before = 0, largest = 0
        cdef double decay = self.decay if self.parent[event] >= 0 else 0
        event = self.parent[event] if decay else event
        for t in range(dummy // self.events, self.n):
            if self.channel[event] >= 0:
                v[self.channel[event]] = size
            elif size:
                add_row_outer(self.loading, event, 1, x, before - size, &ONE)
            before, size = size, size * decay * (size > SPENT)
            self.seek(t, 1)
            forward(&self.gain, v, e + t * p, x)
            for i in range(p):
                e[t * p + i] *= self.gain.status[i] == REGULAR
                v[i] = 0
            if t + 1 == self.n or is_spent(m, x, &largest) and not size:
                return t
            self.transition.apply(1, x, self.work)
            put(m, x, 1, self.work)
            clear(self.width - m, x + m)
        return 0

    cdef int project(self, Py_ssize_t first, Py_ssize_t last, double* row) except -1:
        """Smooth a signature that lies between these steps, for its cross products."""
        cdef Py_ssize_t p = self.p, events = self.events, t, j, k
        cdef double* e = row + self.dummies
        cdef double* source = e
        cdef double* r = self.work
        cdef double* u = e + self.elements + 2 * self.width
        cdef double* now
        cdef double largest = 0
        cdef bint is_fading
        cdef double[::1] prefiltered
        if self.weights is not None:
            regular = np.asarray(self.arrays.status)[:, 0] == REGULAR
            prefiltered = np.convolve(copied(e, self.n), self.weights)[: self.n] * regular
            copy(self.n, e, &prefiltered[0])
            prefiltered = np.correlate(prefiltered, self.weights, "full")[-self.n :] * regular
            source, first, last = &prefiltered[0], 0, self.n - 1
        clear(2 * self.width, r)
        for t in range(last, -1, -1):
            r = self.work + (t & 1) * self.width
            put(p, u, 1, source + t * p)
            self.step_back(t, 1, self.work + (~t & 1) * self.width, u, r)
            now, is_fading = row + t * events, False
            for k in range(events):
                j = self.parent[k]
                if j < 0:
                    j = self.channel[k]
                    now[k] = u[j] if j >= 0 else row_dot(self.loading, k, r)
                    continue
                now[k] = now[j]
                if t < last:  # One step of a level is its shift, less the next step's.
                    now[k] += self.decay * now[events + k]
                    now[k] -= now[events + j] * (self.channel[j] < 0)
                is_fading |= fabs(now[k]) > SPENT * fabs(largest)
            if is_spent(self.m, r, &largest) and t <= first and not is_fading:
                break

    def admit(self, dummies):
        """Measure these fading dummies, so that they may be chosen."""
        cdef Py_ssize_t size = self.elements + 2 * self.width + self.p, k, first, count
        cdef double* e = self.doubles(size)
        for k in dummies:
            if not self.length[k]:
                clear(size, e)
                first = k // self.events * self.p
                count = (self.trace(k, e) + 1) * self.p - first
                self.length[k] = dot(count, e + first, e + first)
                self.floor[k % self.events] = self.floor[self.parent[k % self.events]]
                self.length[k] *= self.length[k] > self.floor[k % self.events]

    def prefiltered(self, dummies, weights):
        """On these dummies alone, after a single channel's innovations pass this filter."""
        cdef Regression twin = Regression(self.s, self.arrays, self.table, self.excess)
        cdef Py_ssize_t k
        twin.weights = weights
        clear(self.dummies, twin.length)
        for k in dummies:
            twin.length[k] = twin.row(k)[k] if self.length[k] else 0
        return twin

    cdef bint is_open(self, Py_ssize_t dummy, double left) noexcept:
        """Whether a dummy with this much of its squared length left says anything new."""
        return left > SPANNED * self.length[dummy] > 0

    cpdef Fit fit(self, wanted):
        """The regression on these dummies, less any that earlier ones span."""
        cdef Fit fit = Fit()
        cdef Py_ssize_t most = len(wanted), count = 0, dummy, i, j
        # The inverse of the Cholesky factor of the cross products, row by row.
        cdef double* root = fit.doubles(most * (most + 2))
        cdef double* cross = root + most * most
        cdef double* slopes = cross + most
        cdef double* row
        cdef double left
        fit.dummies = []
        for dummy in wanted:
            if not self.length[dummy]:
                continue
            row = self.row(dummy)
            for j in range(count):
                cross[j] = row[<Py_ssize_t>fit.dummies[j]]
                slopes[j] = dot(j + 1, root + j * most, cross)
            left = row[dummy] - dot(count, slopes, slopes)
            if not self.is_open(dummy, left):
                continue
            for j in range(count):
                add(j + 1, root + count * most, -slopes[j] / sqrt(left), root + j * most)
            root[count * most + count], count = 1 / sqrt(left), count + 1
            fit.dummies.append(dummy)
        fit.count, fit.cov = count, fit.doubles(count * (count + 2))
        fit.coefficient, fit.effect = fit.cov + count * count, fit.cov + count * (count + 1)
        fit.residual = fit.doubles(self.elements + self.m)
        self.fill_residual(fit)
        for i in range(count):
            cross[i] = dot(self.elements, fit.residual, self.row(fit.dummies[i]) + self.dummies)
            for j in range(i + 1):
                add(i + 1, fit.cov + j * count, root[i * most + j], root + i * most)
        for i in range(count):
            fit.coefficient[i] = dot(count, fit.cov + i * count, cross)
            fit.effect[i] = fit.coefficient[i] + self.excess.get(fit.dummies[i], 0.0)
        self.fill_residual(fit)
        return fit

    cdef int fill_residual(self, Fit fit) except -1:
        """It is formed before it is squared, so large effects cancel cleanly."""
        cdef Py_ssize_t size = self.elements + self.m
        put(size, fit.residual, 1, self.row(self.dummies) + self.dummies)
        for dummy, weight in self._weights(fit):
            add(size, fit.residual, weight, self.row(dummy) + self.dummies)
        fit.squares = dot(self.elements, fit.residual, fit.residual)

    def _weights(self, Fit fit):
        """The dummies that turn the pass's data into the residual, and by how much."""
        weights = dict(self.excess)
        for i in range(fit.count):
            weights[fit.dummies[i]] = -fit.coefficient[i]
        return [pair for pair in weights.items() if pair[1]]

    cdef Candidates candidates(self, Fit fit):
        cdef Candidates out = Candidates()
        cdef Py_ssize_t size = self.dummies, count = fit.count, i, k
        cdef double* cross = out.doubles(size * (2 * count + 2))
        out.slopes, out.pull = cross + size * count, cross + 2 * size * count
        out.left = out.pull + size
        copy(size, out.pull, self.row(size))
        for dummy, weight in self._weights(fit):
            add(size, out.pull, weight, self.row(dummy))
        for i in range(count):
            copy(size, cross + i * size, self.row(fit.dummies[i]))
        add_product(count, count, size, out.slopes, 1, fit.cov, cross, False)
        copy(size, out.left, self.length)
        for i in range(count):
            for k in range(size):
                out.left[k] -= cross[i * size + k] * out.slopes[i * size + k]
        return out

    def residuals(self, Fit fit not None):
        """The standardised innovations that a fit leaves, by step and channel."""
        return copied(fit.residual, (self.n, self.p))

    def estimates(self, Fit fit not None):
        """By step and event: the effect, that less the excess, and its standard error.

        A dummy outside the fit is measured as if it alone joined.
        """
        cdef Candidates others = self.candidates(fit)
        cdef double[:, ::1] out = np.zeros((3, self.dummies))
        cdef Py_ssize_t k, i
        for k in range(self.dummies):
            out[2, k] = INFINITY
            if self.is_open(k, others.left[k]):
                out[0, k] = out[1, k] = others.pull[k] / others.left[k]
                out[2, k] = 1 / sqrt(others.left[k])
        for i, k in enumerate(fit.dummies):
            out[0, k], out[1, k] = fit.effect[i], fit.coefficient[i]
            out[2, k] = sqrt(fit.cov[i * fit.count + i])
        return out.base.reshape(3, self.n, self.events)
