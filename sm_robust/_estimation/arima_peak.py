"""The Gaussian estimates of a plain SARIMAX, at a fraction of what its filter would cost."""

from typing import Any

import numpy as np

from .. import _compat
from .._arrays import Array
from . import arma
from .steps import quietly


def _orders(model: Any) -> arma.Orders | None:
    """None for gaps among the lags, and for parts that are no regression with ARIMA errors."""
    counts = (
        model.k_ar_params, model.k_ma_params,
        model.k_seasonal_ar_params, model.k_seasonal_ma_params,
    )  # fmt: skip
    lags = model.k_ar, model.k_ma, model.k_seasonal_ar, model.k_seasonal_ma
    spans = 1, 1, model.seasonal_periods, model.seasonal_periods
    regressors = 0 if model.exog is None else model.exog.shape[1]
    trend = _compat.sarimax_mean_params(model) - regressors
    if (
        any(
            count * span != lag
            for count, span, lag in zip(counts, spans, lags, strict=True)
        )
        or model.measurement_error
        or model.state_regression
        or not (model.enforce_stationarity and model.enforce_invertibility)
        or (trend and (trend, model.param_names[0]) != (1, "intercept"))
    ):
        return None
    return arma.Orders(*counts, trend == 1)


def _has_full_rank(X: Array) -> bool:
    sizes = np.abs(X).max(axis=0, initial=0.0)
    return bool(sizes.all()) and np.linalg.matrix_rank(X / sizes, 1e-7) == X.shape[1]


def arima_peak(model: Any, y: Array) -> Array | None:
    """The parameters that fit y best, or None if the model or the data need the filter."""
    orders, period = _orders(model), max(model.seasonal_periods, 1)
    if orders is None or np.isnan(y).any():
        return None
    table = y if model.exog is None else np.c_[model.exog, y]
    if not model.simple_differencing:
        table = arma.differenced(table, model.k_diff, model.k_seasonal_diff, period)
    with quietly():
        regressors = np.c_[table[:, :-1], np.ones((len(table), int(orders.constant)))]
        if table.shape[1] > 1 and not _has_full_rank(regressors):
            return None
        found = arma.fit(table, 0, orders, period, 0.0)
    if not (np.isfinite(found.aicc) and np.isfinite(found.slopes).all()):
        return None
    (ar, ma, seasonal_ar, seasonal_ma), k = found.parts, table.shape[1] - 1
    parts = (
        found.slopes[k:] * ar.sum() * seasonal_ar.sum(), found.slopes[:k],
        -ar[1:], ma[1:], -seasonal_ar[1:], seasonal_ma[1:],
        [] if model.concentrate_scale else [found.variance],
    )  # fmt: skip
    return np.concatenate(parts)
