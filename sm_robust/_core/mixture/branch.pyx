"""Scoring the explanations of one innovation: ordinary noise, or events.

An event has a signature in the standardised innovation. Along it the innovation is
Student t, by the law of the event's kind; across it, ordinary noise.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, M_PI, copysign, exp, fabs, lgamma, log, sqrt

from ..linalg cimport add, add_row_outer, clear, combine, dot, load_row, put
from ..update cimport REGULAR, backward, backward_cov, whiten
from .component cimport ALERT, COUNTS, ELAPSED, WEIGHT

# Innovations are cut here, in standard deviations, to keep the arithmetic exact.
cdef double LIMIT = 1e10

# Beyond this many innovation variances, rounding cannot part two events in one element.
cdef double INSEPARABLE = 1e8

# Where an event leaves less than this share of the squares, they are summed anew.
cdef double CANCELLED = 1e-4

# An effect above this share of the usual counts as usual, so that rounding breaks no ties.
cdef double ALIKE = 0.95

# Rounding error: in an event's effect, in a sum of squares, and in a log density.
cdef double OF_EFFECT = 1e-10, OF_SQUARES = 1e-9, OF_LOG = 1e-7


cdef inline double density(const Kind* kind, double square, double root) noexcept nogil:
    """Of an event's size, where the noise has this root of a relative precision."""
    cdef double fall = kind.spread / (kind.spread + square * root * root)
    cdef double value = kind.peak * root * (1 if kind.tails & 1 else sqrt(fall))
    cdef int _
    for _ in range((kind.tails + 1) // 2):
        value *= fall
    return value


@cython.final
cdef class Branching(Workspace):
    """The candidates of up to `width` components at one step, under a `Plan`."""

    def __init__(self, plan, Update update, Volatility volatility, Py_ssize_t width):
        cdef const double[:, ::1] kinds = plan.kinds, loading = plan.events.loading
        cdef const long long[::1] kind = plan.events.kind, channel = plan.events.channel
        cdef const long long[::1] spread = plan.events.spread
        cdef Py_ssize_t p = update.p, count = kind.shape[0], widest = update.size + p, k
        cdef double dof, square, peak
        if loading.shape[0] != count or loading.shape[1] != update.size:
            raise ValueError("The events do not fit the model.")
        self.update, self.volatility, self.constants = update, volatility, plan.constants
        self.p, self.n_kinds, self.n_events = p, kinds.shape[0], count
        self.spike_rate, self.shift_rate = plan.spike_rate, plan.shift_rate
        self.common = plan.common
        self.typical = np.zeros((count - p, p))
        self.kinds = <Kind*>self.allocate(self.n_kinds, sizeof(Kind))
        self.events = <Event*>self.allocate(count, sizeof(Event))
        self.loading, self.rates = self.sparse(count, update.size), self.doubles(self.n_kinds)
        for k in range(self.n_kinds):
            dof, self.usual = kinds[k, 2], self.usual + kinds[k, 0]
            square = dof * kinds[k, 3] ** 2
            peak = exp(lgamma(0.5 * (dof + 1)) - lgamma(0.5 * dof)) / sqrt(M_PI * square)
            self.kinds[k] = Kind(kinds[k, 0], kinds[k, 1], <int>dof, square, peak)
        for k in range(count):
            self.rates[kind[k]] += 1
            load_row(self.loading, k, update.size, &loading[k, 0], 1)
        for k in range(count):
            self.events[k] = Event(kind[k], channel[k], spread[k], 1 / self.rates[kind[k]], 1)
        dof = self.constants.faulty_shifts
        self.for_spike = log(dof + (1 - dof) * self.usual / self.kinds[0].rate)
        self.for_shift = log(dof)

        # A component has a candidate for each event, a clean one, and two with several.
        self.candidates = <Candidate*>self.allocate(width * (count + 3), sizeof(Candidate))
        self.posteriors = self.doubles(width * (count + 3) * volatility.count)
        self.event = self.integers(width * (count + 2 * p + 2))
        self.variance = self.doubles(width * (count + 2 * p + 2))
        self.prior, self.length = self.doubles(count), self.doubles(count)
        self.pull, self.left = self.doubles(count), self.doubles(count)
        self.effects, self.signatures = self.doubles(count * p), self.doubles(count * p)
        self.basis, self.work = self.doubles((p + 1) * p), self.doubles(widest * (widest + 2))

    cdef void load(self) noexcept nogil:
        """Work out what each event adds to the observation.

        Where that is only a share r of the usual, a shift must be 1/r times as large
        to explain an innovation. By the tails of its law, that is rarer by a power of r.
        """
        cdef Py_ssize_t p = self.p, i, j, k
        cdef Sparse Z = self.update.Z
        cdef double* u = self.work
        cdef double one = 1, total, size, term, usual, seen
        for k in range(self.n_events):
            if self.events[k].channel >= 0:
                self.effects[k * p + self.events[k].channel] = 1
                continue
            clear(self.update.size, u)
            add_row_outer(self.loading, k, 1, u, 1, &one)
            seen = 0
            for i in range(p):
                total = size = 0
                for j in range(Z.start[i], Z.start[i + 1]):
                    term = Z.value[j] * u[Z.column[j]]
                    total, size = total + term, size + fabs(term)
                self.effects[k * p + i] = total if fabs(total) > OF_EFFECT * size else 0
                if size := fabs(self.effects[k * p + i]):
                    usual = self.typical[k - p, i] or size
                    self.typical[k - p, i] = usual + self.constants.adapt * (size - usual)
                    seen = max(seen, min(size / (ALIKE * usual), 1))
            self.events[k].seen = seen ** self.kinds[self.events[k].kind].tails

    cdef void branch(
        self, Py_ssize_t parent, Step* step, const double* statistics, bint may_shift
    ) noexcept nogil:
        """Add the candidates of a component, whose step has its gain and its forecast."""
        cdef Py_ssize_t last = 0, i
        cdef double bound
        self.parent, self.step, self.statistics, self.level = parent, step, statistics, 0
        for i in range(0 if self.update.any_diffuse else self.p):
            if step.v[i] * step.v[i] > LIMIT * LIMIT * step.variance[i] > 0:
                # What the cut leaves out falls off as a spike's density does.
                bound = LIMIT * sqrt(step.variance[i])
                self.level -= (self.kinds[0].tails + 1) * (log(fabs(step.v[i])) - log(bound))
                step.v[i] = copysign(bound, step.v[i])
        self.level += self.update.innovate(step)
        for i in range(self.p):
            if step.gain.status[i] == REGULAR:
                self.level, last = self.level - 0.5 * log(step.pivot[i]), i
        self.volatility.compare(parent, statistics)
        self.set_rates()
        if step.regular == 0:
            self.close(self.open(), 1, 0)
        elif step.regular == 1 and not self.update.any_diffuse:
            self.branch_single(last, may_shift)
        else:
            self.branch_several(may_shift)

    cdef void set_rates(self) noexcept nogil:
        """The probability of each kind at this step: as given, or learned from the counts."""
        cdef const Constants* c = &self.constants
        cdef const double* counts = self.statistics + COUNTS
        cdef double* rates = self.rates
        cdef double alert = min(self.statistics[ALERT], 1), habit = c.prior_events / self.usual
        cdef double seen = 0, shifts = 0, left = 1, total, faulty
        cdef Py_ssize_t k
        for k in range(self.n_kinds):
            seen += counts[k]
        total = (self.usual * c.prior_steps + seen) / (c.prior_steps + self.statistics[ELAPSED])
        total = max(total, c.least_rate * self.usual) / (c.prior_events + seen)
        for k in range(self.n_kinds):
            rates[k] = total * (habit * self.kinds[k].rate + counts[k])
            rates[k] += alert * self.kinds[k].follows
            shifts += rates[k] if k else 0
        if shifts and self.spike_rate < 0 and self.shift_rate < 0:
            # The probability that this series has, all but, spikes alone.
            faulty = counts[0] * self.for_spike + (seen - counts[0]) * self.for_shift
            faulty = (1 - c.faulty_shifts) * c.faulty_odds / (c.faulty_odds + exp(-faulty))
            rates[0], left = rates[0] + faulty * shifts, 1 - faulty
            shifts *= left
        rates[0] = rates[0] if self.spike_rate < 0 else self.spike_rate
        self.further = min(rates[0] / max(self.step.regular, 1), c.most_rate)
        rates[0] = min(rates[0], c.most_rate) if self.spike_rate < 0 else rates[0]
        if shifts and (self.shift_rate >= 0 or shifts > c.most_rate):
            left *= (c.most_rate if self.shift_rate < 0 else self.shift_rate) / shifts
        for k in range(1, self.n_kinds):
            rates[k] *= left

    cdef void branch_single(self, Py_ssize_t i, bint may_shift) noexcept nogil:
        """One regular element, i. All events look alike, and a spike may come with a shift."""
        cdef double square = self.step.e[i] * self.step.e[i], clean = 1
        cdef double prior, last = 0, of_spike = 0, of_shift = 0
        cdef const Event* event
        cdef const Kind* kind
        cdef const Kind* before = NULL
        cdef Candidate* own = NULL
        cdef Candidate* shift = NULL
        cdef Py_ssize_t spike = -1, k
        for k in range(self.n_events):
            event = self.events + k
            kind, prior = self.kinds + event.kind, self.rates[event.kind]
            prior *= 1 if event.channel >= 0 else event.share * event.seen * may_shift
            if prior == 0 or self.effects[k * self.p + i] == 0:
                continue
            if own != NULL and before.tails == kind.tails and before.spread == kind.spread and (
                own.shift_square == square * (event.channel < 0)
            ):
                self.repeat(own, k, prior / last)
            else:
                own, before, last = self.open(), kind, prior
                self.note(own, k, square)
                self.close(own, prior, 0)
            clean -= prior
            if event.channel >= 0:
                spike, of_spike = k, prior
            elif prior > of_shift:
                shift, of_shift = self.candidates + self.count - 1, prior
        if spike >= 0 and shift != NULL and self.variance[shift.first] <= 2 * INSEPARABLE:
            # The likeliest shift and a spike share the size.
            own = self.repeat(shift, self.event[shift.first], of_spike)
            own.events, self.event[self.listed] = 2, spike
            self.variance[own.first] = self.variance[self.listed] = self.variance[own.first] / 2
            self.listed, clean = self.listed + 1, clean - of_spike * of_shift
        self.close(self.open(), max(clean, self.constants.least_clean), square)

    cdef void branch_several(self, bint may_shift) noexcept nogil:
        """Each event alone, and chains from the spike and from the shift that fit best."""
        cdef Py_ssize_t p = self.p, k
        cdef const double* e = self.step.e
        cdef double* g = self.basis
        cdef double total = dot(p, e, e), clean = 1, size, rest
        cdef Candidate* own
        cdef bint is_shift
        cdef Py_ssize_t[2] best = [-1, -1]
        cdef double[2] least = [INFINITY, INFINITY]
        self.measure_signatures()
        self.project(e, True)
        for k in range(self.n_events):
            is_shift = self.events[k].channel < 0
            self.prior[k] = self.rates[self.events[k].kind] * (self.length[k] > 0) * (
                self.events[k].share * self.events[k].seen * may_shift if is_shift
                else 1.0 / self.step.regular
            )
            if self.prior[k] == 0:
                continue
            size = self.pull[k] / self.length[k]
            rest = total - size * self.pull[k] if self.step.regular > 1 else 0
            if self.step.regular > 1 and rest < CANCELLED * total:
                whiten(&self.step.gain, self.effects + k * p, g, self.work)
                size = dot(p, g, e) / dot(p, g, g)
                combine(p, g, 1, e, -size, g)
                rest = dot(p, g, g)
            own, clean = self.open(), clean - self.prior[k]
            self.note(own, k, size * size * self.length[k])
            self.close(own, self.prior[k], rest)
            if rest < least[is_shift] * (1 - OF_SQUARES):
                best[is_shift], least[is_shift] = k, rest
        if self.common >= 0 and may_shift and self.step.regular > 1:
            clean -= self.branch_common(total)
        self.close(self.open(), max(clean, self.constants.least_clean), total)
        for k in range(2):
            if best[k] >= 0 and least[k] > self.constants.least_square:
                self.chain(best[k])

    cdef double branch_common(self, double total) noexcept nogil:
        """A common shock, under which this sum of squares is Student t. Returns its rate."""
        cdef const Kind* kind = self.kinds + self.events[self.common].kind
        cdef double rate = self.rates[self.events[self.common].kind], n = self.step.regular
        cdef Candidate* own = self.open()
        self.note(own, self.common, total / n)
        self.variance[own.first] = (kind.spread + total) / (kind.tails + n)
        self.volatility.weigh(self.parent, self.statistics, 0, 0, own.posterior)
        own.level += lgamma(0.5 * (kind.tails + n)) - lgamma(0.5 * kind.tails)
        own.level -= 0.5 * n * log(M_PI * kind.spread)
        own.level -= 0.5 * (kind.tails + n) * log(1 + total / kind.spread)
        own.weight, self.count = rate * self.statistics[WEIGHT], self.count + 1
        return rate

    cdef void measure_signatures(self) noexcept nogil:
        """Fill `length`. Those of all spikes, the diagonal of F⁻¹, take one backward step."""
        cdef Py_ssize_t p = self.p, width = self.step.gain.width, k
        cdef double* g
        clear(width * width, self.work)
        backward_cov(&self.step.gain, self.work, self.basis, self.work + width * width)
        for k in range(self.n_events):
            if self.events[k].channel >= 0:
                self.length[k] = self.basis[self.events[k].channel]
            else:
                g = self.signatures + k * p
                whiten(&self.step.gain, self.effects + k * p, g, self.work)
                self.length[k] = dot(p, g, g)

    cdef void project(self, const double* x, bint shifts) noexcept nogil:
        """Set `pull` to the product of x with each spike's signature, and maybe shift's."""
        cdef Py_ssize_t p = self.p, k
        cdef double* u = self.work + self.step.gain.width
        clear(self.step.gain.width, self.work)
        put(p, u, 1, x)
        backward(&self.step.gain, 1, u, self.work)
        for k in range(self.n_events):
            if self.events[k].channel >= 0:
                self.pull[k] = u[self.events[k].channel]
            else:
                self.pull[k] = dot(p, self.signatures + k * p, x) if shifts else 0

    cdef void chain(self, Py_ssize_t event) noexcept nogil:
        """From one event on, add others while each makes the step likelier.

        A spike is followed by spikes alone.
        """
        cdef Py_ssize_t p = self.p, k
        cdef bint shifts = self.events[event].channel < 0
        cdef double* rest = self.basis + p * p
        cdef double* left = self.left  # what the events so far leave of each length
        cdef double* g
        cdef double prior = self.prior[event], size, square, worth, gain, pay = 0
        cdef Candidate* own = self.open()
        put(p, rest, 1, self.step.e)
        put(self.n_events, left, 1, self.length)
        while event >= 0:
            g = self.basis + own.events * p
            whiten(&self.step.gain, self.effects + event * p, g, self.work)
            for k in range(own.events):
                add(p, g, -dot(p, g, self.basis + k * p), self.basis + k * p)
            put(p, g, 1 / sqrt(dot(p, g, g)), g)
            size = dot(p, g, rest)
            self.note(own, event, size * size)
            add(p, rest, -size, g)
            own.level, left[event], event, gain = own.level + pay, 0, -1, 0
            self.project(g, shifts)
            for k in range(self.n_events):
                left[k] -= self.pull[k] * self.pull[k]
            self.project(rest, shifts)
            for k in range(self.n_events if own.events < self.step.regular else 0):
                if self.prior[k] == 0 or left[k] <= OF_SQUARES * self.length[k]:
                    continue
                square = self.pull[k] * self.pull[k] / left[k]
                if square <= self.constants.least_square:
                    continue
                worth = log(density(self.kinds + self.events[k].kind, square, 1))
                worth += log(self.prior[k] if self.events[k].channel < 0 else self.further)
                size = worth + 0.5 * (square + log(2 * M_PI))  # over a normal element's
                if size > gain + OF_LOG:
                    event, pay, gain = k, worth, size
        if own.events > 1:
            self.close(own, prior, dot(p, rest, rest))

    cdef Candidate* open(self) noexcept nogil:
        """The next candidate, without events so far."""
        self.candidates[self.count] = Candidate(
            0, self.level, 0, 0, 0, 0, self.parent, self.listed, 0,
            self.posteriors + self.count * self.volatility.count,
        )
        return self.candidates + self.count

    cdef void note(self, Candidate* own, Py_ssize_t event, double square) noexcept nogil:
        """Give the open candidate an event of this squared size."""
        cdef const Kind* kind = self.kinds + self.events[event].kind
        self.event[self.listed] = event
        self.variance[self.listed] = (kind.spread + square) / (kind.tails + 1)
        own.first_square = own.first_square if own.events else square
        own.shift_square += square if self.events[event].channel < 0 else 0
        own.events, self.listed = own.events + 1, self.listed + 1

    cdef void close(self, Candidate* own, double prior, double rest) noexcept nogil:
        """Finish the open candidate's weight with its noise and its first event."""
        cdef Py_ssize_t models = self.volatility.count, k
        cdef const double* root = self.volatility.root + self.parent * models
        cdef double total = 0
        own.level += self.volatility.weigh(
            self.parent, self.statistics, rest, self.step.regular - own.events, own.posterior
        )
        for k in range(models):
            if own.events:
                own.posterior[k] *= density(
                    self.kinds + self.events[self.event[own.first]].kind, own.first_square,
                    root[k],
                )
            total += own.posterior[k]
        own.weight, own.rest = prior * total * self.statistics[WEIGHT], rest
        self.count += 1

    cdef Candidate* repeat(self, const Candidate* own, int event, double odds) noexcept nogil:
        """A candidate again, with another event of the same law at `odds` times its prior."""
        cdef Candidate* twin = self.candidates + self.count
        twin[0] = own[0]
        twin.weight, twin.first = odds * own.weight, self.listed
        self.event[self.listed], self.variance[self.listed] = event, self.variance[own.first]
        self.count, self.listed = self.count + 1, self.listed + 1
        return twin
