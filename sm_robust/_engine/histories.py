"""Histories of events, drawn from a pass of the mixture filter."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from .._core.lattice import Lattice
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
        kernel = forward.mixture_kernel(
            small, plan if small is problem else forward.plan_for(small, mixing),
            learned=learned, may_shift=may_shift, lattice=lattice,
        )  # fmt: skip
        self._first = (
            kernel.state
            if small is problem
            else plan.first(problem.a, problem.P, problem.A)
        )
        self.mixing, self.loglike = mixing, forward.mixture_terms(small, kernel).sum()
        self._plan = plan
        self.problem = with_fading(problem) if plan.fading else problem
        #: What a later pass can start with, to know from the first step what this one found.
        self.learned = hindsight(kernel.state.memo)
        if learned is not None:
            for columns in (ELAPSED, slice(COUNTS, BELIEFS)):
                self.learned[columns] -= learned[columns]
        edges, self._origin, self.scale = lattice.draw(count)
        path, step, event, size, unit, effect = lattice.along(edges).T
        held = (event >= problem.y.shape[1]) & (size > _MOST_SHIFT)
        self.rows = Rows(
            path.astype(int), step.astype(int), event.astype(int),
            np.where(held, _MOST_SHIFT, size) * unit, held * effect,
        )  # fmt: skip
        returns = self._returns(effect, unit * self.scale[self.rows.step])
        if returns:
            self.rows = self._as_runs(returns)
        self._ends = np.searchsorted(self.rows.path, np.arange(count + 1)).tolist()

    def key(self, k: int) -> bytes:
        """What two equal histories share."""
        own = slice(*self._ends[k : k + 2])
        parts = self.rows.step[own], self.rows.event[own], self._origin[k]
        return b"".join(part.tobytes() for part in parts)

    def _returns(self, effect: Array, variance: Array) -> list[int]:
        """The level shifts that the next one soon undoes: runs of equal bad readings.

        A filter that waited for such a return could wait for ever, so only hindsight sees
        it. Where shifts are common, two of them explain it as well.
        """
        path, step, event = self.rows[:3]
        pairs = (
            (event[1:] == event[:-1]) & (path[1:] == path[:-1]) & (step[1:] > step[:-1])
        )
        k = np.flatnonzero(pairs & (self._plan.kind[event[1:]] == LEVEL))
        if self.mixing.spike_rate == 0 or not len(k):
            return []
        tails, scale = LAWS[1]
        first, second = effect[[k, k + 1]] / np.sqrt(variance[k + 1])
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
        return first.a[h], first.P[h] / first.memo[h, SCALE, None, None]

    def history(self, k: int) -> History:
        n, p = self.problem.y.shape
        variance, mean = np.zeros((2, n, len(self._plan.kind)))
        own = self.rows.where(slice(*self._ends[k : k + 2]))
        np.add.at(variance, (own.step, own.event), own.variance)
        mean[own.step, own.event] = own.mean
        return History(variance, mean[:, p:], *self.starts(k), self._first.A)


def hindsight(memo: Array) -> Array:
    """The counts of events and the beliefs that a pass ended with; NaN for the rest."""
    mean, learned = memo[:, WEIGHT] @ memo, np.full(memo.shape[1], np.nan)
    for columns in (ELAPSED, slice(COUNTS, (BELIEFS + memo.shape[1]) // 2)):
        learned[columns] = mean[columns]
    return learned


def _first_pass(problem: Problem, mixing: Mixing) -> tuple[float, Array]:
    problem = observable(problem)
    kernel = forward.kept_kernel(problem, mixing)
    return forward.mixture_terms(problem, kernel).sum(), kernel.state.memo


def _rivals(problem: Problem, mixing: Mixing) -> list[Mixing]:
    """The mixing, and the same with constant noise unless it goes on from a moving one."""
    free = mixing.moving and problem.handover is None
    return [mixing, mixing._replace(moving=False)] if free else [mixing]


def with_hindsight(
    problem: Problem,
    mixing: Mixing,
    count: int = 1,
    first: tuple[float, Array] | None = None,
) -> Draws:
    """Draws from a pass that knows how common each kind is, and whether the scale moves.

    `first` is the log likelihood and the last memo of a pass under `mixing`, if at hand.
    """
    loglike, memo = first or _first_pass(problem, mixing)
    for constant in _rivals(problem, mixing)[1:]:
        rival, own = _first_pass(problem, constant)
        if loglike < rival + _CONVINCING:
            mixing, memo = constant, own
    learned = hindsight(memo)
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
            learned[own] = hindsight(_first_pass(problem, own)[1])
        rivals.append(Draws(problem, own, 1, learned[own]))
        learned[own] = rivals[-1].learned
    return max(rivals, key=lambda x: x.loglike - _CONVINCING * x.mixing.moving)
