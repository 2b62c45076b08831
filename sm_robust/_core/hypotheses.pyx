"""Scoring the explanations of one innovation: ordinary noise, or events.

An event has a signature in the whitened innovation. Along it the innovation is Student t
by the law of spikes or of shifts; across it, ordinary noise. Events are numbered by channel
for spikes, and then by direction for shifts.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, copysign, exp, fabs, lgamma, log, sqrt

from .memo cimport WEIGHT
from .noise cimport compare_scales
from .step cimport REDUNDANT, REGULAR, impossible
from .vectors cimport add, dot, put
from .whitened cimport signature, spike_lengths, spike_products

# Innovations are cut here, in standard deviations, to keep the arithmetic exact.
cdef double LIMIT = 1e10

# Beyond this many innovation variances, rounding cannot part two events in one cell.
cdef double INSEPARABLE = 1e8

# Where an event leaves less than this share of the squares, they are summed anew.
cdef double CANCELLED = 1e-4

# Below this sum of squares, what one event leaves cannot pay for a second.
cdef double WORTH_A_LOOK = 4.0


cdef class Hypotheses:
    """The children of up to `width` histories at one step, under a `Plan`."""

    def __init__(self, plan, Step w, Noise noise, Py_ssize_t width):
        cdef Py_ssize_t p = w.p, k
        cdef int dof
        cdef double size, peak
        self.w, self.noise, self.p = w, noise, p
        self.kinds, self.directions = plan.table, np.zeros((len(plan.directions), w.m))
        np.asarray(self.directions)[:, : plan.directions.shape[1]] = plan.directions
        self.kind, self.share = plan.kind, plan.share
        self.spike_rate, self.shift_rate = plan.spike_rate, plan.shift_rate
        self.patience, self.companion = plan.prior.PATIENCE, plan.prior.COMPANION
        self.habit, self.usual = plan.prior.HABIT, plan.table[:, 0].sum()
        self.faulty = plan.prior.FAULTY * (plan.spike_rate < 0 and plan.shift_rate < 0)
        self.stray, self.habitual = plan.prior.STRAY, self.habit / self.usual
        self.for_shift = log(self.stray)
        self.for_spike = log(self.stray + (1 - self.stray) * self.usual / plan.table[0, 0])
        self.least, self.most = plan.prior.LEAST, plan.prior.MOST
        events = self.events = p + len(plan.directions)
        if len(plan.kind) != events:
            raise ValueError("The directions of shifts do not fit the model.")
        for k, (dof, size) in enumerate(plan.prior.LAWS):
            peak = exp(lgamma(0.5 * (dof + 1)) - lgamma(0.5 * dof)) / sqrt(dof * M_PI)
            self.laws[k] = Law(dof, dof * size * size, peak / size)
        self.rates, self.seen = np.empty(len(plan.table)), np.zeros(events)
        self.prior, self.x = np.zeros((width, events)), np.zeros(p)
        self.loads, self.length = np.eye(events, p), np.empty((width, events))
        self.shifts, self.basis = np.zeros((events - p, p)), np.zeros((p + 1, p))
        self.pull, self.left = np.zeros((2, events))
        self.work = np.empty(w.m * (w.m + 1))
        self.cells = np.zeros(width, np.intc)
        room = width * (events + 3)
        self.room = np.empty(room * sizeof(Candidate) // sizeof(double))
        self.each = <Candidate*>&self.room[0]
        # The last rows are `cell`'s, two for each history.
        self.belief = np.empty((room + 2 * width, noise.size))
        room = width * (events + 2 * p + 2)
        self.event, self.size = np.empty(room, np.intc), np.empty(room)

    cdef int load(self) except -1 nogil:
        """Work out what each shift adds to the observation."""
        cdef Py_ssize_t p = self.p, i, j, k, n
        cdef double total, size, term
        for k in range(p, self.events):
            for i in range(p):
                total = size = 0
                for n in range(self.w.felt[i, 0]):
                    j = self.w.felt[i, n + 1]
                    term = self.w.Z[i, j] * self.directions[k - p, j]
                    total, size = total + term, size + fabs(term)
                self.loads[k, i] = total if fabs(total) > 1e-10 * size else 0
            self.seen[k] = self.share[k] * (self.loads[k, 0] != 0)

    cdef int products(self, Py_ssize_t h, const double* x, Py_ssize_t count) except -1 nogil:
        """Set `pull` to the product of x with the signatures of the first events."""
        cdef Py_ssize_t p = self.p, k
        spike_products(self.w, h, x, &self.pull[0])
        for k in range(p, count):
            self.pull[k] = dot(p, &self.shifts[k - p, 0], x)

    cdef int open(self, Py_ssize_t h) except -1 nogil:
        self.each[self.count].parent, self.each[self.count].first = h, self.used
        self.each[self.count].events = 0
        self.each[self.count].wild = self.each[self.count].move = 0
        self.each[self.count].others = self.each[self.count].next = 0

    cdef int note(self, Py_ssize_t event, double square) except -1 nogil:
        """Give the open candidate an event of this squared size."""
        cdef Law* law = &self.laws[event >= self.p]
        # The normal variance that stands in for a draw of this size.
        self.event[self.used] = event
        self.size[self.used] = (law.spread + square) / (law.tails + 1)
        self.used += 1
        if self.each[self.count].events == 0:
            self.each[self.count].wild = square
        self.each[self.count].events += 1
        self.each[self.count].move += square if event >= self.p else 0

    cdef int close(
        self, const double* memo, double odds, double level, double rest
    ) except -1 nogil:
        """Finish the open candidate's weight with its noise and its first event."""
        cdef Py_ssize_t c = self.count, h = self.each[c].parent, k
        cdef Py_ssize_t events = self.each[c].events
        cdef double* belief = &self.belief[c, 0]
        cdef double total = 0
        cdef Law* law = &self.laws[events and self.event[self.each[c].first] >= self.p]
        level += self.noise.fit(h, memo, rest, self.cells[h] - events, belief)
        for k in range(self.noise.size):
            if events:
                belief[k] *= density(law, self.each[c].wild, self.noise.root[h, k])
            total += belief[k]
        self.each[c].odds, self.each[c].level = odds * total * memo[WEIGHT], level
        self.each[c].rest, self.each[c].belief = rest, c
        self.count += 1

    cdef int repeat(self, Py_ssize_t c, Py_ssize_t event, double odds) except -1 nogil:
        """Candidate c again, with another shift at `odds` times its chance."""
        cdef Candidate* own = self.each + self.count
        own[0] = self.each[c]
        self.event[self.used], self.size[self.used] = event, self.size[own.first]
        own.odds, own.first = odds * own.odds, self.used
        self.count, self.used = self.count + 1, self.used + 1

    cdef double pair(self, Py_ssize_t c, Py_ssize_t spike, Py_ssize_t shift) except -1 nogil:
        """A spike and a shift that share the size of candidate c's. Returns their chance."""
        cdef const double* prior = &self.prior[self.each[c].parent, 0]
        cdef double size = 0.5 * self.size[self.each[c].first]
        cdef double chance = prior[spike] * prior[shift]
        if size > INSEPARABLE:
            return 0
        self.repeat(c, shift, chance / prior[self.event[self.each[c].first]])
        self.each[self.count - 1].events = 2
        self.event[self.used], self.size[self.used] = spike, size
        self.size[self.used - 1] = size
        self.used += 1
        return chance

    cdef int expand(self, Py_ssize_t c) except -1 nogil:
        """Add the less likely shifts that candidate c has stood for; see `cell`."""
        cdef Py_ssize_t own = self.event[self.each[c].first], k
        cdef const double* prior = &self.prior[self.each[c].parent, 0]
        self.each[c].others = 0
        for k in range(1, self.events):
            if prior[k] and k != own:
                self.repeat(c, k, prior[k] / prior[own])
        if prior[0]:
            self.pair(c, 0, own)

    cdef int branch(
        self, Shape s, Py_ssize_t h, const double* memo, bint may_shift
    ) except -1 nogil:
        """Add the children of the history whose step is in slot h."""
        cdef Py_ssize_t p = self.p, i, k, cells = 0, last = -1
        cdef double* v = &self.w.v[h, 0]
        cdef double* e = &self.w.e[h, 0]
        cdef double* g = &self.x[0]
        cdef double* prior = &self.prior[h, 0]
        cdef double level = 0, clean = 1, size, rest, bound, total
        cdef bint filled = False
        cdef Py_ssize_t best[2]
        cdef double least[2]
        for i in range(0 if self.w.mixed else p):  # A diffuse cell may be of any size.
            if v[i] * v[i] > LIMIT * LIMIT * self.w.variance[h, i] > 0:
                # What the cut leaves out falls off as a spike's density does.
                bound = LIMIT * sqrt(self.w.variance[h, i])
                level -= (self.laws[0].tails + 1) * (log(fabs(v[i])) - log(bound))
                v[i] = copysign(bound, v[i])
        self.w.whiten(h, v, e)
        for i in range(p):
            if self.w.kind[h, i] == REGULAR:
                level -= 0.5 * log(self.w.pivot[h, i])
                cells += 1
            elif self.w.kind[h, i] == REDUNDANT:
                if not filled:
                    filled = self.w.fill_basis(h) == 0
                size = dot(p, &self.w.W[h, i, 0], v)
                level += impossible(size, self.w.y[i], self.w.variance[h, i])
        self.cells[h] = cells
        compare_scales(s, self.noise, h, memo)
        set_rates(s, self, memo)

        best[0] = best[1] = -1
        least[0] = least[1] = INFINITY
        spike_lengths(self.w, h, &self.length[h, 0], &self.work[0])
        for k in range(p, self.events):
            signature(self.w, h, &self.loads[k, 0], &self.shifts[k - p, 0])
            self.length[h, k] = dot(p, &self.shifts[k - p, 0], &self.shifts[k - p, 0])
        self.products(h, e, self.events)
        total = dot(p, e, e)
        for k in range(self.events if cells else 0):
            prior[k] = self.rates[self.kind[k]] * (
                1.0 / cells if k < p else self.share[k] * may_shift
            )
            if self.length[h, k] == 0 or prior[k] == 0:
                prior[k] = 0
                continue
            clean -= prior[k]
            if cells == 1 and last >= p:  # In one cell, all shifts look alike.
                self.repeat(self.count - 1, k, prior[k] / prior[last])
                last = k
                best[1] = k if prior[k] > prior[best[1]] else best[1]
                continue
            size, last = self.pull[k] / self.length[h, k], k
            rest = total - size * self.pull[k] if cells > 1 else 0
            if cells > 1 and rest < CANCELLED * total:
                signature(self.w, h, &self.loads[k, 0], g)
                size = dot(p, g, e) / dot(p, g, g)
                for i in range(p):
                    g[i] = e[i] - size * g[i]
                rest = dot(p, g, g)
            self.open(h)
            self.note(k, size * size * self.length[h, k])
            self.close(memo, prior[k], level, rest)
            if rest < least[k >= p] * (1 - 1e-9):
                best[k >= p], least[k >= p] = k, rest
        if cells == 1 and best[0] >= 0 and last >= p:
            clean -= self.pair(self.count - 1, best[0], best[1])
        self.open(h)
        self.close(memo, max(clean, 1e-3), level, total)
        for k in range(2):
            if best[k] >= 0 and least[k] > WORTH_A_LOOK:
                self.chain(h, memo, best[k], level)

    cdef int chain(
        self, Py_ssize_t h, const double* memo, Py_ssize_t event, double level
    ) except -1 nogil:
        """From one event on, add others while they explain enough to pay their way."""
        cdef Py_ssize_t p = self.p, k, n, rivals = p if event < p else self.events
        cdef double* rest = &self.x[0]
        cdef double* left = &self.left[0]  # what the events so far leave of each length
        cdef const double* prior = &self.prior[h, 0]
        cdef double* g
        cdef double odds = prior[event], size, square, worth, gain, pay = 0
        put(p, rest, 1.0, &self.w.e[h, 0])
        put(rivals, left, 1.0, &self.length[h, 0])
        self.open(h)
        while event >= 0:
            n = self.each[self.count].events
            g = &self.basis[n, 0]
            signature(self.w, h, &self.loads[event, 0], g)
            for k in range(n):
                add(p, g, -dot(p, g, &self.basis[k, 0]), &self.basis[k, 0])
            put(p, g, 1 / sqrt(dot(p, g, g)), g)
            size = dot(p, g, rest)
            self.note(event, size * size)
            add(p, rest, -size, g)
            level, left[event], event, gain = level + pay, 0, -1, 0
            self.products(h, g, rivals)
            for k in range(rivals):
                left[k] -= self.pull[k] * self.pull[k]
            self.products(h, rest, rivals)
            for k in range(rivals):
                if prior[k] == 0 or left[k] <= 1e-9 * self.length[h, k]:
                    continue
                square = self.pull[k] * self.pull[k] / left[k]
                if square > WORTH_A_LOOK and self.each[self.count].events < self.cells[h]:
                    worth = density(&self.laws[k >= p], square, 1) * (
                        self.companion if k < p else prior[k]
                    )
                    # Against a normal cell of that size.
                    if 0.5 * square + log(worth * sqrt(2 * M_PI)) > gain + 1e-7:
                        event, pay = k, log(worth)
                        gain = 0.5 * square + log(worth * sqrt(2 * M_PI))
        if self.each[self.count].events > 1:
            self.close(memo, odds, level, dot(p, rest, rest))
