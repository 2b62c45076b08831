"""A second look at the kinds of the chosen events, for a model that is not quite right.

A shift and a temporary change differ only in the steps that follow them, so errors that
are correlated over a few steps mislead the choice. Real series leave such errors under
any simple model. Here a short autoregression takes them out first.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import toeplitz

from .._arrays import Array
from .._core.intervention import Fit, Regression

# The autoregression's order, and the steps of white noise that its prior is worth. Set on
# events planted in M3's monthly series, where half or twice either does about as well.
_LAGS, _PRIOR = 6, 50.0

# It is used if it takes this much off the sum of squares: one for each coefficient.
_WORTH = float(_LAGS)

# In standard deviations: a missed event counts for no more.
_WILD = 3.0


def _weights(errors: Array) -> Array | None:
    """The filter that whitens these errors and keeps their variance, if they need one."""
    e, count = np.clip(errors, -_WILD, _WILD), np.count_nonzero(errors)
    if count <= _LAGS or not e @ e > 0:
        return None
    sums = np.array([e[lag:] @ e[: len(e) - lag] for lag in range(_LAGS + 1)])
    sums *= count / sums[0]
    slopes = np.linalg.solve(toeplitz(sums[:-1]) + _PRIOR * np.eye(_LAGS), sums[1:])
    gain = slopes @ sums[1:]
    return np.append(1, -slopes) / np.sqrt(1 - gain / count) if gain > _WORTH else None


def revised(regression: Regression, search: Callable, fit: Fit, scale: Array) -> Fit:
    """One channel's fit, with those rivals at most a step away that then do better."""
    errors = regression.residuals(fit)[:, 0] / np.sqrt(scale)
    if not fit.dummies or (weights := _weights(errors)) is None:
        return fit
    events, steps = regression.events, np.array(fit.dummies) // regression.events
    steps = np.unique(np.clip(steps[:, None] + [-1, 0, 1], 0, len(scale) - 1))
    near = (steps[:, None] * events + np.arange(events)).ravel().tolist()
    white = search(regression.prefiltered(near, weights)).best(fit.dummies)
    # Effects and scores stay the model's own.
    return search(regression).pruned(white.dummies)
