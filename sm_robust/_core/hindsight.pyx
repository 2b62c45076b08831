"""Judging the observations of a diffuse start by the ones that follow them.

Each possible spike or shift leaves a known signature in the innovations of a stretch of
steps. A Gaussian filter traces the signatures, and `dummies` chooses among them.
"""

import numpy as np

from libc.math cimport INFINITY, isnan, sqrt

from .dummies cimport SUSPECT, Dummy, centre, choose
from .heavy cimport is_hidden, loss
from .interrupts cimport heed
from .recursion cimport Filter, Matrices, Output
from .rows cimport blend, scale_row
from .sizes cimport wide
from .step cimport DIFFUSE, REGULAR, SKIPPED
from .vectors cimport add, at, clear, dot, put, times

from .._arrays import State

# A channel with k diffuse cells is followed for max(k + FOLLOWED, 2 k + 2) more, so that
# a season is seen three times and a majority can outvote one wild value. The cost grows
# with the cube of a stretch's cells, so it has MOST_CELLS beyond three per diffuse state.
cdef Py_ssize_t FOLLOWED = 12, MOST_CELLS = 400

# A start is faint if a cell sees less than this share of the diffuse variance in its
# states. Forecast variances then pass a thousand times the noise's.
FAINT = 1e-3
FAINTNESS = FAINT

# The gain counts as high while a forecast's variance is this many times its lowest.
cdef double HIGH = 1.25

# The rows of `channels`.
cdef enum:
    OWED, REVEALED, SIZE, CENTRE, LOWEST, STAND_IN


cdef class Hindsight(Filter):
    """Room to judge starts with p channels, m states and `rank` diffuse directions."""

    def __init__(self, Py_ssize_t p, Py_ssize_t m, Py_ssize_t rank):
        super().__init__(State(*map(np.zeros, [(1, m), (1, m, m), (m, rank), (1, 0)])), p)
        self.rank, self.probe, self.out = rank, np.empty((m, rank)), Output(np.empty(0))
        self.channels, self.shifts = np.zeros((STAND_IN + 1, p)), np.empty((0, m))
        self.work, self.room = np.empty(0), np.empty(0, np.byte)
        self.spike_favour = 1

    def prepare(self, system, shifts, favour, Py_ssize_t watch, bint settle):
        """Set the model, the directions of shifts, and how spikes and shifts count.

        Steps before `watch` are judged as if diffuse. With `settle`, so are the first
        ones of a high gain, whose number becomes `trusted`.
        """
        self.s, self.shifts = Matrices(system), shifts
        self.spike_favour, self.shift_favour = favour
        self.watch, self.settle = watch, settle
        if (self.s.p, self.s.m, self.shifts.shape[1]) != (self.p, self.m, self.m):
            raise ValueError("The model and the room for it differ in shape.")

    def measure(self, y, A):
        """The least share of a diffuse variance that a cell of the first stretch sees."""
        self.y, self.faintness, self.t = _checked(y, len(y), self.p), 1, 0
        self.A = np.array(_checked(A, self.m, self.rank))
        with nogil:
            self.survey(0)
        return self.faintness

    def look(self, y, const double[::1] a, P, A):
        """The (step, event, value, share) of each outlier that a filter cannot judge.

        The value replaces a spike, or is the size of a shift.
        """
        cdef const double[:, ::1] cov = _checked(P, self.m, self.m)
        cdef const double[:, ::1] root = _checked(A, self.m, self.rank)
        self.y = _checked(y, len(y), self.p)
        self.examine(&a[0], &cov[0, 0], &root[0, 0] if self.rank else NULL)
        self.y = self.probe  # lets go of the data
        return self.found

    def look_at_columns(self, const double[:, :] Y, const double[::1] a, P, A):
        """`look` at each column of Y: single-channel series that share their gaps."""
        cdef const double[:, ::1] cov = _checked(P, self.m, self.m)
        cdef const double[:, ::1] root = _checked(A, self.m, self.rank)
        cdef double[:, ::1] y = np.array(Y[:, :1], order="C")
        cdef Py_ssize_t column, t
        found, self.y, self.stop = {}, y, 0
        for column in range(Y.shape[1]):
            for t in range(self.stop):
                y[t, 0] = Y[t, column]
            self.examine(&a[0], &cov[0, 0], &root[0, 0])
            if self.found:
                found[column] = self.found
        return found

    cdef int examine(self, const double* a, const double* P, const double* A) except -1:
        cdef Py_ssize_t m = self.m, t = 0, size
        cdef bint opening
        cdef double done = 0
        put(m, &self.ahead[0, 0], 1, a)
        put(m * m, &self.ahead_cov[0, 0, 0], 1, P)
        if self.rank:
            put(m * self.rank, &self.A[0, 0], 1, A)
        self.found, self.penalty, self.faintness, self.trusted = [], 0, 1, 0
        self.diffuse, self.stop, self.t = self.rank > 0, 0, 0
        while t < self.y.shape[0] and (self.diffuse or t < self.watch):
            with nogil:
                self.survey(t)
            if not self.cells:
                break
            size, opening = self.columns, t == 0
            if self.room.shape[0] < size * <Py_ssize_t>sizeof(Dummy):
                self.room = np.empty(size * sizeof(Dummy), np.byte)
            size *= self.cells + 2 * (size + m + self.p) + 3
            if self.work.shape[0] < size:
                self.work = np.empty(size)
            self.dummies = <Dummy*>&self.room[0]
            with nogil:
                while t < self.first:
                    self.meet(t)
                    self.take(t, &self.y[t, 0])
                    t += 1
                    heed(&done, <double>m * m * m + self.p * self.p)
                self.list_dummies()
                self.judge(self.settle and opening)
            self.report()
            t = self.stop
        # Large stretches are rare, and this object may be kept for long.
        if self.work.shape[0] > MOST_CELLS * MOST_CELLS:
            self.work = np.empty(0)
        return 0

    cdef int meet(self, Py_ssize_t t) except -1 nogil:
        """Load step t's observation equation, if it may be new."""
        if t == 0 or self.s.d.shape[0] + self.s.Z.shape[0] + self.s.H.shape[0] > 3:
            self.w.load(
                self.m, &self.s.d[at(self.s.d.shape[0], t), 0],
                &self.s.Z[at(self.s.Z.shape[0], t), 0, 0],
                &self.s.H[at(self.s.H.shape[0], t), 0, 0],
            )

    cdef int leave(self, Py_ssize_t t) except -1 nogil:
        """Load the transition from step t, if it may be new."""
        if self.t == 0 or self.s.c.shape[0] + self.s.T.shape[0] + self.s.Q.shape[0] > 3:
            self.load_transition(self.s, t)
            self.t = 1

    cdef int survey(self, Py_ssize_t t) except -1 nogil:
        """Find the next stretch from step t on, by following the diffuse part alone."""
        cdef Py_ssize_t p = self.p, rank = self.rank, steps = 0, i, j, k
        cdef double* owed = &self.channels[OWED, 0]
        cdef double* revealed = &self.channels[REVEALED, 0]
        cdef double* size = &self.channels[SIZE, 0]
        cdef bint diffuse = rank > 0, waiting = False, opening = t == 0
        cdef double done = 0
        if rank:
            put(self.m * rank, &self.probe[0, 0], 1, &self.A[0, 0])
        clear(2 * p, owed)
        self.cells, self.columns = 0, 1
        while t < self.y.shape[0] and self.cells < MOST_CELLS + 3 * rank:
            self.meet(t)
            for i in range(p if diffuse else 0):
                size[i] = 0
                for k in range(self.w.felt[i, 0]):
                    j = self.w.felt[i, k + 1]
                    size[i] += self.w.Z[i, j] * self.w.Z[i, j] * dot(
                        rank, &self.probe[j, 0], &self.probe[j, 0]
                    )
            self.w.observe(&self.y[t, 0], self.probe, diffuse)
            waiting = t < self.watch
            for i in range(p):
                if self.w.seen[i] == DIFFUSE:
                    self.faintness = min(self.faintness, self.w.unveiled[i] / size[i])
                if self.w.seen[i] == DIFFUSE or self.w.seen[i] and t < self.watch:
                    revealed[i] += 1
                    owed[i] = max(revealed[i] + FOLLOWED, 2 * revealed[i] + 2)
                elif self.w.seen[i] == REGULAR:
                    owed[i] -= 1
                waiting |= owed[i] > 0
            if waiting or steps:
                if not steps:
                    self.first = t
                steps += 1
                self.stop = t + 1
                for j in range(p + self.shifts.shape[0]):
                    self.columns += self.feels(j, t)
                    self.cells += j < p and self.feels(j, t)
                # After a faint start, the gain stays high for long.
                if self.settle and opening and (self.watch or self.faintness < FAINT):
                    waiting |= self.cells < MOST_CELLS
            if not waiting and (steps or not diffuse or is_hidden(self.s, self.probe)):
                break
            if diffuse:
                self.leave(t)
                diffuse = self.forward.diffuse(self.probe)
            t += 1
            heed(&done, <double>self.m * self.m * (rank + p))

    cdef bint feels(self, Py_ssize_t j, Py_ssize_t t) except -1 nogil:
        """Whether event j shows in a cell that is observed at the loaded step t."""
        cdef Py_ssize_t i
        if j < self.p:
            return not isnan(self.y[t, j])
        for i in range(self.p if t else 0):
            if not isnan(self.y[t, i]):
                if times(&self.w.Z[i, 0], &self.w.felt[i, 0], &self.shifts[j - self.p, 0]) != 0:
                    return True
        return False

    cdef int adjust(self, Py_ssize_t t) except -1 nogil:
        """Between stretches, clip the whitened innovation."""
        cdef double* e = &self.w.e[0, 0]
        cdef double length = sqrt(dot(self.p, e, e))
        if t < self.first and length > SUSPECT:
            put(self.p, e, SUSPECT / length, e)

    cdef int take(self, Py_ssize_t t, const double* y) except -1 nogil:
        """Correct by the loaded step's y, and predict step t + 1."""
        self.w.observe(y, self.A, self.diffuse)
        self.correct(t)
        self.leave(t)
        self.predict()

    cdef int list_dummies(self) except -1 nogil:
        """One for the stand-in data, then each step's cells and shifts."""
        cdef Py_ssize_t k = 1, t, j
        cdef Dummy* dummy = self.dummies
        dummy.event, dummy.given, dummy.favour = -1, 1, 0
        dummy.scale, dummy.far = 0, False
        for t in range(self.first, self.stop):
            self.meet(t)
            for j in range(self.p + self.shifts.shape[0]):
                if self.feels(j, t):
                    dummy, k = self.dummies + k, k + 1
                    dummy.step, dummy.event, dummy.far = t, j, False
                    dummy.given = self.y[t, j] - self.w.d[j] if j < self.p else 0
                    dummy.favour = self.spike_favour if j < self.p else self.shift_favour
        for j in range(self.p):
            self.channels[CENTRE, j] = centre(self.columns, self.dummies, j, &self.work[0])

    cdef int judge(self, bint settle) except -1 nogil:
        """Filter the stretch's medians with the signatures beside them, and choose.

        The filter ends where it would with the corrected data.
        """
        cdef Py_ssize_t p = self.p, m = self.m, size = self.columns, rows = 0, begin, end = 1
        cdef Py_ssize_t t, i, j, k, r
        cdef double* E = &self.work[0]
        cdef double* X = E + self.cells * size  # each dummy's error in the state
        cdef double* ahead = X + m * size
        cdef double* V = ahead + m * size  # and in the forecast
        cdef double* row = V + p * size
        cdef double* variances = row + size  # of each cell's forecast, unless diffuse
        cdef double* gain
        cdef double* stand_in = &self.channels[STAND_IN, 0]
        cdef double done = 0
        cdef Dummy* dummy
        clear((self.cells + 2 * m) * size, E)
        for i in range(p):
            self.channels[LOWEST, i] = INFINITY
        for t in range(self.first, self.stop):
            self.meet(t)
            for i in range(p):
                stand_in[i] = self.w.d[i] + self.channels[CENTRE, i] + 0 * self.y[t, i]
            self.take(t, stand_in)
            begin = end
            while end < size and self.dummies[end].step == t:
                for j in range(m if self.dummies[end].event >= p else 0):
                    X[j * size + end] = self.shifts[self.dummies[end].event - p, j]
                end += 1
            for i in range(p):
                clear(end if self.w.seen[i] else 0, V + i * size)
                for k in range(self.w.felt[i, 0] if self.w.seen[i] else 0):
                    j = self.w.felt[i, k + 1]
                    add(end, V + i * size, self.w.Z[i, j], X + j * size)
            for k in range(begin, end):
                dummy, variances[k] = self.dummies + k, 0
                dummy.blind, dummy.scale = self.w.mixed or t < self.watch, 0
                if dummy.event < p:
                    V[dummy.event * size + k] = 1
                    if self.w.kind[0, dummy.event] == REGULAR:
                        variances[k] = self.w.F[dummy.event, dummy.event]
                        self.channels[LOWEST, dummy.event] = min(
                            self.channels[LOWEST, dummy.event], variances[k]
                        )
                for i in range(p):
                    if self.w.seen[i] and self.w.F[i, i] > 0:
                        dummy.scale += V[i * size + k] * V[i * size + k] / self.w.F[i, i]
            for r in range(p):
                if self.w.kind[0, r] != REGULAR and self.w.kind[0, r] != DIFFUSE:
                    continue
                clear(end, row)
                for i in range(p):
                    if self.w.seen[i] != SKIPPED and self.w.W[0, r, i] != 0:
                        add(end, row, self.w.W[0, r, i], V + i * size)
                gain = &self.w.U[r, 0]
                if self.w.kind[0, r] == REGULAR:
                    put(end, E + rows * size, 1, row)
                    E[rows * size], gain = self.w.e[0, r], &self.w.G[0, r, 0]
                    rows += 1
                take_off(self, end, X, gain, row)
            carry_rows(self, end, ahead, X)
            X, ahead = ahead, X
            heed(&done, <double>size * (m + p) * (m + p))
        for k in range(1, size if settle else 0):
            i = self.dummies[k].event
            if i < p and variances[k] > HIGH * self.channels[LOWEST, i]:
                self.trusted = self.dummies[k].step + 1
        choose(rows, size, E, self.dummies, variances + size)
        for j in range(m):
            for k in range(1, size):
                self.ahead[0, j] -= X[j * size + k] * self.dummies[k].value

    cdef int report(self) except -1:
        """List the stretch's outliers that the filter cannot judge, and their cost."""
        cdef Py_ssize_t k
        cdef double value, square, kept
        cdef Dummy* dummy
        for k in range(1, self.columns):
            dummy = self.dummies + k
            if not (dummy.score and (dummy.blind or dummy.step < self.trusted)):
                continue
            value = -dummy.value
            if dummy.event < self.p:
                value = dummy.value + self.channels[CENTRE, dummy.event]
                value += self.s.d[at(self.s.d.shape[0], dummy.step), dummy.event]
            self.found.append((dummy.step, dummy.event, value, dummy.share))
            square, kept = dummy.score * dummy.score, 1 - dummy.share
            self.penalty += (loss(square) - loss(kept * kept * min(square, 1e300))) / 2
        return 0


cdef wide take_off(
    Hindsight self, Py_ssize_t count, double* X, const double* gain, const double* row
) noexcept nogil:
    """X -= gain' row, over the first columns."""
    cdef Py_ssize_t size = self.columns, j
    for j in range(self.m):
        if gain[j] != 0:
            blend(count, X + j * size, 1, X + j * size, -gain[j], row)


cdef wide carry_rows(
    Hindsight self, Py_ssize_t count, double* out, const double* X
) noexcept nogil:
    """out = T X, likewise."""
    cdef Py_ssize_t size = self.columns, i, j, k
    for i in range(self.m):
        if not self.forward.pattern[i, 0]:
            clear(count, out)
        for k in range(self.forward.pattern[i, 0]):
            j = self.forward.pattern[i, k + 1]
            if k:
                blend(count, out, 1, out, self.forward.T[i, j], X + j * size)
            else:
                scale_row(count, out, self.forward.T[i, j], X + j * size)
        out += size


cdef const double[:, ::1] _checked(matrix, Py_ssize_t rows, Py_ssize_t columns):
    if matrix.shape != (rows, columns):
        raise ValueError("The problem and the room for it differ in shape.")
    return np.ascontiguousarray(matrix)
