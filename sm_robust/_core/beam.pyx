"""Several histories side by side, and their moments. `choosing` and `merging` thin them."""

import numpy as np

from libc.math cimport exp, sqrt

from .linearizing cimport Function
from .memo cimport COUNTS, WEIGHT
from .rows cimport blend, copy_row, scale_row
from .sizes cimport wide
from .vectors cimport clear, put

from .._arrays import State

# Where the errors' running mean is this large, twice its standard deviation, the filter
# keeps children half as faint, and far fainter ones beyond: else a growing scale could hide
# for good the small shift that it has fallen behind by.
cdef double LAGGING = 0.5

# A shift counts as at most this squared size, unless it is the best history's. At a wild
# value, the unlikely shifts of all the others would crowd out their likely spikes.
cdef double MOST_MOVE = 400.0

# A difference of state counts by its effect on the forecasts up to this many steps
# beyond the number of states, so that a slope has time to show.
cdef Py_ssize_t HORIZON = 4

# All histories share one linearisation of a nonlinear model. It stays with those that
# have not shifted until a shift is about e**DOUBT times likelier, or a spike could drag
# it away from the history that is right.
cdef double DOUBT = 7.0


cdef class Beam(Filter):
    """A filter with one row per history. Those that are close become one."""

    def __init__(self, state, Py_ssize_t p, bint filtered, plan):
        used = state.a.shape[1]
        spare = -used % 4 if p == 1 else 0
        hidden = spare + (plan.fading > 0)
        super().__init__(_padded(state, spare) if spare else state, p, filtered, hidden)
        self.width, self.kinds, self.close = len(state.a), len(plan.table), plan.close
        self.faint, self.lagging, self.most_move = plan.faint, LAGGING, MOST_MOVE
        self.forward.used, self.span = used, used + plan.spared
        self.shares = np.zeros(self.width)
        self.pending = Covariances(self.ahead_cov, self.w.G, used, plan.breaks)
        self.means, self.diagonals = self.a, self.pending.diagonal
        if plan.form is not None:
            self.lens = Lens(plan, self.width, self.size)
            self.means, self.diagonals = self.lens.mean, self.lens.diagonal
        self.count = np.count_nonzero(state.memo[:, WEIGHT])
        self.merged = np.zeros(self.width, np.intc)
        self.precision, self.shock = np.zeros(self.size), np.zeros(p)
        self.reach, self.rows = np.zeros((p, self.size)), np.zeros((2, self.size))

    @property
    def state(self):
        """A copy of all that the filter remembers."""
        a, P, A, memo = Filter.state.__get__(self)
        k = self.forward.used
        return State(a[:, :k].copy(), P[:, :k, :k].copy(), A[:k], memo)

    cdef int measure(self) except -1 nogil:
        """By channel: the most that each state moves a forecast, and the noise's part in it."""
        cdef Py_ssize_t i
        self.changed = False
        for i in range(self.p):
            self.shock[i] = self.w.H[i, i] + self.follow(self.forward, &self.w.Z[i, 0], i)
        if self.lens is not None:
            self.follow(self.lens.forward, &self.lens.design[0], 0)

    cdef double follow(self, Transition T, const double* z, Py_ssize_t i) except? -1 nogil:
        """Fill channel i's `reach`, and return what the state's noise adds up to in it."""
        cdef Py_ssize_t j, k, lag
        cdef double* row = &self.rows[0, 0]
        cdef double total = 0
        put(T.m, row, 1.0, z)
        clear(T.m, &self.reach[i, 0])
        for lag in range(self.span + HORIZON):
            for k in range(T.n_noisy):
                j = T.noisy[k, 0]
                if row[j] != 0:
                    total += row[j] * T.Q[j, T.noisy[k, 1]] * row[T.noisy[k, 1]]
            T.back(row, &self.rows[(lag + 1) & 1, 0])
            row = &self.rows[(lag + 1) & 1, 0]
            for j in range(T.m):
                self.reach[i, j] = max(self.reach[i, j], row[j] * row[j])
        return total

    cdef int collapse(
        self, bint filtered, double doubt, Py_ssize_t m, double* a, double* P
    ) except -1 nogil:
        """The moments of the first m states, where a shift costs `doubt` in log weight."""
        cdef Py_ssize_t h, j
        cdef double share, total = 0
        for h in range(self.count):
            share = 0
            for j in range(COUNTS + 1, COUNTS + self.kinds if doubt else 0):
                share += self.memo[0, j] - self.memo[h, j]
            self.shares[h] = self.memo[h, WEIGHT] * (exp(doubt * share) if share else 1)
            total += self.shares[h]
        for h in range(self.count):
            self.shares[h] /= total
        if filtered:
            average(self, m, &self.a[0, 0], &self.P[0, 0, 0], a, P)
        else:
            average(self, m, &self.ahead[0, 0], &self.ahead_cov[0, 0, 0], a, P)

    cdef int moments(self, bint filtered, double* a, double* P) except -1 nogil:
        if self.count > 1:
            return self.collapse(filtered, 0, self.m, a, P)
        cdef const double* mean = &self.a[0, 0] if filtered else &self.ahead[0, 0]
        cdef const double* cov = &self.P[0, 0, 0] if filtered else &self.ahead_cov[0, 0, 0]
        cdef Py_ssize_t m = self.m, i
        copy_row(m, a, mean)
        for i in range(m):
            copy_row(m, P + i * m, cov + i * self.size)

    cdef int linearize(
        self, Function f, Py_ssize_t t, bint filtered,
        double[:, ::1] offsets, double[:, :, ::1] slopes, double[:, :, ::1] covs,
    ) except -1 nogil:
        self.collapse(filtered, DOUBT, self.m, &f.x[0], &f.P[0, 0])
        f.linearize(t, offsets, slopes, covs)


cdef wide average(
    Beam beam, Py_ssize_t m, const double* means, const double* covs, double* a, double* P
) noexcept nogil:
    """The moments of the first m states, over histories with the beam's `shares`."""
    cdef Py_ssize_t size = beam.size, h, i
    cdef const double* shares = &beam.shares[0]
    cdef double* gap = &beam.rows[0, 0]
    cdef double* row
    copy_row(m, a, means)
    for h in range(1, beam.count):
        blend(m, gap, 1, means + h * size, -1, means)
        blend(m, a, 1, a, shares[h], gap)
    for i in range(m):
        scale_row(m, P + i * m, shares[0], covs + i * size)
    for h in range(beam.count if beam.count > 1 else 0):
        blend(m, gap, 1, means + h * size, -1, a)
        scale_row(m, gap, sqrt(shares[h]), gap)
        for i in range(m):
            row = P + i * m
            if h:
                blend(m, row, 1, row, shares[h], covs + (h * size + i) * size)
            blend(m, row, 1, row, gap[i], gap)


def _padded(state, spare):
    """With more states that are always zero, so that rows are a multiple of four long."""
    width, m = state.a.shape
    a, P = np.zeros((width, m + spare)), np.zeros((width, m + spare, m + spare))
    A = np.zeros((m + spare, state.A.shape[1]))
    a[:, :m], P[:, :m, :m], A[:m] = state[:3]
    return State(a, P, A, state.memo)
