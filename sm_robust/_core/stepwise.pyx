"""The stepwise search for outliers, behind both the start and the report.

The cost of a set of dummies is its residual sum of squares plus a penalty for each, and
each must be worth its penalty by itself. Dummies are added, dropped and exchanged for as
long as the cost falls.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, round

#: A smaller change of the cost, in units of the noise's variance, is a tie.
TIE = 0.01

# Bad readings come in runs, so a spike that repeats the one before it pays only this, and
# their squared difference in standard errors. Up to about six then cost less than a shift
# and its reversal. The second pays most, or a temporary change would often pass for a pair.
cdef double SECOND = 10.0, LATER = 2.0

#: The longest run that is tried in place of other events.
RUN = 8

# Additions are tried several at a time, which spares a long series most of its rounds: at
# most so many, each with this share of the best one's gain.
cdef Py_ssize_t BATCH = 32
cdef double NEARLY = 0.25

# Gains are compared in so many parts of the best, so that rounding decides no tie.
cdef double RESOLUTION = 1e7


cdef class Stepwise(Workspace):
    """The search in a `Regression`. The arrays come by step and event, or by step."""

    def __init__(
        self, const double[:, :] penalty, const Py_ssize_t[:, :] channel,
        const double[:] scale, Regression regression not None,
    ):
        cdef Py_ssize_t t, k
        self.attach(regression, regression.dummies)
        for t in range(regression.n):
            self.scale[t] = scale[t]
            for k in range(self.events):
                self.penalty[t * self.events + k] = penalty[t, k]
                self.channel[t * self.events + k] = channel[t, k]
        self.tie *= min(scale)

    cdef int attach(self, Regression regression, Py_ssize_t most) except -1:
        """Get ready to choose at most so many dummies. The caller fills in the arrays."""
        self.regression, self.events, self.most = regression, regression.events, most
        self.penalty, self.scale = self.doubles(regression.dummies), self.doubles(regression.n)
        self.channel, self.tie = self.integers(regression.dummies), TIE

    def allows(self, Py_ssize_t dummy):
        return self.penalty[dummy] < INFINITY

    cpdef Fit best(self, start):
        """The fit that no move improves, from these dummies on."""
        cdef Fit fit = self.pruned(start), before = None, trial
        cdef Candidates others
        cdef double gain
        cdef Py_ssize_t k, dated
        tried, visited = set(), {frozenset(fit.dummies)}
        while fit is not before:
            before, others = fit, self.regression.candidates(fit)
            moves = self.exchanges(fit, others) + self.runs(sorted(fit.dummies))
            for leaving, joining, is_promising in moves + self.additions(fit, others):
                PyErr_CheckSignals()
                staying = [k for k in fit.dummies if k not in leaving]
                if len(staying) + len(leaving) > fit.count or (
                    (leaving, joining) in tried and not is_promising
                ):
                    continue
                tried.add((leaving, joining))
                trial = self.pruned([*joining, *[k for k in staying if k not in joining]])
                gain, moved = fit.squares - trial.squares, leaving + joining
                for k in fit.paid.keys() | trial.paid.keys():
                    # A move pays at one scale: a calmer date is no reason to move.
                    dated = moved[0] if k in moved else k
                    gain += self.scale[dated // self.events] * <double>(
                        fit.paid.get(k, 0.0) - trial.paid.get(k, 0.0)
                    )
                chosen = frozenset(trial.dummies)
                if gain > self.tie and chosen not in visited and trial.count <= self.most:
                    fit = trial
                    visited.add(chosen)
        return fit

    cpdef Fit pruned(self, dummies):
        """The fit without the dummies that are not worth their penalty."""
        cdef Py_ssize_t k, i, weakest
        cdef Fit fit = self.regression.fit([k for k in dummies if self.penalty[k] < INFINITY])
        cdef double worth, least
        kept = dict(enumerate(fit.dummies))
        while True:
            weakest, least = -1, 1
            for i, k in kept.items():
                worth = fit.effect[i] * fit.effect[i] / fit.cov[i * fit.count + i]
                worth /= self.penalty[k] * self.scale[k // self.events]
                if worth < least:
                    weakest, least = i, worth
            if weakest < 0:
                break
            fit.shrink(weakest, 1)
            del kept[weakest]
        if len(kept) < fit.count:
            return self.pruned(kept.values())
        fit.paid = self.penalties(fit)
        return fit

    cdef dict penalties(self, Fit fit):
        """What each dummy pays, with the discount for a run of spikes."""
        cdef Py_ssize_t events = self.events, count = fit.count, i, j, k
        cdef double due, spread
        places, paid = {k: i for i, k in enumerate(fit.dummies)}, {}
        for k, i in places.items():
            paid[k], j = self.penalty[k], places.get(k - events, -1)
            if j >= 0 and self.regression.channel[k % events] >= 0:
                spread = fit.cov[i * count + i] + fit.cov[j * count + j]
                spread = (spread - 2 * fit.cov[i * count + j]) * self.scale[k // events]
                due = LATER if k - 2 * events in places else SECOND
                due += (fit.effect[i] - fit.effect[j]) ** 2 / spread
                paid[k] = min(self.penalty[k], due)
        return paid

    cdef list exchanges(self, Fit fit, Candidates others):
        """Each dummy's best rival, and whether that gains even if no other then leaves."""
        cdef Py_ssize_t size = self.regression.dummies, i, k, own, rival
        cdef double variance, scale, slope, pull, left, gain, most
        found = []
        for i, own in enumerate(fit.dummies):
            variance, scale = fit.cov[i * fit.count + i], self.scale[own // self.events]
            rival, most = -1, -INFINITY
            for k in range(size):
                slope = others.slopes[i * size + k]
                pull = others.pull[k] + slope / variance * fit.effect[i]
                left = others.left[k] + slope / variance * slope
                gain = pull * pull / left - self.penalty[k] * scale
                if gain > most and self.regression.is_open(k, left) and k not in fit.paid:
                    rival, most = k, gain
            gain = most - fit.effect[i] * fit.effect[i] / variance + self.penalty[own] * scale
            # An exchange that loses less than a penalty pays if it frees another dummy.
            if gain > -self.penalty[own] * scale:
                found.append((-gain, own, rival))
        return [((own,), (rival,), -gain > self.tie) for gain, own, rival in sorted(found)]

    cdef list runs(self, list inside):
        """A run of spikes in place of the jumps from one event of a channel to another."""
        cdef Py_ssize_t events = self.events, i, k, first, last, start, stop, spike
        cdef bint is_jump
        spikes, found = {self.regression.channel[k]: k for k in range(events)}, []
        for i, first in enumerate(inside):
            start, spike, jumps = first // events, spikes.get(self.channel[first], -1), ()
            for last in inside[i:] if spike >= 0 else ():
                if last // events > start + RUN:
                    break
                if self.channel[last] != self.channel[first]:
                    continue
                is_jump = last % events != spike
                jumps += (last,) * is_jump
                # A run ends before a jump that undoes it, or with a spike.
                stop = start + 2 if last == first else last // events + (not is_jump)
                if jumps and start + 1 < stop <= self.regression.n:
                    run = range(start * events + spike, stop * events, events)
                    found.append((jumps, tuple(run), False))
        return found

    cdef list additions(self, Fit fit, Candidates others):
        """The best, and those near it in gain that top the steps on either side."""
        cdef Py_ssize_t size = self.regression.dummies, events = self.events, t, k
        cdef double* gain = others.doubles(size + 2 * events) + events
        cdef double top = 0
        for t in range(self.regression.n):
            for k in range(t * events, (t + 1) * events):
                if self.regression.is_open(k, others.left[k]):
                    gain[k] = others.pull[k] ** 2 / others.left[k]
                    gain[k] -= self.penalty[k] * self.scale[t]
                    top = gain[k] if gain[k] > top else top
        if not top > self.tie:
            return []
        for k in range(size):
            gain[k] = round(RESOLUTION * (gain[k] / top))
        peaks = sorted([
            (-gain[k], k) for k in range(size)
            if gain[k - events] < gain[k] >= gain[k + events] and gain[k] > NEARLY * RESOLUTION
        ])
        return [((), (k,), True) for _, k in peaks[:BATCH]]
