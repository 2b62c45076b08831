"""Keeping exact repeats from pulling the variances to zero.

Many repeats would fit perfectly at a variance of zero, with every real movement an
outlier. So they earn only a share of what a small variance gains. Their errors count in
full, or else a mean would be that of the values that move.
"""

import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._arrays import Array, diagonals
from .filter import kalman
from .problem import Problem

# Repeats make up at most this share of what a variance rests on.
_MOST = 0.2


def _resting(values: Array) -> Array:
    """Which values are at a rest that most of them share, and keep coming back to."""
    # A value that most of them share is the middle one.
    middle = len(values) // 2
    at = values == np.partition(values, middle)[middle] if len(values) else values > 0
    return at & (2 * at.sum() > len(at) and np.count_nonzero(at[1:] > at[:-1]) > 1)


def repeats(y: Array) -> Array:
    """The elements at rest, or else equal to the one before, where those are too many."""
    tied = np.zeros(y.shape, dtype=bool)
    for column, marks in zip(y.T, tied.T, strict=True):
        steps = np.flatnonzero(~np.isnan(column))
        same = steps[1:][column[steps[1:]] == column[steps[:-1]]]
        if len(same) > _MOST * len(steps):
            resting = steps[_resting(column[steps])]
            marks[resting if len(resting) else same] = True
    return tied


def _share(tied: Array, seen: Array) -> float:
    """The share of the repeats that may count."""
    moves = np.count_nonzero(seen & ~tied)
    if not tied.any() or moves < 2:
        return 1.0
    return min(moves / tied.sum() * _MOST / (1 - _MOST), 1.0)


def tie_weights(y: Array) -> Array | None:
    """The share that each element earns, or None if all count in full."""
    tied = repeats(y)
    if not tied.any():
        return None
    shares = [_share(*pair) for pair in zip(tied.T, ~np.isnan(y.T), strict=True)]
    return None if min(shares) == 1 else np.where(tied, shares, 1.0)


def unearned(problem: Problem) -> Array:
    """By step, the part of the log density's height that the repeats do not earn."""
    assert problem.weights is not None
    (n, p), s = problem.y.shape, problem.system
    surplus = 1 - problem.weights.reshape(n, -1)
    # Without errors, the Gaussian log likelihood is that height alone.
    system = s._replace(c=np.zeros_like(s.c[:1]), d=np.zeros_like(s.d[:1]))
    still = problem._replace(y=0 * problem.y, system=system, a=0 * problem.a)
    result = kalman(still, keep=p > 1)
    if p == 1:
        return surplus[:, 0] * result.record.loglike
    # Each element's precision, given the others of its step.
    precision = diagonals(result.precisions())
    counts = (precision > 0) & (np.arange(n) >= result.diffuse_steps)[:, None]
    heights = 0.5 * np.log(np.where(counts, precision / (2 * np.pi), 1.0))
    return (surplus * heights).sum(axis=1)


def warn_of_ties(y: Array) -> None:
    """Warn of a channel that keeps coming back to one value, and mostly has it."""
    for column in y.T:
        values = column[~np.isnan(column)]
        if (at := _resting(values)).any():
            warnings.warn(
                f"{at.mean():.0%} of the values in a channel of `endog` are exactly "
                f"{values[at][0]:g}, as in intermittent demand. A robust rule may "
                "take the others for outliers, so forecasts can miss the mean. Sum the "
                "data over longer periods, or use robust=None.",
                SpecificationWarning,
                stacklevel=5,
            )
            return


def surplus_ties(y: Array) -> Array:
    """The elements to leave out in place of weights. The rest are evenly spread."""
    tied = repeats(y)
    for column, marks in zip(y.T, tied.T, strict=True):
        kept = _share(marks, ~np.isnan(column)) * np.arange(marks.sum() + 1)
        marks[marks.copy()] = np.diff(np.floor(kept)) == 0
    return tied
