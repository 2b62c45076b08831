"""A VAR in levels: how it is recognised, where its fit starts, and how it is kept stable."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import EstimationWarning

from .. import _compat
from .._arrays import Array
from .despiking import without_gaps

# A root counts as one if Dickey and Fuller's n (1 - root) is below its 5% point. In a short
# series that holds of most roots, so it must also be this near, where a stationary start fails.
_DICKEY_FULLER, _NEAR = 14.0, 0.05

# The largest root of a stable estimate: one to any forecast, but not to rounding. Then the
# distance from the stable region, in standard errors, that no unit root gives.
_STABLE, _EXPLOSIVE = 1 - 1e-6, 5.0


class Regression:
    """Least squares of the data on their lags, and on the `used` trends and regressors."""

    def __init__(self, model: Any, clean: Array, used: Any = True) -> None:
        y, k, order = without_gaps(clean), model.k_endog, model.k_ar
        powers = np.flatnonzero(model.polynomial_trend)
        X = (model.trend_offset + np.arange(len(y), dtype=float))[:, None] ** powers
        X = (X if model.exog is None else np.c_[X, model.exog])[order:] * used
        table = np.hstack([y[order - lag : len(y) - lag] for lag in range(order + 1)])
        means = _inverse(X) @ table
        now, lags = np.hsplit(table - X @ means, [k])
        self.inverse, self.lag_means = _inverse(lags), means.T[k:]
        self.ar = (self.inverse @ now).T
        self.means = means.T[:k] - self.ar @ self.lag_means
        self.noise = _root((now - lags @ self.ar.T) / np.sqrt(len(now)))


def _inverse(X: Array) -> Array:
    """A generalised inverse that the columns' units do not affect."""
    units = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1.0)
    return np.linalg.pinv(X / units) / units[:, None]


def _root(X: Array) -> Array:
    """Cholesky's factor of X'X, which may be singular."""
    lower = np.linalg.qr(X)[1].T
    return lower * np.copysign(1, lower.diagonal())


def roots(ar: Array) -> Array:
    """The moduli of the companion matrix's eigenvalues, in rising order."""
    k, m = ar.shape
    return np.sort(np.abs(np.linalg.eigvals(np.vstack([ar, np.eye(m - k, m)]))))


def in_levels(model: Any, clean: Array) -> bool:
    """Whether the data have a unit root, or a time trend that acts as one."""
    count = model.k_ar * (model.k_endog + 1) + model.k_trend + model.k_exog
    if not model.k_ar or (~np.isnan(clean)).sum(axis=0).min() < count + model.k_endog:
        return False
    powers = np.flatnonzero(model.polynomial_trend)
    timeless = np.append(powers == 0, np.ones(model.k_exog))
    largest = max(roots(Regression(model, clean, x).ar)[-1] for x in (timeless, True))
    return bool(1 - largest < min(_DICKEY_FULLER / len(clean), _NEAR))


def places(model: Any, *names: str) -> Array:
    """By equation, where VARMAX keeps these groups of parameters."""
    groups = (_compat.varmax_places(model, name) for name in names)
    return np.hstack([group.reshape(model.k_endog, -1) for group in groups])


def start(model: Any, clean: Array) -> Array:
    """Least squares. statsmodels' own values are zeros if a root is one or more."""
    fit, params = Regression(model, clean), np.zeros(model.k_params)
    variances = np.square(fit.noise).sum(axis=1)
    params[places(model, "ar", "trend", "regression")] = np.c_[fit.ar, fit.means]
    params[places(model, "obs_cov")] = variances[:, None] / 2
    is_full = model.error_cov_type == "unstructured"
    shocks = fit.noise[np.tril_indices(model.k_endog)] if is_full else variances
    params[_compat.varmax_places(model, "state_cov")] = shocks
    return params


def stabilised(model: Any, clean: Array, params: Array, free: Array) -> Array:
    """The stable parameters that change the fitted values least."""
    lags, means = places(model, "ar"), places(model, "trend", "regression")
    fit, ar = Regression(model, clean, np.isin(means, free).all(axis=0)), params[lags]
    spread = _root(fit.inverse.T).T

    def moved(z: Array) -> Array:  # z is in standard errors.
        return ar + fit.noise @ z.reshape(ar.shape) @ spread

    inside = {"type": "ineq", "fun": lambda z: len(clean) * (_STABLE - roots(moved(z)))}
    z = minimize(lambda z: z @ z / 2, 0 * ar.ravel(), jac=np.copy, constraints=inside).x
    if z @ z > _EXPLOSIVE**2:
        warnings.warn(
            f"The data call for a root of {roots(ar)[-1]:.4f}, which `enforce_stationarity` "
            "holds below 1. Pass enforce_stationarity=False, or take logs or differences.",
            EstimationWarning, stacklevel=5,
        )  # fmt: skip
    # That search is inexact where two roots meet. This shrinks every root by one factor.
    factor, stable = min(_STABLE / roots(moved(z))[-1], 1.0), params.copy()
    new = moved(z) * np.repeat(factor ** np.arange(1, model.k_ar + 1), model.k_endog)
    stable[lags], stable[means] = new, params[means] + (ar - new) @ fit.lag_means
    return stable
