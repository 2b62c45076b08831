"""Several histories side by side: carrying them on, merging them, and their moments."""

import numpy as np

from libc.math cimport exp, fabs, sqrt
from libc.string cimport memcpy

from .linearizing cimport Function
from .memo cimport COUNTS, GAP, SCALE, TRIAL, WEIGHT
from .rows cimport widest_gap
from .vectors cimport add, clear, put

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
        super().__init__(state, p, filtered, plan.fading > 0)
        self.width, self.kinds, self.close = len(state.a), len(plan.table), plan.close
        self.span = self.size + plan.spared
        self.shares = np.zeros(self.width)
        self.pending = Covariances(self.ahead_cov, p + 1)
        self.means, self.diagonals = self.a, self.pending.diagonal
        if plan.form is not None:
            self.lens = Lens(plan, self.width)
            self.means, self.diagonals = self.lens.mean, self.lens.diagonal
        self.count = np.count_nonzero(state.memo[:, WEIGHT])
        self.merged = np.zeros(self.width, np.intc)
        self.precision, self.shock = np.zeros(self.size), np.zeros(p)
        self.reach, self.rows = np.zeros((p, self.size)), np.zeros((2, self.size))

    cdef int predict(self) except -1 nogil:
        cdef Py_ssize_t h, last
        for h in range(self.count):
            self.forward.mean(&self.a[h, 0], &self.ahead[h, 0])
            self.forward.cov(&self.P[h, 0, 0], self.memo[h, SCALE], &self.ahead_cov[h, 0, 0])
            if self.size > self.m:
                last = self.size - 1
                self.ahead_cov[h, last, last] += (self.uneven * self.a[h, last]) ** 2
        self.diffuse = self.diffuse and self.forward.diffuse(self.A)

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

    cdef double likeness(self, Py_ssize_t i, Py_ssize_t j) except -1 nogil:
        """The share of child i that joins history j. The lighter it is, the further it may be.

        The share ramps down around that limit, which keeps the likelihood continuous.
        """
        cdef Py_ssize_t m = self.means.shape[1], k
        cdef const double* precision = &self.precision[0]
        cdef const double* own = &self.diagonals[i, 0]
        cdef const double* other = &self.diagonals[j, 0]
        cdef double far = widest_gap(m, &self.means[i, 0], &self.means[j, 0], precision)
        cdef double close = (1 + self.ramp) * self.close, gap, room, wide
        if far * far * self.memo[i, WEIGHT] >= close * close * self.memo[j, WEIGHT]:
            return 0
        close = self.close * sqrt(self.memo[j, WEIGHT] / self.memo[i, WEIGHT])
        far, wide = far / close, max(close, sqrt(close))
        for k in range(m):
            gap = fabs(own[k] - other[k]) * precision[k]
            room = wide * (1 + min(own[k], other[k]) * precision[k])
            if gap > far * room:
                far = gap / room
        if not far < 1 + 0.999 * self.ramp:
            return 0
        return 1 if far <= 1 - self.ramp else (1 + self.ramp - far) / (2 * self.ramp)

    cdef int merge(self, Py_ssize_t children, const double* variance) except -1 nogil:
        """Match the moments of children that are alike. The heaviest come first.

        `variance` is that of each channel's forecast.
        """
        cdef Py_ssize_t m = self.means.shape[1], c, h, i
        cdef double share
        if children > 1 and self.lens is not None:
            self.lens.look(self.count, children, self.a, self.pending)
        self.count, self.merged[0], self.memo[0, GAP] = 1, 0, 0
        self.pending.open(0, 0, self.memo[0, WEIGHT])
        if children > 1:
            clear(m, &self.precision[0])
            for i in range(self.p):
                if variance[i] > 0:
                    add(m, &self.precision[0], 1 / variance[i], &self.reach[i, 0])
        for c in range(1, children):
            for h in range(0 if self.memo[c, TRIAL] else self.count):
                share = self.likeness(c, h)
                if share:
                    self.join(c, h, share)
                    self.merged[c] = h
                if share == 1:
                    break
            else:
                h = self.merged[c] = self.count
                self.count += 1
                self.pending.open(h, c, self.memo[c, WEIGHT])
                if h < c:
                    memcpy(&self.a[h, 0], &self.a[c, 0], self.size * sizeof(double))
                    memcpy(&self.memo[h, 0], &self.memo[c, 0], self.memo.strides[0])
                    if self.lens is not None:
                        self.lens.open(h, c)
                share = widest_gap(m, &self.means[h, 0], &self.means[0, 0], &self.precision[0])
                self.memo[h, GAP] = min(share, 1e300)
        for h in range(self.count):
            self.pending.settle(h, self.memo[h, WEIGHT], &self.P[h, 0, 0])
        for h in range(self.count, self.width):
            self.memo[h, WEIGHT] = 0

    cdef int join(self, Py_ssize_t c, Py_ssize_t h, double part) except -1 nogil:
        """Move this part of child c's weight into history h."""
        cdef Py_ssize_t i
        cdef double* memo = &self.memo[h, 0]
        cdef double* other = &self.memo[c, 0]
        cdef double weight = part * other[WEIGHT], total = memo[WEIGHT] + weight
        cdef double share = weight / total
        self.pending.join(h, c, weight, share, &self.a[h, 0], &self.a[c, 0])
        if self.lens is not None:
            self.lens.join(h, c, share)
        other[GAP] = memo[GAP]
        for i in range(self.memo.shape[1]):
            memo[i] += share * (other[i] - memo[i])
        memo[WEIGHT] = total
        other[WEIGHT] *= 1 - part

    cdef int collapse(
        self, bint filtered, double doubt, Py_ssize_t m, double* a, double* P
    ) except -1 nogil:
        """The moments of the first m states, where a shift costs `doubt` in log weight."""
        cdef Py_ssize_t size = self.size, h, i, j
        cdef double* means = &self.a[0, 0] if filtered else &self.ahead[0, 0]
        cdef double* covs = &self.P[0, 0, 0] if filtered else &self.ahead_cov[0, 0, 0]
        cdef double* gap = &self.rows[0, 0]
        cdef double share, total = 0
        for h in range(self.count):
            share = 0
            for j in range(COUNTS + 1, COUNTS + self.kinds if doubt else 0):
                share += self.memo[0, j] - self.memo[h, j]
            self.shares[h] = self.memo[h, WEIGHT] * (exp(doubt * share) if share else 1)
            total += self.shares[h]
        put(m, a, 1.0, means)
        for i in range(m):
            put(m, P + i * m, self.shares[0] / total, covs + i * size)
        for h in range(1, self.count):
            share = self.shares[h] / total
            for i in range(m):
                a[i] += share * (means[h * size + i] - means[i])
                add(m, P + i * m, share, covs + (h * size + i) * size)
        for h in range(self.count if self.count > 1 else 0):
            share = sqrt(self.shares[h] / total)
            for j in range(m):
                gap[j] = share * (means[h * size + j] - a[j])
            for i in range(m):
                add(m, P + i * m, gap[i], gap)

    cdef int moments(self, bint filtered, double* a, double* P) except -1 nogil:
        self.collapse(filtered, 0, self.m, a, P)

    cdef int linearize(
        self, Function f, Py_ssize_t t, bint filtered,
        double[:, ::1] offsets, double[:, :, ::1] slopes, double[:, :, ::1] covs,
    ) except -1 nogil:
        self.collapse(filtered, DOUBT, self.m, &f.x[0], &f.P[0, 0])
        f.linearize(t, offsets, slopes, covs)
