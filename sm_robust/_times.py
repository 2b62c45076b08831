"""Timestamps, and matrices that depend on the time between rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from . import _checks
from ._arrays import Array


class Clock(NamedTuple):
    stamps: pd.Index
    gaps: Array  # to the next row; the last repeats the one before, until that row is known


def clock(times: Any, n: int, name: str = "times", first: int = 0) -> Clock:
    """Check the times of n rows, which messages number from `first`."""
    if isinstance(times, Clock) and len(times.gaps) == n:
        return times
    stamps = pd.Index(times if np.ndim(times) == 1 else [times])
    if len(stamps) != n or stamps.dtype.kind not in "fiumM" or stamps.hasnans:
        raise ValueError(
            f"`{name}` needs one time per row, none missing: all numbers, or all timestamps "
            "of one time zone, like the model's. Convert text with pandas.to_datetime."
        )
    values = stamps.array if stamps.dtype.kind == "M" else stamps.to_numpy()
    if len(back := np.flatnonzero(values[1:] < values[:-1])):
        raise ValueError(
            f"`{name}` decreases in row {first + back[0] + 1}, from {stamps[back[0]]} to "
            f"{stamps[back[0] + 1]}. Sort the rows by time; equal times are allowed."
        )
    unit = np.timedelta64(1, "s") if stamps.dtype.kind in "mM" else 1
    gaps = _checks.finite_array((values[1:] - values[:-1]) / unit, name)
    return Clock(stamps, np.append(gaps, gaps[-1] if n > 1 else 1.0))


class OfGap:
    """A matrix as a function of the time between rows. It pickles even as a lambda."""

    def __init__(self, function: Callable, name: str) -> None:
        self.function, self.name = getattr(function, "function", function), name

    def __call__(self, gaps: Array) -> Array:
        """The matrices, with time last."""
        distinct, where = np.unique(gaps, return_inverse=True)
        found = [np.atleast_2d(self.function(dt)) for dt in distinct.tolist()]
        return np.moveaxis(_checks.finite_array(found, self.name)[where], 0, -1)

    def __getstate__(self) -> tuple[bytes, str]:
        return cloudpickle.dumps(self.function), self.name

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        self.function, self.name = cloudpickle.loads(state[0]), state[1]


def timed(
    times: Any, n: int, used: bool, **matrices: Any
) -> tuple[dict[str, Any], list]:
    """The keywords that rebuild a model with these arguments, and the matrices' values."""
    own: dict[str, Any] = {k: OfGap(x, k) for k, x in matrices.items() if callable(x)}
    if times is not None:
        own["times"] = clock(times, n)
    elif own:
        raise TypeError(
            f"`{min(own)}` is a function. Pass `times` with it, or a matrix."
        )
    if len(own) == 1 and not used:
        raise ValueError(
            "`times` would change nothing. Make `transition` or `state_cov` a function of "
            "`dt`, the time between rows, or leave `times` out."
        )
    return own, [
        own[k](own["times"].gaps) if k in own else x for k, x in matrices.items()
    ]
