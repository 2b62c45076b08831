"""Keeping exact repeats to a fifth of what an estimate rests on.

Many repeats would otherwise fit perfectly at a variance of zero, with every real
movement an outlier.
"""

from typing import Any

import numpy as np

from .._arrays import Array

_MOST = 0.2


def _repeats(y: Array) -> Array:
    """The cells that equal the one before, in channels that have too many of them."""
    tied = np.zeros(y.shape, dtype=bool)
    for column, marks in zip(y.T, tied.T, strict=True):
        steps = np.flatnonzero(~np.isnan(column))
        repeats = steps[1:][column[steps[1:]] == column[steps[:-1]]]
        marks[repeats] = len(repeats) > _MOST * len(steps)
    return tied


def _share(tied: Any, seen: Any) -> float:
    """The share of the repeats that may count."""
    moves = np.count_nonzero(seen & ~tied)
    if not tied.any() or moves < 2:
        return 1.0
    return min(moves / tied.sum() * _MOST / (1 - _MOST), 1.0)


def tie_weights(y: Array) -> Array | None:
    """Each step's weight in a likelihood, or None if all count in full."""
    tied = _repeats(y).any(axis=1)
    share = _share(tied, ~np.isnan(y).all(axis=1))
    return None if share == 1 else np.where(tied, share, 1.0)


def surplus_ties(y: Array) -> Array:
    """The cells to leave out in place of weights; the repeats that stay are evenly spread."""
    tied = _repeats(y)
    for column, marks in zip(y.T, tied.T, strict=True):
        kept = _share(marks, ~np.isnan(column)) * np.arange(marks.sum() + 1)
        marks[marks.copy()] = np.diff(np.floor(kept)) == 0
    return tied
