"""The row and column labels of pandas data, which statsmodels reads by position."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

# Text that begins like 2024-03 or 2024Q1. In other text, days and months may be confused.
_ISO = r"\d{4}(?:-\d\d|-?Q\d)"


def is_pandas(data: Any) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame)


def index(data: Any) -> Any:
    """The row labels of pandas data, or else None."""
    return data.index if is_pandas(data) else None


def dates(index: Any) -> Any:
    """The labels as a DatetimeIndex or a PeriodIndex, or None if they are not dates."""
    if index is None or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    index = pd.Index(index)
    kind = index.inferred_type
    is_iso = kind == "string" and index.str.match(_ISO, na=True).all()
    for utc in (False, True):  # Offsets that change with the clocks have no one zone.
        with suppress(ValueError, TypeError):
            if kind == "period" or (is_iso and "Q" in index[0]):
                return pd.PeriodIndex(index, freq="Q" if is_iso else None)
            if is_iso or kind in ("date", "datetime", "datetime64"):
                form = "ISO8601" if is_iso else None
                return pd.DatetimeIndex(pd.to_datetime(index, format=form, utc=utc))
    return None


def stamps(index: Any) -> Any:
    """The same, with each period as its start."""
    found = dates(index)
    return found.to_timestamp() if isinstance(found, pd.PeriodIndex) else found


def require_sorted(index: Any, name: str) -> None:
    """Refuse dates that go back. Equal ones and missing ones are steps like any other."""
    times = index if isinstance(index, pd.TimedeltaIndex) else dates(index)
    if times is not None and not (times := times.dropna()).is_monotonic_increasing:
        at = np.argmax(times[1:] < times[:-1])
        raise ValueError(
            f"The dates of `{name}` go back from {times[at]} to {times[at + 1]}, but "
            "rows are steps in time. Sort them with .sort_index(), or pass "
            ".to_numpy() to keep this order."
        )


def rows(data: Any, name: str, index: Any = None) -> Any:
    """`data` in the order of `index` if it has those labels, and with rising dates."""
    if not is_pandas(data):
        return data
    own = data.index
    if index is not None and own.is_unique and not own.equals(index):
        order = own.get_indexer(index) if own.nlevels == index.nlevels else []
        if np.array_equal(np.sort(order), np.arange(len(own))):
            data = data.iloc[order]
    require_sorted(data.index, name)
    return data


def names(data: Any) -> list | None:
    """The names of the columns of pandas data."""
    return list(pd.DataFrame(data).columns) if is_pandas(data) else None


def columns(data: Any, name: str, known: list | None, same: bool = False) -> Any:
    """`data` with its columns in the order of the `known` names.

    Columns without names go by position. So do others if no known name is out of its
    place, unless they must be the `same` series.
    """
    if known is None or not is_pandas(data):
        return data
    if data.ndim == 1 and len(known) > 1 and set(data.index) & set(known):
        is_row = not isinstance(data.index, pd.RangeIndex)
        data = data.to_frame().T if is_row else data
    given = list(pd.DataFrame(data).columns)
    if given == known:
        return data
    if set(given) == set(known) and len(set(given)) == len(given) == len(known):
        return data.iloc[:, [given.index(x) for x in known]]
    is_unnamed = list(range(len(given))) in (given, known)
    is_misplaced = any(
        x in known and known[k : k + 1] != [x] for k, x in enumerate(given)
    )
    if is_unnamed or not (same or is_misplaced):
        return data
    raise ValueError(
        f"`{name}` has the columns {given}, but the model has {known}. Pass those, in "
        "any order, or pass .to_numpy() to match them by position."
    )


def renamed(data: Any, known: list | None) -> Any:
    """pandas data under the `known` names, by which statsmodels joins them to others."""
    if known is None or not is_pandas(data) or names(data) == known:
        return data
    frame = pd.DataFrame(data)
    return frame.set_axis(known, axis=1) if frame.shape[1] == len(known) else data


def regressors(exog: Any) -> Any:
    """None for an `exog` without columns."""
    return None if getattr(exog, "shape", ())[1:] == (0,) else exog
