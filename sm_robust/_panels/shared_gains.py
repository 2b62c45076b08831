"""Filtering and smoothing single-channel series that share their gaps.

An rLS filter's covariances ignore the data, so one pass serves them all. Its correction
is then a broken line in the innovation, which that pass reads off the real kernel.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._core.columns import filter_columns, smooth_columns
from .._engine import backward, forward
from .._engine.problem import Problem
from .._engine.smoother import smoothed_covs
from .._engine.start import Screened, screened_columns
from .._rules import Rule

# A value that every rule clips, and whose square is finite.
_HUGE = 1e100


def _screen_all(
    problem: Problem, rule: Rule, Y: Array
) -> tuple[Array, list, list, int]:
    """The corrected data, their weights, the series left out, and the trusted steps."""
    found, trusted = screened_columns(problem, rule._favour(problem), rule._settles, Y)
    Y = Y.copy() if found else Y
    weights, apart = [], []
    for k, events in found.items():
        # A shift changes the intercept, which the others share.
        if any(event for _, event, _, _ in events):
            apart.append(k)
            continue
        for step, _, value, share in events:
            Y[step, k] = value
            weights.append((step, k, 1.0 - share))
    return Y, weights, apart, trusted


def smooth_together(problem: Problem, rule: Rule, Y: Array) -> tuple[tuple, list]:
    """Smooth the columns of Y.

    Returns the filtered and smoothed states as (time, state, series), their variances
    as (time, state), the weights, and the columns that need a pass of their own.
    """
    (n, count), m, s = Y.shape, len(problem.a), problem.system
    seen = ~np.isnan(Y[:, 0])
    Y, start_weights, apart, trusted = _screen_all(
        problem, rule, np.require(Y, None, ["C", "W"])
    )

    # Every step of this probe is clipped, which reveals the corner and the outer slope.
    probe = np.where(seen, _HUGE * np.cos(np.arange(n) ** 2), np.nan)[:, None]
    result = rule._filter(Screened(replace(problem, y=probe), trusted=trusted))
    out, gains = result.record, result.gains
    assert gains is not None
    error, weight = (probe - out.forecast)[:, 0], out.weight[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        corner = np.where(weight < 1, weight * np.abs(error), np.inf)
        slope = np.nan_to_num(gains.u[:, 0] / gains.precision[:, 0, 0] / error)
    slope[slope < 0.5] = 0.0

    filtered, smoothed = np.empty((n, m, count)), np.empty((n, m, count))
    used, weights = np.empty((n, count)), np.empty((n, count))
    early = np.zeros((result.diffuse_steps + 1, m, count))
    smoothed[0] = problem.a[:, None]
    filter_columns(Y, s, gains.K, corner, slope, smoothed, filtered, used, weights)
    smooth_columns(s, gains.K, gains.precision, out.P, used, smoothed, early)
    early, by_series = early.transpose(2, 0, 1), smoothed.transpose(2, 0, 1)
    backward.add_diffuse_means(result, used.T[:, :, None], early, by_series)
    for step, k, value in start_weights:
        weights[step, k] = value
    cov, _, unresolved = smoothed_covs(result, backward.error_covs(result)[0])
    return (filtered, smoothed, *variances(result, cov, unresolved), weights), apart


def variances(
    result: forward.Pass, cov: Array, unresolved: Array
) -> tuple[Array, Array]:
    """The filtered and smoothed variances; infinite while a state is still diffuse."""
    out, steps = result.record, result.diffuse_steps
    filtered, smoothed = (x.diagonal(0, 1, 2).copy() for x in (out.filtered_cov, cov))
    filtered[:steps][out.filtered_diffuse[:steps].any(axis=2)] = np.inf
    if len(unresolved):
        smoothed[: len(unresolved)][unresolved.diagonal(0, 1, 2) > 0] = np.inf
    return filtered, smoothed
