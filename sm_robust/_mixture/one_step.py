"""The Gaussian sum filter's own density of each observation, and quantiles of mixtures.

Under each component the next value is ordinary noise by one of the volatility models, or
an event.
"""

import numpy as np
from scipy import special

from .._arrays import TINY, Array, State, per_step
from .._core.filter import Matrices
from .._core.mixture.filter import GaussianSum
from .._kalman.filter import run
from .._kalman.problem import SCALE, WEIGHT, Problem, last_step
from .conditional import with_temporary_state
from .events import KINDS, SPIKE
from .filter import MODELS, Plan

# Quantiles are found for this many forecasts at a time, to this share of their probability,
# which takes far fewer iterations than the last figure.
_BLOCK, _PRECISION, _ITERATIONS = 2048, 1e-11, 200

# So many degrees of freedom pass for the normal law where only a start or a slope is
# needed, and a standardised value is cut here to keep its square finite.
_NORMAL, _FARTHEST = 1e6, 1e100


def noise_laws(statistics: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """Each volatility model's probability, squared scale over the component's, and tails."""
    probability, logs = np.split(statistics[..., MODELS:], 2, axis=-1)
    tails, mean = np.array(plan.volatility)[:, 3], statistics[..., SCALE, None]
    return (
        probability,
        np.exp(logs) / np.where(mean > 0, mean, 1) * (1 - 2 / tails),
        tails,
    )


def _effects(problem: Problem, plan: Plan, variance: Array) -> Array:
    """By step, channel and kind: the mean square and fourth power of an event's effect.

    An event has the size of one standard deviation in the channel that feels it most, and
    the effects are in each channel's own.
    """
    table, (n, p) = plan.events, variance.shape
    Z = (with_temporary_state(problem) if table.decay else problem).system.Z
    squares = per_step(Z @ table.loading.T, n) ** 2
    squares /= np.where(variance > 0, variance, np.inf)[:, :, None]
    squares /= squares.max(axis=1, keepdims=True) + TINY
    shares = (table.kind[:, None] == np.arange(len(KINDS))) * table.share[:, None]
    effects = np.stack([squares @ shares, squares**2 @ shares])
    effects[..., SPIKE] = 1 / p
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
        np.append(tails, plan.kinds[:, 2]),
    )
    return [np.reshape(x, (len(rows) * p, -1)) for x in parts]


def intervals(
    problem: Problem, plan: Plan, state: State, told: Array, alpha: float
) -> Array:
    """By end, step and channel, from the state that is predicted for the first step.

    Where the variances that results have `told` are larger, as in a start that is still
    vague, the excess is added.
    """
    (n, p), found = problem.y.shape, []
    columns, size = 2 * p + len(KINDS) + state.statistics.shape[1], _BLOCK // p + 1
    state = state._replace(history=None)
    for t in range(0, n, size):
        part = problem.steps(t, t + size)
        rows = np.zeros((len(part.y), plan.width, columns))
        kernel = GaussianSum(state, p, False, plan, trace=rows)
        found.append(ends(*_block(part, plan, kernel, rows, told[t : t + size]), alpha))
        if t + size < n:
            kernel.lead(Matrices(last_step(part.system)))
            state = kernel.state
    return np.hstack(found).reshape(2, n, p)


def ends(
    centre: Array, weight: Array, scale: Array, tails: Array, alpha: float
) -> Array:
    """The quantiles at alpha / 2 from each end, of each row's mixture of Student t laws."""
    rest = weight, np.maximum(scale, TINY**0.5), tails
    return np.array([x * _quantile(x * centre, rest, alpha / 2) for x in (1, -1)])


def _quantile(centre: Array, rest: tuple, level: float) -> Array:
    """By Newton's method inside a bracket."""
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
