"""The Gaussian sum filter: a Kalman filter for each of a few components.

At each step every component branches into candidates. Those that matter become components,
and those that have come to the same state collapse. A candidate differs from its parent's
classical update by one term per event, so an event of any size costs no digits.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, exp, log, sqrt

from ..filter cimport Filter, Moments, copied
from ..linalg cimport (
    add, add_row_outer, add_square, clear, combine, copy, copy_block, dot, put
)
from ..update cimport REDUNDANT, REGULAR, Step, whiten
from .branch cimport Branching
from .component cimport (
    ALERT, BIAS, COUNTS, ELAPSED, PROTECTED, SCALE, WEIGHT, Candidate, Component, Constants
)
from .history cimport CHANNEL, EVENT, PROBABILITY, SIGNAL, SIZE, STEP, History
from .paths cimport Lattice, Mark
from .reduce cimport Reduction, pool
from .volatility cimport Volatility

from ..._arrays import State

#: The columns of a component's statistics that are read from outside.
COLUMNS = WEIGHT, SCALE, ELAPSED, COUNTS

# In innovation variances. A larger spike is a missing value, and the others stop here: more
# would cancel away the digits of the covariance.
cdef double GROSS = 1e12, MOST_BREAK = 1e11, MOST_COMMON = 1e6

# A running product of ratios is turned into its log before it leaves this range.
cdef double PRODUCT_RANGE = 1e100


@cython.final
cdef class GaussianSum(Filter):
    """The filter of a `Plan`, from a `State` with a row for each component.

    Shifts are allowed at the steps that `may_shift` marks. `trace` gets, by step and
    component, each channel's forecast and variance, the kinds' rates, and the statistics.
    If the state has a history, the events are added to it. `checkpoint` gets the state
    that is predicted for the step `pause`.
    """

    cdef Branching branching
    cdef Reduction reduction
    cdef Volatility volatility
    cdef Lattice lattice
    cdef History history
    cdef readonly object checkpoint
    cdef Constants constants
    cdef Py_ssize_t width, count, held, pause
    cdef Py_ssize_t own_columns  # the statistics without those of the history
    cdef Component* parents  # predicted
    cdef Component* updated  # those after the classical update, without statistics
    cdef Component* components  # filtered
    cdef Step* steps
    cdef const double[:, :, ::1] spreads
    cdef const unsigned char[::1] may_shift
    cdef double[:, :, ::1] trace
    cdef double odds, log_odds  # of constant noise: a product, and its earlier factors
    cdef double* signatures  # by event of a candidate, as are the next three
    cdef double* rows
    cdef double* effects
    cdef double* L
    cdef double* work
    cdef double* widened  # a covariance, and then each channel's further variance

    def __init__(
        self, state, Py_ssize_t p, bint filtered, plan, Lattice lattice=None,
        may_shift=None, trace=None, Py_ssize_t pause=-1,
    ):
        decay = plan.events.decay
        super().__init__(state, p, filtered, plan.events.loading.shape[1] - (decay > 0), decay)
        cdef const double[:, ::1] a = state.a, statistics = state.statistics
        cdef const double[:, :, ::1] P = state.P
        cdef Py_ssize_t size = self.size, width = plan.width, m = a.shape[1], h
        cdef Py_ssize_t column = COUNTS + len(plan.kinds)
        cdef Component* own
        if self.columns != column + 2 * len(plan.volatility) or a.shape[0] > width:
            raise ValueError("The filter's memory does not fit its rule.")
        self.own_columns, self.pause = self.columns, pause
        if state.history is not None:
            self.history = History(*plan.history, self.columns)
            self.columns += plan.history[0]
        self.volatility = Volatility(plan, p, width, column)
        self.branching = Branching(plan, self.update, self.volatility, width)
        self.reduction = Reduction(plan, self.branching, self.columns)
        self.constants, self.width, self.odds = self.branching.constants, width, 1
        if np.shape(state.effects) == np.shape(self.branching.typical):
            self.branching.typical = np.array(state.effects)
        self.spreads, self.lattice = plan.events.spreads, lattice
        self.may_shift, self.trace, self.held = may_shift, trace, plan.held
        self.parents = <Component*>self.allocate(3 * width, sizeof(Component))
        self.updated, self.components = self.parents + width, self.parents + 2 * width
        self.steps = <Step*>self.allocate(width, sizeof(Step))
        self.signatures, self.rows = self.doubles((p + 1) * p), self.doubles((p + 1) * size)
        self.effects, self.L = self.doubles(p + 1), self.doubles((p + 1) ** 2)
        self.work = self.doubles(2 * size + 3 * p)
        self.widened = self.doubles(size * size + p if plan.common >= 0 else 0)
        for h in range(a.shape[0]):
            if statistics[h, WEIGHT]:
                self.reserve(h + 1)
                own = (self.components if filtered else self.parents) + h
                copy(m, own.a, &a[h, 0])
                copy_block(m, own.P, size, &P[h, 0, 0], m)
                copy(self.own_columns, own.statistics, &statistics[h, 0])
                self.count = h + 1
        if self.history is not None:
            own = self.components if filtered else self.parents
            self.history.load(state.history, own, self.count)
        if pause == 0 and not filtered:
            self.checkpoint = self.state

    cdef int reserve(self, Py_ssize_t count) except -1:
        """Give so many components their memory. Most series need few."""
        cdef Py_ssize_t size = self.size, h, k
        cdef double* x
        for h in range(count):
            if self.steps[h].v == NULL:
                self.update.prepare(self.steps + h)
                for k in range(h, 3 * self.width, self.width):
                    x = self.doubles(size * (size + 1) + self.columns)
                    self.parents[k] = Component(x + size * size, x, x + size * (size + 1))

    @property
    def state(self):
        """A copy of all that the filter remembers."""
        cdef Component* own = self.components if self.is_filtered else self.parents
        cdef Py_ssize_t m = self.size, h
        shapes = (m,), (m, m), (self.own_columns,)
        a, P, statistics = [np.zeros((self.width, *shape)) for shape in shapes]
        for h in range(self.count):
            a[h], P[h] = copied(own[h].a, m), copied(own[h].P, (m, m))
            statistics[h] = copied(own[h].statistics, self.own_columns)
        A = copied(self.A, (m, self.rank))
        rows = None if self.history is None else self.history.rows(own, self.count, self.t)
        return State(a, P, A, statistics, np.array(self.branching.typical), rows)

    @property
    def turbulence(self):
        """The log likelihood so far, less that of the first volatility model alone."""
        return -self.log_odds - log(self.odds)

    cdef void predict(self, const double* c) noexcept nogil:
        cdef Py_ssize_t size = self.size, h
        cdef Component* old
        cdef Component* new
        for h in range(self.count):
            old, new = self.components + h, self.parents + h
            self.transition.mean(c, old.a, new.a)
            self.transition.cov(old.P, old.statistics[SCALE], new.P)
            put(self.columns, new.statistics, 1, old.statistics)
            # The smoother's temporary changes, which the lattice is for, fade evenly.
            if size > self.m and self.lattice is None:
                new.P[size * size - 1] += (self.constants.uneven * old.a[self.m]) ** 2
        self.is_diffuse = self.is_diffuse and self.transition.diffuse(self.rank, self.A)
        self.is_filtered = False
        if self.t == self.pause:
            with gil:
                self.checkpoint = self.state

    cdef void summarize(self, bint filtered, bint to_linearize) noexcept nogil:
        """The moments of the whole sum. A linearisation leans towards few shifts."""
        cdef const Component* each = self.components if filtered else self.parents
        cdef Moments out = self.filtered if filtered else self.predicted
        cdef double total = each[0].statistics[WEIGHT], weight, shifts
        cdef Py_ssize_t h, k
        put(self.size, out.a, 1, each[0].a)
        put(self.size * self.size, out.P, 1, each[0].P)
        for h in range(1, self.count):
            weight, shifts = each[h].statistics[WEIGHT], 0
            for k in range(COUNTS + 1, COUNTS + self.branching.n_kinds * to_linearize):
                shifts += each[h].statistics[k] - each[0].statistics[k]
            weight *= exp(-self.constants.doubt * shifts) if shifts else 1
            total += weight
            pool(self.size, out.a, out.P, each + h, weight / total, self.work)

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        cdef Py_ssize_t kept, events = 0, h
        cdef const Candidate* each = self.branching.candidates
        cdef const int* chosen = self.reduction.kept
        cdef double clean = 0, weight
        # Shifts inside a diffuse step are for the initial outlier search.
        cdef bint may_shift = not self.update.any_diffuse and (
            self.may_shift is None or self.may_shift[t]
        )
        if self.changed:
            self.branching.load()
            self.reduction.measure(self.transition, self.update)
            self.changed = False
        if self.out.has_record:
            self.record_sum(t)
        self.branching.count = self.branching.listed = 0
        for h in range(self.count):
            self.branch(t, h, may_shift)
        kept = self.reduction.prune(self.parents, self.count)
        if kept == 0:
            return NAN
        if self.steps[kept - 1].v == NULL:
            with gil:
                self.reserve(kept)
        if self.lattice is not None:
            self.lattice.reserve(kept, kept * (2 * self.p + 1))
        if self.history is not None:
            for h in range(kept):
                events += each[chosen[h]].events
            self.history.settle(events, self.parents, self.count)
        for h in range(kept):
            self.update_statistics(chosen[h], self.components[h].statistics)
            if self.is_common(each + chosen[h]):
                self.update_common(each + chosen[h], self.components + h)
            else:
                self.update_moments(each + chosen[h], self.components + h)
            if each[chosen[h]].events == 0:
                weight = each[chosen[h]].weight
                clean += weight
                if self.out.has_innovations:
                    self.add_innovations(t, self.steps + each[chosen[h]].parent, weight)
        self.track_turbulence(kept)
        # A lattice needs each candidate to go into one component as a whole.
        self.count = self.reduction.collapse(
            self.components, kept, self.steps[each[chosen[0]].parent].variance,
            self.lattice is None,
        )
        if self.lattice is not None:
            self.lattice.end_step(self.reduction.merged)
        if self.out.has_record:
            self.out.weight[t, 0] = clean if kept > 1 else <double>(clean > 0)
        return self.reduction.loglike

    cdef int record_sum(self, Py_ssize_t t) except -1 nogil:
        """Record the forecast's moments over all components."""
        cdef Py_ssize_t h
        self.scale = 0 if self.volatility.count > 1 else 1
        for h in range(self.count if self.volatility.count > 1 else 0):
            self.scale += self.parents[h].statistics[WEIGHT] * self.parents[h].statistics[SCALE]
        self.update.condition(&self.step, self.predicted.P, self.scale, self.filtered.P)
        self.update.forecast(&self.step, self.predicted.a)
        self.update.innovate(&self.step)
        self.record_forecast(t)

    cdef int branch(self, Py_ssize_t t, Py_ssize_t h, bint may_shift) except -1 nogil:
        cdef Step* step = self.steps + h
        cdef const Component* own = self.parents + h
        cdef Py_ssize_t p = self.p, kinds = self.branching.n_kinds
        self.update.condition(step, own.P, own.statistics[SCALE], self.updated[h].P)
        self.update.forecast(step, own.a)
        self.branching.branch(h, step, own.statistics, may_shift)
        if self.trace is not None:
            copy(p, &self.trace[t, h, 0], step.forecast)
            copy(p, &self.trace[t, h, p], step.variance)
            copy(kinds, &self.trace[t, h, 2 * p], self.branching.rates)
            copy(self.own_columns, &self.trace[t, h, 2 * p + kinds], own.statistics)

    cdef inline bint is_common(self, const Candidate* own) noexcept nogil:
        return own.events and self.branching.event[own.first] == self.branching.common

    cdef inline double noise(self, Py_ssize_t i) noexcept nogil:
        """What ordinary noise adds to channel i over the horizon."""
        return self.update.H[i * self.p + i] + self.reduction.noise[i]

    cdef void update_statistics(self, Py_ssize_t c, double* out) noexcept nogil:
        """Those of candidate c, from its parent's."""
        cdef const Candidate* own = self.branching.candidates + c
        cdef const Step* step = self.steps + own.parent
        cdef const double* before = self.parents[own.parent].statistics
        cdef Py_ssize_t regular = step.regular, i
        cdef Py_ssize_t taken = regular if self.is_common(own) else min(own.events, regular)
        cdef double vague = 0, errors = 0, noise
        put(self.columns, out, 1, before)
        out[WEIGHT], out[ELAPSED] = own.weight, out[ELAPSED] + (regular > 0)
        out[PROTECTED] = self.reduction.protection if c == self.reduction.protected else 0
        out[ALERT] = self.reduction.recurrence if own.events else max(out[ALERT] - 1, 0)
        if own.events:
            out[BIAS] = 0
        elif regular:
            for i in range(self.p):
                errors += step.e[i]
            errors = errors / sqrt(regular) if regular > 1 else errors
            out[BIAS] += self.constants.renewal * (errors - out[BIAS])
        for i in range(own.first, own.first + own.events):
            out[COUNTS + self.branching.events[self.branching.event[i]].kind] += 1
        if self.volatility.count == 1:
            return
        # An error says nothing of the noise while the state is vague, nor do the first.
        for i in range(self.p):
            noise = self.constants.vague * before[SCALE] * self.noise(i)
            if noise > 0 and step.gain.status[i] == REGULAR:
                vague = max(vague, step.variance[i] / noise)
        self.volatility.learn(
            own.parent, out, own.posterior, own.rest, regular - taken, own.first_square, taken,
            1 / (1 + vague * vague) if before[ELAPSED] >= self.held else 0,
        )

    cdef void update_moments(self, const Candidate* own, Component* out) noexcept nogil:
        """A candidate's filtered state: its parent's, and a regression on its events.

        With signatures g, prior variances V and L L' = g g' + 1/V, the rows of
        X = L⁻¹ (loadings - K effects) give a += X' L⁻¹ g e and P += X' X.
        """
        cdef Py_ssize_t p = self.p, m = self.size, n = own.events, j, k
        cdef const Component* parent = self.parents + own.parent
        cdef const Step* step = self.steps + own.parent
        cdef const int* events = self.branching.event + own.first
        cdef double* sizes = self.branching.variance + own.first
        cdef const double* P = self.updated[own.parent].P
        cdef const double* e = step.e
        cdef const double* correction = step.correction
        cdef double* v = self.work + m + p
        cdef double* g
        cdef double* x
        cdef double* L
        # The new scale holds for what is unknown of the state too, so the gain stays the
        # model's own however the noise grows.
        cdef double growth = out.statistics[SCALE] / parent.statistics[SCALE], one = 1
        for k in range(n):
            j = self.branching.events[events[k]].channel
            if j >= 0 and sizes[k] > GROSS:
                put(p if e == step.e else 0, v, 1, step.v)
                sizes[k], v[j], e, correction = INFINITY, 0, v + p, self.work
        if e != step.e:
            whiten(&step.gain, v, v + p, self.work)
        combine(m, out.a, 1, parent.a, 1, correction)
        put(0 if n else m * m, out.P, growth, P)
        for k in range(n):
            x, g, L = self.rows + k * m, self.signatures + k * p, self.L + k * n
            whiten(&step.gain, self.branching.effects + events[k] * p, g, self.work)
            put(m, x, -1, self.work)
            add_row_outer(self.branching.loading, events[k], 1, x, 1, &one)
            self.effects[k] = dot(p, g, e)
            for j in range(k):
                L[j] = dot(p, g, self.signatures + j * p) - dot(j, L, self.L + j * n)
                L[j] /= self.L[j * n + j]
                add(m, x, -L[j], self.rows + j * m)
                self.effects[k] -= L[j] * self.effects[j]
            L[k] = sqrt(dot(p, g, g) * (1 + 1 / sizes[k]) - dot(k, L, L))
            put(m, x, 1 / L[k], x)
            self.effects[k] /= L[k]
            add(m, out.a, self.effects[k], x)
            put(m, self.work, sqrt(growth), x)
            add_square(m, out.P, 1 if k else growth, P, 1, self.work)
            P = out.P
            if self.branching.events[events[k]].spread >= 0:
                self.add_spread(own, k, growth, out.P)
        for k in range(n - 1, -1, -1):  # From here on, `effects` are the events' sizes.
            for j in range(k + 1, n):
                self.effects[k] -= self.L[j * n + k] * self.effects[j]
            self.effects[k] /= self.L[k * n + k]
        if self.lattice is not None:
            self.add_edge(own)
        for k in range(n if self.history is not None else 0):
            self.describe(own, k, self.history.add(out.statistics))

    cdef void update_common(self, const Candidate* own, Component* out) noexcept nogil:
        """The Kalman update after a common shock, which adds to Q and to H's diagonal."""
        cdef Py_ssize_t p = self.p, m = self.size, i
        cdef const Component* parent = self.parents + own.parent
        cdef const double* usual = self.update.spikes
        cdef double* spikes = self.widened + m * m
        cdef double* row
        cdef double extra = min(max(self.branching.variance[own.first] - 1, 0), MOST_COMMON)
        cdef double scale = parent.statistics[SCALE], more = extra * scale
        put(m * m, self.widened, 1, parent.P)
        for i in range(self.m):
            add_row_outer(self.transition.Q, i, 1, self.widened + i * m, 1, &more)
        for i in range(p):
            spikes[i] = more * self.update.H[i * p + i] + (usual[i] if usual != NULL else 0)
        self.update.spikes = spikes
        self.update.condition(&self.step, self.widened, scale, out.P)
        self.update.spikes = usual
        put(p, self.step.v, 1, self.steps[own.parent].v)
        self.update.innovate(&self.step)
        combine(m, out.a, 1, parent.a, 1, self.step.correction)
        put(m * m, out.P, out.statistics[SCALE] / scale, out.P)
        if self.lattice is not None:
            self.lattice.add_mark(Mark(self.branching.common, extra, 1, 0))
            self.lattice.add_edge(own.parent, own.weight, scale)
        if self.history is not None:
            row = self.history.add(out.statistics)
            clear(PROBABILITY, row)
            row[STEP], row[EVENT], row[SIZE] = self.t, self.branching.common, sqrt(more)

    cdef void describe(self, const Candidate* own, Py_ssize_t k, double* row) noexcept nogil:
        """Fill in the history's row for a candidate's event k."""
        cdef Py_ssize_t p = self.p, event = self.branching.event[own.first + k], most = 0, i
        cdef const Step* step = self.steps + own.parent
        cdef const double* effect = self.branching.effects + event * p
        cdef double felt = 0
        for i in range(p):
            if step.gain.status[i] == REGULAR and effect[i] ** 2 > felt * step.variance[i]:
                most, felt = i, effect[i] ** 2 / step.variance[i]
        row[STEP], row[EVENT], row[CHANNEL], row[SIZE] = self.t, event, most, self.effects[k]
        if self.branching.variance[own.first + k] == INFINITY:
            row[SIZE] = step.v[most]
        row[SIGNAL] = step.forecast[most] - self.update.d[most]

    cdef void add_spread(
        self, const Candidate* own, Py_ssize_t k, double growth, double* P
    ) noexcept nogil:
        """A break: whatever lasts may have changed by as much as its event k."""
        cdef Py_ssize_t p = self.p, event = self.branching.event[own.first + k], i
        cdef Py_ssize_t spread = self.branching.events[event].spread
        cdef double size = self.branching.variance[own.first + k], noise
        for i in range(p):
            noise = self.parents[own.parent].statistics[SCALE] * self.noise(i)
            if noise > 0 and self.branching.effects[event * p + i] != 0:
                size = min(size, MOST_BREAK * noise / self.steps[own.parent].variance[i])
        size *= growth / dot(p, self.signatures + k * p, self.signatures + k * p)
        for i in range(self.m):
            add(self.m, P + i * self.size, size, &self.spreads[spread, i, 0])

    cdef void add_edge(self, const Candidate* own) noexcept nogil:
        """After `update_moments`, give the lattice a candidate with its events' estimates."""
        cdef Py_ssize_t p = self.p, n = own.events, event, j, k
        cdef const int* status = self.steps[own.parent].gain.status
        cdef double scale = self.parents[own.parent].statistics[SCALE], length
        cdef bint has_spike = False
        for k in range(n - 1, -1, -1):
            event = self.branching.event[own.first + k]
            length = dot(p, self.signatures + k * p, self.signatures + k * p)
            has_spike |= self.branching.events[event].channel >= 0
            self.lattice.add_mark(Mark(
                event, self.branching.variance[own.first + k], 1 / (length * scale),
                self.effects[k],
            ))
        # An element that only repeats others must not bring their spike back in.
        for event in range(self.branching.n_events if has_spike else 0):
            j = self.branching.events[event].channel
            if j >= 0 and status[j] == REDUNDANT:
                self.lattice.add_mark(Mark(event, INFINITY, 1, 0))
        self.lattice.add_edge(own.parent, own.weight, scale)

    cdef void track_turbulence(self, Py_ssize_t kept) noexcept nogil:
        """By Bayes' rule, the first volatility model's density over that of the sum."""
        cdef Py_ssize_t models = self.volatility.count, h, k
        cdef const Candidate* own
        cdef const double* statistics
        cdef double before = 0, after = 0, total
        if models == 1:
            return
        for h in range(self.count):
            statistics = self.parents[h].statistics
            before += statistics[WEIGHT] * statistics[self.volatility.column]
        for h in range(kept):
            own, total = self.branching.candidates + self.reduction.kept[h], 0
            for k in range(models):
                total += own.posterior[k]
            after += own.weight * own.posterior[0] / total
        self.odds *= max(after / before, 1 / PRODUCT_RANGE)
        if not 1 / PRODUCT_RANGE < self.odds < PRODUCT_RANGE:
            self.odds, self.log_odds = 1, self.log_odds + log(self.odds)
