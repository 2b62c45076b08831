"""Reading and checking the columns of a log."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _checks
from .._arrays import Array

# Seconds since 1970 stay below this, and milliseconds since 1970 do not.
_LATEST = 1e11


class Log(NamedTuple):
    """The columns as floats, in the user's order of rows."""

    labels: pd.Index
    time: Array  # seconds since the earliest row
    speed: Array
    altitude: Array
    pitch_rate: Array


def _times(time: Any) -> tuple[pd.Index, Array]:
    if np.ndim(time) != 1 or len(time) < 2:
        raise ValueError(
            f"`time` has shape {np.shape(time)}. Pass one time per row of the log, "
            "with at least two rows."
        )
    labels = pd.Index(time)
    if labels.inferred_type in ("datetime", "datetime64") and labels.dtype == object:
        labels = pd.to_datetime(labels, utc=True)
    if labels.dtype.kind in "mM":
        seconds = np.array((labels - labels.min()).total_seconds(), dtype=float)
    else:
        try:
            seconds = _checks.float_array(time, "time")
        except TypeError as error:
            raise TypeError(
                "`time` must hold seconds, timestamps or timedeltas. Convert text "
                "with pandas.to_numeric or pandas.to_datetime."
            ) from error
    unknown = np.flatnonzero(~np.isfinite(seconds))
    if len(unknown):
        raise ValueError(f"`time` is missing or infinite in row {unknown[0]}. Drop it.")
    if np.abs(seconds).max() > _LATEST:
        raise ValueError(
            f"`time` reaches {np.abs(seconds).max():.3g}, too much for seconds. "
            "Convert it, for example with pandas.to_datetime(time, unit='ms')."
        )
    return labels.rename("time"), seconds - seconds.min()


def column(value: Any, name: str, count: int) -> Array:
    """One sensor's samples; None is a sensor that gave none."""
    if value is None:
        return np.full(count, np.nan)
    array = _checks.float_array(value, name)
    if array.shape != (count,):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but `time` has {count} rows. Pass one "
            "value per row, with NaN where the sensor gave no sample."
        )
    return _checks.observations(array, name)


def read(time: Any, speed: Any, altitude: Any, pitch_rate: Any) -> Log:
    """Check the columns that all models take."""
    given = {"speed": speed, "altitude": altitude, "pitch_rate": pitch_rate}
    labels, seconds = _times(time)
    columns = {name: column(x, name, len(seconds)) for name, x in given.items()}
    inputs = {"time": time, **given}
    series = {name: x.index for name, x in inputs.items() if isinstance(x, pd.Series)}
    for name, index in series.items():
        first = next(iter(series))
        if not index.equals(series[first]):
            raise ValueError(
                f"`{name}` and `{first}` have different indexes, so their rows may not "
                "match. Join them in one DataFrame, or pass arrays."
            )
    for name in ("speed", "altitude"):
        if np.isnan(columns[name]).all():
            raise ValueError(f"`{name}` has no sample. Slope needs speed and altitude.")
    return Log(labels, seconds, **columns)
