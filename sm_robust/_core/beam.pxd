from .covariances cimport Covariances
from .lens cimport Lens
from .recursion cimport Filter
from .transition cimport Transition


cdef class Beam(Filter):
    cdef Py_ssize_t width, kinds
    cdef Py_ssize_t span  # the model's own states, which bound its period
    cdef double faint, lagging, most_move  # for `choosing`
    cdef double close, ramp  # for `merging`
    cdef int[::1] merged
    cdef double[::1] precision, shock, shares
    cdef double[:, ::1] reach, rows
    cdef Covariances pending
    cdef Lens lens
    cdef double[:, ::1] means, diagonals  # of the states in which children are compared

    cdef int measure(self) except -1 nogil
    cdef double follow(self, Transition T, const double* z, Py_ssize_t i) except? -1 nogil
    cdef int collapse(
        self, bint filtered, double doubt, Py_ssize_t m, double* a, double* P
    ) except -1 nogil
