"""The Gaussian sum filter's own density of each observation, and quantiles of mixtures.

Under each component the next value is ordinary noise by one of the volatility models, or
an event.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from .._arrays import TINY, Array, State, per_step
from .._core.filter import Matrices
from .._core.mixture.filter import GaussianSum
from .._kalman.filter import run
from .._kalman.problem import SCALE, WEIGHT, Problem, last_step
from .conditional import with_temporary_state
from .events import COMMON, KINDS, SPIKE
from .filter import MODELS, Plan

# Quantiles are found for this many forecasts at a time, to this share of their probability,
# which takes far fewer iterations than the last figure.
_BLOCK, _PRECISION, _ITERATIONS = 2048, 1e-10, 200

# So many degrees of freedom pass for the normal law where only a start or a slope is
# needed, and a standardised value is cut here to keep its square finite.
_NORMAL, _FARTHEST = 1e6, 1e100


def noise_laws(statistics: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """Each volatility model's probability, squared scale over the component's, and tails."""
    probability, logs = np.split(statistics[..., MODELS:], 2, axis=-1)
    tails, mean = np.array(plan.volatility)[:, 3], statistics[..., SCALE, None]
    ratio = np.exp(logs) / np.where(mean > 0, mean, 1) * (1 - 2 / tails)
    return probability, ratio, tails


def _effects(problem: Problem, plan: Plan, variance: Array) -> Array:
    """By step, channel and kind: the mean square and fourth power of an event's effect.

    An event has the size of one standard deviation in the channel that feels it most, and
    the effects are in each channel's own.
    """
    table, (n, p) = plan.events.where(~plan.events.is_spike), variance.shape
    Z = (with_temporary_state(problem) if table.decay else problem).system.Z
    squares = per_step(Z @ table.loading.T, n) ** 2
    squares /= np.where(variance > 0, variance, np.inf)[:, :, None]
    squares /= squares.max(axis=1, keepdims=True) + TINY
    shares = (table.kind[:, None] == np.arange(len(KINDS))) * table.share[:, None]
    effects = np.stack([squares @ shares, squares**2 @ shares])
    effects[..., SPIKE], effects[..., COMMON] = 1 / p, 1.0
    return effects


def _block(
    problem: Problem, plan: Plan, kernel: GaussianSum, rows: Array, told: Array
) -> list[Array]:
    """Centres, weights, scales and tails, by forecast and term."""
    p, record = problem.y.shape[1], run(problem, kernel, False).record
    rows = rows[:, rows[:, :, 2 * p + len(KINDS) + WEIGHT].any(axis=0)]
    mean, single, rates, statistics = np.split(rows, np.cumsum([p, p, len(KINDS)]), 2)
    weight, rates = statistics[:, None, :, WEIGHT, None], rates[:, None]
    squares, fourths = _effects(problem, plan, record.variance)[:, :, :, None]
    mean, single = (np.swapaxes(x, 1, 2)[..., None] for x in (mean, single))
    excess = np.maximum(told - record.variance, 0.0)[:, :, None, None]

    # The events of a kind that a channel feels are taken as one, of their typical effect.
    typical = fourths / np.where(squares > 0, squares, np.inf)
    chances = rates * squares / np.where(typical > 0, typical, np.inf)
    probability, ratio, tails = noise_laws(statistics[:, None], plan)
    clean = probability * (1 - chances.sum(axis=3, keepdims=True))
    sizes = typical * plan.kinds[:, 3] ** 2 * single + excess
    parts = np.broadcast_arrays(
        mean,
        weight * np.concatenate([clean, chances], axis=3),
        np.sqrt(np.concatenate([(single + excess) * ratio, sizes], axis=3)),
    )
    tails = np.tile(np.append(tails, plan.kinds[:, 2]), rows.shape[1])
    return [*(np.reshape(x, (len(rows) * p, -1)) for x in parts), tails]


def laws(
    problem: Problem, plan: Plan, state: State, told: Array
) -> Iterator[list[Array]]:
    """The terms of some steps at a time, from the state that is predicted for the first.

    Where the variances that results have `told` are larger, as in a start that is still
    vague, the excess is added.
    """
    n, p = problem.y.shape
    columns, size = 2 * p + len(KINDS) + state.statistics.shape[1], _BLOCK // p + 1
    state = state._replace(history=None)
    for t in range(0, n, size):
        part = problem.steps(t, t + size)
        rows = np.zeros((len(part.y), plan.width, columns))
        kernel = GaussianSum(state, p, False, plan, trace=rows)
        yield _block(part, plan, kernel, rows, told[t : t + size])
        if t + size < n:
            kernel.lead(Matrices(last_step(part.system)))
            state = kernel.state


def pvalues(y: Array, centre: Array, weight: Any, scale: Array, tails: Any) -> Array:
    """Twice the smaller tail at y, of each row's mixture of Student t laws."""
    z = (y[:, None] - centre) / np.maximum(scale, TINY**0.5)
    sides = (weight * special.stdtr(tails, [z, -z])).sum(axis=2)
    return np.minimum(2 * sides.min(axis=0), 1.0)


def ends(alpha: float, centre: Array, weight: Any, scale: Array, tails: Any) -> Array:
    """The quantiles at alpha / 2 from each end, of each row's mixture of Student t laws.

    `tails` are the degrees of freedom by column.
    """
    rest = np.broadcast_to(weight, centre.shape), np.maximum(scale, TINY**0.5), tails
    return np.array([x * _quantile(x * centre, *rest, alpha / 2) for x in (1, -1)])


def _quantile(
    centre: Array, weight: Array, scale: Array, tails: Array, level: float
) -> Array:
    """By Newton's method on the normal scores of the probabilities, inside a bracket."""
    dof, is_heavy = np.minimum(tails, _NORMAL), np.isfinite(tails)
    standard = np.where(is_heavy, special.stdtrit(dof, level), special.ndtri(level))
    own, alive = centre + scale * standard, weight > 0
    low = own.min(axis=1, where=alive, initial=np.inf)
    high = own.max(axis=1, where=alive, initial=-np.inf)
    rows = np.arange(len(centre))
    x = own[rows, weight.argmax(axis=1)]
    height = weight / scale / (np.sqrt(dof) * special.beta(0.5, dof / 2))
    for _ in range(_ITERATIONS):
        z = ((x[rows, None] - centre[rows]) / scale[rows]).clip(-_FARTHEST, _FARTHEST)
        below, fall = special.ndtr(z), z * z / 2
        if is_heavy.any():
            special.stdtr(dof, z, out=below, where=is_heavy & alive[rows])
            fall = (dof + 1) / 2 * np.log1p(z * z / dof)
        total = np.einsum("ij,ij->i", weight[rows], below)
        slope = np.einsum("ij,ij->i", height[rows], np.exp(-fall))
        score, at = special.ndtri(total.clip(TINY, 1 - _PRECISION)), x[rows]
        density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        gap = (score - special.ndtri(level)) * density
        for end, beyond in ((low, total < level), (high, total > level)):
            end[rows[beyond]] = at[beyond]
        guess, bracket = at - gap / (slope + TINY), (low[rows], high[rows])
        inside = (bracket[0] <= guess) & (guess <= bracket[1])
        x[rows] = np.where(inside, guess, sum(bracket) / 2)
        # From so near, the step just taken has doubled the digits.
        is_near = np.abs(total - level) <= _PRECISION ** (1 - inside / 2) * level
        rows = rows[~is_near & (x[rows] != at)]
        if not len(rows):
            break
    return x
