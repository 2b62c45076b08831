"""Splitting a panel into its series, and reporting those that fail."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def split(panel: Any, name: str = "panel") -> dict[Hashable, Any]:
    """The series by name: columns of a table, or members of a list or a mapping."""
    if isinstance(panel, pd.DataFrame):
        if not panel.columns.is_unique:
            raise ValueError(f"`{name}` has repeated column names. Make them unique.")
        series = dict(panel.items())
    elif isinstance(panel, Mapping):
        series = dict(panel)
    elif isinstance(panel, np.ndarray) and panel.ndim in (2, 3):
        series = dict(enumerate(panel.swapaxes(0, 1)))
    elif isinstance(panel, list | tuple) and all(hasattr(x, "__len__") for x in panel):
        series = dict(enumerate(panel))
    else:
        raise TypeError(
            f"`{name}` must be a DataFrame or an array with one column per series, or a "
            "list or dict of series."
        )
    if not series:
        raise ValueError(f"`{name}` holds no series. Pass at least one.")
    return series


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def warn_of(messages: Mapping, total: int, what: str, stacklevel: int = 3) -> None:
    """One warning for all series, naming the first few."""
    if messages:
        shown = [f"{name!r} ({text})" for name, text in list(messages.items())[:3]]
        more = " and others" * (len(messages) > 3)
        warnings.warn(
            f"{len(messages)} of {total} series {what}: {'; '.join(shown)}{more}.",
            stacklevel=stacklevel,
        )
