"""Conversion and checking of what users pass in."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ._arrays import Array


def float_array(value: object, name: str) -> Array:
    """Copy `value` to a float64 array; masked and null entries become NaN."""
    try:
        if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
            frame = pd.DataFrame(value)
            kinds = {dtype.kind for dtype in frame.dtypes}
            shape = value.shape
            plain = all(isinstance(t, np.dtype) for t in frame.dtypes)
            if plain and "O" not in kinds:
                raw = frame.to_numpy().reshape(shape)
            else:
                raw = frame.astype(object).to_numpy().reshape(shape)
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
        raise ValueError(
            f"`{name}` holds NaN or infinite entries. Every entry must be finite."
        )
    return array


def covariance(matrix: Array, name: str) -> None:
    """Refuse a matrix, or a time-first stack, that is not a covariance."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    cure = "Pass a covariance matrix: variances, not standard deviations or a factor."
    if (variances < -1e-12 * np.abs(variances).max(initial=0.0)).any():
        raise ValueError(
            f"`{name}` is not positive semi-definite: it has the negative variance "
            f"{variances.min():.6g}. {cure}"
        )
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return
    # Correlations make the test free of each variable's units.
    sd = np.sqrt(np.abs(variances))
    sd = np.where(sd > 0, sd, 1e-4 * sd.max() or 1e-100)
    scaled = matrix / sd[..., :, None] / sd[..., None, :]
    if np.abs(scaled - np.swapaxes(scaled, -1, -2)).max() > 1e-7:
        raise ValueError(f"`{name}` is not symmetric. {cure}")
    if np.linalg.eigvalsh(scaled).min() < -1e-7:
        raise ValueError(
            f"`{name}` is not positive semi-definite: its covariances are too large "
            f"for its variances. {cure}"
        )


def real(value: object, name: str) -> float:
    """Return `value` as a float, refusing anything but a real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a real number, not {value!r}.")
    return float(value)


def count(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)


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
