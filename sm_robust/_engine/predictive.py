"""The mixture filter's predictive distribution, and its quantiles.

Under each history the next value is ordinary noise by one of the accounts of its scale,
or an event. Further ahead, the events of all the steps in between add up; those of one
kind are taken together as a single Student t with their typical effect.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, Record, System
from .._core.recursion import Matrices, Output
from . import forward, settings
from .conditional import with_fading
from .kinds import KINDS, LAWS, LEAST
from .plan import BELIEFS, COUNTS, ELAPSED, SCALE, WEIGHT, WIDTH, Mixing, Plan
from .problem import Problem, per_step

# Quantiles are found for this many cells at a time, to this share of their probability.
_BLOCK, _PRECISION = 2048, 1e-11

# For shifts to come, the kinds' own rates are worth this many steps of a series: half as
# many as in the filter, whose intervals would be too wide on M3's monthly series.
_PATIENCE = 25.0

# The share of shifts that the filter counts: those beyond three standard deviations.
_COUNTED = 2 * special.stdtr(LAWS[1][0], -3 / LAWS[1][1])


class Trace(NamedTuple):
    """A pass of the mixture filter, with each history's forecast by step."""

    problem: Problem
    plan: Plan
    record: Record
    rows: Array


def trace(problem: Problem, mixing: Mixing, keep: bool) -> Trace:
    (n, p), plan = problem.y.shape, forward.plan_for(problem, mixing)
    columns = 2 * p + len(KINDS) + BELIEFS + 2 * len(plan.accounts)
    rows = np.zeros((n, WIDTH, columns))
    record = settings.new_record(n, p, len(problem.a), problem.A.shape[1], 1, keep)
    kernel = forward.mixture_kernel(problem, plan, trace=rows)
    kernel.run(problem.y, Matrices(problem.system), Output(record.loglike, record))
    return Trace(problem, plan, record, rows)


def _effects(system: System, plan: Plan, spread: Array, ahead: bool) -> Array:
    """By step, channel and kind: sums of squares and of fourth powers of events' effects.

    An event has the size of one standard deviation in the channel that feels it most,
    and counts by its share of its kind. With `ahead`, those of earlier steps add up.
    """
    (n, p), u = spread.shape, plan.directions
    Z, T = per_step(system.Z, n), per_step(system.T, n)
    shares = (plan.kind[p:, None] == np.arange(len(KINDS))) * plan.share[p:, None]
    loads = Z @ u.T
    precision = (loads**2 / np.where(spread > 0, spread, np.inf)[:, :, None]).max(
        axis=1
    )
    sizes = np.where(precision > 0, precision, np.inf) ** -0.5
    if not ahead:
        squares = (loads * sizes[:, None]) ** 2
        return np.stack([squares @ shares, squares**2 @ shares])
    sums, moved = np.zeros((2, n, p, len(KINDS))), (u * sizes[0][:, None])[None]
    steady = len(system.Z) == len(system.T) == 1
    for t in range(n):
        squares = (moved @ Z[t].T) ** 2
        sums[:, t] = squares.sum(axis=0).T @ shares, (squares**2).sum(axis=0).T @ shares
        moved = moved @ T[t].T
        if not steady and t + 1 < n:
            moved = np.concatenate([moved, (u * sizes[t + 1][:, None])[None]])
    # With constant matrices, an event l steps ago acts as the first one did at step l.
    return sums.cumsum(axis=1) if steady else sums


class Law:
    """The predictive distribution of each cell of a trace.

    With `ahead` the trace has no data, and each step is one further from the last.
    `excess` is a variance to add, such as that of a start that is still vague.
    """

    def __init__(self, found: Trace, ahead: bool, excess: Array | float = 0.0) -> None:
        problem, self._plan = found.problem, found.plan
        p, rows = problem.y.shape[1], found.rows
        rows = rows[:, rows[:, :, 2 * p + len(KINDS) + WEIGHT].any(axis=0)]
        self._mean, variance, self._rates, self._memo = np.split(
            rows, np.cumsum([p, p, len(KINDS)]), axis=2
        )
        # An event's size goes by the error of one step, at the scale of its time.
        self._single, weight = variance, self._memo[:, :, WEIGHT, None]
        if ahead:
            scale = (weight * self._memo[:, :, SCALE, None]).sum(axis=1, keepdims=True)
            first = (weight[0] * variance[0]).sum(axis=0)
            self._single = np.minimum(first * scale / scale[0], variance)
            self._single[0] = variance[0]
            self._rates = self._lasting_rates()
        self._variance = variance + np.expand_dims(excess + 0 * variance[:, 0], 1)
        system = (with_fading(problem) if self._plan.fading else problem).system
        typical = (weight * self._single).sum(axis=1)
        spread = np.broadcast_to(typical[0], typical.shape) if ahead else typical
        growth = (typical / (spread + 1e-300))[:, :, None]
        self._effects = _effects(system, self._plan, spread, ahead) * [
            growth,
            growth**2,
        ]
        self._effects[:, :, :, 0] = typical / p, typical**2 / p

    def _lasting_rates(self) -> Array:
        """The kinds' mean rates up to each step ahead.

        The filter leans towards even odds of spikes and shifts, which makes it safer at an
        event. How many shifts will come is better told by their own count.
        """
        plan, memo, rates = self._plan, self._memo, self._rates.copy()
        if plan.shift_rate < 0:
            usual, counts = plan.table[1:, 0], memo[1:, :, COUNTS + 1 : BELIEFS]
            own = (_PATIENCE * usual + counts / _COUNTED) / (
                _PATIENCE + memo[1:, :, ELAPSED, None]
            )
            rates[1:, :, 1:] = np.maximum(own, LEAST * usual)
        mean = (memo[:, :, WEIGHT, None] * rates).sum(axis=1, keepdims=True)
        steps = np.arange(1, len(mean) + 1)[:, None, None]
        rates[1:, :, 1:] = (mean.cumsum(axis=0) / steps)[1:, :, 1:]
        return rates

    def _components(self, steps: slice) -> tuple[Array, Array, Array, Array]:
        """Weights, centres, scales and tails, by cell and component."""
        accounts, memo = self._plan.accounts, self._memo[steps, None]
        mean, variance, single = (
            np.swapaxes(x[steps], 1, 2)[..., None]
            for x in (self._mean, self._variance, self._single)
        )
        laws = np.repeat(LAWS, [1, len(KINDS) - 1], axis=0)
        squares, fourths = self._effects[:, steps, :, None]
        typical = fourths / np.where(squares > 0, squares, np.inf)
        expected = (
            self._rates[steps, None] * squares / np.where(typical > 0, typical, np.inf)
        )
        total = expected.sum(axis=3, keepdims=True)
        # The chance of at least one event: the rate itself for one step.
        rate = (
            np.minimum(self._rates[steps, None].sum(axis=3, keepdims=True), total)
            + 1e-300
        )
        chance = -np.expm1(total / rate * np.log1p(-rate))
        shares = expected / (total + 1e-300)
        sizes = typical * laws[:, 1] ** 2
        sizes = sizes + (total / (chance + 1e-300) - 1) * (shares * sizes).sum(
            3, keepdims=True
        )
        usual = (memo[..., WEIGHT, None] * single).sum(axis=2, keepdims=True)
        sizes = sizes * single / (usual + 1e-300) + variance - single

        belief, logs = np.split(memo[..., BELIEFS:], 2, axis=3)
        ratio = np.exp(logs) / np.where(
            memo[..., SCALE, None] > 0, memo[..., SCALE, None], 1
        )
        tails = np.append(accounts[:, 3], laws[:, 0])
        noise = variance * ratio * (1 - 2 / accounts[:, 3])
        weight = np.concatenate([belief * (1 - chance), shares * chance], axis=3)
        weight *= memo[..., WEIGHT, None]
        scale = np.sqrt(np.maximum(np.concatenate([noise, sizes], axis=3), 1e-300))
        cells = weight.shape[0] * weight.shape[1]
        parts = (
            np.reshape(x, (cells, -1))
            for x in np.broadcast_arrays(weight, mean, scale, tails)
        )
        return next(parts), next(parts), next(parts), next(parts)

    def interval(self, alpha: float, steps: slice) -> tuple[Array, Array]:
        """The quantiles at alpha / 2 from each end, by step and channel."""
        n, _, p = self._mean.shape
        first, stop, _ = steps.indices(n)
        low, high, size = [np.empty(0)], [np.empty(0)], _BLOCK // p + 1
        for t in range(first, stop, size):
            weight, centre, scale, tails = self._components(
                slice(t, min(t + size, stop))
            )
            low.append(_quantile(weight, centre, scale, tails, alpha / 2))
            high.append(-_quantile(weight, -centre, scale, tails, alpha / 2))
        return np.concatenate(low).reshape(-1, p), np.concatenate(high).reshape(-1, p)


def _quantile(
    weight: Array, centre: Array, scale: Array, tails: Array, level: float
) -> Array:
    """Of each row's mixture of Student t laws, by Newton's method inside a bracket."""
    n, alive = len(weight), weight > 0
    laws, which = np.unique(tails[0], return_inverse=True)
    own = centre + scale * special.stdtrit(np.minimum(laws, 1e9), level)[which]
    low, high = (
        np.where(alive, own, np.inf).min(1),
        np.where(alive, own, -np.inf).max(1),
    )
    x = own[np.arange(n), weight.argmax(axis=1)]
    laws = np.minimum(laws, 1e6)
    peak = np.exp(special.gammaln((laws + 1) / 2) - special.gammaln(laws / 2))
    peak = (peak / np.sqrt(np.pi * laws))[which]
    rows, columns = np.nonzero(alive)
    for _ in range(200):
        w, s, dof = weight[rows, columns], scale[rows, columns], tails[rows, columns]
        z = np.clip((x[rows] - centre[rows, columns]) / s, -1e100, 1e100)
        below, heavy = special.ndtr(z), np.isfinite(dof)
        below[heavy] = special.stdtr(dof[heavy], z[heavy])
        dof = np.minimum(dof, 1e6)
        density = peak[columns] * np.exp(-(dof + 1) / 2 * np.log1p(z * z / dof)) / s
        gap = np.bincount(rows, w * (below - level), n)
        low, high = np.where(gap < 0, x, low), np.where(gap > 0, x, high)
        guess = x - gap / np.maximum(np.bincount(rows, w * density, n), 1e-300)
        guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
        moving = (np.abs(gap) > _PRECISION * level) & (guess != x)
        x = np.where(moving, guess, x)
        if not moving.any():
            break
        rows, columns = rows[moving[rows]], columns[moving[rows]]
    return x
