"""Starting values that spikes, trends and the data's units do not throw off."""

import copy
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.multivariate.pca import PCA
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from .. import _checks, _compat
from .._arrays import Array
from . import levels
from .despiking import despiked, without_gaps
from .differences import quietly

OUTSIDE = (
    "`start_params` are not finite, or lie outside the model's bounds. Pass valid values; "
    "a series this short or flat may have no default ones."
)

#: What `regression.varying_effects` gives if no regressor has any.
NO_EFFECTS = np.zeros(0), np.zeros(0)

_AR = "ar.L", "ar.S."

# A cycle that is damped harder is white noise, and the data cannot find its diffuse start.
_LEAST_DAMPING = 0.01

# How many periods a cycle starts from, evenly spread over the logarithms of its range.
_CYCLES = 4

# AR and MA coefficients on both sides of each end of the line on which they cancel. The
# first is nearest to it. Set on every 13th and every 25th series of the scorecard.
_RIDGE = (0.99, -0.96), (0.95, -0.85), (0.6, -0.97), (-0.6, 0.9), (-0.9, 0.75)

# The share of a channel's variance that a factor model's start adds to its noise.
_UNEXPLAINED = 0.1

# Least absolute deviations: the iterations, and the share of the median miss below which
# all weigh alike.
_REWEIGHTINGS, _LEAST_MISS = 12, 0.1

# Relatively, what rounding leaves of a zero.
_RESIDUE = 1e-11

# Shares of the way to the middle; the last is far less than any standard error.
_NUDGES = 1e-12, 1e-9, 1e-6


def with_data(model: Any, endog: Array) -> Any:
    """A shallow copy of the model that sees other data of the same shape."""
    model._varying_effects()  # These are those of the model's own data.
    twin = copy.copy(model)
    twin.ssm = copy.copy(model.ssm)
    twin.endog = np.ascontiguousarray(endog)
    twin.ssm.bind(twin.endog.T)
    twin._despiked = True
    return twin


def gaussian_twin(model: Any, endog: Array) -> Any:
    """The same, with the classical likelihood for its objective."""
    twin = with_data(model, endog)
    twin.ssm._is_gaussian, twin._effects = True, NO_EFFECTS
    return twin


def _regression(y: Array, X: Array) -> Array:
    """Least squares coefficients, from the rows in which y is known."""
    known = np.isfinite(y.reshape(len(y), -1)).all(axis=1)
    sizes = np.abs(X[known]).max(axis=0, initial=0.0)
    sizes[sizes == 0] = np.inf
    return (np.linalg.lstsq(X[known] / sizes, y[known], rcond=None)[0].T / sizes).T


def _differenced(table: Array, lags: list[int]) -> Array:
    """Without what rounding leaves of a column that these differences remove."""
    least = _RESIDUE * np.fmax.reduce(np.abs(table))
    for lag in lags:
        table = table[lag:] - table[:-lag]
    return np.where(np.abs(table) < least, 0.0, table)


def _sarimax_start(model: Any, clean: Array) -> Array:
    """SARIMAX's own values, which go wrong unless the mean and the units are out."""
    names, y = model.param_names, clean[:, 0]
    means = _compat.sarimax_mean_params(model)
    has_mean = "intercept" in names[: model.k_trend]
    spans = [1] * model.k_diff + [model.seasonal_periods] * model.k_seasonal_diff
    spans = [] if model.simple_differencing else spans
    X = np.ones((len(y), int(has_mean)))
    for lag in spans * has_mean:
        X = lfilter([1], np.r_[1, np.zeros(lag - 1), -1], X, axis=0)
    X = X if model.exog is None else np.c_[X, model.exog]
    steps = _differenced(np.c_[y, X], spans)
    found = _regression(steps[:, 0], steps[:, 1:]) if X.size else np.zeros(0)
    y, rest = y - X @ found, np.nan_to_num(steps[:, :1] - steps[:, 1:] @ found[:, None])
    moves = np.abs(np.diff(y[~np.isnan(y)]))
    unit = np.median(moves[moves > 0]) if moves.any() else 1.0
    start = np.array(with_data(model, y[:, None] / unit).start_params)
    start[:means] *= unit
    # Zeros stand for a failed recipe. They are a saddle, where AR and MA terms cancel.
    lags = np.char.startswith(names, "ar.") | np.char.startswith(names, "ma.")
    failed = lags & (start == 0)
    start[failed] = 0.01 / max(lags.sum(), 1)
    if "ar.L1" in names and failed[first := names.index("ar.L1")]:
        start[first] += 0.98 * _autoregressions(rest, 1)[0][0, 0]
    if not model.concentrate_scale:
        start[[x.startswith(("sigma2", "var.")) for x in names]] *= unit**2
    if model.mle_regression:
        slopes = found[int(has_mean) :]
        start[means - len(slopes) : means] += slopes
    if has_mean:
        sums = [start[np.char.startswith(names, prefix)].sum() for prefix in _AR]
        start[0] += found[0] * (1 - sums[0]) * (1 - sums[1])
    return start


def _autoregressions(Y: Array, order: int) -> tuple[Array, Array]:
    """Each column's stationary coefficients by Yule and Walker, and its shocks' variance."""
    n = len(Y)
    moments = np.array([(Y[k:] * Y[: n - k]).sum(0) / n for k in range(order + 1)])
    rows = [np.linalg.lstsq(toeplitz(c[:-1]), c[1:], rcond=None)[0] for c in moments.T]
    coefficients = np.reshape(rows, (Y.shape[1], order))
    return coefficients, moments[0] - (coefficients * moments[1:].T).sum(axis=1)


def _factor_start(model: Any, clean: Array) -> Array:
    """Principal components. statsmodels' own values are far off in all but unit variances."""
    y = without_gaps(clean)
    X = np.zeros((len(y), 0)) if model.exog is None else model.exog
    slopes = _regression(y, X)
    y = y - X @ slopes
    factors = PCA(y, ncomp=model.k_factors).factors if model.k_factors else y[:, :0]
    dynamics, shocks = _autoregressions(factors, model.factor_order)
    factors = factors / np.sqrt(shocks)
    loadings = _regression(y, factors)
    errors, noise = _autoregressions(y - factors @ loadings, model.error_order)
    # Components fit their own data too well, and perfectly if they are as many.
    noise = noise + _UNEXPLAINED * _autoregressions(y, model.error_order)[1]
    if model.error_cov_type == "unstructured":
        noise = np.diag(np.sqrt(noise))[np.tril_indices(len(noise))]
    elif model.error_cov_type == "scalar":
        noise = noise.mean()

    def as_var(rows: Array) -> Array:
        return rows[:, :, None] * np.eye(len(rows))[:, None]

    errors = as_var(errors) if model.error_var else errors
    parts = loadings.T, slopes.T, noise, as_var(dynamics), errors
    start = np.concatenate([np.ravel(part) for part in parts])
    prime(model, start)
    return start


def _variance_shares(model: Any, clean: Array) -> dict[str, float]:
    """Variances that give each unobserved component an equal share of the differences."""
    steps = np.ones(1)
    for _ in range(model.level + model.trend):
        steps = np.convolve(steps, [1, -1])
    period = model.seasonal_periods if model.seasonal else 1
    weights = np.convolve(steps, np.ones(period))
    if len(weights) >= len(clean):
        return {}
    w = np.convolve(clean.ravel(), weights, "valid")
    w = w[np.isfinite(w)]
    if len(w) < 5 or not w.std() > 0:
        return {}
    # A level shift, or a spike that was missed, must not set the scale.
    gaps = np.abs(w - np.median(w))
    spread = np.mean(np.minimum(gaps, 5 * np.median(gaps[gaps > 0])) ** 2)
    loadings = {"sigma2.seasonal": steps, "sigma2.level": weights.cumsum()}
    loadings["sigma2.trend"] = weights.cumsum().cumsum()
    names = [name for name in model.param_names if name.startswith("sigma2.")]
    share = spread / len(names)
    return {x: share / np.square(loadings.get(x, weights)).sum() for x in names}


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
    middle = model.transform_params(np.where(outside, 0.0, free))
    return np.where(outside, middle, start)


def _regression_effects(y: Array, X: Array, period: int) -> Array:
    """X times the coefficients of a least absolute deviations fit to the differences.

    Rows in which a regressor has a spike are left out, as no such fit withstands them.
    """
    table = np.c_[y, np.where(despiked(X) == X, X, np.nan)]
    table = _differenced(table, [1] + [period] * (1 < period < len(y) / 3))
    table = np.c_[table, np.ones(len(table))]
    table = table[np.isfinite(table).all(axis=1)]
    weights, found = np.ones(len(table)), np.zeros(table.shape[1] - 1)
    for _ in range(_REWEIGHTINGS if len(table) else 0):
        found = _regression(weights * table[:, 0], weights[:, None] * table[:, 1:])
        misses = np.abs(table[:, 0] - table[:, 1:] @ found)
        if not (least := _LEAST_MISS * np.median(misses)):
            break
        weights = np.sqrt(least / np.maximum(misses, least))
    return X @ found[:-1]


def cleaned(model: Any) -> Array:
    """The model's data without the spikes that its regressors do not explain."""
    y, period = model.endog, getattr(model, "seasonal_periods", None)
    if not (isinstance(period, int | np.integer) and period > 1):
        # One state cannot hold a slope, behind which spikes would hide.
        period = int(model.k_states > 1)
    effects = getattr(model, "_known_mean", 0.0)
    if model.exog is not None and len(model.exog) == len(y):
        found = [
            _regression_effects(x, model.exog, int(period)) for x in (y - effects).T
        ]
        effects = effects + np.transpose(found)
    elif np.ndim(effects) == 0:
        return despiked(y, int(period))
    return y + (despiked(y - effects, int(period)) - (y - effects))


def robust_start(model: Any, clean: Array) -> Array:
    """The model's own recipe on data without spikes, mended where it is known to go wrong."""
    try:
        if starts_like(model, SARIMAX):
            return _sarimax_start(model, clean - getattr(model, "_known_mean", 0.0))
        if starts_like(model, UnobservedComponents):
            return _components_start(model, clean)
        if starts_like(model, DynamicFactor):
            return _factor_start(model, clean)
        if model.ssm._lags:
            return levels.start(model, clean)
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


def starts_like(model: Any, stock: type) -> bool:
    """Whether the model is of this class, and has its starting values."""
    owners = (cls for cls in type(model).__mro__ if "start_params" in vars(cls))
    return isinstance(model, stock) and all(map(_compat.is_known, owners))


def mean_factors(model: Any, free: Array) -> tuple[Array, Array] | None:
    """Among the free parameters, the two AR polynomials that scale a SARIMAX intercept."""
    if not (isinstance(model, SARIMAX) and model.k_ar and model.k_seasonal_ar):
        return None
    names = np.array(model.param_names)[free]
    lags, seasons = (np.flatnonzero(np.char.startswith(names, x)) for x in _AR)
    applies = len(lags) and len(seasons) and names[0] == "intercept"
    return (lags, seasons) if applies else None


def floors(model: Any, free: Array) -> Array:
    """The least unconstrained values that a search may reach."""
    least = np.full(len(free), -np.inf)
    if isinstance(model, UnobservedComponents):
        damping = np.array(model.param_names)[free] == "damping.cycle"
        least[damping] = np.log(_LEAST_DAMPING / (1 - _LEAST_DAMPING))
    return least


def _replaced(model: Any, params: Array, values: dict[str, float]) -> Array:
    pairs = zip(model.param_names, params, strict=True)
    return np.array([values.get(*pair) for pair in pairs])


def cancelling(model: Any, params: Array) -> list[Array]:
    """The same mean and variance with an AR and an MA root that almost cancel.

    Where they cancel the likelihood is level, and each end of that ridge can have a peak.
    """
    given = dict(zip(model.param_names, params, strict=False))
    if not (isinstance(model, SARIMAX) and {"ar.L1", "ma.L1"} <= set(given)):
        return []
    lags = {name: 0.0 for name in given if name.startswith(("ar.L", "ma.L"))}
    pull = 1 - sum(given[name] for name in lags if name[0] == "a")
    mean = given.get("intercept", 0.0) / (pull or 1.0)
    moves = ({"ar.L1": a, "ma.L1": b, "intercept": mean * (1 - a)} for a, b in _RIDGE)
    return [_replaced(model, params, lags | move) for move in moves]


def other_starts(model: Any, params: Array) -> list[Array]:
    """Further starts, for the models whose likelihood is known to have several peaks."""
    names, start = model.param_names, partial(_replaced, model, params)
    if isinstance(model, ExponentialSmoothing) and "smoothing_seasonal" in names:
        # A quick level with steady seasons competes with the reverse.
        return [start({"smoothing_level": 0.8, "smoothing_seasonal": 0.001})]
    if not (isinstance(model, UnobservedComponents) and "frequency.cycle" in names):
        return []
    low, high = model.cycle_frequency_bound
    low = max(low, min(2 * np.pi / model.nobs, high / 2))
    # A cycle has a peak for each period in the data.
    return [
        start({"frequency.cycle": frequency, "damping.cycle": 1 - frequency / 8})
        for frequency in np.geomspace(low, high, 2 * _CYCLES + 1)[1::2]
    ]


def prime(model: Any, params: Array) -> None:
    """Pin the transformation of a `DynamicFactor`, which reads its latest covariances."""
    if isinstance(model, DynamicFactor) and model.error_var:
        model.update(params, transformed=True, includes_fixed=True)


def inside(model: Any, given: Any) -> Any:
    """Move a start just inside the model's bounds, if it lies on one, as estimates may."""
    start = np.array(given, dtype=float, ndmin=1)
    if start.shape != (len(model.param_names),):
        return given

    prime(model, start)

    def is_valid(params: Array) -> bool:
        try:
            with quietly():
                return bool(np.isfinite(model.untransform_params(params)).all())
        except (ValueError, ArithmeticError):
            return False

    if is_valid(start):
        return given
    # Unconstrained zeros are the middle of every interval.
    middle = np.asarray(model.transform_params(np.zeros(len(start))), dtype=float)
    moved = (start + share * (middle - start) for share in _NUDGES)
    found = next(filter(is_valid, moved), None)
    if found is None and not _compat.fixed_params(model):
        _checks.estimable(model.endog)
        raise ValueError(OUTSIDE)
    return given if found is None else found
