from .noise cimport Noise
from .step cimport Step


cdef struct Candidate:
    double odds, level  # its weight is odds times e to the level
    double rest  # the sum of squares that its events leave
    double wild  # the squared size of its first event
    double move  # and of its shifts
    double priority
    int parent
    int first, events  # its entries of the pool
    int belief  # the row of `belief` that is its own


# The columns of a kind of event.
cdef enum:
    RATE, FOLLOWS


# The Student t law of an event's size.
cdef struct Law:
    int tails
    double spread  # tails times the squared scale
    double peak


cdef class Hypotheses:
    cdef Step w
    cdef Noise noise
    cdef Py_ssize_t p, events, count, used
    cdef const double[:, ::1] kinds, directions
    cdef const long long[::1] kind
    cdef const double[::1] share
    cdef double spike_rate, shift_rate, usual, patience, habit, most, least, companion
    cdef double faulty, stray, for_spike, for_shift
    cdef double unit, level  # a forecast's standard deviation at this step, and minus its log
    cdef Law laws[2]  # of spikes and of shifts
    cdef double[::1] rates, prior, x

    cdef double[:, ::1] loads  # by event: what it adds to the observation
    cdef double[:, ::1] length  # by history and event: its signature's sum of squares
    cdef double[:, ::1] shifts, basis  # the signatures of shifts, and of a chain of events
    cdef double[::1] pull, left, work
    cdef int[::1] cells

    cdef double[::1] room
    cdef Candidate* each
    cdef double[:, ::1] belief
    cdef int[::1] event  # the pool
    cdef double[::1] size

    cdef int load(self) except -1 nogil
    cdef int set_rates(self, const double* memo) except -1 nogil
    cdef int branch(self, Py_ssize_t h, const double* memo, bint may_shift) except -1 nogil
    cdef bint branch_cell(
        self, Py_ssize_t h, const double* memo, bint may_shift
    ) except -1 nogil
    cdef int products(self, Py_ssize_t h, const double* x, Py_ssize_t count) except -1 nogil
    cdef int open(self, Py_ssize_t h) except -1 nogil
    cdef int note(self, Py_ssize_t event, double square) except -1 nogil
    cdef int close(
        self, const double* memo, double odds, double level, double rest
    ) except -1 nogil
    cdef int repeat(self, Py_ssize_t event, double odds) except -1 nogil
    cdef double pair(self, Py_ssize_t spike, Py_ssize_t shift, Py_ssize_t last) except -1 nogil
    cdef int chain(
        self, Py_ssize_t h, const double* memo, Py_ssize_t event, double level
    ) except -1 nogil
