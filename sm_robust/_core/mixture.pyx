"""The mixture filter: a Kalman filter for each of a few histories of events.

At each step every history branches, the children that matter are kept, and those that
have come to the same state are merged. A child differs from its parent's classical
update by one term per event, so an event of any size costs no digits.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, exp, log, sqrt
from libc.string cimport memcpy

from .beam cimport Beam
from .hypotheses cimport Candidate, Hypotheses
from .lattice cimport Lattice
from .memo cimport COUNTS, ELAPSED, GAP, LAG, SCALE, TRIAL, WARY, WEIGHT
from .noise cimport Noise
from .rows cimport mix_rows
from .step cimport REDUNDANT, REGULAR, rounding
from .vectors cimport add, at, clear, dot, put
from .whitened cimport signature

COLUMNS = {"weight": WEIGHT, "scale": SCALE, "elapsed": ELAPSED, "counts": COUNTS}

# In innovation variances. A larger spike is a missing value, and a break stops here: more
# would cancel away the digits of the covariance.
cdef double GROSS = 1e12, MOST_BREAK = 1e11

# Each step renews this share of the errors' running mean. At twice its standard deviation
# the filter keeps children half as faint, and far fainter ones beyond: else a growing
# scale could hide for good the small shift that it has fallen behind by.
cdef double RENEWAL = 0.11, LAGGING = 0.5

# A forecast variance this many times what the noise adds up to comes from a vague state.
cdef double VAGUE = 20.0

# A shift counts as at most this squared size, unless it is the best history's. At a wild
# value, the unlikely shifts of all the others would crowd out their likely spikes.
cdef double MOST_MOVE = 400.0

# Children merge in part within this share of the limit, to either side.
cdef double RAMP = 0.5


@cython.final
cdef class Mixture(Beam):
    """The filter of a `Plan`.

    Shifts are allowed at the steps that `may_shift` marks. A `lattice` gets the branches
    and merges. `trace` gets, by step and history, each channel's forecast and variance,
    the rates of the kinds, and the memo.
    """

    cdef Hypotheses children
    cdef Noise noise
    cdef Lattice lattice
    cdef const unsigned char[::1] may_shift
    cdef double faint, term
    cdef Py_ssize_t tried
    cdef bint tracing
    cdef int[::1] chosen
    cdef double[::1] v, e, centre, effect
    cdef double[:, ::1] before, L, signatures, spread
    cdef double[:, :, ::1] trace

    def __init__(
        self, state, Py_ssize_t p, bint filtered, plan, may_shift=None,
        Lattice lattice=None, trace=None,
    ):
        super().__init__(state, p, filtered, plan)
        column = COUNTS + len(plan.table)
        if state.memo.shape[1] != column + 2 * len(plan.accounts):
            raise ValueError("The filter's memory does not fit its rule.")
        self.noise = Noise(plan, p, self.width, column)
        self.children = Hypotheses(plan, self.w, self.noise, self.width)
        self.lattice, self.faint, self.tracing = lattice, plan.faint, trace is not None
        self.may_shift = np.ones(1, np.uint8) if may_shift is None else may_shift.view(np.uint8)
        self.w.sparing = True
        self.pending.use_breaks(plan.breaks)
        if self.tracing:
            self.trace = trace
        # A lattice has whole children, and they are the smoother's, which fade evenly.
        self.ramp = RAMP if lattice is None else 0
        self.uneven = plan.prior.UNEVEN if lattice is None else 0
        if plan.fading:
            self.forward.T[self.m, self.m], self.w.Z[0, self.m] = plan.fading, 1
        self.chosen = np.zeros(self.width + 1, np.intc)
        self.v, self.e, self.effect = np.zeros(p), np.zeros(p), np.zeros(p + 1)
        self.before, self.centre = state.memo.copy(), np.zeros(self.size)
        self.L, self.signatures = np.zeros((p + 1, p + 1)), np.zeros((p + 1, p))
        self.spread = np.zeros((self.size, self.size))

    def redirect(self, const double[:, ::1] directions, breaks, const double[::1] memo):
        """After a `restart`: the plan's directions and breaks, and the first memo."""
        cdef Py_ssize_t k
        if (directions.shape[0], directions.shape[1], memo.shape[0], len(breaks)) != (
            self.children.events - self.p, self.size, self.memo.shape[1],
            self.pending.breaks.shape[0],
        ):
            raise ValueError("The directions of shifts do not fit the model.")
        self.children.directions, self.pending.breaks = directions, breaks
        for k in range(self.width):
            put(memo.shape[0], &self.memo[k, 0], k == 0, &memo[0])

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        cdef Py_ssize_t h, c, kept
        cdef Candidate* each = self.children.each
        cdef double loglike, clean = 0
        cdef bint single, may_shift = self.may_shift[at(self.may_shift.shape[0], t)]
        # Shifts inside a diffuse step are the start's business.
        may_shift &= not self.w.mixed
        if self.changed:
            self.children.load()
            self.measure()
        if self.out.states:
            self.note_mixture(t)
        self.children.count = self.children.used = 0
        self.children.unit = 0
        for h in range(self.count):
            single = self.p == 1 and self.w.seen[0] == REGULAR and self.take_cell(h)
            if not single:
                self.w.factor(h, &self.ahead_cov[h, 0, 0], self.memo[h, SCALE])
                self.w.innovate(h, &self.ahead[h, 0])
                self.w.condition(h, &self.ahead_cov[h, 0, 0])
            self.pending.corrected(h, single)
            if not (single and self.children.branch_cell(h, &self.memo[h, 0], may_shift)):
                self.children.branch(h, &self.memo[h, 0], may_shift)
            if self.tracing:
                self.note_history(t, h)
        kept = self.choose(&loglike)
        if kept == 0:
            return NAN
        memcpy(&self.before[0, 0], &self.memo[0, 0], self.count * self.memo.strides[0])
        for c in range(kept):
            self.grow(c, self.chosen[c])
            clean += self.memo[c, WEIGHT] * (each[self.chosen[c]].events == 0)
        self.merge(kept, &self.w.variance[each[self.chosen[0]].parent, 0])
        if self.lattice is not None:
            self.lattice.end_step(&self.merged[0])
        if self.out.states:
            self.out.weight[t, 0] = clean if kept > 1 else <double>(clean > 0)
        return loglike

    cdef bint take_cell(self, Py_ssize_t h) except -1 nogil:
        """`factor` and `innovate` for a single cell, unless it is known already."""
        cdef Py_ssize_t m = self.size, j, k
        cdef const double* P = &self.ahead_cov[h, 0, 0]
        cdef const double* Z = &self.w.Z[0, 0]
        cdef const int* felt = &self.w.felt[0, 0]
        cdef double* g = &self.pending.gain[h, 0]
        cdef double F = self.memo[h, SCALE] * self.w.H[0, 0], forecast = 0, size = 0
        mix_rows(m, g, Z, felt, P)
        for k in range(1, felt[0] + 1):
            j = felt[k]
            F, forecast = F + Z[j] * g[j], forecast + Z[j] * self.ahead[h, j]
            size += Z[j] * Z[j] * P[j * m + j]
        if not F > rounding(size, F):
            return False
        self.w.kind[h, 0], self.w.variance[h, 0], self.w.pivot[h, 0] = REGULAR, F, F
        size = self.w.W[h, 0, 0] = 1 / sqrt(F)
        forecast = self.w.forecast[h, 0] = self.w.d[0] + forecast
        self.w.v[h, 0] = self.w.y[0] - forecast
        self.w.e[h, 0] = size * self.w.v[h, 0]
        put(m, g, size, g)
        memcpy(&self.w.G[h, 0, 0], g, m * sizeof(double))
        return True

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

    cdef int note_history(self, Py_ssize_t t, Py_ssize_t h) except -1 nogil:
        cdef Py_ssize_t p = self.p, kinds = self.children.rates.shape[0]
        put(p, &self.trace[t, h, 0], 1.0, &self.w.forecast[h, 0])
        put(p, &self.trace[t, h, p], 1.0, &self.w.variance[h, 0])
        put(kinds, &self.trace[t, h, 2 * p], 1.0, &self.children.rates[0])
        put(self.memo.shape[1], &self.trace[t, h, 2 * p + kinds], 1.0, &self.memo[h, 0])

    cdef Py_ssize_t choose(self, double* loglike) except -1 nogil:
        """Pick the children that matter, heaviest first, and return how many there are.

        A child matters by its weight and by what it adds to the variance, so the shift that
        a wild value might be is kept however wild the value. Weights fade to zero on the
        way out, which keeps the likelihood continuous.
        """
        cdef Py_ssize_t n = self.children.count, c, k, best = 0, kept = 0, leader, parent
        cdef Candidate* each = self.children.each
        cdef double top = -INFINITY, total = 0, level = NAN, factor = 0, most = 0, far, cut
        for c in range(n):
            top = max(top, each[c].level)
        for c in range(n):
            if each[c].level != level:
                level = each[c].level
                factor = exp(level - top) if level != top else 1
            each[c].odds *= factor
            total += each[c].odds
            if each[c].odds > most:
                best, most = c, each[c].odds
        if not (0 < total < INFINITY and top > -INFINITY):
            return 0
        loglike[0], leader = top + log(total), each[best].parent
        self.try_break(best, total)
        far = self.memo[leader, LAG] * self.memo[leader, LAG] / (LAGGING * LAGGING)
        total, cut, parent = 1 / total, self.faint / (1 + far * far * far * far), -1
        for c in range(n):
            if each[c].parent != parent:
                parent, most = each[c].parent, each[best].move
                if parent != leader:
                    most += max(self.memo[parent, GAP], self.memo[leader, GAP])
            far = each[c].move if parent == leader else min(each[c].move, MOST_MOVE)
            far = each[c].odds * total * (1 + (far + most) / 4)
            each[c].priority = INFINITY if c == best or c == self.tried else far
            if each[c].priority > cut:
                kept = insert(&self.chosen[0], kept, c, each, False)
                if kept > self.width:
                    kept = self.width
                    cut = each[self.chosen[kept]].priority
        n, kept, total = kept, 0, 0
        for k in range(n):
            c = self.chosen[k]
            far = cut / each[c].priority
            each[c].odds *= 1 - far * far
            if each[c].odds > 0:
                total += each[c].odds
                kept = insert(&self.chosen[0], kept, c, each, True)
        for k in range(kept):
            each[self.chosen[k]].odds /= total
        return kept

    cdef int try_break(self, Py_ssize_t best, double total) except -1 nogil:
        """Pick the child that is kept on trial, if any, and for how long.

        A changed pattern shows as events that recur. A break pays once for all that it
        must learn anew, which takes several periods to win back; so it stays for as long
        as it needs no event itself and the best history keeps needing them.
        """
        cdef Py_ssize_t leader = self.children.each[best].parent, c, h, own = -1
        cdef Py_ssize_t first_break = self.children.events - self.pending.breaks.shape[0]
        cdef double odds, most = -1
        cdef bint surprised = self.children.each[best].events > 0
        self.tried, self.term = -1, self.span + 1
        for h in range(self.count):
            if self.memo[h, TRIAL] >= 1 and h != leader:
                for c in range(self.children.count):
                    odds = self.children.each[c].odds
                    if self.children.each[c].parent == h and odds > most:
                        own, most = c, odds
                if self.children.each[own].events == 0:
                    self.tried = own
                    self.term = self.term if surprised else self.memo[h, TRIAL] - 1
                break
        if self.tried < 0 and surprised and self.memo[leader, WARY] >= 1:
            for c in range(self.children.count):
                if self.children.each[c].parent == leader and self.children.each[c].move:
                    if self.children.event[self.children.each[c].first] >= first_break:
                        self.tried = c
                        break
        if self.tried >= 0 and not self.children.each[self.tried].odds > 1e-250 * total:
            self.tried = -1

    cdef int grow(self, Py_ssize_t slot, Py_ssize_t c) except -1 nogil:
        """Write candidate c's filtered state and memo into this slot."""
        cdef Py_ssize_t p = self.p, m = self.size, i, k
        cdef Py_ssize_t h = self.children.each[c].parent, n = self.children.each[c].events
        cdef Py_ssize_t first = self.children.each[c].first
        cdef double* memo = &self.memo[slot, 0]
        cdef Py_ssize_t cells = self.children.cells[h]
        cdef bint spiked = False
        memcpy(&self.a[slot, 0], &self.ahead[h, 0], m * sizeof(double))
        memcpy(memo, &self.before[h, 0], self.memo.strides[0])
        memo[WEIGHT] = self.children.each[c].odds
        memo[ELAPSED] += cells > 0
        memo[TRIAL] = self.term if c == self.tried else 0
        memo[WARY] = self.span + 1 if n else max(memo[WARY] - 1, 0)
        if n:
            memo[LAG] = 0
        elif cells:
            memo[LAG] *= 1 - RENEWAL
            for i in range(p):
                memo[LAG] += RENEWAL * self.w.e[h, i] / sqrt(cells)
        self.noise.learn(
            h, memo, &self.children.belief[self.children.each[c].belief, 0],
            self.children.each[c].rest, max(cells - n, 0),
            self.children.each[c].wild, min(n, cells), self.heed(h),
        )
        # The new scale holds for what is unknown of the state too, so the gain stays the
        # model's own however the noise grows.
        self.pending.begin(slot, h, memo[SCALE] / self.before[h, SCALE])
        put(p, &self.v[0], 1.0, &self.w.v[h, 0])
        for k in range(first, first + n):
            i = self.children.event[k]
            if i < p and self.children.size[k] > GROSS:
                self.v[i], self.children.size[k] = 0, INFINITY
            memo[COUNTS + self.children.kind[i]] += i >= p or not spiked
            spiked |= i < p
        self.w.whiten(h, &self.v[0], &self.e[0])
        self.w.move(h, &self.a[slot, 0], 1.0, &self.v[0], &self.e[0])
        if n:
            self.add_events(slot, h, first, n)
        if self.lattice is not None:
            # A cell that only repeats others must not bring their spike back in.
            for i in range(p if spiked else 0):
                if self.w.kind[h, i] == REDUNDANT:
                    self.lattice.add_event(i, INFINITY, 1, 0)
            self.lattice.add_edge(h, memo[WEIGHT], self.before[h, SCALE])

    cdef double heed(self, Py_ssize_t h) except -1 nogil:
        """How much history h's error says of the noise: nothing while the state is vague."""
        cdef Py_ssize_t i
        cdef double vague = 0, noise
        if self.before[h, ELAPSED] == 0:
            return 0  # The first error is the prior's.
        for i in range(self.p if self.noise.size > 1 else 0):
            noise = VAGUE * self.before[h, SCALE] * self.shock[i]
            if noise > 0 and self.w.kind[h, i] == REGULAR:
                vague = max(vague, self.w.variance[h, i] / noise)
        return 1 / (1 + vague * vague)

    cdef int add_events(
        self, Py_ssize_t slot, Py_ssize_t h, Py_ssize_t first, Py_ssize_t n
    ) except -1 nogil:
        """Regress the innovation on n events, and add what they change to the state.

        With signatures g, prior variances V and L L' = g g' + 1/V, the rows of
        X = L⁻¹ (directions - K loads) give a += X' L⁻¹ g e and P += X' X.
        """
        cdef Py_ssize_t p = self.p, m = self.size, j, k, event
        cdef double* g
        cdef double* x
        cdef double size, unit
        for k in range(n):
            event, x = self.children.event[first + k], &self.pending.rows[slot, k, 0]
            g = &self.signatures[k, 0]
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
            size += size / self.children.size[first + k]
            self.L[k, k] = sqrt(size - dot(k, &self.L[k, 0], &self.L[k, 0]))
            put(m, x, 1 / self.L[k, k], x)
            self.effect[k] /= self.L[k, k]
            add(m, &self.a[slot, 0], self.effect[k], x)
            self.pending.add_row(slot)
            if event >= self.children.events - self.pending.breaks.shape[0]:
                self.forget(slot, h, event, self.children.size[first + k])
        for k in range(n - 1, -1 if self.lattice is not None else n, -1):
            for j in range(k + 1, n):
                self.effect[k] -= self.L[j, k] * self.effect[j]
            self.effect[k] /= self.L[k, k]
            event, size = self.children.event[first + k], self.children.size[first + k]
            unit = 1 / (self.children.length[h, event] * self.before[h, SCALE])
            self.lattice.add_event(event, size, unit, self.effect[k])

    cdef int forget(
        self, Py_ssize_t slot, Py_ssize_t h, Py_ssize_t event, double size
    ) except -1 nogil:
        """A break: whatever lasts may have changed by this many innovation variances."""
        cdef Py_ssize_t i, which = event - self.children.events + self.pending.breaks.shape[0]
        cdef double noise
        for i in range(self.p):
            if self.shock[i] > 0 and self.children.loads[event, i] != 0:
                noise = self.before[h, SCALE] * self.shock[i]
                size = min(size, MOST_BREAK * noise / self.w.variance[h, i])
        self.pending.add_break(slot, which, size / self.children.length[h, event])


cdef inline Py_ssize_t insert(
    int* chosen, Py_ssize_t kept, Py_ssize_t c, const Candidate* each, bint by_odds
) noexcept nogil:
    """Add child c to the chosen ones, by falling odds or priority. Returns their number."""
    cdef Py_ssize_t place = kept
    while place and (
        each[c].odds > each[chosen[place - 1]].odds if by_odds
        else each[c].priority > each[chosen[place - 1]].priority
    ):
        chosen[place] = chosen[place - 1]
        place -= 1
    chosen[place] = c
    return kept + 1
