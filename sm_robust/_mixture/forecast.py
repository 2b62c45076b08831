"""The forecast distribution of the Gaussian sum filter, and its quantiles.

Under each component the next value is ordinary noise by one of the volatility models, or an
event. Further ahead, the events of all the steps in between add up; those of one kind are
taken together as a single Student t with their typical effect.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import TINY, Array, Record, System, per_step
from .._kalman.filter import run
from .._kalman.problem import COUNTS, ELAPSED, SCALE, WEIGHT, Problem
from .conditional import with_temporary_state
from .constants import CONSTANTS
from .events import KINDS, LEVEL, SPIKE, EventTable
from .filter import MODELS, Plan, Settings, kernel, plan_for

# Quantiles are found for this many forecasts at a time, to this share of their probability,
# which takes far fewer iterations than the last figure.
_BLOCK, _PRECISION, _ITERATIONS = 2048, 1e-11, 200

# So many degrees of freedom pass for the normal law where only a start or a slope is
# needed, and a standardised value is cut here to keep its square finite.
_NORMAL, _FARTHEST = 1e6, 1e100

# For shifts to come, the kinds' own rates are worth this many steps of a series: half as
# many as in the filter, whose intervals would be too wide on M3's monthly series.
_PRIOR_STEPS = CONSTANTS.prior_steps / 2

# The filter counts the shifts beyond so many standard deviations, which is this share.
_NOTICED = 3.0
_COUNTED = 2 * special.stdtr(KINDS[LEVEL].tails, -_NOTICED / KINDS[LEVEL].scale)


class Trace(NamedTuple):
    """A pass of the filter, with each component's forecast by step."""

    problem: Problem
    plan: Plan
    record: Record
    rows: Array


def trace(problem: Problem, settings: Settings) -> Trace:
    (n, p), plan = problem.y.shape, plan_for(problem, settings)
    columns = 2 * p + len(KINDS) + MODELS + 2 * len(plan.volatility)
    rows = np.zeros((n, plan.width, columns))
    record = run(problem, kernel(problem, plan, trace=rows), "states").record
    return Trace(problem, plan, record, rows)


def _effects(system: System, table: EventTable, spread: Array, ahead: bool) -> Array:
    """By step, channel and kind: sums of squares and of fourth powers of shifts' effects.

    A shift has the size of one standard deviation in the channel that feels it most,
    and counts by its share of its kind. With `ahead`, those of earlier steps add up.
    """
    (n, p), table = spread.shape, table.where(~table.is_spike)
    Z, T, u = per_step(system.Z, n), per_step(system.T, n), table.loading
    shares = (table.kind[:, None] == np.arange(len(KINDS))) * table.share[:, None]
    loads = Z @ u.T
    precision = (loads**2 / np.where(spread > 0, spread, np.inf)[:, :, None]).max(1)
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


class Distribution:
    """The distribution of each forecast of a trace.

    With `ahead` the trace has no data, and each step is one further from the last.
    `excess` is a variance to add, such as that of a start that is still vague.
    """

    def __init__(self, found: Trace, ahead: bool, excess: Array | float = 0.0) -> None:
        problem, self._plan = found.problem, found.plan
        p, rows, table = problem.y.shape[1], found.rows, found.plan.events
        rows = rows[:, rows[:, :, 2 * p + len(KINDS) + WEIGHT].any(axis=0)]
        self._mean, variance, self._rates, self._statistics = np.split(
            rows, np.cumsum([p, p, len(KINDS)]), axis=2
        )
        # An event's size goes by the error of one step, at the scale of its time.
        self._single, weight = variance, self._statistics[:, :, WEIGHT, None]
        if ahead:
            scale = (weight * self._statistics[:, :, SCALE, None]).sum(1, keepdims=True)
            first = (weight[0] * variance[0]).sum(axis=0)
            self._single = np.minimum(first * scale / scale[0], variance)
            self._single[0] = variance[0]
            self._rates = self._lasting_rates()
        self._variance = variance + np.expand_dims(excess + 0 * variance[:, 0], 1)
        system = (with_temporary_state(problem) if table.decay else problem).system
        typical = (weight * self._single).sum(axis=1)
        spread = np.broadcast_to(typical[0], typical.shape) if ahead else typical
        growth = (typical / (spread + TINY))[:, :, None]
        self._effects = _effects(system, table, spread, ahead) * [growth, growth**2]
        self._effects[:, :, :, SPIKE] = typical / p, typical**2 / p

    def _lasting_rates(self) -> Array:
        """The kinds' mean rates up to each step ahead.

        The filter leans towards even odds of spikes and shifts, which makes it safer at an
        event. How many shifts will come is better told by their own count.
        """
        plan, statistics, rates = self._plan, self._statistics, self._rates.copy()
        if plan.shift_rate < 0:
            usual, counts = plan.kinds[1:, 0], statistics[1:, :, COUNTS + 1 : MODELS]
            own = (_PRIOR_STEPS * usual + counts / _COUNTED) / (
                _PRIOR_STEPS + statistics[1:, :, ELAPSED, None]
            )
            rates[1:, :, 1:] = np.maximum(own, CONSTANTS.least_rate * usual)
        mean = (statistics[:, :, WEIGHT, None] * rates).sum(axis=1, keepdims=True)
        steps = np.arange(1, len(mean) + 1)[:, None, None]
        rates[1:, :, 1:] = (mean.cumsum(axis=0) / steps)[1:, :, 1:]
        return rates

    def _terms(self, steps: slice) -> list[Array]:
        """Centres, weights, scales and tails, by forecast and term."""
        models = np.array(self._plan.volatility)
        statistics, rates = self._statistics[steps, None], self._rates[steps, None]
        mean, variance, single = (
            np.swapaxes(x[steps], 1, 2)[..., None]
            for x in (self._mean, self._variance, self._single)
        )
        laws = self._plan.kinds[:, 2:]
        squares, fourths = self._effects[:, steps, :, None]
        typical = fourths / np.where(squares > 0, squares, np.inf)
        expected = rates * squares / np.where(typical > 0, typical, np.inf)
        total = expected.sum(axis=3, keepdims=True)
        # The chance of at least one event: the rate itself for one step.
        rate = np.minimum(rates.sum(axis=3, keepdims=True), total) + TINY
        chance = -np.expm1(total / rate * np.log1p(-rate))
        shares = expected / (total + TINY)
        sizes = typical * laws[:, 1] ** 2
        further = total / (chance + TINY) - 1
        sizes = sizes + further * (shares * sizes).sum(axis=3, keepdims=True)
        usual = (statistics[..., WEIGHT, None] * single).sum(axis=2, keepdims=True)
        sizes = sizes * single / (usual + TINY) + variance - single

        probability, logs = np.split(statistics[..., MODELS:], 2, axis=3)
        mean_scale = statistics[..., SCALE, None]
        ratio = np.exp(logs) / np.where(mean_scale > 0, mean_scale, 1)
        tails = np.append(models[:, 3], laws[:, 0])
        noise = variance * ratio * (1 - 2 / models[:, 3])
        weight = np.concatenate([probability * (1 - chance), shares * chance], axis=3)
        weight *= statistics[..., WEIGHT, None]
        scale = np.sqrt(np.maximum(np.concatenate([noise, sizes], axis=3), TINY))
        count = weight.shape[0] * weight.shape[1]
        parts = np.broadcast_arrays(mean, weight, scale, tails)
        return [np.reshape(x, (count, -1)) for x in parts]

    def interval(self, alpha: float, steps: slice) -> tuple[Array, Array]:
        """The quantiles at alpha / 2 from each end, by step and channel."""
        n, _, p = self._mean.shape
        first, stop, _ = steps.indices(n)
        low, high, size = [np.empty(0)], [np.empty(0)], _BLOCK // p + 1
        for t in range(first, stop, size):
            centre, *rest = self._terms(slice(t, min(t + size, stop)))
            low.append(_quantile(centre, rest, alpha / 2))
            high.append(-_quantile(-centre, rest, alpha / 2))
        return np.concatenate(low).reshape(-1, p), np.concatenate(high).reshape(-1, p)


def _quantile(centre: Array, rest: list[Array], level: float) -> Array:
    """Of each row's mixture of Student t laws, by Newton's method inside a bracket."""
    (weight, scale, tails), n, alive = rest, len(centre), rest[0] > 0
    laws, which = np.unique(tails[0], return_inverse=True)
    own = centre + scale * special.stdtrit(np.minimum(laws, _NORMAL), level)[which]
    low = np.where(alive, own, np.inf).min(axis=1)
    high = np.where(alive, own, -np.inf).max(axis=1)
    x = own[np.arange(n), weight.argmax(axis=1)]
    laws = np.minimum(laws, _NORMAL)
    peak = np.exp(special.gammaln((laws + 1) / 2) - special.gammaln(laws / 2))
    peak = (peak / np.sqrt(np.pi * laws))[which]
    rows, columns = np.nonzero(alive)
    for _ in range(_ITERATIONS):
        w, s, dof = weight[rows, columns], scale[rows, columns], tails[rows, columns]
        z = np.clip((x[rows] - centre[rows, columns]) / s, -_FARTHEST, _FARTHEST)
        below, heavy = special.ndtr(z), np.isfinite(dof)
        below[heavy] = special.stdtr(dof[heavy], z[heavy])
        dof = np.minimum(dof, _NORMAL)
        density = peak[columns] * np.exp(-(dof + 1) / 2 * np.log1p(z * z / dof)) / s
        gap = np.bincount(rows, w * (below - level), n)
        low, high = np.where(gap < 0, x, low), np.where(gap > 0, x, high)
        guess = x - gap / np.maximum(np.bincount(rows, w * density, n), TINY)
        guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
        moving = (np.abs(gap) > _PRECISION * level) & (guess != x)
        x = np.where(moving, guess, x)
        if not moving.any():
            break
        rows, columns = rows[moving[rows]], columns[moving[rows]]
    return x
