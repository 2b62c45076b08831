"""Orders for long series of short steps, chosen by their forecasts many steps ahead.

The likelihood sees one step, over which such data have momentum. A model of that alone
forecasts a random walk, though the series soon reverts to its level.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from .._arrays import Array
from . import arma
from .arma import Fit, Orders
from .search import SURCHARGE

# By the number of differences, each (p, q). With one, they are a level plus an autoregression.
_TRIED = {0: ((1, 0), (2, 0), (2, 1)), 1: ((0, 1), (1, 1), (2, 1))}

# There the first AR and MA roots start near this, on the side of a level that barely moves.
_SLOW = 0.9

# Forecasts are scored at so many horizons, up to this share of the series.
_HORIZONS, _LONGEST = 5, 0.1

# A drift needs this t value.
_DRIFT = 3.0


class Tried(NamedTuple):
    score: float
    d: int
    orders: Orders
    fit: Fit


def _score(x: Array, d: int, fit: Fit) -> float:
    """The mean deviance of forecasts within the differenced series x."""
    ar, ma = fit.parts[:2]
    errors = arma.whitened((x - fit.slopes.sum())[:, None], ar, ma)[0][:, 0]
    horizons = np.geomspace(1, max(_LONGEST * len(x), 1), _HORIZONS).astype(int)
    psi = signal.lfilter(ma, ar, np.arange(horizons[-1]) == 0)
    for _ in range(d):
        psi = psi.cumsum()
    variances = fit.variance * (psi**2).cumsum()[horizons - 1]
    misses = [np.mean(signal.convolve(errors, psi[:h], "valid") ** 2) for h in horizons]
    return np.mean(np.log(variances) + misses / variances)


def _with_drift(x: Array, fit: Fit) -> Fit:
    """The fit with a mean of x, if that is clear."""
    ones, errors = arma.whitened(np.c_[np.ones(len(x)), x], *fit.parts[:2])[0].T
    mean = ones @ errors / (ones @ ones)
    is_clear = mean**2 * (ones @ ones) > _DRIFT**2 * fit.variance
    return fit._replace(slopes=np.array([mean])) if is_clear else fit


def _has_just_moved(y: Array) -> bool:
    """Whether the latest level is one that the series has never had, which no score shows."""
    h = max(int(_LONGEST * len(y) / 4), 1)
    means = np.convolve(y, np.ones(h), "valid")
    return not means[: -4 * h].min() <= means[-1] <= means[: -4 * h].max()


def ranked(y: Array, d: int | None, most: list[int], floor: float) -> list[Tried]:
    """The models of a series without gaps or spikes, best first."""
    found: dict[tuple, Tried] = {}
    for k in [d] if d is not None else [1] if _has_just_moved(y) else [0, 1]:
        x = arma.differenced(y, k, 0, 1)
        for p, q in np.minimum(_TRIED[min(k, 1)], most[:2]).tolist():
            orders = Orders(p, q, 0, 0, k == 0)
            fit = arma.fit(x[:, None], 0, orders, 1, floor, _SLOW * (k * p * q > 0))
            if np.isfinite(fit.aicc):
                fit = _with_drift(x, fit) if k == 1 else fit
                orders = orders._replace(constant=len(fit.slopes) > 0)
                score = len(y) * _score(x, k, fit) + (2 + SURCHARGE) * sum(orders)
                found[k, p, q] = Tried(score, k, orders, fit)
    return sorted(found.values(), key=lambda x: x.score)
