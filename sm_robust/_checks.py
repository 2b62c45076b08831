"""Conversion and checking of what users pass in."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ._arrays import TINY, Array, diagonals, transposed

# Rounding may leave a variance this far below zero, and a correlation this far off. A
# variable without variance is measured in this share of the largest standard deviation.
_NEGATIVE, _SLACK, _AS_ZERO = 1e-12, 1e-7, 1e-4


def float_array(value: object, name: str) -> Array:
    """Copy `value` to a float64 array; masked and null entries become NaN."""
    try:
        if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
            frame = pd.DataFrame(value)
            kinds = {dtype.kind for dtype in frame.dtypes}
            if not all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
                frame = frame.astype(object)
            raw = frame.to_numpy().reshape(value.shape)
        else:
            raw = np.asarray(value)
            kinds = {raw.dtype.kind}
    except ValueError as error:
        raise ValueError(
            f"`{name}` has rows of unequal length. Pad them with NaN."
        ) from error
    text = raw.dtype.kind == "O" and any(isinstance(x, str | bytes) for x in raw.flat)
    if text or kinds - set("fiubO"):
        what = "complex numbers" if "c" in kinds else "text or dates"
        raise TypeError(
            f"`{name}` must hold real numbers, but it holds {what}. Convert it, for "
            "example with pandas.to_numeric, and mark missing values with NaN."
        )
    if raw.dtype.kind == "O":
        raw = np.where(pd.isna(raw), np.nan, raw)
    try:
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold real numbers ({error}). Pass a numeric array."
        ) from error
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def observations(value: Any, name: str = "endog") -> Any:
    """Copy data to float64, keeping pandas labels and refusing infinities."""
    array = float_array(value, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass one value or one row per time "
            "step, with at least one step."
        )
    infinite = np.argwhere(np.isinf(array))
    if len(infinite):
        raise ValueError(
            f"`{name}` holds an infinite value in row {infinite[0, 0]}. Replace it "
            "with NaN to treat it as missing."
        )
    if isinstance(value, pd.Series):
        return pd.Series(array, index=value.index, name=value.name)
    if isinstance(value, pd.DataFrame):
        return pd.DataFrame(array, index=value.index, columns=value.columns)
    return array


def finite_array(value: object, name: str) -> Array:
    """Copy `value` to a float64 array that holds no NaN or infinity."""
    array = float_array(value, name)
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinite entries. Replace them.")
    return array


def covariance(matrix: Array, name: str) -> None:
    """Refuse a matrix, or a time-first stack, that is not a covariance."""
    variances = diagonals(matrix)
    cure = "Pass a covariance matrix: variances, not standard deviations or a factor."
    if (variances < -_NEGATIVE * np.abs(variances).max(initial=0.0)).any():
        raise ValueError(
            f"`{name}` is not positive semi-definite: it has the negative variance "
            f"{variances.min():.6g}. {cure}"
        )
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return
    # Correlations make the test free of each variable's units.
    sd = np.sqrt(np.abs(variances))
    sd = np.where(sd > 0, sd, _AS_ZERO * sd.max() or TINY**0.25)
    scaled = matrix / sd[..., :, None] / sd[..., None, :]
    if np.abs(scaled - transposed(scaled)).max() > _SLACK:
        raise ValueError(f"`{name}` is not symmetric. {cure}")
    if np.linalg.eigvalsh(scaled).min() < -_SLACK:
        raise ValueError(
            f"`{name}` is not positive semi-definite: its covariances are too large "
            f"for its variances. {cure}"
        )


def real(value: object, name: str) -> float:
    """Return `value` as a float, refusing anything but a real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a real number, not {value!r}.")
    return float(value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def count(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. A whole float, like 1e3, is one."""
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)


def seed(keywords: dict[str, Any]) -> Any:
    """Take a seed or a generator out of `keywords`, under any of its names."""
    found = {x: keywords.pop(x, None) for x in ("rng", "random_state", "seed")}
    given = [name for name, value in found.items() if value is not None]
    if len(given) > 1:
        raise TypeError(f"`{given[0]}` and `{given[1]}` both give the seed. Pass one.")
    return found[given[0]] if given else None


def generator(seed: Any) -> Any:
    """A source of random numbers from a seed, or the given one."""
    is_old = isinstance(seed, np.random.RandomState)
    return seed if is_old else np.random.default_rng(seed)


def choice(value: object, name: str, options: tuple[str, ...]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"`{name}` must be one of {listed}, not {value!r}.")
    return value


def estimable(endog: Array) -> None:
    """Refuse to estimate from data that are all missing or all the same."""
    if np.isnan(endog).all():
        raise ValueError(
            "`endog` has no observed value, so nothing can be estimated. Check the "
            "data, and the index if it was reindexed."
        )
    if (np.fmax.reduce(endog) > np.fmin.reduce(endog)).sum() == 0:
        raise ValueError(
            "`endog` never changes, so no variance can be estimated from it. Use more "
            "data, or call `smooth` with parameters of your choice."
        )
    if endog.shape[1] > 1 and len({x.tobytes() for x in endog.T}) < endog.shape[1]:
        warnings.warn(
            "Two channels of `endog` are identical, so the likelihood grows without "
            "bound as their noise shrinks, and spikes may pass for real. Drop one.",
            EstimationWarning,
            stacklevel=4,
        )


def within(value: object, name: str, interval: str) -> float:
    """Check a number against an interval written like "[0, 1)"."""
    number = real(value, name)
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"`{name}` must lie in {interval}, not at {number}.")
    return number


def order(value: object, name: str) -> int:
    """The size of a square matrix that may be a scalar or vary with time."""
    array = finite_array(value, name)
    return array.shape[0] if array.ndim >= 2 and array.size else 1


def matrix(value: object, name: str, shape: tuple, nobs: int | None = None) -> Array:
    """`value` in this shape, or with a last axis of length `nobs` if that is allowed."""
    array = finite_array(value, name)
    size = int(np.prod(shape))
    # Scalars and vectors stand for matrices only where that leaves no doubt.
    if array.ndim < len(shape) and array.size == size and size == max(shape):
        array = array.reshape(shape)
    elif array.shape == (*shape, 1):
        array = array[..., 0]
    elif nobs and shape == (1,) and array.shape == (nobs,):
        array = array.reshape((1, nobs) if nobs > 1 else shape)
    if array.shape != shape and array.shape != (*shape, nobs):
        varying = f", or {(*shape, nobs)} with time as the last axis" if nobs else ""
        hint = " Use numpy.diag for a vector of variances." * name.endswith("cov")
        raise ValueError(
            f"`{name}` has shape {array.shape}, but this model needs {shape}{varying}."
            + hint * (array.ndim == 1)
        )
    if name.endswith("cov"):
        covariance(array if array.ndim == 2 else array.transpose(2, 0, 1), name)
        array = 0.5 * (array + np.swapaxes(array, 0, 1))
    return array


def matrices(nobs: int, **given: tuple) -> dict[str, Any]:
    """Each value as a `matrix` of the shape that follows it, maybe over `nobs` steps."""
    return {name: matrix(x[0], name, x[1:], nobs) for name, x in given.items()}
