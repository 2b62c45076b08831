from libc.math cimport fabs, sqrt

from .blocks cimport take_square
from .sizes cimport FEW, sized, unrolled
from .vectors cimport add, clear, put

# What a row of the basis is.
cdef enum:
    SKIPPED, REGULAR, DIFFUSE, REDUNDANT


cdef class Step:
    cdef Py_ssize_t p, m
    cdef readonly double[:, ::1] Z
    cdef double[:, ::1] H
    cdef double[::1] d
    cdef int[:, ::1] felt  # per row of Z: how many entries are nonzero, and where
    cdef const double* y
    cdef bint independent  # whether H is diagonal

    # Set by a filter that reads no W, C, M or F without `fill_basis` or `fill_covs`.
    cdef bint sparing

    # Shared by all histories.
    cdef bint mixed  # whether any cell is diffuse
    cdef int[::1] seen  # the kind of each cell before `factor`
    cdef double[:, ::1] base  # rows that separate diffuse from regular innovations
    cdef double[:, ::1] U  # the gain of each diffuse row
    cdef double[::1] unveiled  # and the diffuse variance that it took away

    # One slot per history.
    cdef int[:, ::1] kind
    cdef double[:, ::1] pivot  # the variance of each row before scaling
    cdef double[:, ::1] forecast, variance, v, e
    cdef double[:, :, ::1] W, G  # G = W M
    cdef int[::1] by_cells  # whether the cells were taken in one after the other
    cdef double[:, ::1] root  # then: one over each pivot's root, or zero

    # Of the latest `factor`.
    cdef double[:, ::1] M, F, C  # M = Z P and C = W F
    cdef double[::1] x
    cdef double[::1] floor  # up to this pivot, a cell only repeats the earlier ones
    cdef double[:, ::1] after, work  # `after` is P given the cells so far
    cdef const double* before  # P, for as long as M and F are still to be filled
    cdef double scale

    cdef int load(
        self, Py_ssize_t m, const double* d, const double* Z, const double* H
    ) except -1 nogil
    cdef int observe(self, const double* y, double[:, ::1] A, bint diffuse) except -1 nogil
    cdef int absorb(self, double[:, ::1] A) except -1 nogil
    cdef int project(self, const double* P, double scale) except -1 nogil
    cdef int survey(self, Py_ssize_t h, const double* P, double scale) except -1 nogil
    cdef int fill_covs(self) except -1 nogil
    cdef int fill_basis(self, Py_ssize_t h) except -1 nogil
    cdef int weigh_rows(self, Py_ssize_t h, Py_ssize_t width, double* X) except -1 nogil
    cdef int factor(self, Py_ssize_t h, const double* P, double scale) except -1 nogil
    cdef int innovate(self, Py_ssize_t h, const double* a) except -1 nogil
    cdef int whiten(self, Py_ssize_t h, const double* v, double* e) except -1 nogil
    cdef int move(
        self, Py_ssize_t h, double* a, double sign, const double* v, const double* e
    ) except -1 nogil
    cdef int condition(self, Py_ssize_t h, double* P) except -1 nogil


cdef inline double rounding(double size, double variance) noexcept nogil:
    """The rounding error of a variance that sums terms of this `size`.

    The last term keeps the squares of inverse variances finite.
    """
    return 1e-14 * fabs(size) + 1e-13 * fabs(variance) + 1e-140


cdef inline unrolled covary(
    Py_ssize_t m, double* out, const double* z, const int* felt, const double* P
) noexcept nogil:
    """out = z P, over the nonzero entries of a row z of Z."""
    cdef Py_ssize_t k
    if felt[0]:
        put(m, out, z[felt[1]], P + felt[1] * m)
    else:
        clear(m, out)
    for k in range(2, felt[0] + 1):
        add(m, out, z[felt[k]], P + felt[k] * m)


cdef inline double impossible(double error, double y, double variance) noexcept nogil:
    """The log density of a cell that should be known exactly: 0, or as good as -inf."""
    return -750.0 if fabs(error) > 1e-10 * fabs(y) + 1e-5 * sqrt(fabs(variance)) else 0.0


cdef inline unrolled subtract_square(Py_ssize_t m, double* P, const double* g) noexcept nogil:
    cdef Py_ssize_t j, k
    if m > FEW:
        take_square(m, P, g)
        return
    for j in range(m):
        for k in range(j + 1):
            P[j * m + k] = P[k * m + j] = P[j * m + k] - g[j] * g[k]


cdef inline unrolled downdate(Py_ssize_t m, double* P, const double* g) noexcept nogil:
    """P -= g g'"""
    cdef Py_ssize_t j, k
    sized(subtract_square, m, P, g)
    for j in range(m):
        # A state that is now known exactly gets an exact zero, never a negative, nor a
        # subnormal number, on which some processors crawl.
        if P[j * m + j] < 1e-14 * g[j] * g[j] + 1e-290 and (P[j * m + j] != 0 or g[j] != 0):
            for k in range(m):
                P[j * m + k] = P[k * m + j] = 0
