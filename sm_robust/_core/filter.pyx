"""The one loop behind every filter, likelihood and stream.

`Filter` is the Kalman filter. A rule overrides `adjust`, which changes the standardised
innovation before the classical update, or else the whole of `correct`.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, hypot, log, sqrt

from .linalg cimport add, at, combine, copy, copy_block, dot, put
from .signals cimport check_signals_by_clock
from .update cimport DIFFUSE, REGULAR

from .._arrays import State

cdef double LOG_2PI = log(2 * M_PI)

# A rule's calibration or a user's function may cost any amount, so Ctrl-C goes by the
# clock. That is read after about this many of the Kalman filter's operations.
cdef Py_ssize_t OPERATIONS = 1 << 17


cdef Stack vectors(const double[:, ::1] x, Py_ssize_t size) except *:
    if x.shape[1] != size or not x.shape[0]:
        raise ValueError("The model's matrices do not fit together.")
    return Stack(<double*>&x[0, 0], size, x.shape[0] - 1)


cdef Stack matrices(const double[:, :, ::1] x, Py_ssize_t rows, Py_ssize_t columns) except *:
    if x.shape[1] != rows or x.shape[2] != columns or not x.shape[0]:
        raise ValueError("The model's matrices do not fit together.")
    return Stack(<double*>&x[0, 0, 0], rows * columns, x.shape[0] - 1)


cdef class Matrices:
    """A `System` as the loops read it. Two `Function`s write theirs on the way.

    `spikes` add to the variance of each element, by step and channel.
    """

    def __init__(self, system, functions=None, spikes=None):
        cdef Py_ssize_t p, m, t, i
        d, Z, H, c, T, Q = system
        _, p, m = Z.shape
        self.arrays, self.p, self.m = (system, spikes), p, m
        self.d, self.Z, self.H = vectors(d, p), matrices(Z, p, m), matrices(H, p, p)
        self.c, self.T, self.Q = vectors(c, m), matrices(T, m, m), matrices(Q, m, m)
        if spikes is not None:
            self.spikes = vectors(spikes, p)
        if functions:
            self.transition, self.observation = functions
            self.correlated = p > 1 and not self.observation.has_diagonal_noise
        for t in range(self.H.last + 1 if p > 1 else 0):
            for i in range(p):
                self.correlated |= dot(i, at(self.H, t) + i * p, at(self.H, t) + i * p) != 0
        self.width = m + p * self.correlated


cdef Gains read_gains(gains, Py_ssize_t n, Matrices s) except *:
    cdef double[:, :, ::1] G = gains.G
    cdef double[:, ::1] root = gains.root, e = gains.e
    cdef int[:, ::1] status = gains.status
    if gains.G.shape != (n, s.p, s.width):
        raise ValueError("The gains do not fit the model.")
    return Gains(&G[0, 0, 0], &root[0, 0], &e[0, 0], &status[0, 0])


cdef class Output:
    """Where a pass writes: each step's log likelihood, and maybe a `Record`.

    `innovations` start as zeros. Each row gets the step's probability of being ordinary, and
    that times each element's innovation and then its variance, given the earlier elements.
    """

    def __init__(self, loglike, record=None, innovations=None):
        self.loglike, self.has_record = loglike, record is not None
        self.innovations, self.has_innovations = innovations, innovations is not None
        if self.has_record:
            self.a, self.P, self.A = record.a, record.P, record.A
            self.filtered, self.filtered_cov = record.filtered, record.filtered_cov
            self.filtered_diffuse, self.forecast = record.filtered_diffuse, record.forecast
            self.variance, self.F = record.variance, record.F
            self.standardized, self.scale = record.standardized, record.scale
            self.weight, self.height = record.weight, record.height
            self.lowest = record.lowest


cdef class Filter(Workspace):
    """The Kalman filter for p channels, from a predicted or a filtered `State`."""

    def __init__(self, state, Py_ssize_t p, bint filtered=False, m=None, double decay=0):
        self.p, self.m, self.scale = p, state.a.shape[1] if m is None else m, 1
        self.transition = Transition(self.m, decay)
        self.size, self.rank = self.transition.size, state.A.shape[1]
        self.columns = state.statistics.shape[1]
        self.update = Update(p, self.m, self.size)
        self.update.prepare(&self.step)
        self.predicted = Moments(self.doubles(self.size), self.doubles(self.size ** 2))
        self.filtered = Moments(self.doubles(self.size), self.doubles(self.size ** 2))
        self.A = self.doubles(self.size * self.rank)
        self.statistics = self.doubles(self.columns)
        self.start(state, filtered)

    cdef int start(self, state, bint filtered) except -1:
        """Take over a state's first component. A state that it lacks stays at zero."""
        cdef const double[:, ::1] a = state.a, A = state.A, statistics = state.statistics
        cdef const double[:, :, ::1] P = state.P
        cdef Moments own = self.filtered if filtered else self.predicted
        cdef Py_ssize_t m = a.shape[1], i
        if not self.m <= m == P.shape[1] == P.shape[2] == A.shape[0] <= self.size:
            raise ValueError("The start and the filter differ in shape.")
        copy(m, own.a, &a[0, 0])
        copy_block(m, own.P, self.size, &P[0, 0, 0], m)
        self.t, self.is_filtered, self.is_diffuse = 0, filtered, False
        for i in range(m * self.rank):
            self.A[i] = A[i // self.rank, i % self.rank]
            self.is_diffuse |= self.A[i] != 0
        for i in range(self.columns):
            self.statistics[i] = statistics[0, i]

    @property
    def state(self):
        """A copy of all that the filter remembers."""
        cdef Moments own = self.filtered if self.is_filtered else self.predicted
        m = self.size
        return State(
            copied(own.a, (1, m)), copied(own.P, (1, m, m)), copied(self.A, (m, self.rank)),
            copied(self.statistics, (1, self.columns)),
        )

    def lead(self, Matrices s not None):
        """Turn the filtered state into the prediction by these matrices."""
        if s.m != self.m or not self.is_filtered:
            raise ValueError("These matrices cannot lead on from this state.")
        self.load_transition(s, 0)
        self.predict(at(s.c, 0))

    def run(self, const double[:, ::1] y, Matrices s not None, Output out not None, gains=None):
        """Filter y, filling any `Gains` too, and return the number of diffuse steps.

        If the state is a filtered one, the first transition leads into the first row.
        """
        cdef Py_ssize_t n = y.shape[0], steps
        if y.shape[1] != self.p or s.p != self.p or s.m != self.m or out.loglike.shape[0] < n:
            raise ValueError("The data, the matrices and the filter differ in shape.")
        self.out, out.gains.G = out, NULL
        if gains is not None:
            out.gains = read_gains(gains, n, s)
        with nogil:
            steps = self.loop(&y[0, 0], 0, n, s) if n else 0
        return steps

    cdef Py_ssize_t loop(
        self, const double* y, Py_ssize_t first, Py_ssize_t stop, Matrices s
    ) except -1 nogil:
        """Filter the steps from `first` to `stop`. Data and output begin at the first."""
        cdef Py_ssize_t t = first, row, diffuse_steps = 0, check = first
        cdef Py_ssize_t interval = OPERATIONS // (self.size + self.p + 4) ** 3
        cdef bint led = self.is_filtered, nonlinear = s.observation is not None
        cdef bint varies = nonlinear or s.T.last + s.Q.last > 0, records = self.out.has_record
        cdef bint curved = nonlinear and not s.observation.is_constant
        cdef double due = 0
        if nonlinear and not (s.transition.is_polynomial and s.observation.is_polynomial):
            interval = 0
        if nonlinear and led:
            self.linearize(s, 0, True)
        if led or not self.has_transition:
            self.load_transition(s, max(first - 1, 0))
        while t < stop:
            row = t - first
            if t > check + interval:
                check = t
                check_signals_by_clock(&due)
            if row == 1 or row and varies:
                self.load_transition(s, t - 1)
            if self.is_filtered:
                self.predict(at(s.c, max(t - 1, 0)))
            if curved or nonlinear and not row:
                self.linearize(s, t, False)
                s.observation.face(y + row * self.p, at(s.d, t), at(s.Z, t))
            self.load_observation(s, t, curved or not row)
            diffuse_steps += self.is_diffuse
            if records:
                self.record_state(row, False, t + 1 == stop)
            self.update.observe(y + row * self.p, self.rank * self.is_diffuse, self.A)
            self.out.loglike[row] = self.correct(row)
            self.t, self.is_filtered = self.t + 1, True
            if records:
                self.record_state(row, True, t + 1 == stop)
            if nonlinear and not led:
                self.linearize(s, t, True)
            t += 1
            if row and not (first or varies or records or self.is_diffuse):
                t = self.skip(y, t, stop, s)
                self.t += t - row - 1
        if records:
            self.update.forecast_cov(self.predicted.P, self.scale, &self.out.F[0, 0])
        return diffuse_steps

    cdef Py_ssize_t skip(
        self, const double* y, Py_ssize_t t, Py_ssize_t stop, Matrices s
    ) noexcept nogil:
        """Take any steps from t on that a specialised loop can, and return the next one."""
        return t

    cdef void load_transition(self, Matrices s, Py_ssize_t t) noexcept nogil:
        self.changed |= s.T.last + s.Q.last > 0 or t == 0
        self.transition.load(at(s.T, t), at(s.Q, t), False)
        self.has_transition = True

    cdef void load_observation(self, Matrices s, Py_ssize_t t, bint anew) noexcept nogil:
        if anew or s.Z.last:
            self.update.load(at(s.Z, t), at(s.H, t), s.correlated)
            self.changed |= s.Z.last > 0 or t == 0
        self.update.d, self.update.H = at(s.d, t), at(s.H, t)
        self.update.spikes = at(s.spikes, t) if s.spikes.data != NULL else NULL

    cdef int linearize(self, Matrices s, Py_ssize_t t, bint filtered) except -1 nogil:
        """Write step t's transition around the filtered state, or its observation."""
        self.summarize(filtered, True)
        if filtered:
            return s.transition.linearize(
                t, self.filtered.a, self.filtered.P, self.size, at(s.c, t), at(s.T, t),
                at(s.Q, t),
            )
        return s.observation.linearize(
            t, self.predicted.a, self.predicted.P, self.size, at(s.d, t), at(s.Z, t),
            at(s.H, t),
        )

    cdef void predict(self, const double* c) noexcept nogil:
        self.transition.mean(c, self.filtered.a, self.predicted.a)
        self.transition.cov(self.filtered.P, 1, self.predicted.P)
        self.is_diffuse = self.is_diffuse and self.transition.diffuse(self.rank, self.A)
        self.is_filtered = False

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        """From the predicted to the filtered state. Returns the Gaussian log likelihood."""
        cdef Step* step = &self.step
        cdef Py_ssize_t p = self.p, m = self.size, width = self.update.width, i
        cdef Gains gains = self.out.gains
        cdef double total = 0
        self.update.condition(step, self.predicted.P, 1, self.filtered.P)
        self.update.forecast(step, self.predicted.a)
        self.update.innovate(step)
        for i in range(p):
            if step.gain.status[i] == REGULAR or step.gain.status[i] == DIFFUSE:
                total += LOG_2PI + log(step.pivot[i]) + step.e[i] * step.e[i]
        if self.out.has_innovations:
            self.add_innovations(t, step, 1)
        if self.out.has_record:
            self.record_forecast(t)
        # A jump out of a diffuse state is never an outlier.
        if not self.update.any_diffuse and self.adjust(t):
            put(m, step.correction, step.e[0], step.gain.G)
            for i in range(1, p):
                add(m, step.correction, step.e[i], step.gain.G + i * width)
        combine(m, self.filtered.a, 1, self.predicted.a, 1, step.correction)
        if gains.G != NULL:
            put(p * width, gains.G + t * p * width, 1, step.gain.G)
            for i in range(p):
                gains.root[t * p + i], gains.e[t * p + i] = step.gain.root[i], step.e[i]
                gains.status[t * p + i] = step.gain.status[i]
        return -0.5 * total

    cdef bint adjust(self, Py_ssize_t t) except -1 nogil:
        """Replace `step.e` by what leads the classical update to the rule's state.

        Returns whether it did. The classical smoother then applies unchanged.
        """
        return False

    cdef void summarize(self, bint filtered, bint to_linearize) noexcept nogil:
        """Bring `filtered` or `predicted` up to date, if the filter keeps other moments."""

    cdef int add_innovations(self, Py_ssize_t t, const Step* step, double w) except -1 nogil:
        """Add a step that is ordinary with the probability w to the output's row t."""
        cdef double* row = &self.out.innovations[t, 0]
        cdef Py_ssize_t i
        row[0] += w
        for i in range(self.p):
            if step.gain.status[i] == REGULAR:
                row[1 + i] += w * step.e[i] * sqrt(step.pivot[i])
                row[1 + self.p + i] += w * step.pivot[i]

    cdef int record_forecast(self, Py_ssize_t t) except -1 nogil:
        """Record `step`, as if nothing were clipped."""
        cdef Py_ssize_t i
        for i in range(self.p):
            self.out.forecast[t, i] = self.step.forecast[i]
            self.out.variance[t, i] = self.step.variance[i]
            self.out.standardized[t, i] = self.step.e[i]
        self.out.lowest[t], self.out.scale[t] = 0, self.scale
        for i in range(self.out.weight.shape[1]):
            self.out.weight[t, i], self.out.height[t, i] = 1, INFINITY

    cdef int record_state(self, Py_ssize_t t, bint filtered, bint is_last) except -1 nogil:
        """A record with a single slot keeps the last step alone."""
        cdef Py_ssize_t m = self.m, slot = t if self.out.a.shape[0] > 1 else 0
        cdef Moments own = self.filtered if filtered else self.predicted
        cdef bint wanted = is_last or self.out.a.shape[0] > 1
        if wanted or not filtered:
            self.summarize(filtered, False)
        if wanted and filtered:
            put(m, &self.out.filtered[slot, 0], 1, own.a)
            copy_block(m, &self.out.filtered_cov[slot, 0, 0], m, own.P, self.size)
        elif wanted:
            put(m, &self.out.a[slot, 0], 1, own.a)
            copy_block(m, &self.out.P[slot, 0, 0], m, own.P, self.size)
        if self.is_diffuse and filtered:
            copy(m * self.rank, &self.out.filtered_diffuse[slot, 0, 0], self.A)
        elif self.is_diffuse:
            copy(m * self.rank, &self.out.A[slot, 0, 0], self.A)


cdef object copied(const double* x, shape):
    """A new array with the values at x."""
    cdef double[::1] flat
    array = np.empty(shape)
    if array.size:
        flat = array.reshape(-1)
        copy(flat.shape[0], &flat[0], x)
    return array


cdef class WeightedFilter(Filter):
    """A filter that keeps the share `weight(d)` of a correction, by a Python function."""

    cdef object weight
    cdef Py_ssize_t first  # the first step that is weighted

    def __init__(self, state, Py_ssize_t p, bint filtered, weight, Py_ssize_t first):
        super().__init__(state, p, filtered)
        self.weight, self.first = weight, first

    cdef bint adjust(self, Py_ssize_t t) except -1 nogil:
        cdef double distance = 0, share
        cdef Py_ssize_t i
        for i in range(self.p):
            distance = hypot(distance, self.step.e[i])
        if distance == 0 or self.t < self.first:
            return False
        with gil:
            share = self.weight(distance)
        put(self.p, self.step.e, share, self.step.e)
        self.out.weight[t, 0] = share
        return True
