from .frame cimport Frame
from .recursion cimport Filter, Matrices


cdef double loss(double square) noexcept nogil
cdef bint is_hidden(Matrices s, double[:, ::1] A) except -1 nogil


cdef class HeavyFilter(Filter):
    cdef double[::1] error
    cdef Frame frame
    cdef bint gaussian

    cdef double cells(self, Py_ssize_t t) except? -1 nogil
    cdef int fill(self, const double[:, ::1] y, Matrices s, double[::1] out) except -1
    cdef int one_state(
        self, const double[:, ::1] y, Py_ssize_t first, Matrices s, double[::1] out
    ) except -1 nogil
    cdef int one_channel(
        self, const double[:, ::1] y, Py_ssize_t first, Matrices s, double[::1] out
    ) except -1 nogil
