"""Starting values that spikes, trends and the data's units do not throw off."""

import copy
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from .. import _checks, _compat
from .._arrays import Array
from .despiking import despiked, without_gaps
from .steps import quietly


def with_data(model: Any, endog: Array) -> Any:
    """A shallow copy of the model that sees other data of the same shape."""
    twin = copy.copy(model)
    twin.ssm = copy.copy(model.ssm)
    twin.endog = np.ascontiguousarray(endog)
    twin.ssm.bind(twin.endog.T)
    twin._despiked = True
    return twin


def _sarimax_start(model: Any, clean: Array) -> Array:
    """SARIMAX has absolute floors among its starting values, so take the units out."""
    steps = np.abs(np.diff(clean[~np.isnan(clean)]))
    unit = np.median(steps[steps > 0]) if steps.any() else 1.0
    start = np.array(with_data(model, clean / unit).start_params)
    for i, name in enumerate(model.param_names):
        if i < _compat.sarimax_mean_params(model):
            start[i] *= unit
        elif name.startswith(("sigma2", "var.")) and not model.concentrate_scale:
            start[i] *= unit**2
    return start


def _variance_shares(model: Any, clean: Array) -> dict[str, float]:
    """Variances that give each unobserved component an equal share of the differences."""
    steps = np.ones(1)
    for _ in range(model.level + model.trend):
        steps = np.convolve(steps, [1, -1])
    weights = np.convolve(
        steps, np.ones(model.seasonal_periods if model.seasonal else 1)
    )
    if len(weights) >= len(clean):
        return {}
    w = np.convolve(clean.ravel(), weights, "valid")
    w = w[np.isfinite(w)]
    if len(w) < 5 or not w.std() > 0:
        return {}
    # A level shift, or a spike that was missed, must not set the scale.
    gaps = np.abs(w - np.median(w))
    spread = np.mean(np.minimum(gaps, 5 * np.median(gaps[gaps > 0])) ** 2)
    loadings = {
        "sigma2.level": weights.cumsum(),
        "sigma2.trend": weights.cumsum().cumsum(),
        "sigma2.seasonal": steps,
    }
    names = [name for name in model.param_names if name.startswith("sigma2.")]
    return {
        name: spread / len(names) / np.square(loadings.get(name, weights)).sum()
        for name in names
    }


def _components_start(model: Any, clean: Array) -> Array:
    """statsmodels starts a trend's variance at that of the series itself, far too high."""
    names, shares = model.param_names, _variance_shares(model, clean)
    if len(shares) == len(names):
        return np.array(list(shares.values()))
    pairs = zip(names, with_data(model, clean).start_params, strict=True)
    start = np.array([shares.get(*pair) for pair in pairs])
    # Alternating noise or a trend can put a damping or an AR coefficient out of bounds.
    with quietly():
        free = model.untransform_params(start)
    outside = np.isfinite(start) & ~np.isfinite(free)
    return np.where(
        outside, model.transform_params(np.where(outside, 0.0, free)), start
    )


def cleaned(model: Any) -> Array:
    """The model's data without their spikes."""
    period = getattr(model, "seasonal_periods", None)
    if not (isinstance(period, int | np.integer) and period > 1):
        # One state cannot hold a slope, behind which spikes would hide.
        period = int(model.k_states > 1)
    return despiked(model.endog, int(period))


def robust_start(model: Any) -> Array:
    """The model's own starting values, computed from data without their spikes."""
    try:
        clean = cleaned(model)
        if _starts_like(model, SARIMAX):
            return _sarimax_start(model, clean)
        if _starts_like(model, UnobservedComponents):
            return _components_start(model, clean)
        start = with_data(model, clean).start_params
        if np.isnan(np.asarray(start, dtype=float)).any():
            start = with_data(model, without_gaps(clean)).start_params
        return start
    except (ValueError, IndexError) as error:
        _checks.estimable(model.endog)
        raise ValueError(
            f"No starting values could be computed from `endog` ({error}). It may be too "
            "short for this model; pass `start_params`, or more data."
        ) from error


def _starts_like(model: Any, stock: type) -> bool:
    """Whether the model is of this class, and no subclass has its own starting values."""
    return isinstance(model, stock) and all(
        cls.__module__.startswith(("statsmodels", "sm_robust"))
        for cls in type(model).__mro__
        if "start_params" in vars(cls)
    )
