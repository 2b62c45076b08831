"""The one loop behind every filter, likelihood and stream.

`Filter` is the classical filter. A rule overrides `adjust`, which changes the whitened
innovation before the classical update, or else the whole of `correct`.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, log
from libc.string cimport memcpy

from .interrupts cimport heed_clock
from .products cimport MANY, add_dots, gemm
from .sizes cimport FEW, sized, unrolled
from .step cimport DIFFUSE, REGULAR, SKIPPED
from .vectors cimport add, at, clear, dot, put

from .._arrays import State

cdef double LOG_2PI = log(2 * M_PI)

# A rule's calibration or a user's function may cost any amount, so Ctrl-C goes by the
# clock. That is read after this many of the classical filter's operations.
cdef Py_ssize_t PATIENCE = 1 << 14


cdef class Matrices:
    """A `System` as the loop reads it. Two `Function`s write theirs on the way.

    `spikes` add to the variance of each cell.
    """

    def __init__(self, system, functions=(None, None), spikes=None):
        self.spiked = spikes is not None
        if self.spiked:
            self.spikes = spikes
        self.d, self.Z, self.H, self.c, self.T, self.Q = system
        self.transition, self.observation = functions
        self.p, self.m = self.Z.shape[1], self.Z.shape[2]
        if not (
            self.d.shape[1] == self.H.shape[1] == self.H.shape[2] == self.p
            and self.c.shape[1] == self.T.shape[1] == self.T.shape[2] == self.m
            and self.Q.shape[1] == self.Q.shape[2] == self.m
        ):
            shapes = [x.shape[1:] for x in system]
            raise ValueError(f"The model's matrices do not fit together: {shapes}.")


cdef class Output:
    """Where a pass writes: each step's log likelihood, and maybe a `Record` and `Gains`."""

    def __init__(self, loglike, record=None, gains=None):
        self.loglike = loglike
        self.states, self.gains = record is not None, gains is not None
        if self.states:
            self.a, self.P, self.A = record.a, record.P, record.A
            self.filtered, self.filtered_cov = record.filtered, record.filtered_cov
            self.filtered_diffuse = record.filtered_diffuse
            self.forecast, self.F = record.forecast, record.F
            self.standardized, self.scale = record.standardized, record.scale
            self.weight, self.height = record.weight, record.height
            self.lowest = record.lowest
        if self.gains:
            self.K, self.u, self.precision, self.diffuse_precision, self.information = gains


cdef class Filter:
    """The Kalman filter for p channels, from a copy of a predicted or a filtered `State`."""

    def __init__(self, state, Py_ssize_t p, bint filtered=False, Py_ssize_t hidden=0):
        self.a, self.P = state.a.copy(), state.P.copy()
        self.ahead, self.ahead_cov = state.a.copy(), state.P.copy()
        self.A, self.memo = state.A.copy(), state.memo.copy()
        self.size = self.a.shape[1]
        self.p, self.m, self.count = p, self.size - hidden, 1
        self.w = Step(p, self.size, self.a.shape[0] + 1)
        self.plain = self.w.sparing = type(self) is Filter
        self.forward = Transition(self.size)
        self.is_filtered, self.diffuse = filtered, np.count_nonzero(state.A) > 0

    @property
    def state(self):
        """A copy of all that the filter remembers."""
        a = np.array(self.a if self.is_filtered else self.ahead)
        P = np.array(self.P if self.is_filtered else self.ahead_cov)
        return State(a, P, np.array(self.A), np.array(self.memo))

    @property
    def rank(self):
        """The number of diffuse directions that the filter has room for."""
        return self.A.shape[1]

    def restart(
        self, const double[::1] a, const double[:, ::1] P, const double[:, ::1] A
    ):
        """Begin anew at this prediction, which spares a fit the making of a filter."""
        cdef Py_ssize_t m = self.m, rank = self.A.shape[1]
        if not (a.shape[0] == P.shape[0] == P.shape[1] == A.shape[0] == m) or (
            A.shape[1] != rank
        ):
            raise ValueError("The start and the filter differ in shape.")
        self.start_at(&a[0], &P[0, 0], &A[0, 0] if rank else NULL)

    cdef int start_at(self, const double* a, const double* P, const double* A) except -1:
        cdef Py_ssize_t m = self.m, rank = self.A.shape[1], slots = self.ahead.shape[0], i, j
        if self.size > m:
            clear(slots * self.size, &self.ahead[0, 0])
            clear(slots * self.size * self.size, &self.ahead_cov[0, 0, 0])
        put(m, &self.ahead[0, 0], 1, a)
        self.is_filtered = self.was_led = self.diffuse = False
        self.count, self.t, self.loaded = 1, 0, None
        for i in range(m):
            put(m, &self.ahead_cov[0, i, 0], 1, P + i * m)
        for i in range(self.size):
            for j in range(rank):
                self.A[i, j] = A[i * rank + j] if i < m else 0
                self.diffuse |= self.A[i, j] != 0

    def lead(self, Matrices s not None):
        """Turn the filtered state into the prediction by these matrices."""
        if s.m != self.m or not self.is_filtered:
            raise ValueError("These matrices cannot lead on from this state.")
        self.load_transition(s, 0)
        self.predict()
        self.is_filtered, self.was_led, self.loaded = False, True, None

    def run(self, const double[:, ::1] y, Matrices s not None, Output out not None):
        """Filter y, and return the number of diffuse steps.

        If the state is a filtered one, the first transition leads into the first row.
        """
        cdef Py_ssize_t n = y.shape[0], m = self.m, t, i, diffuse_steps = 0
        cdef Py_ssize_t rank = self.A.shape[1], slot
        cdef bint led = self.is_filtered, curved = s.observation is not None, noted
        cdef bint foreign = curved and not (
            s.transition.polynomial and s.observation.polynomial
        )
        cdef Py_ssize_t spell = 0 if foreign else PATIENCE // (self.size + self.p + 4) ** 3
        cdef Py_ssize_t look = spell + 1
        cdef double due = 0
        cdef bint known = s is self.loaded and not curved
        cdef bint moving = s.T.shape[0] + s.Q.shape[0] > 2 or curved
        cdef bint dense = moving and self.plain and m <= FEW
        cdef bint bent = curved and not s.observation.constant
        cdef bint turning = s.Z.shape[0] + s.H.shape[0] > 2 or bent
        if y.shape[1] != self.p or (s.p, s.m) != (self.p, m) or out.loglike.shape[0] < n:
            raise ValueError("The data, the matrices and the filter differ in shape.")
        if s.spiked and (s.spikes.shape[0], s.spikes.shape[1]) != (n, self.p):
            raise ValueError("The spikes and the data differ in shape.")
        if out.gains and out.information.shape[0]:
            self.columns = np.empty((m + 1, self.p))
        self.loaded, self.out, self.final = s if led else None, out, n - 1
        with nogil:
            if curved and led:
                self.linearize(s.transition, 0, True, s.c, s.T, s.Q)
            if (moving or s.c.shape[0] > 1 or not known) if led else not self.was_led:
                self.load_transition(s, 0)
            for t in range(n):
                if t == look:
                    look += spell + 1
                    heed_clock(&due)
                if t and dense and not self.diffuse:
                    sized(predict_densely, m, <void*>self, <void*>s, t - 1)
                elif t or led:
                    if t and moving or t == 1:
                        self.load_transition(s, t - 1)
                    elif t and s.c.shape[0] > 1:
                        put(m, &self.forward.c[0], 1, &s.c[at(s.c.shape[0], t - 1), 0])
                    self.predict()
                if bent or curved and not t:
                    self.linearize(s.observation, t, False, s.d, s.Z, s.H)
                if turning or not (t or known):
                    self.w.load(
                        m, &s.d[at(s.d.shape[0], t), 0], &s.Z[at(s.Z.shape[0], t), 0, 0],
                        &s.H[at(s.H.shape[0], t), 0, 0],
                    )
                    self.changed |= s.Z.shape[0] > 1 or not t
                elif s.d.shape[0] > 1:
                    put(self.p, &self.w.d[0], 1, &s.d[at(s.d.shape[0], t), 0])
                for i in range(self.p if s.spiked else 0):
                    self.w.H[i, i] = s.H[at(s.H.shape[0], t), i, i] + s.spikes[t, i]
                diffuse_steps += self.diffuse
                # A single slot keeps the last step alone.
                noted = out.states and (out.a.shape[0] > 1 or t == n - 1)
                if noted:
                    self.moments(
                        False, &out.a[at(out.a.shape[0], t), 0],
                        &out.P[at(out.P.shape[0], t), 0, 0],
                    )
                if out.states and self.diffuse:
                    put(m * rank, &out.A[at(out.A.shape[0], t), 0, 0], 1, &self.A[0, 0])
                self.w.observe(&y[t, 0], self.A, self.diffuse)
                out.loglike[t] = self.correct(t)
                self.is_filtered = True
                self.t += 1
                slot = at(out.filtered.shape[0], t) if out.states else 0
                if noted:
                    self.moments(True, &out.filtered[slot, 0], &out.filtered_cov[slot, 0, 0])
                if out.states and self.diffuse:
                    put(m * rank, &out.filtered_diffuse[slot, 0, 0], 1, &self.A[0, 0])
                if curved and not led:
                    self.linearize(s.transition, t, True, s.c, s.T, s.Q)
        return diffuse_steps

    cdef int load_transition(self, Matrices s, Py_ssize_t t) except -1 nogil:
        self.changed |= s.T.shape[0] > 1 or s.Q.shape[0] > 1 or not t
        self.forward.load(
            self.m, &s.c[at(s.c.shape[0], t), 0], &s.T[at(s.T.shape[0], t), 0, 0],
            &s.Q[at(s.Q.shape[0], t), 0, 0],
        )

    cdef int predict(self) except -1 nogil:
        self.forward.mean(&self.a[0, 0], &self.ahead[0, 0])
        self.forward.cov(&self.P[0, 0, 0], 1.0, &self.ahead_cov[0, 0, 0])
        self.diffuse = self.diffuse and self.forward.diffuse(self.A)

    cdef int linearize(
        self, Function f, Py_ssize_t t, bint filtered,
        double[:, ::1] offsets, double[:, :, ::1] slopes, double[:, :, ::1] covs,
    ) except -1 nogil:
        self.moments(filtered, &f.x[0], &f.P[0, 0])
        f.linearize(t, offsets, slopes, covs)

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        """From the predicted to the filtered state. Returns the step's log likelihood."""
        cdef Py_ssize_t m = self.m, i
        cdef double total = 0
        cdef double* e = &self.w.e[0, 0]
        memcpy(&self.a[0, 0], &self.ahead[0, 0], m * sizeof(double))
        memcpy(&self.P[0, 0, 0], &self.ahead_cov[0, 0, 0], m * m * sizeof(double))
        self.w.factor(0, &self.P[0, 0, 0], 1.0)
        self.w.innovate(0, &self.a[0, 0])
        self.w.whiten(0, &self.w.v[0, 0], e)
        for i in range(self.p):
            if self.w.kind[0, i] == REGULAR or self.w.kind[0, i] == DIFFUSE:
                total += LOG_2PI + log(self.w.pivot[0, i]) + e[i] * e[i]
        if self.out.states:
            self.note_forecast(0, t)
        # A jump out of a diffuse state is never an outlier.
        if not self.w.mixed:
            self.adjust(t)
        if self.out.gains:
            self.note_gains(t)
        self.w.move(0, &self.a[0, 0], 1.0, &self.w.v[0, 0], e)
        self.w.condition(0, &self.P[0, 0, 0])
        return -0.5 * total

    cdef int adjust(self, Py_ssize_t t) except -1 nogil:
        """Replace w.e by the innovation that leads the classical update to the rule's state.

        The classical smoother then applies unchanged.
        """

    cdef int moments(self, bint filtered, double* a, double* P) except -1 nogil:
        """The mean and covariance of the model's states."""
        cdef Py_ssize_t m = self.m
        memcpy(a, &self.a[0, 0] if filtered else &self.ahead[0, 0], m * sizeof(double))
        memcpy(
            P, &self.P[0, 0, 0] if filtered else &self.ahead_cov[0, 0, 0],
            m * m * sizeof(double),
        )

    cdef int note_forecast(self, Py_ssize_t h, Py_ssize_t t) except -1 nogil:
        """Record the step that slot h has just factored, as if nothing were clipped."""
        cdef Py_ssize_t p = self.p, i
        put(p, &self.out.forecast[t, 0], 1.0, &self.w.forecast[h, 0])
        put(p, &self.out.standardized[t, 0], 1.0, &self.w.e[h, 0])
        if t + 1 < self.out.F.shape[0] or t == self.final:
            self.w.fill_covs()
            put(p * p, &self.out.F[at(self.out.F.shape[0], t), 0, 0], 1.0, &self.w.F[0, 0])
        self.out.lowest[t], self.out.scale[t] = 0, 1
        for i in range(self.out.weight.shape[1]):
            self.out.weight[t, i], self.out.height[t, i] = 1, INFINITY

    cdef int note_gains(self, Py_ssize_t t) except -1 nogil:
        """K and u, and the precisions if the output has room for them."""
        cdef Py_ssize_t p = self.p, m = self.m, i, r
        cdef double* K = &self.out.K[t, 0, 0]
        cdef double* row = &self.w.W[0, 0, 0]
        cdef bint at_once = p >= MANY, squares = self.out.precision.shape[0] > 0
        if self.out.information.shape[0]:
            self.note_information(t)
        if self.w.by_cells[0] and at_once:
            put(p, &self.out.u[t, 0], 1, &self.w.e[0, 0])
            self.w.weigh_rows(0, 1, &self.out.u[t, 0])
            put(p * m, K, 1, &self.w.G[0, 0, 0])
            self.w.weigh_rows(0, m, K)
            if squares:
                self.w.fill_basis(0)
                put(p * p, &self.out.precision[t, 0, 0], 1, row)
                self.w.weigh_rows(0, p, &self.out.precision[t, 0, 0])
            return 0
        self.w.fill_basis(0)
        clear(p, &self.out.u[t, 0])
        clear(p * m, K)
        if squares:
            clear(p * p, &self.out.precision[t, 0, 0])
        for r in range(p if at_once else 0):
            at_once &= self.w.kind[0, r] == REGULAR or self.w.kind[0, r] == SKIPPED
        if at_once:
            gemm(True, False, p, p, m, K, 1, row, &self.w.G[0, 0, 0])
            if squares:
                gemm(True, False, p, p, p, &self.out.precision[t, 0, 0], 1, row, row)
        for r in range(p):
            row = &self.w.W[0, r, 0]
            if self.w.kind[0, r] == REGULAR:
                add(r + 1, &self.out.u[t, 0], self.w.e[0, r], row)
                for i in range(0 if at_once else r + 1):
                    add(m, K + i * m, row[i], &self.w.G[0, r, 0])
                    if squares:
                        add(r + 1, &self.out.precision[t, i, 0], row[i], row)
            elif self.w.kind[0, r] == DIFFUSE:
                for i in range(p):
                    add(m, K + i * m, row[i], &self.w.U[r, 0])
                    if t < self.out.diffuse_precision.shape[0]:
                        add(p, &self.out.diffuse_precision[t, i, 0], row[i], row)

    cdef int note_information(self, Py_ssize_t t) except -1 nogil:
        cdef Py_ssize_t p = self.p, m = self.m, i, j
        for j in range(m):
            for i in range(p):
                self.columns[m, i] = 0 if self.w.seen[i] == SKIPPED else self.w.Z[i, j]
            self.w.whiten(0, &self.columns[m, 0], &self.columns[j, 0])
        clear(m * m, &self.out.information[t, 0, 0])
        add_dots(
            m, p, m, &self.out.information[t, 0, 0], &self.columns[0, 0], &self.columns[0, 0]
        )


cdef inline unrolled predict_densely(
    Py_ssize_t m, Filter f, Matrices s, Py_ssize_t t
) noexcept nogil:
    """`predict` for a small transition that serves once: its pattern is not worth finding."""
    cdef const double* T = &s.T[at(s.T.shape[0], t), 0, 0]
    cdef const double* Q = &s.Q[at(s.Q.shape[0], t), 0, 0]
    cdef const double* c = &s.c[at(s.c.shape[0], t), 0]
    cdef double* out = &f.ahead_cov[0, 0, 0]
    cdef double row[FEW]  # of T P
    cdef Py_ssize_t i, j
    for i in range(m if m <= FEW else 0):
        f.ahead[0, i] = c[i] + dot(m, T + i * m, &f.a[0, 0])
        clear(m, row)
        for j in range(m):
            if T[i * m + j] != 0:
                add(m, row, T[i * m + j], &f.P[0, 0, 0] + j * m)
        for j in range(i + 1):
            out[i * m + j] = out[j * m + i] = dot(m, row, T + j * m) + Q[i * m + j]


cdef class Adjusted(Filter):
    """A filter whose `adjust` is a Python function of the whitened innovation.

    It serves to try a rule out before compiling it.
    """

    cdef object function

    def __init__(self, state, Py_ssize_t p, bint filtered, function):
        super().__init__(state, p, filtered)
        self.function = function

    cdef int adjust(self, Py_ssize_t t) except -1 nogil:
        with gil:
            e = np.asarray(self.w.e)[0]
            size = np.linalg.norm(e)
            e[:] = self.function(e.copy())
            if size and self.out.states:
                self.out.weight[t, 0] = np.linalg.norm(e) / size
