"""Histories of events, drawn from a pass of the mixture filter."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from .._core.lattice import Lattice, first_equals
from . import forward
from .conditional import History, with_fading
from .kinds import LAWS, LEVEL, RUN_END, RUN_RATE, SHOCK, TEMPORARY
from .observable import observable
from .plan import BELIEFS, COUNTS, ELAPSED, SCALE, WEIGHT, Mixing
from .problem import Problem, per_step

# The likeliest history, and a prime number of others.
HISTORIES = 1 + 31

# Of a shift of more innovation variances, the model gets the filter's estimate as a mean:
# more would cancel away the digits of the covariances.
_MOST_SHIFT = 1e6

# With hindsight, the noise is constant unless a moving scale gains this much log
# likelihood. Under constant noise that happens at most once in twelve series.
_CONVINCING = 2.5

# That pass runs once, not in every step of a fit, so it can afford fainter histories.
_CARE = 8.0

# The columns of a memo that add up over a pass.
_TALLIES = np.array([ELAPSED, *range(COUNTS, BELIEFS)])


class Rows(NamedTuple):
    """The events of several histories, one after another. They add what `History` says."""

    path: Array
    step: Array
    event: Array
    variance: Array
    mean: Array

    def where(self, chosen: Array | slice) -> "Rows":
        return Rows(*(column[chosen] for column in self))


class Draws:
    """Histories from one pass of the mixture filter. The first is the likeliest.

    Their `problem` has one more state if they may hold temporary changes.
    """

    def __init__(
        self,
        problem: Problem,
        mixing: Mixing,
        count: int = 1,
        learned: Array | None = None,
        may_shift: Array | None = None,
    ) -> None:
        plan, lattice = forward.plan_for(problem, mixing), Lattice(len(problem.y))
        small = observable(problem)
        if may_shift is None:
            kernel = forward.kept_kernel(small, mixing, learned, lattice)
        else:
            own = forward.plan_for(small, mixing)
            kernel = forward.mixture_kernel(
                small, own, learned=learned, may_shift=may_shift, lattice=lattice
            )
        self.problem = with_fading(problem) if plan.fading else problem
        self._first = None if problem.handover is None else kernel.state
        self.mixing, self.loglike = mixing, forward.mixture_terms(small, kernel).sum()
        self._plan = plan
        self._memo, self._before = kernel.memory, learned
        (path, step, event), (size, unit, effect), self._origin, scales = lattice.draw(
            count
        )
        self._own_scale, self.scale = scales
        held = (event >= problem.y.shape[1]) & (size > _MOST_SHIFT)
        self.rows = Rows(
            path, step, event, np.where(held, _MOST_SHIFT, size) * unit, held * effect
        )
        if returns := self._returns(effect, unit):
            self.rows = self._as_runs(returns)
        #: Where each history's rows begin.
        self.ends = self.rows.path.searchsorted(np.arange(count + 1))

    @cached_property
    def learned(self) -> Array:
        """What a later pass can start with, to know from the first step what this one found."""
        learned = hindsight(self._memo)
        if self._before is not None:
            learned[_TALLIES] -= self._before[_TALLIES]
        return learned

    def likeliest(self, problem: Problem | None = None) -> "Draws":
        """What a single draw would have given, maybe for the same problem in other states."""
        own = copy.copy(self)
        own.ends, own.scale = self.ends[:2], self._own_scale
        own.rows = self.rows.where(np.arange(self.ends[1]))
        if problem is not None:
            own.problem = with_fading(problem) if self._plan.fading else problem
        return own

    def shares(self) -> Array:
        """Each one's share of all but the likeliest. Of equal ones, the first has it all."""
        first = first_equals(self.ends, *self.rows[1:3], self._origin)
        return np.bincount(first[1:], minlength=len(first)) / (len(first) - 1)

    def _returns(self, effect: Array, unit: Array) -> list[int]:
        """The level shifts that the next one soon undoes: runs of equal bad readings.

        A filter that waited for such a return could wait for ever, so only hindsight sees
        it. Where shifts are common, two of them explain it as well.
        """
        path, step, event = self.rows[:3]
        if np.count_nonzero(event) < 2:
            return []
        pairs = (
            (event[1:] == event[:-1]) & (path[1:] == path[:-1]) & (step[1:] > step[:-1])
        )
        k = np.flatnonzero(pairs & (self._plan.kind[event[1:]] == LEVEL))
        if self.mixing.spike_rate == 0 or not len(k):
            return []
        tails, scale = LAWS[1]
        first, second = effect[[k, k + 1]] / np.sqrt(
            unit[k + 1] * self._own_scale[step[k + 1]]
        )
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

    def _as_runs(self, returns: list[int]) -> Rows:
        """The rows with missing cells in place of these shifts and the ones after them."""
        (n, p), rows = self.problem.y.shape, self.rows
        kept, Z = (
            np.ones(len(rows.path), dtype=bool),
            per_step(self.problem.system.Z, n),
        )
        runs = []
        for k in returns:
            start, stop = rows.step[k : k + 2]
            t, i = np.nonzero(Z[start:stop] @ self._plan.directions[rows.event[k] - p])
            runs.append((0 * t + rows.path[k], start + t, i, t + np.inf, 0.0 * t))
            kept[k : k + 2] = False
        rows = Rows(*map(np.concatenate, zip(rows.where(kept), *runs, strict=True)))
        return rows.where(np.lexsort((rows.step, rows.path)))

    def starts(self, which: Array | int) -> tuple[Array, Array]:
        """The first state's mean and covariance in these histories, at a scale of 1."""
        first, h = self._first, self._origin[which]
        if first is None:
            return self.problem.a[None].take(h, 0), self.problem.P[None].take(h, 0)
        return first.a[h], first.P[h] / first.memo[h, SCALE, None, None]

    def history(self, k: int) -> History:
        n, p = self.problem.y.shape
        variance, mean = np.zeros((2, n, len(self._plan.kind)))
        own = self.rows.where(slice(*self.ends[k : k + 2]))
        np.add.at(variance, (own.step, own.event), own.variance)
        mean[own.step, own.event] = own.mean
        A = self.problem.A if self._first is None else self._first.A
        return History(variance, mean[:, p:], *self.starts(k), A)


def hindsight(memo: Array) -> Array:
    """The counts of events and the beliefs that a pass ended with; NaN for the rest."""
    learned = memo[:, WEIGHT] @ memo
    elapsed = learned[ELAPSED]
    learned[:COUNTS] = learned[(BELIEFS + len(learned)) // 2 :] = np.nan
    learned[ELAPSED] = elapsed
    return learned


class _Outcome(NamedTuple):
    """Of a first pass."""

    loglike: float
    turbulence: float  # the part of it that the pass puts down to a moving scale
    memo: Array


def _first_pass(problem: Problem, mixing: Mixing) -> _Outcome:
    problem = observable(problem)
    kernel = forward.kept_kernel(problem, mixing)
    loglike = forward.mixture_terms(problem, kernel).sum()
    return _Outcome(loglike, kernel.turbulence, kernel.memory)


def _rivals(problem: Problem, mixing: Mixing) -> list[Mixing]:
    """The mixing, and the same with constant noise unless it goes on from a moving one."""
    free = mixing.moving and problem.handover is None
    return [mixing, mixing._replace(moving=False)] if free else [mixing]


def with_hindsight(
    problem: Problem,
    mixing: Mixing,
    count: int = 1,
    first: forward.Pass | None = None,
) -> Draws:
    """Draws from a pass that knows how common each kind is, and whether the scale moves.

    `first` is a pass under `mixing`, if one is at hand.
    """
    if first is None:
        found = _first_pass(problem, mixing)
    else:
        found = _Outcome(first.record.loglike.sum(), first.turbulence, first.state.memo)
    learned = hindsight(found.memo)
    for constant in _rivals(problem, mixing)[1:]:
        if found.turbulence < 0:  # That pass has all but been the constant one.
            mixing, learned = constant, learned[: BELIEFS + 2]
            learned[BELIEFS:] = np.nan
            continue
        rival = _first_pass(problem, constant)
        if found.loglike < rival.loglike + _CONVINCING:
            mixing, learned = constant, hindsight(rival.memo)
    if problem.handover is None:
        # The rarer kinds only blur the others, unless the first pass met one.
        counts = learned[COUNTS:BELIEFS]
        least = (
            0.5 + 0.05 * counts[LEVEL]
        )  # Many shifts hold some that look like others.
        unseen = tuple(k for k in range(SHOCK + 1, len(counts)) if counts[k] < least)
        counts[list(unseen)] = 0.0
        mixing = mixing._replace(
            unseen=unseen, fades=mixing.fades and TEMPORARY not in unseen
        )
    return Draws(problem, mixing._replace(care=_CARE), count, learned)


def again(problem: Problem, mixing: Mixing, learned: dict[Mixing, Array]) -> Draws:
    """The likeliest history, for a search that is repeated at nearby parameters.

    `learned` carries the hindsight from one search to the next, which spares a pass.
    """
    rivals = []
    for own in _rivals(problem, mixing):
        if own not in learned:
            learned[own] = hindsight(_first_pass(problem, own).memo)
        rivals.append(Draws(problem, own, 1, learned[own]))
        learned[own] = rivals[-1].learned
    return max(rivals, key=lambda x: x.loglike - _CONVINCING * x.mixing.moving)
