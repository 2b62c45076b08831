from .component cimport Component


# The columns of an event's row. `_mixture.constants.Seen` says what they are.
cdef enum:
    STEP, EVENT, CHANNEL, SIZE, SIGNAL, PROBABILITY


cdef class History:
    cdef double[:, ::1] recent, settled  # each is overwritten in a circle
    cdef Py_ssize_t n_recent, n_settled  # how many were ever written
    cdef Py_ssize_t column  # of the statistics, where the recent ones' probabilities begin
    cdef double least

    cdef int load(self, const double[:, ::1] rows, Component* each, int count) except -1
    cdef object rows(self, const Component* each, int count, Py_ssize_t now)
    cdef void settle(self, Py_ssize_t events, Component* each, int count) noexcept nogil
    cdef double* add(self, double* statistics) noexcept nogil
