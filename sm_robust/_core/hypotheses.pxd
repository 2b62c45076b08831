from libc.math cimport exp

from .memo cimport COUNTS, ELAPSED, WARY, Shape
from .noise cimport Noise, student
from .sizes cimport unrolled
from .step cimport Step


cdef struct Candidate:
    double odds, level  # its weight is odds times e to the level
    double others, next  # the odds of the shifts that `expand` adds: of all, and the most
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
    cdef const double[:, ::1] kinds
    cdef double[:, ::1] directions
    cdef const long long[::1] kind
    cdef const double[::1] share
    cdef double spike_rate, shift_rate, usual, patience, habit, most, least, companion
    cdef double habitual, faulty, stray, for_spike, for_shift
    cdef Law laws[2]  # of spikes and of shifts
    cdef double[::1] rates, x
    cdef double[::1] seen  # by event: its `share`, or zero if the first channel is blind to it
    cdef double[:, ::1] prior  # by history and event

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
    cdef int branch(
        self, Shape s, Py_ssize_t h, const double* memo, bint may_shift
    ) except -1 nogil
    cdef int expand(self, Py_ssize_t c) except -1 nogil
    cdef int products(self, Py_ssize_t h, const double* x, Py_ssize_t count) except -1 nogil
    cdef int open(self, Py_ssize_t h) except -1 nogil
    cdef int note(self, Py_ssize_t event, double square) except -1 nogil
    cdef int close(
        self, const double* memo, double odds, double level, double rest
    ) except -1 nogil
    cdef int repeat(self, Py_ssize_t c, Py_ssize_t event, double odds) except -1 nogil
    cdef double pair(self, Py_ssize_t c, Py_ssize_t spike, Py_ssize_t shift) except -1 nogil
    cdef int chain(
        self, Py_ssize_t h, const double* memo, Py_ssize_t event, double level
    ) except -1 nogil


cdef inline double density(const Law* law, double square, double root) noexcept nogil:
    """Of an event's size, where the noise has this root of a relative precision."""
    return law.peak * root * student(law.tails, law.spread, square * root * root)


cdef inline unrolled set_rates(Shape s, Hypotheses self, const double* memo) noexcept nogil:
    """The chance of each kind at this step: as given, or learned from the counts."""
    cdef Py_ssize_t n = s.kinds, k
    cdef double* rates = &self.rates[0]
    cdef const double* kind = &self.kinds[0, 0]
    cdef double seen = 0, shifts = 0, left = 1, wary = min(memo[WARY], 1), total, share
    for k in range(n):
        seen += memo[COUNTS + k]
    total = (self.usual * self.patience + seen) / (self.patience + memo[ELAPSED])
    total = max(total, self.least * self.usual) / (self.habit + seen)
    for k in range(n):
        share = total * (self.habitual * kind[2 * k + RATE] + memo[COUNTS + k])
        rates[k] = share = share + wary * kind[2 * k + FOLLOWS]
        shifts += share if k else 0
    if shifts and self.faulty:
        # The chance that this series has, all but, spikes alone.
        share = memo[COUNTS] * self.for_spike + (seen - memo[COUNTS]) * self.for_shift
        share = (1 - self.stray) * self.faulty / (self.faulty + exp(-share))
        rates[0], shifts, left = rates[0] + share * shifts, (1 - share) * shifts, 1 - share
    rates[0] = min(rates[0], self.most) if self.spike_rate < 0 else self.spike_rate
    if shifts and (self.shift_rate >= 0 or shifts > self.most):
        left *= (self.most if self.shift_rate < 0 else self.shift_rate) / shifts
    for k in range(1, n):
        rates[k] *= left
