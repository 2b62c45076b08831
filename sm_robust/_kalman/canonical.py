"""The seasonal part of an ARIMA process, by the canonical decomposition that SEATS makes.

The spectrum is split into partial fractions, and the season gets as little noise as it can
(Hillmer and Tiao, 1982). Its estimate is that of McElroy (2008) for a finite sample.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from .._arrays import Array

# The least of the season's spectrum is sought at so many frequencies for each of its lags.
_GRID = 200


def _autocovariances(polynomial: Array) -> Array:
    """Of a moving average, from its most negative lag to its most positive."""
    return np.convolve(polynomial, polynomial[::-1])


def _filter(polynomial: Array, n: int) -> sparse.csr_matrix:
    """The matrix that applies a lag polynomial to n values, and drops the first rows."""
    k = len(polynomial) - 1
    return sparse.diags(polynomial[::-1], range(k + 1), (n - k, n), "csr")


def _spectrum(autocovariances: Array, cosines: Array) -> Array:
    half = autocovariances[len(autocovariances) // 2 :]
    return chebyshev.chebval(cosines, np.append(half[0], 2 * half[1:]))


def season(y: Array, seasonal: Array, other: Array, ma: Array, trend: int = 0) -> Array:
    """Of y, where seasonal(L) other(L) y = ma(L) e, plus so many powers of time."""
    n, k, whole = len(y), len(seasonal) - 1, _autocovariances(ma)
    of_season, of_other = _autocovariances(seasonal), _autocovariances(other)
    # whole = U * of_other + V * of_season, where U has the lags below k.
    size = max(len(whole), len(of_season) + len(of_other) - 1)
    columns = [
        np.pad(
            linalg.convolution_matrix(x, count),
            [((size - count - len(x) + 1) // 2,) * 2, (0, 0)],
        )
        for x, count in ((of_other, 2 * k - 1), (of_season, size - 2 * k))
    ]
    target = np.pad(whole, (size - len(whole)) // 2)
    U = np.pad(linalg.lstsq(np.hstack(columns), target)[0][: 2 * k - 1], 1)
    cosines = np.cos(np.pi * (np.arange(_GRID * k + 1) + 0.5 / np.e) / (_GRID * k))
    U -= of_season * np.min(_spectrum(U, cosines) / _spectrum(of_season, cosines))

    w = np.convolve(y, np.convolve(seasonal, other), "valid")
    band = np.repeat(whole[len(ma) - 1 :, None][: len(w)], len(w), axis=1)
    powers = np.vander(np.linspace(-1, 1, len(w)), trend)
    solved = linalg.solveh_banded(band, np.c_[w, powers], lower=True)
    slopes = (
        linalg.lstsq(powers.T @ solved[:, 1:], solved[:, 1:].T @ w)[0] if trend else []
    )
    weights = solved[:, 0] - solved[:, 1:] @ slopes
    # The estimate of seasonal(L) season is u, and that of other(L) season follows from V.
    V = np.pad(whole, (size - len(whole)) // 2) - np.pad(
        own := np.convolve(U, of_other), (size - len(own)) // 2
    )
    V = linalg.lstsq(linalg.convolution_matrix(of_season, size - 2 * k), V)[0]
    S, N = _filter(seasonal, n), _filter(other, n)
    u, v = (
        np.convolve(np.convolve(weights, lags[::-1]), x)[len(x) // 2 :][
            : len(weights) + len(lags) - 1
        ]
        for x, lags in ((U, other), (V, seasonal))
    )
    mean = np.vander(np.linspace(-1, 1, len(v)), trend)
    rest = N @ y - v
    rest -= (
        mean @ linalg.lstsq(_filter(seasonal, len(v)) @ mean, powers @ slopes)[0]
        if trend
        else 0
    )
    return spsolve((S.T @ S + N.T @ N).tocsc(), S.T @ u + N.T @ rest)
