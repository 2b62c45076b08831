from .linalg cimport Sparse, Workspace
from .smoother cimport Smoother


cdef class Fit(Workspace):
    cdef readonly list dummies
    cdef readonly double squares  # the residual sum
    cdef Py_ssize_t count
    cdef double* coefficient  # beyond the `excess` that was taken off before
    cdef double* effect
    cdef double* cov
    cdef double* residual
    cdef dict paid  # by dummy, at a scale of 1; `Stepwise` fills it in

    cdef void shrink(self, Py_ssize_t k, double share) noexcept


# Every dummy beside a fit. If it joined, its effect would be pull / left.
cdef class Candidates(Workspace):
    cdef double* pull  # its cross product with the residual
    cdef double* left  # the squared length that the fit's dummies leave of it
    cdef double* slopes  # its regression on them


cdef class Regression(Smoother):
    cdef readonly Py_ssize_t events
    cdef Py_ssize_t dummies, elements
    cdef object table
    cdef int* channel
    cdef Sparse loading
    cdef int* parent  # by event: the one of which it is a fading copy, or -1
    cdef double decay  # of those copies
    cdef double* length  # each dummy's sum of squares; zero if the data cannot show it
    cdef double* floor  # by event: the length that is rounding error
    cdef double** rows
    cdef dict excess
    cdef const double[::1] weights  # of the prefilter

    cdef int prepare(self, table) except -1
    cdef double* row(self, Py_ssize_t dummy) except NULL
    cdef Py_ssize_t trace(self, Py_ssize_t dummy, double* e) except -1 nogil
    cdef int project(self, Py_ssize_t first, Py_ssize_t last, double* row) except -1
    cdef int fill_residual(self, Fit fit) except -1
    cdef bint is_open(self, Py_ssize_t dummy, double left) noexcept
    cpdef Fit fit(self, wanted)
    cdef Candidates candidates(self, Fit fit)
