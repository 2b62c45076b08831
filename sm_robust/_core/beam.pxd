from .covariances cimport Covariances
from .lens cimport Lens
from .recursion cimport Filter
from .transition cimport Transition


cdef class Beam(Filter):
    cdef Py_ssize_t width, kinds
    cdef Py_ssize_t span  # `size` in the model's own states, which bounds its period
    cdef double close, ramp, uneven
    cdef int[::1] merged
    cdef double[::1] precision, shock, shares
    cdef double[:, ::1] reach, rows
    cdef Covariances pending
    cdef Lens lens
    cdef double[:, ::1] means, diagonals  # of the states in which children are compared

    cdef int measure(self) except -1 nogil
    cdef double follow(self, Transition T, const double* z, Py_ssize_t i) except? -1 nogil
    cdef double likeness(self, Py_ssize_t i, Py_ssize_t j) except -1 nogil
    cdef int join(self, Py_ssize_t c, Py_ssize_t h, double part) except -1 nogil
    cdef int merge(self, Py_ssize_t children, const double* variance) except -1 nogil
    cdef int collapse(
        self, bint filtered, double doubt, Py_ssize_t m, double* a, double* P
    ) except -1 nogil
