from .covariances cimport Covariances
from .transition cimport Transition


cdef class Lens:
    cdef Py_ssize_t size
    cdef Transition forward
    cdef double[:, ::1] rows
    cdef int[:, ::1] pattern  # per row: how many entries are nonzero, and where
    cdef double[::1] design
    cdef double[:, ::1] mean, diagonal  # by child
    cdef double[:, ::1] parents, breaks  # their diagonals

    cdef int look(
        self, Py_ssize_t parents, Py_ssize_t children, double[:, ::1] a, Covariances pending
    ) except -1 nogil
    cdef int open(self, Py_ssize_t h, Py_ssize_t c) except -1 nogil
    cdef int join(self, Py_ssize_t h, Py_ssize_t c, double share) except -1 nogil
