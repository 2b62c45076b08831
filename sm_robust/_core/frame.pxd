from .transition cimport Transition


cdef class Frame:
    cdef Py_ssize_t m, width
    cdef Py_ssize_t count  # of fresh states
    cdef Transition forward
    cdef double[::1] numbers
    cdef Py_ssize_t[:, ::1] labels
    cdef double* P  # one row per slot: its covariances with the slots, then its mean
    cdef double* spare  # m + 2 such rows
    cdef Py_ssize_t* slot  # of each state

    cdef int load(self, const double* a, const double* P) except -1 nogil
    cdef int advance(self) except -1 nogil
    cdef int store(self, double* a, double* P) except -1 nogil
