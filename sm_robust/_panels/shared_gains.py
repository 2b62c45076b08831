"""Filtering and smoothing single-channel series that share their gaps.

An rLS filter's covariances ignore the data, so one pass serves them all. Its correction
is then a broken line in the innovation, which that pass reads off the real kernel.
"""

from dataclasses import replace

import numpy as np

from .._engine import backward, forward
from .._engine.problem import Problem, per_step
from .._engine.smoother import smoothed_covs
from .._engine.start import Screened, screened, suspects
from .._kernels.jit import Array
from .._rules import Rule, is_classical


def _screen_all(
    problem: Problem, rule: Rule | None, Y: Array
) -> tuple[Array, list, list]:
    """The data with corrected starts, the weights that gives, and the series left out."""
    if is_classical(rule) or not problem.A.size:
        return Y, [], []
    weights, apart = [], []
    columns = suspects(problem, rule, Y)
    Y = Y.copy() if len(columns) else Y
    for k in columns:
        start = screened(replace(problem, y=Y[:, k : k + 1].copy()), rule)
        if start.problem.system is problem.system:
            Y[:, k] = start.problem.y[:, 0]
            weights += [(step, k, weight) for step, _, weight in start.events]
        else:
            apart.append(k)
    return Y, weights, apart


def smooth_together(
    problem: Problem, rule: Rule | None, Y: Array
) -> tuple[tuple, list]:
    """Smooth the columns of Y.

    Returns the filtered and smoothed states as (time, state, series), their variances
    as (time, state), the weights, and the columns that need a pass of their own.
    """
    (n, count), m, s = Y.shape, len(problem.a), problem.system
    seen = ~np.isnan(Y[:, 0])
    Y, start_weights, apart = _screen_all(problem, rule, Y)

    # Every step of this probe is clipped, which reveals the corner and the outer slope.
    probe = np.where(seen, 1e100 * np.cos(np.arange(n) ** 2), np.nan)[:, None]
    result = forward.run(Screened(replace(problem, y=probe)), rule)
    out, gains = result.record, result.gains
    assert gains is not None
    error, weight, precision = (
        (probe - out.forecast)[:, 0],
        out.weight[:, 0],
        gains.precision[:, 0, 0],
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        corner = np.where(weight < 1, weight * np.abs(error), np.inf)
        slope = np.nan_to_num(gains.u[:, 0] / precision / error)
    slope[slope < 0.5] = 0.0

    d, Z, c, T = (per_step(matrix, n) for matrix in (s.d, s.Z, s.c, s.T))
    filtered, smoothed = np.empty((n, m, count)), np.empty((n, m, count))
    used, weights = np.zeros((n, count)), np.ones((n, count))
    a = np.repeat(problem.a[:, None], count, axis=1)
    for t in range(n):
        smoothed[t] = filtered[t] = a
        if seen[t]:
            v = used[t]
            np.subtract(Y[t], d[t, 0] + Z[t, 0] @ a, out=v)
            if corner[t] < np.inf:
                size = np.maximum(np.abs(v), max(corner[t], 1e-300))
                np.divide(corner[t], size, out=weights[t])
                v *= (
                    weights[t] + slope[t] * (1 - weights[t]) if slope[t] else weights[t]
                )
            filtered[t] += gains.K[t].T * v
        a = T[t] @ filtered[t] + c[t][:, None]

    steps = result.diffuse_steps
    r, early = np.zeros((m, count)), np.zeros((count, steps + 1, m))
    for t in range(n - 1, -1, -1):
        r = T[t].T @ r
        r += Z[t].T * (precision[t] * used[t] - gains.K[t, 0] @ r)
        smoothed[t] += out.P[t] @ r
        if t <= steps:
            early[:, t] = r.T
    backward.add_diffuse_means(
        result, used.T[:, :, None], early, smoothed.transpose(2, 0, 1)
    )
    for step, k, value in start_weights:
        weights[step, k] = value
    cov, _, unresolved = smoothed_covs(result, backward.error_covs(result)[0])
    return (filtered, smoothed, *variances(result, cov, unresolved), weights), apart


def variances(
    result: forward.Pass, cov: Array, unresolved: Array
) -> tuple[Array, Array]:
    """The filtered and smoothed variances; infinite while a state is still diffuse."""
    out, steps = result.record, result.diffuse_steps
    filtered, smoothed = (
        np.einsum("tii->ti", x).copy() for x in (out.filtered_cov, cov)
    )
    filtered[:steps][out.filtered_diffuse[:steps].any(axis=2)] = np.inf
    smoothed[: len(unresolved)][np.einsum("tii->ti", unresolved) > 0] = np.inf
    return filtered, smoothed
