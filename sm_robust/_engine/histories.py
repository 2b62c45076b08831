"""Histories of events, drawn from a pass of the mixture filter.

Given a history, the model is Gaussian again: a spike is an observation with a large
variance, and a shift is a transition with one. The noise's scale multiplies all of a
step's variances alike, so it leaves the means alone: `given` is the model at a scale of 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, System
from .._core.lattice import Lattice
from . import forward
from .kinds import FADING, LAWS, LEVEL, RUN_END, RUN_RATE, SHOCK, TEMPORARY
from .observable import observable
from .plan import BELIEFS, COUNTS, ELAPSED, SCALE, WEIGHT, Mixing
from .problem import Problem, per_step, symmetric, transposed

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


@dataclass
class History:
    """What each event adds to the model; all zero for a clean step."""

    variance: Array  # by step and event; infinite for a spike that counts as missing
    mean: Array  # by step and direction
    a: Array
    P: Array
    A: Array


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


def _padded(array: Array, *axes: int) -> Array:
    """With one more entry of zero along these axes."""
    out = np.zeros([size + (k in axes) for k, size in enumerate(array.shape)])
    out[tuple(map(slice, array.shape))] = array
    return out


def with_fading(problem: Problem) -> Problem:
    """The problem with one more state, which holds a temporary change."""
    s, vague = problem.system, problem.vague
    Z, T = _padded(s.Z, 2), _padded(s.T, 1, 2)
    Z[:, 0, -1], T[:, -1, -1] = 1.0, FADING
    return replace(
        problem, system=System(s.d, Z, s.H, _padded(s.c, 1), T, _padded(s.Q, 1, 2)),
        a=_padded(problem.a, 0), P=_padded(problem.P, 0, 1), A=_padded(problem.A, 0),
        vague=vague if vague is None else _padded(vague, 0), handover=None,
        fixed_directions=problem.directions.with_fading(),
    )  # fmt: skip


class Shifts(NamedTuple):
    """What the transitions from some steps add to c and to Q, in order of time."""

    steps: Array
    moves: Array
    spreads: Array


def cells_of(problem: Problem, history: History) -> tuple[Array, Array]:
    """The data without the spikes that count as missing, and the others' variances."""
    spikes = history.variance[:, : problem.y.shape[1]]
    gross = np.isinf(spikes)
    y = np.where(gross, np.nan, problem.y) if gross.any() else problem.y
    return y, np.where(gross, 0.0, spikes)


def transitions(
    problem: Problem, t: Array, j: Array, variance: Array, mean: Array
) -> tuple[Shifts, Array]:
    """The shifts that show at steps t in directions j, and which of those each one is.

    A step of -1 stands for the first state.
    """
    directions, variance = problem.directions, variance[:, None, None]
    early, origin = t > directions.lag[j], np.arange(len(t))
    u = np.where(early[:, None], directions.origin[j], directions.visible[j])
    steps = t - 1 - early * directions.lag[j]
    moves, spreads = mean[:, None] * u, variance * (u[:, :, None] * u[:, None])
    which = j - len(directions.kind) + len(directions.breaks)
    if (broken := which >= 0).any():
        size, rest = directions.breaks.shape[1], np.zeros_like(spreads[broken])
        T = per_step(problem.system.T, len(problem.y))[t[broken], :size, :size]
        covs = symmetric(T @ directions.breaks[which[broken]] @ transposed(T))
        rest[:, :size, :size] = variance[broken] * covs
        steps, spreads = np.append(steps, t[broken]), np.concatenate([spreads, rest])
        moves = np.concatenate([moves, rest[:, 0] * 0.0])
        origin = np.append(origin, origin[broken])
    order = steps.argsort(kind="stable")
    shifts = Shifts(steps[order].astype(np.longlong), moves[order], spreads[order])
    return shifts, origin[order]


def shifts_of(problem: Problem, history: History) -> tuple[Array, Array, Shifts]:
    """The first state's mean and covariance under a history, and its later shifts."""
    p, m = problem.y.shape[1], len(history.a)
    t, j = np.nonzero(history.variance[:, p:])
    if not len(t):
        none = Shifts(np.empty(0, np.longlong), np.empty((0, m)), np.empty((0, m, m)))
        return history.a, history.P, none
    shifts = transitions(problem, t, j, history.variance[t, p + j], history.mean[t, j])[
        0
    ]
    k = np.count_nonzero(shifts.steps < 0)
    a, P = (
        history.a + shifts.moves[:k].sum(axis=0),
        history.P + shifts.spreads[:k].sum(axis=0),
    )
    return a, P, Shifts(*(x[k:] for x in shifts))


def given(problem: Problem, history: History) -> Problem:
    """The Gaussian problem in which this history is known."""
    (n, p), s = problem.y.shape, problem.system
    y, spikes = cells_of(problem, history)
    a, P, shifts = shifts_of(problem, history)
    if spikes.any():
        s = s._replace(H=s.H + spikes[:, :, None] * np.eye(p))
    if len(shifts.steps):
        s = s._replace(c=per_step(s.c, n).copy(), Q=per_step(s.Q, n).copy())
        np.add.at(s.c, shifts.steps, shifts.moves)
        np.add.at(s.Q, shifts.steps, shifts.spreads)
    return replace(
        problem, y=y, system=s, a=a.copy(), P=P.copy(), A=history.A, handover=None,
        fixed_directions=problem.directions if problem.handover else problem.fixed_directions,
    )  # fmt: skip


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
