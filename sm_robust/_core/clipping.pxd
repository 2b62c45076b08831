from .calibration cimport Method
from .filter cimport Filter


cdef class Clipper(Filter):
    cdef Method method
    cdef double target
    cdef bint per_channel, standardised
    cdef Py_ssize_t first
    cdef const double[::1] heights
    cdef const double[:, ::1] metric
    cdef double[:, ::1] L  # row r: the clipped vector when e is the r-th unit vector
    cdef double[:, ::1] Y  # row r: the state error if that vector were dropped
    cdef double[:, ::1] S, B, V, vectors
    cdef double[::1] x  # under `per_channel`, the vector that is clipped
    cdef double[::1] inverse_squares  # of the rows of V
    cdef double[:, :, ::1] tables
    cdef double[:, ::1] last  # the spread and cost of the latest calibration
    cdef double last_target, last_height

    cdef double weight(self, Py_ssize_t t, const double* cov) except -1 nogil
    cdef int clip_channels(self, Py_ssize_t t, double* unit) except -1 nogil
    cdef int cost_of_dropping(self) except -1 nogil
    cdef double inner(self, const double* x, const double* y) except? -1 nogil
    cdef double classical_error(self) except? -1 nogil
    cdef int span(self, const double* cov) except -1 nogil
    cdef double length_within(self, int rank) except? -1 nogil
    cdef double calibrate(self, Py_ssize_t t, int rank) except? -1 nogil
