"""The classical correction step, equation (3.5) of the paper, which every filter builds on.

It is written as a change of basis. `factor` finds rows ``W`` such that ``e = W v`` has
uncorrelated entries of unit variance; the state then moves by ``G' e``. Missing,
redundant and diffuse cells are all rows of this one basis.

Where the channels' noise is independent, the same basis comes from taking the cells in one
after the other. W then need not be formed, and a step's cost is linear in the channels.
"""

import numpy as np

from libc.math cimport fabs, isnan, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dsyrk, dtrmm
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from .products cimport MANY, gemm
from .sizes cimport FEW, sized, unrolled
from .vectors cimport add, clear, dot, put, times

# In squares: a cell reveals a diffuse direction if it sees more than this share of it,
# and a row of the diffuse root is cancellation's residue below this share of its past.
cdef double REVEALED = 1e-10, RESIDUE = 1e-20

# From this many channels per state, W came faster cell by cell than from LAPACK.
cdef Py_ssize_t WIDE = 8


cdef class Step:
    """One observation of p channels and m states, with room for several histories."""

    def __init__(self, Py_ssize_t p, Py_ssize_t m, Py_ssize_t slots):
        self.p, self.m = p, m
        self.Z, self.U, self.M = np.zeros((p, m)), np.zeros((p, m)), np.zeros((p, m))
        self.H, self.base = np.zeros((p, p)), np.zeros((p, p))
        self.F, self.C = np.zeros((p, p)), np.zeros((p, p))
        self.d, self.unveiled, self.x = np.zeros(p), np.zeros(p), np.zeros(m)
        self.felt, self.seen = np.zeros((p, m + 1), np.intc), np.zeros(p, np.intc)
        self.kind = np.zeros((slots, p), np.intc)
        self.pivot, self.forecast = np.zeros((slots, p)), np.zeros((slots, p))
        self.variance = np.zeros((slots, p))
        self.v, self.e = np.zeros((slots, p)), np.zeros((slots, p))
        self.W, self.G = np.zeros((slots, p, p)), np.zeros((slots, p, m))
        self.by_cells, self.root = np.zeros(slots, np.intc), np.zeros((slots, p))
        self.floor, self.after = np.zeros(p), np.zeros((m, m))
        self.work = np.zeros((m, max(m, p)))

    cdef int load(
        self, Py_ssize_t m, const double* d, const double* Z, const double* H
    ) except -1 nogil:
        """Take over the matrices for the first m states; the others' stay as they are."""
        cdef Py_ssize_t i, j, count
        put(self.p, &self.d[0], 1.0, d)
        put(self.p * self.p, &self.H[0, 0], 1.0, H)
        count = 0
        for i in range(self.p * self.p):
            count += H[i] != 0
        for i in range(self.p):
            count -= H[i * self.p + i] != 0
        self.independent = count == 0
        for i in range(self.p):
            put(m, &self.Z[i, 0], 1.0, Z + i * m)
            count = 0
            for j in range(self.m):
                if self.Z[i, j] != 0:
                    count += 1
                    self.felt[i, count] = j
            self.felt[i, 0] = count

    cdef int observe(self, const double* y, double[:, ::1] A, bint diffuse) except -1 nogil:
        """Sort the cells of y into kinds."""
        cdef Py_ssize_t i
        self.y, self.mixed = y, False
        for i in range(self.p):
            self.seen[i] = SKIPPED if isnan(y[i]) else REGULAR
        if diffuse:
            self.absorb(A)

    cdef int absorb(self, double[:, ::1] A) except -1 nogil:
        """Remove from the diffuse root A the directions that the observed cells reveal."""
        cdef Py_ssize_t p = self.p, m = self.m, rank = A.shape[1], i, j, k, r, top
        cdef double* b = &self.x[0]
        cdef double size, variance, sign
        for i in range(p):
            clear(p, &self.base[i, 0])
            if self.seen[i] == SKIPPED:
                continue
            self.base[i, i] = 1
            for r in range(i):
                if self.seen[r] == DIFFUSE:
                    size = dot(m, &self.Z[i, 0], &self.U[r, 0])
                    add(p, &self.base[i, 0], -size, &self.base[r, 0])
            clear(rank, b)
            size = 0
            for k in range(self.felt[i, 0]):
                j = self.felt[i, k + 1]
                size += self.Z[i, j] * self.Z[i, j] * dot(rank, &A[j, 0], &A[j, 0])
                add(rank, b, self.Z[i, j], &A[j, 0])
            variance = dot(rank, b, b)
            if variance <= REVEALED * size:
                continue
            self.mixed, self.seen[i], self.unveiled[i] = True, DIFFUSE, variance
            put(p, &self.base[i, 0], 1 / sqrt(variance), &self.base[i, 0])
            put(rank, b, 1 / sqrt(variance), b)
            # A reflection turns b into one column of A, so the rank drops exactly.
            top = 0
            for r in range(rank):
                if fabs(b[r]) > fabs(b[top]):
                    top = r
            sign = 1 if b[top] > 0 else -1
            for j in range(m):
                size = self.U[i, j] = dot(rank, &A[j, 0], b)
                if size == 0 and A[j, top] == 0:
                    continue
                add(rank, &A[j, 0], -(size + sign * A[j, top]) / (1 + fabs(b[top])), b)
                A[j, top] = 0
                if dot(rank, &A[j, 0], &A[j, 0]) < RESIDUE * size * size:
                    clear(rank, &A[j, 0])

    cdef int project(self, const double* P, double scale) except -1 nogil:
        """M = Z P and F = Z P Z' + scale H"""
        cdef Py_ssize_t p = self.p, m = self.m, i, r
        cdef double* F = &self.F[0, 0]
        cdef double* M = &self.M[0, 0]
        cdef const double* Z = &self.Z[0, 0]
        cdef const double* H = &self.H[0, 0]
        cdef const int* felt = &self.felt[0, 0]
        cdef bint at_once = is_wide(self)
        self.before = NULL
        sized(covary_all, m, p, M, Z, felt, P)
        if at_once:
            put(p * p, F, scale, H)
            gemm(False, True, p, m, p, F, 1, M, Z)
        for r in range(p):
            for i in range(r, r if at_once else p):
                F[r * p + i] = scale * H[r * p + i] + times(
                    Z + r * m, felt + r * (m + 1), M + i * m
                )
            for i in range(r):
                F[r * p + i] = F[i * p + r]

    cdef int survey(self, Py_ssize_t h, const double* P, double scale) except -1 nogil:
        """Each cell's variance and floor. M and F are left to `fill_covs`."""
        cdef Py_ssize_t m = self.m, i, j, k
        cdef const double* z
        cdef const int* felt
        cdef double size, variance
        self.before, self.scale = P, scale
        for i in range(self.p):
            z, felt = &self.Z[i, 0], &self.felt[i, 0]
            size, variance = 0, scale * self.H[i, i]
            for k in range(1, felt[0] + 1):
                j = felt[k]
                size += z[j] * z[j] * P[j * m + j]
                variance += z[j] * times(z, felt, P + j * m)
            self.variance[h, i], self.floor[i] = variance, rounding(size, variance)

    cdef int fill_covs(self) except -1 nogil:
        """Make sure of M and F, before the P of the latest `factor` changes."""
        if self.before != NULL:
            self.project(self.before, self.scale)

    cdef int fill_basis(self, Py_ssize_t h) except -1 nogil:
        """Make sure of W."""
        cdef Py_ssize_t p = self.p, m = self.m, i, j, k
        cdef double* K = &self.work[0, 0]  # the gain of the cells so far
        cdef double* row
        if not self.by_cells[h]:
            return 0
        clear(m * p, K)
        clear(p * p, &self.W[h, 0, 0])
        for i in range(p):
            if self.kind[h, i] == SKIPPED:
                continue
            row = &self.W[h, i, 0]
            row[i] = self.root[h, i] if self.kind[h, i] == REGULAR else 1
            for k in range(self.felt[i, 0]):
                j = self.felt[i, k + 1]
                add(i, row, -row[i] * self.Z[i, j], K + j * p)
            for j in range(m):
                add(i + 1, K + j * p, self.G[h, i, j], row)

    cdef int weigh_rows(self, Py_ssize_t h, Py_ssize_t width, double* X) except -1 nogil:
        """X = W' X over the regular rows, in a slot that was factored by cells."""
        cdef Py_ssize_t m = self.m, i, j, k
        cdef double* later = &self.work[0, 0]  # Z' times the finished rows
        cdef double* row
        clear(m * width, later)
        for i in range(self.p - 1, -1, -1):
            row = X + i * width
            if self.kind[h, i] != REGULAR:
                clear(width, row)
                continue
            for j in range(m):
                add(width, row, -self.G[h, i, j], later + j * width)
            put(width, row, self.root[h, i], row)
            for k in range(self.felt[i, 0]):
                j = self.felt[i, k + 1]
                add(width, later + j * width, self.Z[i, j], row)

    cdef int factor(self, Py_ssize_t h, const double* P, double scale) except -1 nogil:
        """Build the basis W and the gains G in slot h."""
        cdef Py_ssize_t p = self.p, m = self.m, i, r, reach
        cdef int wanted
        cdef int* kind = &self.kind[h, 0]
        cdef double* row
        cdef double size
        self.by_cells[h] = self.independent and not self.mixed and (
            is_wide(self) or self.sparing and 1 < p < MANY and m <= FEW
        )
        if self.by_cells[h]:
            self.survey(h, P, scale)
            sized(factor_by_cells, m, <void*>self, h, P, scale)
            if not self.sparing:
                fill_all(self, h)
            return 0
        self.project(P, scale)
        for i in range(p):
            kind[i], self.variance[h, i] = self.seen[i], self.F[i, i]
        if p >= MANY and not self.mixed and factor_at_once(self, h, P):
            return 0
        for i in range(p):
            if self.mixed:
                put(p, &self.W[h, i, 0], 1.0, &self.base[i, 0])
            else:
                clear(p, &self.W[h, i, 0])
                self.W[h, i, i] = kind[i]
        for wanted in range(REGULAR, DIFFUSE + self.mixed):
            for i in range(p):
                if kind[i] != wanted:
                    continue
                row = &self.W[h, i, 0]
                reach = i + 1 if wanted == REGULAR else p
                for r in range(reach):
                    if kind[r] == REGULAR and r != i:
                        add(r + 1, row, -dot(reach, row, &self.C[r, 0]), &self.W[h, r, 0])
                put(p, &self.C[i, 0], row[i], &self.F[i, 0])
                put(m, &self.G[h, i, 0], row[i], &self.M[i, 0])
                for r in range(reach):
                    if row[r] != 0 and r != i:
                        add(p, &self.C[i, 0], row[r], &self.F[r, 0])
                        add(m, &self.G[h, i, 0], row[r], &self.M[r, 0])
                if wanted == DIFFUSE:
                    self.pivot[h, i] = self.unveiled[i]
                    continue
                self.pivot[h, i] = dot(reach, row, &self.C[i, 0])
                if self.pivot[h, i] <= least_pivot(self, i, P):
                    kind[i] = REDUNDANT
                    continue
                size = 1 / sqrt(self.pivot[h, i])
                put(reach, row, size, row)
                put(p, &self.C[i, 0], size, &self.C[i, 0])
                put(m, &self.G[h, i, 0], size, &self.G[h, i, 0])

    cdef int innovate(self, Py_ssize_t h, const double* a) except -1 nogil:
        """The forecast and its error v, which is zero in missing cells."""
        cdef Py_ssize_t i
        for i in range(self.p):
            self.forecast[h, i] = self.d[i] + times(&self.Z[i, 0], &self.felt[i, 0], a)
            self.v[h, i] = 0 if self.seen[i] == SKIPPED else self.y[i] - self.forecast[h, i]

    cdef int whiten(self, Py_ssize_t h, const double* v, double* e) except -1 nogil:
        """e = W v over the regular rows, and zero elsewhere."""
        cdef Py_ssize_t i
        if self.by_cells[h]:
            sized(whiten_by_cells, self.m, <void*>self, h, v, e)
            return 0
        for i in range(self.p):
            e[i] = dot(i + 1, &self.W[h, i, 0], v) if self.kind[h, i] == REGULAR else 0

    cdef int move(
        self, Py_ssize_t h, double* a, double sign, const double* v, const double* e
    ) except -1 nogil:
        """a += sign K v, with the regular part read from e."""
        sized(add_gains, self.m, <void*>self, h, a, sign, v, e)

    cdef int condition(self, Py_ssize_t h, double* P) except -1 nogil:
        """P = (I - K Z) P. It must follow the `factor` of this slot."""
        cdef Py_ssize_t p = self.p, m = self.m, i, j, k, r
        cdef double* x = &self.x[0]
        cdef const double* U
        cdef double u, w
        if self.by_cells[h]:
            memcpy(P, &self.after[0, 0], m * m * sizeof(double))
            return 0
        for i in range(p if self.mixed else 0):
            if self.kind[h, i] != DIFFUSE:
                continue
            put(m, x, 1.0, &self.G[h, i, 0])
            for r in range(p):
                if self.kind[h, r] == DIFFUSE:
                    add(m, x, -0.5 * dot(p, &self.W[h, i, 0], &self.C[r, 0]), &self.U[r, 0])
            U = &self.U[i, 0]
            for j in range(m):
                u, w = U[j], x[j]
                for k in range(m if u != 0 or w != 0 else 0):
                    P[j * m + k] -= u * x[k] + w * U[k]
        if p >= MANY and downdate_at_once(self, h, P):
            return 0
        for i in range(p):
            if self.kind[h, i] == REGULAR:
                downdate(m, P, &self.G[h, i, 0])


cdef inline bint is_wide(Step w) noexcept nogil:
    """Whether there are many channels, and far fewer states."""
    return w.p >= MANY and w.p >= WIDE * w.m


cdef inline unrolled factor_by_cells(
    Py_ssize_t m, Step w, Py_ssize_t h, const double* P, double scale
) noexcept nogil:
    """`factor` for independent noise, without W."""
    cdef Py_ssize_t i
    cdef double* after = &w.after[0, 0]
    cdef double* g
    cdef double pivot
    memcpy(after, P, m * m * sizeof(double))
    for i in range(w.p):
        g, w.kind[h, i], w.root[h, i] = &w.G[h, i, 0], w.seen[i], 0
        if w.seen[i] == REGULAR:
            covary(m, g, &w.Z[i, 0], &w.felt[i, 0], after)
            pivot = w.pivot[h, i] = scale * w.H[i, i] + times(&w.Z[i, 0], &w.felt[i, 0], g)
            if not pivot <= w.floor[i]:
                w.root[h, i] = 1 / sqrt(pivot)
                put(m, g, w.root[h, i], g)
                downdate(m, after, g)
                continue
            w.kind[h, i] = REDUNDANT
        clear(m, g)


cdef inline unrolled covary_all(
    Py_ssize_t m, Py_ssize_t p, double* M, const double* Z, const int* felt, const double* P
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p):
        covary(m, M + i * m, Z + i * m, felt + i * (m + 1), P)


cdef inline unrolled whiten_by_cells(
    Py_ssize_t m, Step w, Py_ssize_t h, const double* v, double* e
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double* moved = &w.work[0, 0]
    clear(m, moved)
    for i in range(w.p):
        e[i] = 0
        if w.kind[h, i] == REGULAR:
            e[i] = w.root[h, i] * (v[i] - times(&w.Z[i, 0], &w.felt[i, 0], moved))
            add(m, moved, e[i], &w.G[h, i, 0])


cdef inline unrolled add_gains(
    Py_ssize_t m, Step w, Py_ssize_t h, double* a, double sign, const double* v, const double* e
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(w.p):
        if w.kind[h, i] == REGULAR and e[i] != 0:
            add(m, a, sign * e[i], &w.G[h, i, 0])
        elif w.kind[h, i] == DIFFUSE:
            add(m, a, sign * dot(w.p, &w.W[h, i, 0], v), &w.U[i, 0])


cdef int fill_all(Step w, Py_ssize_t h) except -1 nogil:
    """What `factor_by_cells` leaves out. C = W F is the upper Cholesky factor of F."""
    cdef Py_ssize_t p = w.p, i
    w.fill_covs()
    w.fill_basis(h)
    clear(p * p, &w.C[0, 0])
    gemm(False, True, p, w.m, p, &w.C[0, 0], 1, &w.G[h, 0, 0], &w.Z[0, 0])
    for i in range(p):
        clear(i, &w.C[i, 0])
        w.C[i, i] = w.pivot[h, i] * w.root[h, i]


cdef inline double least_pivot(Step w, Py_ssize_t i, const double* P) noexcept nogil:
    """Up to this variance given the earlier cells, cell i only repeats them."""
    cdef Py_ssize_t j, k
    cdef double size = 0
    for k in range(w.felt[i, 0]):
        j = w.felt[i, k + 1]
        size += w.Z[i, j] * w.Z[i, j] * P[j * w.m + j]
    return rounding(size, w.F[i, i])


cdef bint factor_at_once(Step w, Py_ssize_t h, const double* P) noexcept nogil:
    """`factor` by LAPACK, which declines if a cell is redundant."""
    cdef int p = w.p, m = w.m, failed, i, j
    cdef double one = 1
    cdef double* W = &w.W[h, 0, 0]
    clear(p * p, W)
    for i in range(p):
        for j in range(i if w.seen[i] else 0):
            W[i * p + j] = w.F[i, j] if w.seen[j] else 0
        W[i * p + i] = w.F[i, i] if w.seen[i] else 1
    dpotrf("U", &p, W, &p, &failed)
    for i in range(p):
        w.pivot[h, i] = W[i * p + i] * W[i * p + i]
        if failed or w.seen[i] and not w.pivot[h, i] > least_pivot(w, i, P):
            return False
    for i in range(p):
        for j in range(p):
            w.C[i, j] = W[j * p + i] * w.seen[i]
    dtrtri("U", "N", &p, W, &p, &failed)
    for i in range(p):
        W[i * p + i] *= w.seen[i]
    put(p * m, &w.G[h, 0, 0], 1, &w.M[0, 0])
    dtrmm("R", "U", "N", "N", &m, &p, &one, W, &p, &w.G[h, 0, 0], &m)
    return True


cdef bint downdate_at_once(Step w, Py_ssize_t h, double* P) noexcept nogil:
    """`downdate` by all rows of G, unless one is diffuse or redundant."""
    cdef int p = w.p, m = w.m, i, j
    cdef double one = 1, minus = -1
    for i in range(p):
        if w.kind[h, i] == SKIPPED:
            clear(m, &w.G[h, i, 0])
        elif w.kind[h, i] != REGULAR:
            return False
    for j in range(m):
        w.x[j] = P[j * m + j]
    dsyrk("U", "N", &m, &p, &minus, &w.G[h, 0, 0], &m, &one, P, &m)
    for j in range(m):
        for i in range(j):
            P[i * m + j] = P[j * m + i]
    for j in range(m):
        for i in range(m if P[j * m + j] < 1e-14 * w.x[j] + 1e-290 else 0):
            P[j * m + i] = P[i * m + j] = 0
    return True
