"""Paths of events, drawn from a pass of the Gaussian sum filter."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from .._arrays import Array, per_step
from .._core.mixture.paths import Lattice
from .._kalman.filter import Pass, kalman, loglikeobs
from .._kalman.problem import COUNTS, ELAPSED, SCALE, WEIGHT, Problem
from .._kalman.smoother import restarted, smoothed_means
from .conditional import Occurrences, given, with_temporary_state
from .constants import RUN_END, RUN_RATE
from .events import KINDS, LEVEL, SHOCK, TEMPORARY
from .filter import MODELS, Settings, checked, kernel, plan_for, reduced

#: The likeliest path, and a prime number of others.
PATHS = 1 + 31

# Of a shift of more innovation variances, the model gets the filter's estimate as a mean:
# more would cancel away the digits of the covariances.
_MOST_SHIFT = 1e6

# To the smoother, the noise is constant unless a moving scale gains this much log
# likelihood. Under constant noise that happens at most once in twelve series.
_CONVINCING = 2.5

# Its pass runs once, not in every step of a fit, so it can afford lighter candidates.
_CARE = 8.0

# It seeks a rare kind if the first pass counted this many, and this share of the level
# shifts, of which some always look like another kind.
_SEEN, _LOOKALIKES = 0.5, 0.05

# The statistics that add up over a pass.
_TALLIES = np.array([ELAPSED, *range(COUNTS, MODELS)])


class Draws:
    """Paths from one pass of the filter. The first is the likeliest.

    Their `problem` has one more state if their `table` has temporary changes.
    """

    #: By step and channel: the standard error of effects that were taken off the data.
    intercept_error: Array | None = None

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        count: int = 1,
        learned: Array | None = None,
        may_shift: Array | None = None,
    ) -> None:
        small, lattice = reduced(problem), Lattice(len(problem.y))
        plan = plan_for(small, settings)
        made = kernel(small, plan, learned, lattice=lattice, may_shift=may_shift)
        self._first = None if problem.handover is None else made.state
        self.settings, self.loglike = settings, checked(loglikeobs(small, made)).sum()
        self._statistics, self._before = made.state.statistics, learned
        self._adopt(problem)
        rows, self._origin, (self._own_scale, self.scale) = lattice.draw(count)
        rows = rows[::-1][rows[::-1, 0].argsort(kind="stable")].T
        (path, step, event), (size, unit, effect) = rows[:3].astype(np.intp), rows[3:]
        held = (self.table.channel[event] < 0) & (size > _MOST_SHIFT)
        variance = np.where(held, _MOST_SHIFT, size) * unit
        self.events = Occurrences(path, step, event, variance, held * effect)
        if returns := self._returns(effect, unit):
            self.events = self._as_runs(returns)
        self._ends = self.events.path.searchsorted(np.arange(count + 1)).tolist()

    def _adopt(self, problem: Problem) -> None:
        self.table = plan_for(problem, self.settings).events
        self.problem = with_temporary_state(problem) if self.table.decay else problem

    @cached_property
    def learned(self) -> Array:
        """What a later pass can start with, to know from the first step what this one found."""
        learned = _learned(self._statistics)
        if self._before is not None:
            learned[_TALLIES] -= self._before[_TALLIES]
        return learned

    def likeliest(self, problem: Problem | None = None) -> "Draws":
        """What a single draw would have given, maybe for the same problem in other states."""
        own = copy.copy(self)
        own._ends, own.scale = self._ends[:2], self._own_scale
        own.events = self.events.where(np.arange(self._ends[1]))
        if problem is not None:
            own._adopt(problem)
        return own

    def shares(self) -> Array:
        """Each one's share of all but the likeliest. Of equal ones, the first has it all."""
        keys = self.events.step * len(self.table.kind) + self.events.event
        firsts: dict[tuple, int] = {}
        first = [
            firsts.setdefault((h, keys[self._ends[k] : self._ends[k + 1]].tobytes()), k)
            for k, h in enumerate(self._origin.tolist())
        ]
        return np.bincount(first[1:], minlength=len(first)) / (len(first) - 1)

    def _returns(self, effect: Array, unit: Array) -> list[int]:
        """The level shifts that the next one soon undoes: runs of equal bad readings.

        A filter that waited for such a return could wait for ever, so only the smoother
        sees it. Where shifts are common, two of them explain it as well.
        """
        path, step, event = self.events[:3]
        k = (self.table.kind[event[1:]] == LEVEL).nonzero()[0]
        k = k[(event[k] == event[k + 1]) & (path[k] == path[k + 1])]
        k = k[step[k] < step[k + 1]]
        if self.settings.spike_rate == 0 or not len(k):
            return []
        tails, scale = KINDS[LEVEL].tails, KINDS[LEVEL].scale
        deviation = np.sqrt(unit[k + 1] * self._own_scale[step[k + 1]])
        first, second = effect[[k, k + 1]] / deviation
        # The rate of the other shifts, and of one more so that it is never zero.
        rate = max(self.learned[COUNTS + LEVEL] - 1, 1) / self.learned[ELAPSED]
        shifts = (1 + (second / scale) ** 2 / tails) ** (-(tails + 1) / 2)
        shifts *= rate**2 / (scale * tails**0.5 * special.beta(0.5, tails / 2))
        run = np.exp(-((first + second) ** 2) / 4) * RUN_RATE / (4 * np.pi) ** 0.5
        run *= RUN_END * (1 - RUN_END) ** (step[k + 1] - step[k] - 1)
        chosen: list[int] = []
        for row in k[run > shifts].tolist():
            chosen += [row] * (chosen[-1:] != [row - 1])
        return chosen

    def _as_runs(self, returns: list[int]) -> Occurrences:
        """The events with missing values in place of these shifts and the ones after them."""
        found, Z = self.events, per_step(self.problem.system.Z, len(self.problem.y))
        kept, runs = np.ones(len(found.path), dtype=bool), []
        spikes = np.flatnonzero(self.table.is_spike)
        for k in returns:
            start, stop = found.step[k : k + 2]
            t, i = np.nonzero(Z[start:stop] @ self.table.loading[found.event[k]])
            path = 0 * t + found.path[k]
            runs.append((path, start + t, spikes[i], t + np.inf, 0.0 * t))
            kept[k : k + 2] = False
        found = found.where(kept).joined(*runs)
        return found.where(np.lexsort((found.step, found.path)))

    def starts(self) -> tuple[Array, Array]:
        """Each path's first mean and covariance, at a scale of 1."""
        first, h = self._first, self._origin
        if first is None:
            return self.problem.a[None].take(h, 0), self.problem.P[None].take(h, 0)
        return first.a[h], first.P[h] / first.statistics[h, SCALE, None, None]

    def start(self, k: int) -> Problem:
        """The problem with path k's first state."""
        if self._first is None:
            return self.problem
        a, P = self.starts()
        return self.problem._replace(a=a[k], P=P[k], A=self._first.A)

    def path(self, k: int) -> Occurrences:
        return self.events.where(slice(self._ends[k], self._ends[k + 1]))

    def given(self, k: int) -> Problem:
        """The Gaussian problem in which path k is known."""
        return given(self.start(k), self.table, self.path(k))

    def state_error(self) -> Array:
        """What `intercept_error` makes of the smoothed states, by step."""
        problem = self.given(0)
        s = problem.system
        centred = s._replace(d=0 * s.d[:1], c=0 * s.c[:1])
        y = 0 * problem.y + self.intercept_error
        problem = problem._replace(y=y, system=centred, a=0 * problem.a)
        return smoothed_means(restarted(kalman(problem))).state

    def each(self) -> Iterator[tuple[float, Problem]]:
        """Each distinct path that the smoother averages over: its share, and its problem."""
        for k, share in enumerate(self.shares().tolist()):
            if share:
                yield share, self.given(k)


def _learned(statistics: Array) -> Array:
    """The counts, and the models' probabilities, that a pass ended with; NaN for the rest."""
    learned = statistics[:, WEIGHT] @ statistics
    elapsed = learned[ELAPSED]
    learned[:COUNTS] = learned[(MODELS + len(learned)) // 2 :] = np.nan
    learned[ELAPSED] = elapsed
    return learned


def _first_pass(problem: Problem, settings: Settings) -> tuple[float, float, Array]:
    """Its log likelihood, the part of that due to a moving scale, and its statistics."""
    problem = reduced(problem)
    made = kernel(problem, plan_for(problem, settings))
    loglike = checked(loglikeobs(problem, made)).sum()
    return loglike, made.turbulence, made.state.statistics


def _rivals(problem: Problem, settings: Settings) -> list[Settings]:
    """The settings, and the same with constant noise unless they go on from a moving one."""
    free = settings.moving and problem.handover is None
    return [settings, settings._replace(moving=False)] if free else [settings]


def second_pass(
    problem: Problem, settings: Settings, count: int = 1, first: Pass | None = None
) -> Draws:
    """Draws from a pass that knows how common each kind is, and whether the scale moves.

    `first` is a pass under the settings, if one is at hand.
    """
    if first is None:
        loglike, turbulence, statistics = _first_pass(problem, settings)
    else:
        loglike, turbulence = first.record.loglike.sum(), first.turbulence
        statistics = first.state.statistics
    learned = _learned(statistics)
    for constant in _rivals(problem, settings)[1:]:
        if turbulence < 0:  # That pass has all but been the constant one.
            settings, learned = constant, learned[: MODELS + 2]
            learned[MODELS:] = np.nan
            continue
        rival, _, statistics = _first_pass(problem, constant)
        if loglike < rival + _CONVINCING:
            settings, learned = constant, _learned(statistics)
    if problem.handover is None:
        # The rarer kinds only blur the others, unless the first pass met one.
        counts = learned[COUNTS:MODELS]
        least = _SEEN + _LOOKALIKES * counts[LEVEL]
        unseen = tuple(k for k in range(SHOCK + 1, len(counts)) if counts[k] < least)
        counts[list(unseen)] = 0.0
        fades = settings.fades and TEMPORARY not in unseen
        settings = settings._replace(unseen=unseen, fades=fades)
    return Draws(problem, settings._replace(care=_CARE), count, learned)


def again(problem: Problem, settings: Settings, learned: dict) -> Draws:
    """The likeliest path, for a search that is repeated at nearby parameters.

    `learned` carries the counts from one search to the next, which spares a pass.
    """
    rivals = []
    for own in _rivals(problem, settings):
        if own not in learned:
            learned[own] = _learned(_first_pass(problem, own)[2])
        rivals.append(Draws(problem, own, 1, learned[own]))
        learned[own] = rivals[-1].learned
    return max(rivals, key=lambda x: x.loglike - _CONVINCING * x.settings.moving)
