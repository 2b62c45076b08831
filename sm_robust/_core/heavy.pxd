from .recursion cimport Filter, Matrices


cdef double loss(double square) noexcept nogil


cdef class HeavyFilter(Filter):
    cdef double[::1] error, floor
    cdef double[:, ::1] fresh_rows
    cdef Py_ssize_t[:, ::1] labels

    cdef double cells(self, Py_ssize_t t) except? -1 nogil
    cdef int fill(self, const double[:, ::1] y, Matrices s, double[::1] out) except -1
    cdef int one_state(
        self, const double[:, ::1] y, Py_ssize_t first, Matrices s, double[::1] out
    ) except -1 nogil
    cdef Py_ssize_t plan(self) except -1 nogil
    cdef int advance(self, Py_ssize_t count) except -1 nogil
    cdef int one_channel(
        self, const double[:, ::1] y, Py_ssize_t first, Matrices s, double[::1] out
    ) except -1 nogil
