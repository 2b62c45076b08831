"""The smoothed means of eight histories of one channel at once.

The method is that of `replay`. All histories take the same operations, so each number is
a short vector here, and the bookkeeping of a step is paid once for the eight.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, isnan
from libc.string cimport memcpy, memset

from .interrupts cimport heed
from .products cimport add_dots
from .recursion cimport Matrices
from .step cimport rounding
from .transition cimport Transition
from .vectors cimport at

cdef enum:
    L = 8
    STRIDE = 16

LANES = L

cdef struct Number:
    double x[L]


cdef inline Number all_of(double value) noexcept nogil:
    cdef Number out
    cdef int i
    for i in range(L):
        out.x[i] = value
    return out


cdef inline Number plus(Number a, double b, Number c) noexcept nogil:
    """a + b c"""
    cdef int i
    for i in range(L):
        a.x[i] += b * c.x[i]
    return a


cdef inline Number raised(Number a, double b) noexcept nogil:
    return plus(a, b, all_of(1))


cdef inline Number less(Number a, Number b, Number c) noexcept nogil:
    """a - b c"""
    cdef int i
    for i in range(L):
        a.x[i] -= b.x[i] * c.x[i]
    return a


cdef inline Number times(Number a, Number b) noexcept nogil:
    cdef int i
    for i in range(L):
        a.x[i] *= b.x[i]
    return a


cdef inline Py_ssize_t place(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Of an entry in a symmetric matrix that is packed by its lower triangle."""
    return (i * (i + 1) >> 1) + j if i >= j else (j * (j + 1) >> 1) + i


cdef inline Number weighted(const double* row, const int* pattern, Number* x) noexcept nogil:
    """row @ x, over the nonzero entries that `pattern` counts and lists."""
    cdef Number total = all_of(0)
    cdef int k
    for k in range(1, pattern[0] + 1):
        total = plus(total, row[pattern[k]], x[pattern[k]])
    return total


cdef inline void spread_over(
    Py_ssize_t m, Number* out, const double* row, const int* pattern, Number* P
) noexcept nogil:
    """out = row @ P, likewise."""
    cdef Py_ssize_t j, k
    cdef Number total
    for j in range(m):
        total = all_of(0)
        for k in range(1, pattern[0] + 1):
            total = plus(total, row[pattern[k]], P[place(pattern[k], j)])
        out[j] = total


@cython.final
cdef class Lanes:
    """Room for histories of the data y that share the diffuse part of one Gaussian pass.

    Over its diffuse steps, that pass has the roots A, the gains K and the inverses of the
    forecasts' diffuse variances, which are zero where a cell reveals nothing.
    """

    cdef Matrices s
    cdef Transition forward
    cdef Py_ssize_t n, m, size
    cdef bint loaded
    cdef const double[:, ::1] y
    cdef const double[::1] unveiled
    cdef const double[:, :, ::1] A, K
    cdef int[::1] felt, source  # the entries of Z; by state, the one that it copies, or -1
    cdef double[:, ::1] room, work
    cdef double[:, :, ::1] steps, kept, early

    # The events in order of time, by step and lane.
    cdef const long long[:, ::1] spikes, shifts
    cdef const double[::1] variances
    cdef const double[:, ::1] moves
    cdef const double[:, :, ::1] spreads

    def __init__(self, y, Matrices s not None, A, K, unveiled):
        n, m, k = len(y), s.m, len(unveiled)
        if s.p != 1 or y.shape != (n, 1) or K.shape != (k, 1, m) or A.shape[:2] != (k, m):
            raise ValueError("The pass does not fit the model.")
        self.y, self.s, self.A, self.K, self.unveiled = y, s, A, K, unveiled
        self.n, self.m, self.size = n, m, m * (m + 1) // 2
        self.forward = Transition(m)
        self.felt, self.source = np.zeros(m + 1, np.intc), np.zeros(m, np.intc)
        self.room, self.work = np.empty((2 * self.size + m * m, L)), np.empty((7 * m, L))
        # A step's gain and weighted error, which give way to its r.
        self.steps = np.empty((n, m + 1, L))
        self.kept = np.empty((n // STRIDE + 1, m + self.size, L))
        self.early = np.empty((k, m + 1, L))  # their terms of order 1/k

    def add(self, a, P, spikes, shifts, const double[::1] shares, base, totals):
        """Smooth from one start for each lane, and add the lanes to some sums.

        `spikes` are places and variances, and `shifts` places and what they add to c and
        to Q. `totals` get the `shares` of r, of the smoothing errors, of the gaps from the
        states `base`, and of the gaps' products at lags 0 and 1.
        """
        n, m, own = self.n, self.m, base.shape[1]
        self.spikes, self.variances = spikes
        self.shifts, self.moves, self.spreads = shifts
        count = self.shifts.shape[0]
        found = [x.shape for x in (a, P, spikes[1], *shifts[1:], base, *totals)]
        if shares.shape[0] != L or own > m or found != [
            (L, m), (L, m, m), (self.spikes.shape[0],), (count, m), (count, m, m), (n, own),
            (n + 1, own), (n, 1), (n, own), (n, own, own), (n, own, own),
        ]:
            raise ValueError("The histories do not fit the model.")
        start = np.asarray(self.kept[0])
        start[:m], start[m:] = a.T, P[:, np.tri(m, dtype=bool)].T
        self.filter()
        self.go_back(shares, totals[0], totals[1])
        self.go_on(np.sqrt(shares), base, totals[2], totals[3], totals[4])

    cdef const double* meet(self, Py_ssize_t t) except NULL nogil:
        """Load step t's matrices, if they may be new, and return its row of Z."""
        cdef Py_ssize_t j, last = -1
        cdef const double* Z = &self.s.Z[at(self.s.Z.shape[0], t), 0, 0]
        if self.loaded and self.s.Z.shape[0] + self.s.T.shape[0] + self.s.Q.shape[0] == 3:
            return Z
        self.loaded, self.felt[0] = True, 0
        self.forward.load(
            self.m, &self.s.c[0, 0], &self.s.T[at(self.s.T.shape[0], t), 0, 0],
            &self.s.Q[at(self.s.Q.shape[0], t), 0, 0],
        )
        for j in range(self.m):
            if Z[j] != 0:
                self.felt[0] += 1
                self.felt[self.felt[0]] = j
            # Copies must keep their order, or they would leave the lower triangle.
            self.source[j] = -1
            if self.forward.pattern[j, 0] == 1 and self.forward.pattern[j, 1] >= last:
                if self.forward.T[j, self.forward.pattern[j, 1]] == 1:
                    last = self.source[j] = self.forward.pattern[j, 1]
        return Z

    cdef void carry(self, Number* x, Number* out) noexcept nogil:
        """out = T x"""
        cdef Py_ssize_t i
        for i in range(self.m):
            if self.source[i] >= 0:
                out[i] = x[self.source[i]]
            else:
                out[i] = weighted(&self.forward.T[i, 0], &self.forward.pattern[i, 0], x)

    cdef void carry_back(self, Number* x, Number* out) noexcept nogil:
        """out = x T"""
        cdef Py_ssize_t i, j, k
        for i in range(self.m):
            out[i] = all_of(0)
        for i in range(self.m):
            for k in range(self.forward.pattern[i, 0]):
                j = self.forward.pattern[i, k + 1]
                out[j] = plus(out[j], self.forward.T[i, j], x[i])

    cdef void predict(self, Number* P, Number* g, Number* k, Number* out) noexcept nogil:
        """out = T P T' - g k' + Q"""
        cdef Py_ssize_t m = self.m, i, j, e
        cdef const int* source = &self.source[0]
        cdef Number* X = <Number*>&self.room[2 * self.size, 0]  # the fresh rows of T P
        cdef Number* row
        cdef Number* old
        cdef Number own
        for i in range(m):
            row, own = out + place(i, 0), g[i]
            if source[i] >= 0:
                old = P + place(source[i], 0)
                for j in range(i + 1):
                    row[j] = less(
                        (old + source[j] if source[j] >= 0 else X + j * m + source[i])[0],
                        own, k[j],
                    )
                continue
            spread_over(m, X + i * m, &self.forward.T[i, 0], &self.forward.pattern[i, 0], P)
            self.carry(X + i * m, <Number*>&self.work[6 * m, 0])
            for j in range(i + 1):
                row[j] = less((<Number*>&self.work[6 * m, 0])[j], own, k[j])
        for e in range(self.forward.n_noisy):
            i, j = self.forward.noisy[e, 0], self.forward.noisy[e, 1]
            if i >= j:
                out[place(i, j)] = raised(out[place(i, j)], self.forward.Q[i, j])

    cdef int filter(self) except -1:
        cdef Py_ssize_t m = self.m, t, i, j, lane, spike = 0, shift = 0
        cdef Number* P = <Number*>&self.room[0, 0]
        cdef Number* ahead = P + self.size
        cdef Number* a = <Number*>&self.work[0, 0]
        cdef Number* g = a + m
        cdef Number* x = g + m
        cdef Number* moved = x + m
        cdef Number* gain = moved + m
        cdef Number* K
        cdef Number F, v, size
        cdef const double* Z
        cdef double done = 0, y
        memcpy(a, &self.kept[0, 0, 0], m * sizeof(Number))
        memcpy(P, &self.kept[0, m, 0], self.size * sizeof(Number))
        with nogil:
            for t in range(self.n):
                heed(&done, <double>L * (m + 4) * (m + 4))
                if t % STRIDE == 0:
                    memcpy(&self.kept[t // STRIDE, 0, 0], a, m * sizeof(Number))
                    memcpy(&self.kept[t // STRIDE, m, 0], P, self.size * sizeof(Number))
                Z, K = self.meet(t), <Number*>&self.steps[t, 0, 0]
                spread_over(m, g, Z, &self.felt[0], P)
                F = weighted(Z, &self.felt[0], g)
                F = raised(F, self.s.H[at(self.s.H.shape[0], t), 0, 0])
                y = self.y[t, 0] - self.s.d[at(self.s.d.shape[0], t), 0]
                v = plus(all_of(0 if isnan(y) else y), -1, weighted(Z, &self.felt[0], a))
                while spike < self.spikes.shape[0] and self.spikes[spike, 0] == t:
                    lane = self.spikes[spike, 1] % L
                    F.x[lane] += self.variances[spike]
                    v.x[lane] = v.x[lane] if F.x[lane] < INFINITY else 0
                    spike += 1
                if t < self.unveiled.shape[0] and self.unveiled[t]:
                    self.reveal(t, a, P, g, F, v)
                else:
                    size = all_of(0)
                    for i in range(1, self.felt[0] + 1):
                        j = self.felt[i]
                        size = plus(size, Z[j] * Z[j], P[place(j, j)])
                    for i in range(L):
                        size.x[i] = INFINITY if isnan(y) else rounding(size.x[i], 0)
                        F.x[i] = 1 / (F.x[i] if F.x[i] > size.x[i] else INFINITY)
                    for j in range(m):
                        K[j] = times(g[j], F)
                        a[j] = plus(a[j], 1, times(K[j], v))
                    K[m] = times(v, F)
                self.carry(g, moved)
                self.carry(K, gain)
                self.predict(P, moved, gain, ahead)
                P, ahead = ahead, P
                self.carry(a, x)
                for j in range(m):
                    a[j] = raised(x[j], self.s.c[at(self.s.c.shape[0], t), j])
                while shift < self.shifts.shape[0] and self.shifts[shift, 0] == t:
                    lane = self.shifts[shift, 1] % L
                    for i in range(m):
                        a[i].x[lane] += self.moves[shift, i]
                        for j in range(i + 1):
                            P[place(i, j)].x[lane] += self.spreads[shift, i, j]
                    shift += 1

    cdef void reveal(
        self, Py_ssize_t t, Number* a, Number* P, Number* g, Number F, Number v
    ) noexcept nogil:
        """Correct by a diffuse cell, and leave `predict` nothing to take off."""
        cdef Py_ssize_t m = self.m, i, j
        cdef const double* K = &self.K[t, 0, 0]
        cdef Number* own = <Number*>&self.steps[t, 0, 0]
        cdef Number* rest = <Number*>&self.early[t, 0, 0]
        own[m], rest[m] = all_of(0), plus(all_of(0), self.unveiled[t], v)
        for i in range(m):
            a[i], own[i] = plus(a[i], K[i], v), all_of(K[i])
            rest[i] = plus(all_of(0), self.unveiled[t], plus(g[i], -K[i], F))
            g[i] = plus(g[i], -0.5 * K[i], F)
            for j in range(i + 1):
                P[place(i, j)] = plus(plus(P[place(i, j)], -K[i], g[j]), -K[j], g[i])
        memset(g, 0, m * sizeof(Number))

    cdef int go_back(
        self, const double[::1] shares, double[:, ::1] sums, double[:, ::1] errors
    ) except -1:
        """Leave each step's r in `steps`, and the states of the kept steps in `kept`."""
        cdef Py_ssize_t m = self.m, t, i, j
        cdef Number* r = <Number*>&self.work[0, 0]
        cdef Number* x = r + m
        cdef Number* r1 = x + m
        cdef Number* x1 = r1 + m
        cdef Number* K
        cdef Number* kept
        cdef Number error, other
        cdef const double* Z
        cdef double done = 0
        memset(r, 0, 4 * m * sizeof(Number))
        with nogil:
            for t in range(self.n - 1, -1, -1):
                heed(&done, <double>L * (m + 4) * 8)
                Z, K = self.meet(t), <Number*>&self.steps[t, 0, 0]
                self.carry_back(r, x)
                r, x, error, other = x, r, K[m], all_of(0)
                if t < self.unveiled.shape[0]:
                    self.carry_back(r1, x1)
                    r1, x1, kept = x1, r1, <Number*>&self.early[t, 0, 0]
                    for j in range(m):
                        other = less(other, K[j], r1[j])
                        other = less(other, kept[j], r[j]) if self.unveiled[t] else other
                    other = plus(other, 1, kept[m]) if self.unveiled[t] else other
                    for j in range(m):
                        r1[j] = plus(r1[j], Z[j], other)
                for j in range(m):
                    error = less(error, K[j], r[j])
                for i in range(1, self.felt[0] + 1):
                    r[self.felt[i]] = plus(r[self.felt[i]], Z[self.felt[i]], error)
                for j in range(m):
                    K[j] = r[j]
                errors[t, 0] += mean(&shares[0], error)
                for j in range(sums.shape[1]):
                    sums[t, j] += mean(&shares[0], r[j])
                if t % STRIDE:
                    continue
                kept = <Number*>&self.kept[t // STRIDE, 0, 0]
                for i in range(m):
                    other = all_of(0)
                    for j in range(m):
                        other = less(other, kept[m + place(i, j)], r[j])
                    kept[i] = plus(kept[i], -1, other)
                for j in range(self.A.shape[2] if t < self.unveiled.shape[0] else 0):
                    other = all_of(0)
                    for i in range(m):
                        other = plus(other, self.A[t, i, j], r1[i])
                    for i in range(m):
                        kept[i] = plus(kept[i], self.A[t, i, j], other)

    cdef int go_on(
        self, const double[::1] roots, const double[:, ::1] base, double[:, ::1] gaps,
        double[:, :, ::1] cov, double[:, :, ::1] autocov,
    ) except -1:
        """Work out the states, and add their gaps from `base` to the sums."""
        cdef Py_ssize_t m = self.m, own = base.shape[1], t, i, j, k, lane, shift = 0
        cdef Number* state = <Number*>&self.work[0, 0]
        cdef Number* x = state + m
        cdef Number* gap = x + m
        cdef Number* before = gap + m
        cdef Number* r
        cdef Number root
        cdef double done = 0
        memcpy(&root, &roots[0], sizeof(Number))
        with nogil:
            for t in range(self.n):
                heed(&done, <double>L * (m + 4) * (m + 4))
                r = <Number*>&self.steps[t, 0, 0]
                if t % STRIDE:
                    self.meet(t - 1)
                    self.carry(state, x)
                    for j in range(m):
                        state[j] = raised(x[j], self.s.c[at(self.s.c.shape[0], t - 1), j])
                    for k in range(self.forward.n_noisy):
                        i, j = self.forward.noisy[k, 0], self.forward.noisy[k, 1]
                        state[i] = plus(state[i], self.forward.Q[i, j], r[j])
                else:
                    memcpy(state, &self.kept[t // STRIDE, 0, 0], m * sizeof(Number))
                while shift < self.shifts.shape[0] and self.shifts[shift, 0] < t:
                    lane = self.shifts[shift, 1] % L
                    for i in range(m if t % STRIDE else 0):
                        state[i].x[lane] += self.moves[shift, i]
                        for j in range(m):
                            state[i].x[lane] += self.spreads[shift, i, j] * r[j].x[lane]
                    shift += 1
                for j in range(own):
                    gap[j] = times(raised(state[j], -base[t, j]), root)
                    gaps[t, j] += mean(&roots[0], gap[j])
                add_dots(own, L, own, &cov[t, 0, 0], gap.x, gap.x)
                if t:
                    add_dots(own, L, own, &autocov[t - 1, 0, 0], gap.x, before.x)
                gap, before = before, gap


cdef inline double mean(const double* shares, Number a) noexcept nogil:
    cdef int i
    for i in range(L):
        a.x[i] *= shares[i]
    return ((a.x[0] + a.x[2]) + (a.x[4] + a.x[6])) + ((a.x[1] + a.x[3]) + (a.x[5] + a.x[7]))
