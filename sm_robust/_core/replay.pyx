"""The smoothed means of one history after another, without storing their covariances.

Durbin and Koopman's fast smoother carries the mean on by ``x = c + T x + Q r``. That
would let rounding errors grow, so it starts afresh from ``a + P r`` every few steps.
"""

import numpy as np

from .interrupts cimport heed
from .products cimport add_dots
from .recursion cimport Filter, Matrices, Output
from .step cimport DIFFUSE
from .vectors cimport add, at, clear, dot, put

from .._arrays import Gains

cdef enum:
    STRIDE = 8


cdef class Replay(Filter):
    """Room for n steps of p channels, from starts that are shaped like this `State`."""

    cdef const double[:, ::1] moves
    cdef const double[:, :, ::1] spreads
    cdef const long long[::1] steps
    cdef Py_ssize_t shifts, early  # the shifts so far, and the steps up to a diffuse cell
    cdef double* mean  # these point into `ahead` and `a` in turn, which spares copies
    cdef double* cov
    cdef double[:, ::1] kept_a, u1, rows
    cdef double[:, :, ::1] kept_P, kept_A, K1

    def __init__(self, state, Py_ssize_t n, Py_ssize_t p):
        super().__init__(state, p)
        self.w.sparing = True
        m, kept = self.m, n // STRIDE + 1
        none = np.empty((0, p, p))
        gains = Gains(np.empty((n, p, m)), np.empty((n, p)), none, none, none)
        self.out = Output(np.empty(n), None, gains)
        self.kept_a, self.kept_P = np.empty((kept, m)), np.empty((kept, m, m))
        self.kept_A = np.empty((kept, m, self.A.shape[1]))
        self.K1, self.u1 = np.empty((n, p, m)), np.empty((n, p))
        self.rows = np.empty((3, max(m, p)))

    def smooth(self, y, Matrices s not None, shifts):
        """The smoothed states, r and the smoothing errors, from the `restart`.

        `shifts` are rising steps, and what the transitions from them add to c and to Q.
        """
        n, p, m = len(y), self.p, self.m
        self.steps, self.moves, self.spreads = shifts
        count = len(self.steps)
        shapes = [x.shape for x in shifts[1:]]
        if n != self.u1.shape[0] or shapes != [(count, m), (count, m, m)]:
            raise ValueError("The history does not fit the model.")
        self.shifts = self.early = 0
        self.mean, self.cov = &self.ahead[0, 0], &self.ahead_cov[0, 0, 0]
        self.keep(0)
        self.run(y, s, self.out)
        state, r, error = np.zeros((n, m)), np.zeros((n + 1, m)), np.empty((n, p))
        self.go_back(s, state, r, error)
        self.go_on(s, state, r)
        return state, r, error

    cdef int predict(self) except -1 nogil:
        cdef Py_ssize_t m = self.m
        cdef double* a = &self.a[0, 0] if self.t & 1 else &self.ahead[0, 0]
        cdef double* P = &self.P[0, 0, 0] if self.t & 1 else &self.ahead_cov[0, 0, 0]
        self.forward.mean(self.mean, a)
        self.forward.cov(self.cov, 1.0, P)
        self.mean, self.cov = a, P
        self.diffuse = self.diffuse and self.forward.diffuse(self.A)
        while self.shifts < self.steps.shape[0] and self.steps[self.shifts] < self.t:
            add(m, a, 1, &self.moves[self.shifts, 0])
            add(m * m, P, 1, &self.spreads[self.shifts, 0, 0])
            self.shifts += 1
        if self.t % STRIDE == 0:
            self.keep(self.t // STRIDE)

    cdef int keep(self, Py_ssize_t slot) except -1 nogil:
        put(self.m, &self.kept_a[slot, 0], 1, self.mean)
        put(self.m * self.m, &self.kept_P[slot, 0, 0], 1, self.cov)
        if self.diffuse:
            put(self.m * self.A.shape[1], &self.kept_A[slot, 0, 0], 1, &self.A[0, 0])

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        self.w.factor(0, self.cov, 1.0)
        self.w.innovate(0, self.mean)
        self.w.whiten(0, &self.w.v[0, 0], &self.w.e[0, 0])
        self.note_gains(t)
        if self.diffuse:
            self.note_diffuse(t)
        self.w.move(0, self.mean, 1.0, &self.w.v[0, 0], &self.w.e[0, 0])
        self.w.condition(0, self.cov)
        return 0

    cdef int note_diffuse(self, Py_ssize_t t) except -1 nogil:
        """The terms of order 1/k in the gain, and in F⁻¹ times the innovation."""
        cdef Py_ssize_t p = self.p, m = self.m, i, j
        cdef double* x = &self.rows[0, 0]
        cdef double* row
        clear(p, &self.u1[t, 0])
        clear(p * m, &self.K1[t, 0, 0])
        for i in range(p):
            if self.w.kind[0, i] != DIFFUSE:
                continue
            row, self.early = &self.w.W[0, i, 0], t + 1
            add(p, &self.u1[t, 0], dot(p, row, &self.w.v[0, 0]), row)
            put(m, x, 1, &self.w.G[0, i, 0])
            for j in range(p):
                if self.w.kind[0, j] == DIFFUSE:
                    add(m, x, -dot(p, row, &self.w.C[j, 0]), &self.w.U[j, 0])
            for j in range(p):
                add(m, &self.K1[t, j, 0], row[j], x)

    cdef int go_back(
        self, Matrices s, double[:, ::1] state, double[:, ::1] r, double[:, ::1] error
    ) except -1:
        """Fill r and the errors, and the states of the steps that were kept."""
        cdef Py_ssize_t n = state.shape[0], p = self.p, m = self.m, t, i, j, slot
        cdef Py_ssize_t rank = self.A.shape[1]
        cdef double* r1 = &self.rows[0, 0]
        cdef double* ahead1 = &self.rows[1, 0]
        cdef double* x = &self.rows[2, 0]
        cdef double* Z
        cdef double done = 0, size
        with nogil:
            clear(m, r1)
            for t in range(n - 1, -1, -1):
                heed(&done, <double>(m + 4) * (m + p + 4))
                if s.T.shape[0] > 1:
                    self.load_transition(s, t)
                self.forward.back(&r[t + 1, 0], &r[t, 0])
                Z, slot = &s.Z[at(s.Z.shape[0], t), 0, 0], t // STRIDE
                if t < self.early:
                    self.forward.back(r1, ahead1)
                    put(m, r1, 1, ahead1)
                    for i in range(p):
                        size = self.u1[t, i] - dot(m, &self.out.K[t, i, 0], ahead1)
                        add(m, r1, size - dot(m, &self.K1[t, i, 0], &r[t, 0]), Z + i * m)
                for i in range(p):
                    error[t, i] = self.out.u[t, i] - dot(m, &self.out.K[t, i, 0], &r[t, 0])
                for i in range(p):
                    add(m, &r[t, 0], error[t, i], Z + i * m)
                if t % STRIDE:
                    continue
                put(m, &state[t, 0], 1, &self.kept_a[slot, 0])
                add_dots(1, m, m, &state[t, 0], &r[t, 0], &self.kept_P[slot, 0, 0])
                if t < self.early:
                    clear(rank, x)
                    for j in range(m):
                        add(rank, x, r1[j], &self.kept_A[slot, j, 0])
                    add_dots(1, rank, m, &state[t, 0], x, &self.kept_A[slot, 0, 0])

    cdef int go_on(self, Matrices s, double[:, ::1] state, double[:, ::1] r) except -1:
        """Fill the states of the other steps."""
        cdef Py_ssize_t m = self.m, t, i, j, k, shift = 0
        cdef double done = 0
        with nogil:
            for t in range(1, state.shape[0]):
                heed(&done, <double>(m + 4) * (m + 4))
                if t == 1 or s.T.shape[0] + s.Q.shape[0] > 2:
                    self.load_transition(s, t - 1)
                elif s.c.shape[0] > 1:
                    put(m, &self.forward.c[0], 1, &s.c[t - 1, 0])
                if t % STRIDE:
                    self.forward.mean(&state[t - 1, 0], &state[t, 0])
                    for k in range(self.forward.n_noisy):
                        i, j = self.forward.noisy[k, 0], self.forward.noisy[k, 1]
                        state[t, i] += self.forward.Q[i, j] * r[t, j]
                while shift < self.steps.shape[0] and self.steps[shift] < t:
                    if t % STRIDE:
                        add(m, &state[t, 0], 1, &self.moves[shift, 0])
                        add_dots(1, m, m, &state[t, 0], &r[t, 0], &self.spreads[shift, 0, 0])
                    shift += 1
