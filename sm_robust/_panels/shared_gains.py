"""Filtering and smoothing single-channel series that share their gaps.

An rLS filter's covariances ignore the data, so one pass serves them all. Its correction
is then a broken line in the innovation, which that pass reads off the real kernel.
"""

import numpy as np

from .._arrays import Array
from .._core.panel import filter_columns
from .._kalman.filter import Pass
from .._kalman.problem import Problem
from .._kalman.smoother import add_diffuse_means, smoothed_covs
from .._outliers.start import screened_columns
from ..rules import Rule

# A value that every rule clips, and whose square is finite.
_HUGE = 1e100


def _screen(problem: Problem, rule: Rule, Y: Array) -> tuple[Array, list, list, int]:
    """The corrected data, their weights, the series left out, and the trusted steps."""
    found, channel, trusted = screened_columns(problem, rule._search, Y)
    Y = Y.copy() if found else Y
    weights, apart = [], []
    for k, events in found.items():
        # A shift changes the intercept, which the others share.
        if any(channel[x.event] < 0 for x in events):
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
    (n, count), m = Y.shape, len(problem.a)
    seen = ~np.isnan(Y[:, 0])
    Y = np.require(Y, None, ["C", "W"])
    Y, start_weights, apart, trusted = _screen(problem, rule, Y)

    # Every step of this probe is clipped, which reveals the corner and the outer slope.
    probe = np.where(seen, _HUGE * np.cos(np.arange(n) ** 2), np.nan)[:, None]
    result = rule._filter(problem._replace(y=probe, trusted=trusted), True, None)
    error, weight = result.record.standardized[:, 0], result.record.weight[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        corner = np.where(weight < 1, weight * np.abs(error), np.inf)
        slope = np.nan_to_num(result.gains.e[:, 0] / error)
    slope[slope < 0.5] = 0.0

    filtered, smoothed = np.empty((n, m, count)), np.empty((n, m, count))
    errors, weights = np.empty((n, 1, count)), np.empty((n, count))
    smoothed[0] = problem.a[:, None]
    outputs = smoothed, filtered, errors[:, 0], weights
    filter_columns(result.smoother, Y, corner, slope, *outputs)
    result.smoother.means(errors, result.record.P, smoothed)
    add_diffuse_means(result, Y[:, None], errors, smoothed)
    for step, k, value in start_weights:
        weights[step, k] = value
    cov, _, unresolved = smoothed_covs(result, result.smoother.covs(0.0)[0])
    return (filtered, smoothed, *variances(result, cov, unresolved), weights), apart


def variances(result: Pass, cov: Array, unresolved: Array) -> tuple[Array, Array]:
    """The filtered and smoothed variances; infinite while a state is still diffuse."""
    out, steps = result.record, result.diffuse_steps
    filtered, smoothed = (x.diagonal(0, 1, 2).copy() for x in (out.filtered_cov, cov))
    filtered[:steps][out.filtered_diffuse[:steps].any(axis=2)] = np.inf
    if len(unresolved):
        smoothed[: len(unresolved)][unresolved.diagonal(0, 1, 2) > 0] = np.inf
    return filtered, smoothed
