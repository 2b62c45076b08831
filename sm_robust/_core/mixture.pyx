"""The mixture filter: a Kalman filter for each of a few histories of events.

At each step every history branches, the children that matter are kept, and those that
have come to the same state are merged. A child differs from its parent's classical
update by one term per event, so an event of any size costs no digits.

A step is compiled once for each of the commonest `Shape`s, and once for any.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, log, sqrt

from .beam cimport Beam
from .carrier cimport SHORT, Carrier, carry_state
from .cell cimport branch_cell, take_cell
from .choosing cimport Choice, choose
from .covariances cimport add_row, begin, corrected
from .hypotheses cimport Candidate, Hypotheses
from .lattice cimport Lattice, add_edge, add_event, end_step
from .memo cimport COUNTS, ELAPSED, LAG, SCALE, TRIAL, WARY, WEIGHT, Shape, columns
from .merging cimport merge
from .noise cimport Noise, learn
from .recursion cimport Matrices
from .rows cimport blend, copy_row, scale_row
from .sizes cimport unrolled, wide
from .step cimport REDUNDANT, REGULAR
from .vectors cimport add, at, clear, dot, put
from .whitened cimport signature

COLUMNS = {"weight": WEIGHT, "scale": SCALE, "elapsed": ELAPSED, "counts": COUNTS}

# In innovation variances. A larger spike is a missing value, and a break stops here: more
# would cancel away the digits of the covariance.
cdef double GROSS = 1e12, MOST_BREAK = 1e11

# Each step renews this share of the errors' running mean.
cdef double RENEWAL = 0.11

# A forecast variance this many times what the noise adds up to comes from a vague state.
cdef double VAGUE = 20.0

# Children merge in part within this share of the limit, to either side.
cdef double RAMP = 0.5

# What the compiled shapes have of kinds, and of accounts if the scale moves.
cdef enum:
    KINDS = 7
    ACCOUNTS = 3


@cython.final
cdef class Mixture(Beam):
    """The filter of a `Plan`.

    Shifts are allowed at the steps that `may_shift` marks. `trace` gets, by step and
    history, each channel's forecast and variance, the rates of the kinds, and the memo.
    """

    cdef Hypotheses children
    cdef Noise noise
    cdef Lattice lattice
    cdef Carrier carrier
    cdef Shape shape
    cdef Choice choice
    cdef const unsigned char[::1] may_shift
    cdef double unevenness, uneven
    cdef double steady, steady_logs  # a product, and the log of its earlier factors
    cdef bint tracing, shifting
    cdef int[::1] chosen
    cdef double[::1] v, e, centre, effect, belief
    cdef double[:, ::1] before, L, signatures, spread
    cdef double[:, :, ::1] trace

    def __init__(
        self, state, Py_ssize_t p, bint filtered, plan, may_shift=None, trace=None
    ):
        super().__init__(state, p, filtered, plan)
        self.shape = Shape(self.size, self.kinds, len(plan.accounts), False)
        if state.memo.shape[1] != columns(self.shape):
            raise ValueError("The filter's memory does not fit its rule.")
        if plan.directions.shape[1] != state.a.shape[1]:
            raise ValueError("The directions of shifts do not fit the model.")
        self.noise = Noise(plan, p, self.width, COUNTS + self.kinds)
        self.children = Hypotheses(plan, self.w, self.noise, self.width)
        self.tracing, self.steady = trace is not None, 1
        self.may_shift = np.ones(1, np.uint8) if may_shift is None else may_shift.view(np.uint8)
        self.w.sparing = True
        if self.size % 4 == 0 and self.size <= SHORT:
            self.carrier = Carrier(self.forward)
        if self.tracing:
            self.trace = trace
        self.unevenness = plan.prior.UNEVEN if plan.fading else 0
        self.attach(None)
        if plan.fading:
            self.forward.T[self.m, self.m], self.w.Z[0, self.m] = plan.fading, 1
        self.chosen = np.zeros(self.children.belief.shape[0], np.intc)
        self.v, self.e, self.effect = np.zeros(p), np.zeros(p), np.zeros(p + 1)
        self.before, self.centre = state.memo.copy(), np.zeros(self.size)
        self.L, self.signatures = np.zeros((p + 1, p + 1)), np.zeros((p + 1, p))
        self.spread, self.belief = np.zeros((self.size, self.size)), np.ones(self.noise.size)

    @property
    def turbulence(self):
        """The log likelihood so far, less that of the first account alone."""
        return -self.steady_logs - log(self.steady)

    @property
    def memory(self):
        """A copy of the histories' memos."""
        return np.array(self.memo)

    def attach(self, Lattice lattice):
        """Begin to fill this lattice, or none. Either way, let go of the last pass's output."""
        self.lattice, self.out = lattice, None
        # A lattice has whole children, and they are the smoother's, which fade evenly.
        self.ramp = RAMP if lattice is None else 0
        self.uneven = self.unevenness if lattice is None else 0

    def redirect(self, const double[:, ::1] directions, breaks, const double[::1] memo):
        """With a `restart`: the model's directions and breaks, and the first memo."""
        cdef Py_ssize_t k, first = self.forward.used - self.m
        if (directions.shape[0], directions.shape[1], memo.shape[0], len(breaks)) != (
            self.children.events - self.p - first, self.m, self.memo.shape[1],
            self.pending.breaks.shape[0],
        ):
            raise ValueError("The directions of shifts do not fit the model.")
        self.pending.breaks, self.steady, self.steady_logs = breaks, 1, 0
        for k in range(directions.shape[0]):
            put(self.m, &self.children.directions[first + k, 0], 1, &directions[k, 0])
        for k in range(self.width):
            put(memo.shape[0], &self.memo[k, 0], k == 0, &memo[0])

    cdef int load_transition(self, Matrices s, Py_ssize_t t) except -1 nogil:
        Beam.load_transition(self, s, t)
        if self.carrier is not None:
            self.carrier.load()

    cdef int predict(self) except -1 nogil:
        cdef Py_ssize_t m = self.m, h
        if self.carrier is not None:
            carry_all(self)
        for h in range(self.count if self.carrier is None else 0):
            self.forward.mean(&self.a[h, 0], &self.ahead[h, 0])
            self.forward.cov(&self.P[h, 0, 0], self.memo[h, SCALE], &self.ahead_cov[h, 0, 0])
        for h in range(self.count if self.uneven else 0):
            self.ahead_cov[h, m, m] += (self.uneven * self.a[h, m]) ** 2
        self.diffuse = self.diffuse and self.forward.diffuse(self.A)

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        cdef Py_ssize_t h
        # Shifts inside a diffuse step are the start's business.
        self.shifting = self.may_shift[at(self.may_shift.shape[0], t)] and not self.w.mixed
        if self.changed:
            self.children.load()
            self.measure()
        if self.lattice is not None:
            self.lattice.reserve(self.width, self.width * (2 * self.p + 1))
        self.children.count = self.children.used = 0
        if self.p == 1 and self.w.seen[0] == REGULAR:
            correct_by_cell(self, t)
        if self.children.count == 0:
            if self.out.states:
                self.note_mixture(t)
            for h in range(self.count):
                self.w.factor(h, &self.ahead_cov[h, 0, 0], self.memo[h, SCALE])
                self.w.innovate(h, &self.ahead[h, 0])
                self.w.condition(h, &self.ahead_cov[h, 0, 0])
                self.children.branch(self.shape, h, &self.memo[h, 0], self.shifting)
                if self.tracing:
                    self.note_history(t, h)
            renew_any(self, t)
        return self.choice.loglike if self.choice.kept else NAN

    cdef int note_mixture(self, Py_ssize_t t) except -1 nogil:
        """Record the forecast's moments over all histories, in the spare slot."""
        cdef Py_ssize_t h, spare = self.width
        cdef double scale = 0
        for h in range(self.count):
            scale += self.memo[h, WEIGHT] * self.memo[h, SCALE]
        self.collapse(False, 0, self.size, &self.centre[0], &self.spread[0, 0])
        self.w.factor(spare, &self.spread[0, 0], scale)
        self.w.innovate(spare, &self.centre[0])
        self.w.whiten(spare, &self.w.v[spare, 0], &self.w.e[spare, 0])
        self.note_forecast(spare, t)
        self.out.scale[t] = scale if self.noise.size > 1 else 1

    cdef int note_cells(self, Py_ssize_t t) except -1 nogil:
        """`note_mixture` from each history's single cell."""
        cdef Py_ssize_t h, spare = self.width
        cdef double scale = 0, mean = self.w.forecast[0, 0], F = 0, gap
        for h in range(1, self.count):
            mean += self.memo[h, WEIGHT] * (self.w.forecast[h, 0] - self.w.forecast[0, 0])
        for h in range(self.count):
            scale += self.memo[h, WEIGHT] * self.memo[h, SCALE]
            gap = self.w.forecast[h, 0] - mean
            F += self.memo[h, WEIGHT] * self.w.variance[h, 0] + self.memo[h, WEIGHT] * gap * gap
        self.w.forecast[spare, 0], self.w.F[0, 0] = mean, F
        self.w.e[spare, 0] = (self.w.y[0] - mean) / sqrt(F)
        self.note_forecast(spare, t)
        self.out.scale[t] = scale if self.noise.size > 1 else 1

    cdef int note_history(self, Py_ssize_t t, Py_ssize_t h) except -1 nogil:
        cdef Py_ssize_t p = self.p, kinds = self.children.rates.shape[0]
        put(p, &self.trace[t, h, 0], 1.0, &self.w.forecast[h, 0])
        put(p, &self.trace[t, h, p], 1.0, &self.w.variance[h, 0])
        put(kinds, &self.trace[t, h, 2 * p], 1.0, &self.children.rates[0])
        put(self.memo.shape[1], &self.trace[t, h, 2 * p + kinds], 1.0, &self.memo[h, 0])

    cdef int regress(self, Py_ssize_t slot, const Candidate* own) except -1 nogil:
        """Write the mean of a child with any events, and the rows of its covariance.

        With signatures g, prior variances V and L L' = g g' + 1/V, the rows of
        X = L⁻¹ (directions - K loads) give a += X' L⁻¹ g e and P += X' X.
        """
        cdef Py_ssize_t p = self.p, m = self.size, h = own.parent, n = own.events, j, k, event
        cdef const double* sizes = &self.children.size[own.first]
        cdef const int* events = &self.children.event[own.first]
        cdef double* g
        cdef double* x
        cdef double size
        cdef bint spiked = False
        put(m, &self.a[slot, 0], 1.0, &self.ahead[h, 0])
        put(p, &self.v[0], 1.0, &self.w.v[h, 0])
        for k in range(n):
            spiked |= events[k] < p
            if sizes[k] == INFINITY and events[k] < p:
                self.v[events[k]] = 0
        self.w.whiten(h, &self.v[0], &self.e[0])
        self.w.move(h, &self.a[slot, 0], 1.0, &self.v[0], &self.e[0])
        for k in range(n):
            event, x, g = events[k], &self.pending.rows[slot, k, 0], &self.signatures[k, 0]
            signature(self.w, h, &self.children.loads[event, 0], g)
            if event < p:
                clear(m, x)
            else:
                put(m, x, 1.0, &self.children.directions[event - p, 0])
            self.w.move(h, x, -1.0, &self.children.loads[event, 0], g)
            self.effect[k] = dot(p, g, &self.e[0])
            for j in range(k):
                size = dot(p, g, &self.signatures[j, 0])
                self.L[k, j] = (size - dot(j, &self.L[k, 0], &self.L[j, 0])) / self.L[j, j]
                add(m, x, -self.L[k, j], &self.pending.rows[slot, j, 0])
                self.effect[k] -= self.L[k, j] * self.effect[j]
            size = dot(p, g, g)
            self.L[k, k] = sqrt(size + size / sizes[k] - dot(k, &self.L[k, 0], &self.L[k, 0]))
            put(m, x, 1 / self.L[k, k], x)
            self.effect[k] /= self.L[k, k]
            add(m, &self.a[slot, 0], self.effect[k], x)
            add_row(m, self.pending, slot)
            if event >= self.children.events - self.pending.breaks.shape[0]:
                self.forget(slot, h, event, sizes[k], size)
        if self.lattice is None:
            return 0
        for k in range(n - 1, -1, -1):
            for j in range(k + 1, n):
                self.effect[k] -= self.L[j, k] * self.effect[j]
            self.effect[k] /= self.L[k, k]
            g = &self.signatures[k, 0]
            size = 1 / (dot(p, g, g) * self.before[h, SCALE])
            add_event(self.lattice, events[k], sizes[k], size, self.effect[k])
        # A cell that only repeats others must not bring their spike back in.
        for k in range(p if spiked else 0):
            if self.w.kind[h, k] == REDUNDANT:
                add_event(self.lattice, k, INFINITY, 1, 0)

    cdef int forget(
        self, Py_ssize_t slot, Py_ssize_t h, Py_ssize_t event, double size, double length
    ) except -1 nogil:
        """A break: whatever lasts may have changed by this many innovation variances."""
        cdef Py_ssize_t i, which = event - self.children.events + self.pending.breaks.shape[0]
        cdef double noise
        for i in range(self.p):
            if self.shock[i] > 0 and self.children.loads[event, i] != 0:
                noise = self.before[h, SCALE] * self.shock[i]
                size = min(size, MOST_BREAK * noise / self.w.variance[h, i])
        self.pending.add_break(slot, which, size / length)


cdef inline unrolled carry_each(Py_ssize_t m, Mixture f) noexcept nogil:
    cdef Py_ssize_t h
    for h in range(f.count):
        carry_state(
            m, f.carrier, &f.a[h, 0], &f.P[h, 0, 0], f.memo[h, SCALE], &f.ahead[h, 0],
            &f.ahead_cov[h, 0, 0],
        )


cdef inline unrolled correct_cell(Shape s, Mixture f, Py_ssize_t t) noexcept nogil:
    """A whole step of one channel. It leaves no children if a history knows the cell."""
    cdef Py_ssize_t h
    cdef double unit, level
    for h in range(f.count):
        take_cell(s, f.w, h, &f.ahead[h, 0], &f.ahead_cov[h, 0, 0], f.memo[h, SCALE])
        if f.w.kind[h, 0] != REGULAR:
            return
    if f.out.states:
        f.note_cells(t)
    unit, level = f.w.W[0, 0, 0] * f.w.variance[0, 0], -0.5 * log(f.w.variance[0, 0])
    for h in range(f.count):
        branch_cell(s, f.children, h, &f.memo[h, 0], f.shifting, unit, level)
        if f.tracing:
            f.note_history(t, h)
    renew(s, f, t)


cdef inline unrolled renew(Shape s, Mixture f, Py_ssize_t t) noexcept nogil:
    """Replace the histories by those of their children that matter."""
    cdef Py_ssize_t h, slot
    cdef const Candidate* each = f.children.each
    cdef const int* chosen = &f.chosen[0]
    cdef double clean = 0, before = 0, after = 0
    choose(s, f, f.children, &f.chosen[0], &f.choice)
    if f.choice.kept == 0:
        return
    for h in range(f.count):
        corrected(s, f.pending, h)
        copy_row(columns(s), &f.before[h, 0], &f.memo[h, 0])
        before += f.memo[h, WEIGHT] * f.memo[h, COUNTS + s.kinds]
    for slot in range(f.choice.kept):
        remember(s, f, slot, chosen[slot])
        grow(s, f, slot, each + chosen[slot])
        clean += f.memo[slot, WEIGHT] * (each[chosen[slot]].events == 0)
        after += f.memo[slot, WEIGHT] * f.belief[0]
    merge(s, f, f.choice.kept, &f.w.variance[each[chosen[0]].parent, 0])
    if s.accounts > 1:
        # By Bayes' rule, this is the first account's density over the mixture's.
        f.steady *= max(after / before, 1e-100)
        if not 1e-100 < f.steady < 1e100:
            f.steady, f.steady_logs = 1, f.steady_logs + log(f.steady)
    if f.lattice is not None:
        end_step(f.lattice, &f.merged[0])
    if f.out.states:
        f.out.weight[t, 0] = clean if f.choice.kept > 1 else <double>(clean > 0)


cdef inline unrolled remember(Shape s, Mixture f, Py_ssize_t slot, Py_ssize_t c) noexcept nogil:
    """Write candidate c's memo into this slot, and its `belief` in the accounts."""
    cdef const Candidate* own = f.children.each + c
    cdef Py_ssize_t p = 1 if s.single else f.p, h = own.parent, n = own.events, i, k
    cdef Py_ssize_t cells = 1 if s.single else f.children.cells[h]
    cdef double* memo = &f.memo[slot, 0]
    cdef const double* belief = &f.children.belief[own.belief, 0]
    cdef double total = 0, vague = 0, noise
    cdef bint spiked = False
    copy_row(columns(s), memo, &f.before[h, 0])
    memo[WEIGHT] = own.odds
    memo[ELAPSED] += cells > 0
    memo[TRIAL] = f.choice.term if c == f.choice.tried else 0
    memo[WARY] = f.span + 1 if n else max(memo[WARY] - 1, 0)
    if n:
        memo[LAG] = 0
    elif cells:
        memo[LAG] *= 1 - RENEWAL
        for i in range(p):
            memo[LAG] += RENEWAL * f.w.e[h, i] / sqrt(cells)
    for k in range(own.first, own.first + n):
        i = f.children.event[k]
        if i < p and f.children.size[k] > GROSS:
            f.children.size[k] = INFINITY
        memo[COUNTS + f.children.kind[i]] += i >= p or not spiked
        spiked |= i < p
    if s.accounts == 1:
        return
    for k in range(s.accounts):
        total += belief[k]
    put(s.accounts, &f.belief[0], 1 / total, belief)
    # An error says nothing of the noise while the state is vague. The first is the prior's.
    for i in range(p):
        noise = VAGUE * memo[SCALE] * f.shock[i]
        if noise > 0 and f.w.kind[h, i] == REGULAR:
            vague = max(vague, f.w.variance[h, i] / noise)
    learn(
        s, f.noise, h, memo, &f.belief[0], own.rest, max(cells - n, 0), own.wild,
        min(n, cells), 1 / (1 + vague * vague) if f.before[h, ELAPSED] else 0,
    )


cdef inline unrolled grow(
    Shape s, Mixture f, Py_ssize_t slot, const Candidate* own
) noexcept nogil:
    """Write a candidate's filtered state into this slot, which has its memo."""
    cdef Py_ssize_t h = own.parent, event = f.children.event[own.first] if own.events else -1
    cdef const double* g = &f.w.G[h, 0, 0]
    cdef const double* direction
    cdef double* a = &f.a[slot, 0]
    cdef double size = f.children.size[own.first] if own.events else 0
    cdef double step = f.w.e[h, 0], ignored = 0, load = 0
    # The new scale holds for what is unknown of the state too, so the gain stays the
    # model's own however the noise grows.
    cdef double growth = f.memo[slot, SCALE] / f.before[h, SCALE] if s.accounts > 1 else 1
    if not s.single or own.events > 1:
        begin(s, f.pending, slot, h, growth, 0, 0)
        f.regress(slot, own)
    else:
        if own.events:
            step, ignored = step / (1 + size), 1 / (1 + 1 / size)
            load = f.children.loads[event, 0] * f.w.W[h, 0, 0]
        begin(s, f.pending, slot, h, growth, step, ignored if event == 0 else 0)
        blend(s.m, a, 1, &f.ahead[h, 0], step, g)
        if event > 0:
            direction, step = &f.children.directions[event - 1, 0], sqrt(ignored)
            blend(s.m, a, 1, a, ignored * f.w.e[h, 0] / load, direction)
            blend(s.m, &f.pending.rows[slot, 0, 0], 1 / load, direction, -1, g)
            scale_row(s.m, &f.pending.rows[slot, 0, 0], step, &f.pending.rows[slot, 0, 0])
            add_row(s.m, f.pending, slot)
            if event >= f.children.events - f.pending.breaks.shape[0]:
                f.forget(slot, h, event, size, load * load)
        if own.events and f.lattice is not None:
            step = 1 / (load * load * f.before[h, SCALE])
            add_event(f.lattice, event, size, step, ignored * f.w.e[h, 0] / load)
    if f.lattice is not None:
        add_edge(f.lattice, h, own.odds, f.before[h, SCALE])


cdef wide carry_all(Mixture f) noexcept nogil:
    if f.size == 4:
        carry_each(4, f)
    elif f.size == 8:
        carry_each(8, f)
    elif f.size == 12:
        carry_each(12, f)
    else:
        carry_each(SHORT, f)


cdef wide correct_by_cell(Mixture f, Py_ssize_t t) noexcept nogil:
    cdef Py_ssize_t m = f.size if f.kinds == KINDS else 0, accounts = f.shape.accounts
    if m == 4 and accounts == 1:
        correct_cell(Shape(4, KINDS, 1, True), f, t)
    elif m == 4 and accounts == ACCOUNTS:
        correct_cell(Shape(4, KINDS, ACCOUNTS, True), f, t)
    elif m == 8 and accounts == ACCOUNTS:
        correct_cell(Shape(8, KINDS, ACCOUNTS, True), f, t)
    elif m == 16 and accounts == ACCOUNTS:
        correct_cell(Shape(16, KINDS, ACCOUNTS, True), f, t)
    else:
        correct_cell(Shape(f.size, f.kinds, accounts, True), f, t)


cdef wide renew_any(Mixture f, Py_ssize_t t) noexcept nogil:
    renew(f.shape, f, t)
