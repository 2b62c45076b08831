"""The seasonal part of an ARIMA process, by the canonical decomposition that SEATS makes.

The spectrum is split into partial fractions, and the season gets as little noise as it can
(Hillmer and Tiao, 1982). Its estimate is that of McElroy (2008) for a finite sample.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import spsolve

from .._arrays import Array

# The least of the season's spectrum is sought at so many frequencies for each of its lags.
_GRID = 200

# What rounding leaves of a zero in a spectrum or a filtered trend.
_RESIDUE = 1e-9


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


def _split(seasonal: Array, other: Array, whole: Array) -> tuple[Array, Array]:
    """The autocovariances of the season and of the rest, each after its own polynomial."""
    of_season, of_other, k = (
        *map(_autocovariances, (seasonal, other)),
        len(seasonal) - 1,
    )
    # whole = U * of_other + V * of_season, where U has only the lags below k.
    size = max(len(whole), len(of_season) + len(of_other) - 1)
    on_U = linalg.convolution_matrix(of_other, 2 * k - 1)
    on_U = np.pad(on_U, [((size - len(on_U)) // 2,) * 2, (0, 0)])
    both = np.hstack([on_U, linalg.convolution_matrix(of_season, size - 2 * k)])
    solution = linalg.lstsq(both, np.pad(whole, (size - len(whole)) // 2))[0]
    U, V = np.pad(solution[: 2 * k - 1], 1), solution[2 * k - 1 :]
    cosines = np.cos(np.linspace(0, np.pi, _GRID * k))
    noise = np.min(
        _spectrum(U, cosines) / np.maximum(_spectrum(of_season, cosines), _RESIDUE)
    )
    return U - noise * of_season, V + noise * np.pad(
        of_other, (len(V) - len(of_other)) // 2
    )


def season(
    y: Array, seasonal: Array, other: Array, ma: Array, powers: int = 0
) -> Array:
    """Of y, where seasonal(L) other(L) (y - so many powers of time) = ma(L) e."""
    n, whole = len(y), _autocovariances(ma)
    S, N, both = (
        _filter(x, n) for x in (seasonal, other, np.convolve(seasonal, other))
    )
    trend = np.vander(np.linspace(-1, 1, n), powers)
    y = y - trend @ np.linalg.lstsq(both @ trend, both @ y, rcond=_RESIDUE)[0]
    band = np.repeat(whole[len(ma) - 1 :, None][: both.shape[0]], both.shape[0], axis=1)
    weights = linalg.solveh_banded(band, both @ y, lower=True)
    # The estimates of seasonal(L) season and of other(L) rest, which determine both.
    u, v = (
        signal.convolve(np.convolve(weights, lags[::-1]), x, "same")
        for x, lags in zip(
            _split(seasonal, other, whole), (other, seasonal), strict=True
        )
    )
    return spsolve((S.T @ S + N.T @ N).tocsc(), S.T @ u + N.T @ (N @ y - v))
