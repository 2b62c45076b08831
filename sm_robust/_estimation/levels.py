"""A VAR in levels: how it is recognised, where its fit starts, and how it is kept stable."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._arrays import Array
from .despiking import without_gaps

# A root counts as one if Dickey and Fuller's n (1 - root) is below its 5% point. In a short
# series that holds of most roots, so it must also be this near, where a stationary start fails.
_DICKEY_FULLER, _NEAR = 14.0, 0.05

# The largest root of a stable estimate: one to any forecast, but not to rounding.
_STABLE = 1 - 1e-6

# The distance from the stable region, in standard errors, that no unit root gives.
_EXPLOSIVE = 5.0


class Regression(NamedTuple):
    """A VAR by least squares."""

    ar: Array  # the lags' matrices side by side
    means: Array  # the coefficients of trends and regressors, by equation
    noise: Array  # a lower root of the shocks' covariance
    spread: Array  # a root of the covariance of one equation's `ar`, over its noise's
    lag_means: Array  # the lags' own coefficients on trends and regressors


def regression(model: Any, clean: Array, trends: int | None = None) -> Regression:
    """Of the data without spikes, on their lags, regressors and the first `trends` terms."""
    y, order = without_gaps(clean), model.k_ar
    powers = np.flatnonzero(model.polynomial_trend)[:trends]
    X = (model.trend_offset + np.arange(len(y), dtype=float))[:, None] ** powers
    X = (X if model.exog is None else np.c_[X, model.exog])[order:]
    table = np.hstack([y[order - lag : len(y) - lag] for lag in range(order + 1)])
    sizes = np.where(X.any(axis=0), np.abs(X).max(axis=0), 1.0)
    means = np.linalg.lstsq(X / sizes, table, rcond=None)[0].T / sizes
    now, lags = np.hsplit(table - X @ means.T, [model.k_endog])
    own, lag_means = np.vsplit(means, [model.k_endog])
    units = np.where(lags.any(axis=0), np.linalg.norm(lags, axis=0), 1.0)
    inverse = np.linalg.pinv(lags / units) / units[:, None]
    ar = (inverse @ now).T
    noise = np.linalg.qr(now - lags @ ar.T, "r").T / np.sqrt(len(now))
    noise *= np.copysign(1, noise.diagonal())
    spread = np.linalg.qr(inverse.T, "r")
    return Regression(ar, own - ar @ lag_means, noise, spread, lag_means)


def roots(ar: Array) -> Array:
    """The moduli of the companion matrix's eigenvalues, in rising order."""
    k, m = ar.shape
    return np.sort(np.abs(np.linalg.eigvals(np.vstack([ar, np.eye(m - k, m)]))))


def in_levels(model: Any, clean: Array) -> bool:
    """Whether the data have a unit root, or a time trend that acts as one."""
    count = model.k_ar * (model.k_endog + 1) + model.k_trend + model.k_exog
    if not model.k_ar or (~np.isnan(clean)).sum(axis=0).min() < count + model.k_endog:
        return False
    largest = max(roots(regression(model, clean, x).ar)[-1] for x in (1, None))
    return bool(1 - largest < min(_DICKEY_FULLER / len(clean), _NEAR))


def is_lag(model: Any) -> Array:
    """Marks the autoregressive parameters."""
    place = np.arange(model.k_params) - model.parameters["trend"]
    return (place >= 0) & (place < model.parameters["ar"])


def _with_means(model: Any, ar: Array, means: Array, *rest: Array) -> Array:
    """VARMAX's parameters. The `rest` are the moving averages and then the variances."""
    trends, slopes = np.hsplit(means, [model.k_trend])
    return np.concatenate(
        [np.ravel(x) for x in (trends, ar, rest[0], slopes, *rest[1:])]
    )


def start(model: Any, clean: Array) -> Array:
    """Least squares. statsmodels' own values are zeros if a root is one or more."""
    ar, means, noise, *_ = regression(model, clean)
    variances = np.square(noise).sum(axis=1)
    is_full = model.error_cov_type == "unstructured"
    shocks = noise[np.tril_indices(len(noise))] if is_full else variances
    errors = variances[: model.parameters["obs_cov"]] / 2
    return _with_means(
        model, ar, means, np.zeros(model.parameters["ma"]), shocks, errors
    )


def stabilised(model: Any, clean: Array, params: Array) -> Array | None:
    """The stable parameters that change the fitted values least; None if these are stable."""
    ends = np.cumsum([model.parameters[x] for x in ("trend", "ar", "ma", "regression")])
    *matrices, variances = np.split(params, ends)
    trends, ar, ma, slopes = (x.reshape(model.k_endog, -1) for x in matrices)
    if roots(ar)[-1] < 1:
        return None
    found = regression(model, clean)

    def moved(z: Array) -> Array:
        """z is in standard errors."""
        return ar + found.noise @ z.reshape(ar.shape) @ found.spread

    inside = {"type": "ineq", "fun": lambda z: len(clean) * (_STABLE - roots(moved(z)))}
    z = minimize(
        lambda z: (z @ z / 2, z), 0 * ar.ravel(), jac=True, constraints=inside
    ).x
    if z @ z > _EXPLOSIVE**2:
        warnings.warn(
            f"The data call for a root of {roots(ar)[-1]:.4f}, which `enforce_stationarity` "
            "holds below 1. Pass enforce_stationarity=False, or take logs or differences.",
            EstimationWarning,
            stacklevel=5,
        )
    stable = moved(z)
    # That search is inexact where two roots meet. This shrinks every root by one factor.
    factor = min(_STABLE / roots(stable)[-1], 1.0)
    stable *= np.repeat(factor ** np.arange(1, model.k_ar + 1), model.k_endog)
    means = np.c_[trends, slopes] + (ar - stable) @ found.lag_means
    return _with_means(model, stable, means, ma, variances)
