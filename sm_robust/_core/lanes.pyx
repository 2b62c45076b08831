"""The smoothed means of a single channel's histories, eight at a time.

The method is that of `replay`. All histories take the same operations, so each number is
a short vector here, and the bookkeeping of a step is paid once for the eight.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, isnan, sqrt
from libc.string cimport memcpy, memset

from .eights cimport L, Number, all_of, inner, inverse, lanes, less, plus, raised, same, times
from .interrupts cimport heed
from .products cimport MANY, gemm
from .recursion cimport Matrices
from .sizes cimport unrolled, wide
from .step cimport rounding
from .transition cimport Transition
from .vectors cimport add, at
from .veil cimport Veil

cdef enum:
    STRIDE = 16

cdef enum:
    FILTER, GO_BACK, GO_ON


@cython.final
cdef class Lanes:
    """Histories of the data y that share the `Veil` of a diffuse start.

    `paths` says which of the drawn ones they are. Each has one of the `starts`. `rows`
    are each path's first row, and by row the step, event and variance, of which the spikes
    count. `shifts` are rising steps, histories, and what they add to c and to Q.
    """

    cdef Matrices s
    cdef Veil veil
    cdef Transition forward
    cdef Py_ssize_t n, m
    cdef Py_ssize_t first  # the history in lane 0
    cdef Py_ssize_t shift, soonest  # the next one, and the next step with a row
    cdef Py_ssize_t row[L]  # by lane: the next one, and the end of its own
    cdef Py_ssize_t end[L]
    cdef bint loaded
    cdef const double[:, ::1] y, start, moves
    cdef const double[::1] variances
    cdef const double[:, :, ::1] start_cov, spreads
    cdef const Py_ssize_t[::1] paths, ends
    cdef const long long[::1] row_step, row_event, shift_step, shift_history
    cdef int[::1] felt, source  # the entries of Z; by state, the one that it copies, or -1
    cdef double[:, ::1] room, work, record
    cdef double[:, :, ::1] steps, kept, early

    # What `average` adds to.
    cdef Number shares, roots
    cdef double[:, ::1] state, gaps, r, error
    cdef double[:, :, ::1] cov, autocov

    def __init__(self, y, Matrices s not None, Veil veil not None, paths, starts, rows, shifts):
        n, m, k, some = len(y), s.m, veil.steps, len(shifts[0])
        self.y, self.s, self.veil, self.paths, self.n, self.m = y, s, veil, paths, n, m
        self.start, self.start_cov = starts
        self.ends, self.row_step, self.row_event, self.variances = rows
        self.shift_step, self.shift_history, self.moves, self.spreads = shifts
        count, few = len(paths), self.ends[self.ends.shape[0] - 1]
        shapes = [x.shape for x in (y, *starts, *rows[1:], *shifts[1:])]
        if (s.p, veil.m) != (1, m) or k > n or shapes != [
            (n, 1), (count, m), (count, m, m), *[(few,)] * 3, (some,), (some, m), (some, m, m)
        ]:
            raise ValueError("The histories do not fit the model.")
        size, self.forward = m * (m + 1) // 2, Transition(m)
        self.felt, self.source = np.zeros(m + 1, np.intc), np.zeros(m, np.intc)
        self.room, self.work = np.empty((2 * size + m * m, L)), np.empty((7 * m, L))
        # A step's gain and weighted error, which give way to its r.
        self.steps = np.empty((n, m + 1, L))
        self.kept = np.empty((n // STRIDE + 1, m + size, L))
        self.early = np.empty((k, m + 1, L))  # their terms of order 1/k

    def filter_first(self):
        """Begin. Returns the first history's record of each step.

        That is the lower triangle of the predicted covariance, the forecast's variance, and
        its precision, which is zero for a cell that is missing, known or diffuse.
        """
        self.record = record = np.empty((self.n, self.m * (self.m + 1) // 2 + 2))
        self.first = 0
        self.sweep(FILTER)
        self.record = None
        return record

    def average(self, const double[::1] shares, state, r, error, cov, autocov):
        """Finish: fill in the mean of the first states, and add their spread to `cov`.

        Unless they are empty, `r` and `error` get their means added too, and `autocov` the
        spread at lag 1.
        """
        cdef Py_ssize_t n = self.n, own = state.shape[1], count = shares.shape[0], i, t
        cdef const double* gap
        rest = [x.shape for x in (r, error, autocov) if len(x)]
        if (len(state), count, cov.shape) != (n, len(self.paths), (n, own, own)) or (
            own > self.m or rest not in ([], [(n + 1, own), (n, 1), (n, own, own)])
        ):
            raise ValueError("The results do not fit the model.")
        self.state, self.r, self.error = state, r, error
        self.cov, self.autocov, self.gaps = cov, autocov, np.zeros((n, own))
        for self.first in range(0, count, L):
            for i in range(L):
                lanes(&self.shares)[i] = shares[self.first + i] if self.first + i < count else 0
                lanes(&self.roots)[i] = sqrt(lanes(&self.shares)[i])
            for stage in range(FILTER if self.first else GO_BACK, GO_ON + 1):
                self.sweep(stage)
        # The spread so far is around the first history.
        with nogil:
            for t in range(n):
                gap = &self.gaps[t, 0]
                add(own, &self.state[t, 0], 1, gap)
                for i in range(own):
                    add(own, &self.cov[t, i, 0], -gap[i], gap)
                    if t and self.autocov.shape[0]:
                        add(own, &self.autocov[t - 1, i, 0], -gap[i], gap - own)

    cdef int sweep(self, int stage) except -1:
        cdef Py_ssize_t m = self.m, t, i, j, k
        cdef double done = 0
        self.shift = self.soonest = 0
        memset(&self.work[0, 0], 0, 4 * m * sizeof(Number))
        for k in range(L if stage == FILTER else 0):
            t = self.paths[at(self.paths.shape[0], self.first + k)]
            self.row[k], self.end[k] = self.ends[t], self.ends[t + 1]
            t = at(self.paths.shape[0], self.first + k)
            for i in range(m):
                self.work[i, k] = self.start[t, i]
                for j in range(i + 1):
                    self.room[place(i, j), k] = self.start_cov[t, i, j]
        with nogil:
            for t in range(self.n):
                heed(&done, <double>L * (m + 4) * (m + 4))
                take_step(self, stage, self.n - 1 - t if stage == GO_BACK else t)

    cdef void load(self, Py_ssize_t t) noexcept nogil:
        """Take over step t's matrices."""
        cdef Py_ssize_t j, last = -1
        self.loaded = self.s.Z.shape[0] + self.s.T.shape[0] + self.s.Q.shape[0] == 3
        self.forward.load(
            self.m, &self.s.c[0, 0], &self.s.T[at(self.s.T.shape[0], t), 0, 0],
            &self.s.Q[at(self.s.Q.shape[0], t), 0, 0],
        )
        self.felt[0] = 0
        for j in range(self.m):
            if self.s.Z[at(self.s.Z.shape[0], t), 0, j] != 0:
                self.felt[0] += 1
                self.felt[self.felt[0]] = j
            # Copies must keep their order, or they would leave the lower triangle.
            self.source[j] = -1
            if self.forward.pattern[j, 0] == 1 and self.forward.pattern[j, 1] >= last:
                if self.forward.T[j, self.forward.pattern[j, 1]] == 1:
                    last = self.source[j] = self.forward.pattern[j, 1]

    cdef void add_spikes(self, Py_ssize_t t, double* F, double* v) noexcept nogil:
        """Take in the rows of step t."""
        cdef Py_ssize_t lane, k
        self.soonest = self.n
        for lane in range(L):
            k = self.row[lane]
            while k < self.end[lane] and self.row_step[k] == t:
                F[lane] += self.variances[k] if self.row_event[k] == 0 else 0
                v[lane] = v[lane] if F[lane] < INFINITY else 0
                k += 1
            self.row[lane] = k
            if k < self.end[lane]:
                self.soonest = min(self.soonest, self.row_step[k])

    cdef void reveal(
        self, Py_ssize_t t, Number* a, Number* P, Number* g, Number* F, Number* v
    ) noexcept nogil:
        """Correct by a diffuse cell, and leave `predict` nothing to take off."""
        cdef Py_ssize_t m = self.m, i, j
        cdef const double* K = &self.veil.K[t, 0]
        cdef Number* own = <Number*>&self.steps[t, 0, 0]
        cdef Number* rest = <Number*>&self.early[t, 0, 0]
        own[m], rest[m] = all_of(0), plus(all_of(0), self.veil.unveiled[t], v[0])
        for i in range(m):
            a[i], own[i] = plus(a[i], K[i], v[0]), all_of(K[i])
            rest[i] = plus(all_of(0), self.veil.unveiled[t], plus(g[i], -K[i], F[0]))
            g[i] = plus(g[i], -0.5 * K[i], F[0])
            for j in range(i + 1):
                P[place(i, j)] = plus(plus(P[place(i, j)], -K[i], g[j]), -K[j], g[i])
        memset(g, 0, m * sizeof(Number))


cdef inline Py_ssize_t place(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Of an entry in a symmetric matrix that is packed by its lower triangle."""
    return (i * (i + 1) >> 1) + j if i >= j else (j * (j + 1) >> 1) + i


cdef inline unrolled weigh(
    Number* out, const double* row, const int* pattern, Number* x
) noexcept nogil:
    """out = row @ x, over the nonzero entries that `pattern` counts and lists."""
    cdef Number total = all_of(0)
    cdef int k
    for k in range(1, pattern[0] + 1):
        total = plus(total, row[pattern[k]], x[pattern[k]])
    out[0] = total


cdef inline unrolled spread_over(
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


cdef inline unrolled carry(Py_ssize_t m, Lanes self, Number* x, Number* out) noexcept nogil:
    """out = T x"""
    cdef Py_ssize_t i
    for i in range(m):
        if self.source[i] >= 0:
            out[i] = same(x + self.source[i])
        else:
            weigh(out + i, &self.forward.T[i, 0], &self.forward.pattern[i, 0], x)


cdef inline unrolled carry_back(
    Py_ssize_t m, Lanes self, Number* x, Number* spare
) noexcept nogil:
    """x = x T"""
    cdef Py_ssize_t i, j, k
    for i in range(m):
        spare[i] = same(x + i)
        x[i] = all_of(0)
    for i in range(m):
        for k in range(self.forward.pattern[i, 0]):
            j = self.forward.pattern[i, k + 1]
            x[j] = plus(x[j], self.forward.T[i, j], spare[i])


cdef inline unrolled predict(
    Py_ssize_t m, Lanes self, Number* P, Number* g, Number* k, Number* out
) noexcept nogil:
    """out = T P T' - g k' + Q"""
    cdef Py_ssize_t i, j, e
    cdef const int* source = &self.source[0]
    cdef Number* X = <Number*>&self.room[m * (m + 1), 0]  # the fresh rows of T P
    cdef Number* fresh = <Number*>&self.work[6 * m, 0]
    cdef Number* row
    cdef Number* old
    cdef Number own
    for i in range(m):
        row, own = out + place(i, 0), same(g + i)
        if source[i] >= 0:
            old = P + place(source[i], 0)
            for j in range(i + 1):
                row[j] = less(
                    (old + source[j] if source[j] >= 0 else X + j * m + source[i])[0], own, k[j]
                )
            continue
        spread_over(m, X + i * m, &self.forward.T[i, 0], &self.forward.pattern[i, 0], P)
        carry(i + 1, self, X + i * m, fresh)
        for j in range(i + 1):
            row[j] = less(fresh[j], own, k[j])
    for e in range(self.forward.n_noisy):
        i, j = self.forward.noisy[e, 0], self.forward.noisy[e, 1]
        if i >= j:
            out[place(i, j)] = raised(out[place(i, j)], self.forward.Q[i, j])


cdef inline unrolled go_forward(Py_ssize_t m, Lanes self, Py_ssize_t t) noexcept nogil:
    """The filter's step. It leaves its gain and its weighted error in `steps`."""
    cdef Py_ssize_t size = m * (m + 1) // 2, i, j, lane
    cdef Number* P = <Number*>&self.room[size * (t & 1), 0]
    cdef Number* ahead = <Number*>&self.room[size * (~t & 1), 0]
    cdef Number* a = <Number*>&self.work[0, 0]
    cdef Number* g = a + m
    cdef Number* x = g + m
    cdef Number* moved = x + m
    cdef Number* gain = moved + m
    cdef Number* K = <Number*>&self.steps[t, 0, 0]
    cdef Number* kept = <Number*>&self.kept[t // STRIDE, 0, 0]
    cdef Number F, v, least = all_of(0)
    cdef const double* Z = &self.s.Z[at(self.s.Z.shape[0], t), 0, 0]
    cdef double y = self.y[t, 0] - self.s.d[at(self.s.d.shape[0], t), 0]
    cdef double* record = &self.record[t, 0] if self.first == 0 else NULL
    if t % STRIDE == 0:
        memcpy(kept, a, m * sizeof(Number))
        memcpy(kept + m, P, size * sizeof(Number))
    spread_over(m, g, Z, &self.felt[0], P)
    weigh(&F, Z, &self.felt[0], g)
    weigh(&v, Z, &self.felt[0], a)
    F = raised(F, self.s.H[at(self.s.H.shape[0], t), 0, 0])
    v = plus(all_of(0 if isnan(y) else y), -1, v)
    if t == self.soonest:
        self.add_spikes(t, lanes(&F), lanes(&v))
    if record:
        for j in range(size):
            record[j] = lanes(P + j)[0]
        record[size], record[size + 1] = lanes(&F)[0], 0
    if t < self.veil.steps and self.veil.unveiled[t]:
        self.reveal(t, a, P, g, &F, &v)
    else:
        for i in range(1, self.felt[0] + 1):
            j = self.felt[i]
            least = plus(least, Z[j] * Z[j], P[place(j, j)])
        for i in range(L):
            if isnan(y) or not lanes(&F)[i] > rounding(lanes(&least)[i], 0):
                lanes(&F)[i] = INFINITY
        F = inverse(F)
        for j in range(m):
            K[j] = times(g[j], F)
            a[j] = plus(a[j], 1, times(K[j], v))
        K[m] = times(v, F)
        if record:
            record[size + 1] = lanes(&F)[0]
    carry(m, self, g, moved)
    carry(m, self, K, gain)
    predict(m, self, P, moved, gain, ahead)
    carry(m, self, a, x)
    for j in range(m):
        a[j] = raised(x[j], self.s.c[at(self.s.c.shape[0], t), j])
    while self.shift < self.shift_step.shape[0] and self.shift_step[self.shift] == t:
        lane = self.shift_history[self.shift] - self.first
        for i in range(m if 0 <= lane < L else 0):
            lanes(a + i)[lane] += self.moves[self.shift, i]
            for j in range(i + 1):
                lanes(ahead + place(i, j))[lane] += self.spreads[self.shift, i, j]
        self.shift += 1


cdef inline unrolled go_back(Py_ssize_t m, Lanes self, Py_ssize_t t) noexcept nogil:
    """Leave the step's r in `steps`, and the state of a kept step in `kept`."""
    cdef Py_ssize_t i, j
    cdef Number* r = <Number*>&self.work[0, 0]
    cdef Number* r1 = r + m
    cdef Number* K = <Number*>&self.steps[t, 0, 0]
    cdef Number* kept
    cdef Number error = same(K + m), other = all_of(0)
    cdef const double* Z = &self.s.Z[at(self.s.Z.shape[0], t), 0, 0]
    carry_back(m, self, r, r1 + m)
    if t < self.veil.steps:
        carry_back(m, self, r1, r1 + m)
        kept = <Number*>&self.early[t, 0, 0]
        for j in range(m):
            other = less(other, K[j], r1[j])
            other = less(other, kept[j], r[j]) if self.veil.unveiled[t] else other
        other = plus(other, 1, kept[m]) if self.veil.unveiled[t] else other
        for j in range(m):
            r1[j] = plus(r1[j], Z[j], other)
    for j in range(m):
        error = less(error, K[j], r[j])
    for j in range(m):
        K[j] = plus(r[j], Z[j], error)
        r[j] = same(K + j)
    if self.r.shape[0]:
        self.error[t, 0] += inner(self.shares, error)
        for j in range(self.r.shape[1]):
            self.r[t, j] += inner(self.shares, r[j])
    if t % STRIDE:
        return
    kept = <Number*>&self.kept[t // STRIDE, 0, 0]
    for i in range(m):
        other = all_of(0)
        for j in range(m):
            other = less(other, kept[m + place(i, j)], r[j])
        kept[i] = plus(kept[i], -1, other)
    for j in range(self.veil.rank if t < self.veil.steps else 0):
        other = all_of(0)
        for i in range(m):
            other = plus(other, self.veil.A[t, i, j], r1[i])
        for i in range(m):
            kept[i] = plus(kept[i], self.veil.A[t, i, j], other)


cdef inline unrolled go_on(Py_ssize_t m, Lanes self, Py_ssize_t t) noexcept nogil:
    """Work out the step's states, and add their gaps from the first history's to the sums."""
    cdef Py_ssize_t own = min(self.state.shape[1], m), i, j, k, lane
    cdef Number* state = <Number*>&self.work[0, 0]
    cdef Number* x = state + m
    cdef Number* gap = x + m * (1 + (t & 1))
    cdef Number* before = x + m * (2 - (t & 1))
    cdef Number* r = <Number*>&self.steps[t, 0, 0]
    cdef double* cov = &self.cov[t, 0, 0]
    cdef double* autocov = &self.autocov[t - 1, 0, 0] if t and self.autocov.shape[0] else NULL
    if t % STRIDE:
        carry(m, self, state, x)
        for j in range(m):
            state[j] = raised(x[j], self.s.c[at(self.s.c.shape[0], t - 1), j])
        for k in range(self.forward.n_noisy):
            i, j = self.forward.noisy[k, 0], self.forward.noisy[k, 1]
            state[i] = plus(state[i], self.forward.Q[i, j], r[j])
    else:
        memcpy(state, &self.kept[t // STRIDE, 0, 0], m * sizeof(Number))
    while self.shift < self.shift_step.shape[0] and self.shift_step[self.shift] < t:
        lane = self.shift_history[self.shift] - self.first
        for i in range(m if t % STRIDE and 0 <= lane < L else 0):
            lanes(state + i)[lane] += self.moves[self.shift, i]
            for j in range(m):
                lanes(state + i)[lane] += self.spreads[self.shift, i, j] * lanes(r + j)[lane]
        self.shift += 1
    for j in range(own):
        if self.first == 0:
            self.state[t, j] = lanes(state + j)[0]
        gap[j] = times(raised(state[j], -self.state[t, j]), self.roots)
        self.gaps[t, j] += inner(self.roots, gap[j])
    if own >= MANY:
        gemm(False, True, own, L, own, cov, 1, lanes(gap), lanes(gap))
        if autocov:
            gemm(False, True, own, L, own, autocov, 1, lanes(gap), lanes(before))
        return
    for i in range(own):
        for j in range(i + 1):
            cov[i * own + j] = cov[j * own + i] = cov[i * own + j] + inner(gap[i], gap[j])
        for j in range(own if autocov else 0):
            autocov[i * own + j] += inner(gap[i], before[j])


cdef inline unrolled take_sized(
    Py_ssize_t m, Lanes self, int stage, Py_ssize_t t
) noexcept nogil:
    if stage == FILTER:
        go_forward(m, self, t)
    elif stage == GO_BACK:
        go_back(m, self, t)
    else:
        go_on(m, self, t)


cdef wide take_step(Lanes self, int stage, Py_ssize_t t) noexcept nogil:
    if not self.loaded:
        self.load(max(t - 1, 0) if stage == GO_ON else t)
    if self.m == 2:
        take_sized(2, self, stage, t)
    elif self.m == 3:
        take_sized(3, self, stage, t)
    else:
        take_sized(self.m, self, stage, t)
