"""Gaussian fits of a regression with ARIMA errors, quick enough to try dozens.

The likelihood is exact, by the banded factorisation of Ansley (1979).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal
from scipy.linalg import lapack

from .._arrays import Array

# The bound on partial autocorrelations, which keeps the covariance well conditioned.
_EDGE = 0.995

# Loose enough for a start or for a comparison of orders; `full_output` silences it.
_MINPACK = {"ftol": 1e-4, "factor": 0.5, "epsfcn": 1e-10, "full_output": True}


class Orders(NamedTuple):
    """A model, once its differences are chosen."""

    p: int
    q: int
    P: int
    Q: int
    constant: bool


class Fit(NamedTuple):
    """A fitted model. `parts` are its four lag polynomials, in the order of `Orders`."""

    aicc: float
    parts: list[Array]
    slopes: Array  # of the events, the regressors and the constant
    variance: float

    def params(self, orders: Orders, exog: Array) -> Array:
        """The estimates as SARIMAX's parameters, with these for the regressors."""
        p, q, P, Q = self.parts
        constant = self.slopes[-1:] * p.sum() * P.sum() if orders.constant else []
        return np.hstack([constant, exog, -p[1:], q[1:], -P[1:], Q[1:], self.variance])


def differenced(x: Array, d: int, D: int, period: int) -> Array:
    for lag in [1] * d + [period] * D:
        x = x[lag:] - x[:-lag]
    return x


def _parts(free: Array, orders: Orders) -> list[Array]:
    """Polynomials with roots outside the unit circle, by Durbin and Levinson's steps."""
    partial, parts = iter((_EDGE * np.sin(free)).tolist()), []
    for order in orders[:4]:
        c = [1.0]
        for _, r in zip(range(order), partial, strict=False):
            c = [a - r * b for a, b in zip([*c, 0], [0, *c[::-1]], strict=True)]
        parts.append(np.array(c))
    return parts


def _product(short: Array, seasonal: Array, period: int) -> Array:
    if len(seasonal) == 1:
        return short
    spread = np.zeros((len(seasonal) - 1) * period + 1)
    spread[::period] = seasonal
    return np.convolve(short, spread)


def whitened(x: Array, ar: Array, ma: Array) -> tuple[Array, float]:
    """Columns of an ARMA process as white noise, and half its log determinant."""
    n, r = len(x), max(len(ar), len(ma))
    band = np.zeros((r, n), order="F")
    band[: len(ma)] = np.correlate(ma, ma, "full")[len(ma) - 1 :, None]
    if len(ar) > 1:
        # Filtered by `ar`, all is a moving average but for the first r values.
        a, b = np.zeros((2, 2 * r))
        a[: len(ar)], b[: len(ma)] = ar, ma
        i, j = np.arange(r)[:, None], np.arange(r)
        psi = signal.lfilter(ma, ar, j == 0)
        gamma = lapack.dgesv(a[i - j] + a[i + j] * (j > 0), b[i + j] @ psi)[2]
        corner = a[i - j] @ gamma[abs(i - j)] @ a[i - j].T
        first = np.where(i + j < r, corner[(i + j) % r, j], band[:, :1])
        band[:, :r] = first[:, :n]
        x = signal.lfilter(ar, [1.0], x, axis=0)
    factor, failed = lapack.dpbtrf(band, lower=1)
    if failed:
        raise linalg.LinAlgError
    return lapack.dtbtrs(factor, x, uplo="L")[0], np.log(factor[0]).sum()


def fit(
    table: Array,
    events: int,
    orders: Orders,
    period: int,
    floor: float,
    first: float = 0.0,
) -> Fit:
    """Fit to differenced columns: the events, the regressors, and last the data.

    The events are integrated out, so a spike or a gap is exactly a missing value.
    The variance is at least `floor`. The first AR and MA partial autocorrelations start
    near `first`, and the others at zero.
    """
    if orders.constant:
        table = np.insert(table, -1, 1.0, axis=1)
    n, count = len(table) - events, sum(orders[:4])
    k = count + table.shape[1] - events
    if n < k + 2:
        return Fit(np.inf, [], np.empty(0), np.nan)

    def solved(free: Array) -> tuple[Array, Array, float]:
        p, q, P, Q = _parts(free, orders)
        x, volume = whitened(table, _product(p, P, period), _product(q, Q, period))
        errors, slopes = x[:, -1], np.empty(0)
        if x.shape[1] > 1:
            R, solution, _ = lapack.dgels(x[:, :-1], errors)
            slopes = solution[: R.shape[1]]
            errors = errors - x[:, :-1] @ slopes
            volume += np.log(np.abs(R.diagonal()[:events])).sum()
        return errors, slopes, volume

    def scaled(free: Array) -> Array:
        errors, _, volume = solved(free - 1)
        return errors * np.exp(volume / n)

    try:
        free = np.zeros(count)
        if first:
            free[[0, orders.p]] = np.arcsin([first**2, first**0.5])
        if count and np.mean(solved(free)[0] ** 2) > floor:
            # MINPACK's steps are relative, so it starts from ones.
            free = optimize.leastsq(scaled, free + 1, **_MINPACK)[0] - 1
        errors, slopes, volume = solved(free)
    except linalg.LinAlgError:
        return Fit(np.inf, [], np.empty(0), np.nan)
    variance = max(errors @ errors / n, floor)
    deviance = n * (np.log(2 * np.pi * variance) + 1) + 2 * volume
    aicc = deviance + 2 * k * n / (n - k - 1)
    return Fit(aicc, _parts(free, orders), slopes, variance)
