"""A second look at the kinds of the chosen events, for a model that is not quite right.

A shift and a temporary change differ only in the steps that follow them, so errors that
are correlated over a few steps mislead the choice. Real series leave such errors under
any simple model. Here a short autoregression takes them out first.
"""

import copy

import numpy as np
from scipy.linalg import toeplitz
from scipy.ndimage import binary_dilation

from .._arrays import Array
from .regression import Fit
from .selection import Selection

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


def reconsidered(selection: Selection, fit: Fit, scale: Array) -> Fit:
    """One channel's fit, with those rivals at most a step away that then do better."""
    if not len(fit.dummies):
        return fit
    regression = selection.regression
    weights = _weights(regression.residuals(fit) / np.sqrt(scale))
    if weights is None:
        return fit
    near = np.zeros(regression.shape, dtype=bool)
    near[fit.dummies // regression.shape[1]] = True
    white = copy.copy(selection)
    white.regression = regression.filtered(
        np.flatnonzero(binary_dilation(near)), weights
    )
    # Effects and scores stay the model's own.
    return selection.pruned(white.best(fit.dummies.tolist()).dummies)[0]
