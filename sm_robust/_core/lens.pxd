from .covariances cimport Covariances
from .transition cimport Transition


cdef class Lens:
    cdef Py_ssize_t size
    cdef Transition forward
    cdef double[:, ::1] rows
    cdef int[:, ::1] pattern  # per row: how many entries are nonzero, and where
    cdef double[::1] design
    cdef double[:, ::1] mean, diagonal  # by child
    cdef double[:, ::1] breaks  # their diagonals
    cdef double[::1] left, gains  # by parent: one state's variance, and its gain squared

    cdef int look(
        self, Py_ssize_t parents, Py_ssize_t children, double[:, ::1] a, Covariances pending,
        bint single,
    ) except -1 nogil
