from ..linalg cimport Sparse, Workspace
from ..update cimport Step, Update
from .component cimport Candidate, Constants
from .volatility cimport Volatility


# A row of `_mixture.events.KINDS`. The size of such an event is Student t.
cdef struct Kind:
    double rate, follows
    int tails
    double spread  # tails times the squared scale
    double peak  # the density at zero


# A row of an `EventTable`.
cdef struct Event:
    int kind
    int channel  # that it adds to, or -1 if it moves the state
    int spread  # its place among the table's `spreads`, or -1
    double share  # of its kind's rate
    double seen  # the factor on that at a step which barely shows the event


cdef class Branching(Workspace):
    cdef Update update
    cdef Volatility volatility
    cdef Constants constants
    cdef Py_ssize_t p, n_kinds, n_events
    cdef Py_ssize_t common  # the event that scales all of a step's noise, or -1
    cdef Kind* kinds
    cdef Event* events
    cdef Sparse loading  # by event: on the states
    cdef double* effects  # by event: what it adds to the observation
    cdef double[:, ::1] typical  # by shift: a running mean of the size of that
    cdef double spike_rate, shift_rate  # negative if learned
    cdef double usual, for_spike, for_shift

    # The candidates of a step, and their events with the variances that stand in for them.
    cdef Py_ssize_t count, listed
    cdef Candidate* candidates
    cdef int* event
    cdef double* variance
    cdef double* posteriors

    # Of the component at hand.
    cdef Py_ssize_t parent
    cdef Step* step
    cdef const double* statistics
    cdef double level
    cdef double further  # the probability of a spike in an element, once a step has an event
    cdef double* rates  # by kind
    cdef double* prior  # by event, as are the next three
    cdef double* length  # its signature's sum of squares
    cdef double* pull
    cdef double* left
    cdef double* signatures
    cdef double* basis
    cdef double* work

    cdef void load(self) noexcept nogil
    cdef void branch(
        self, Py_ssize_t parent, Step* step, const double* statistics, bint may_shift
    ) noexcept nogil
    cdef void set_rates(self) noexcept nogil
    cdef void branch_single(self, Py_ssize_t i, bint may_shift) noexcept nogil
    cdef void branch_several(self, bint may_shift) noexcept nogil
    cdef double branch_common(self, double total) noexcept nogil
    cdef void measure_signatures(self) noexcept nogil
    cdef void project(self, const double* x, bint shifts) noexcept nogil
    cdef void chain(self, Py_ssize_t event) noexcept nogil
    cdef Candidate* open(self) noexcept nogil
    cdef void note(self, Candidate* own, Py_ssize_t event, double square) noexcept nogil
    cdef void close(self, Candidate* own, double prior, double rest) noexcept nogil
    cdef Candidate* repeat(self, const Candidate* own, int event, double odds) noexcept nogil
