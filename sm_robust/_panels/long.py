"""Long tables, with the columns `unique_id`, `ds`, `y` and any regressors."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _checks, _labels
from .._auto.dates import read_dates, without_gaps
from .reading import split


class Rows(NamedTuple):
    """One series' part of a long table, as it came. Its worker puts it in order."""

    table: pd.DataFrame


def series_of(data: Any, name: str) -> dict[Hashable, Any]:
    """The series by name, of a long table or of any other panel."""
    if not (isinstance(data, pd.DataFrame) and "unique_id" in list(data)):
        return split(data, name)
    if not ({"ds", "y"} <= set(data) and data.columns.is_unique):
        raise ValueError(
            f"`{name}` has the columns {list(data)}, but a long table needs `unique_id`, "
            "`ds` and `y`, and no name twice. Rename them."
        )
    if data["unique_id"].isna().any():
        raise ValueError(f"`{name}` has rows without a `unique_id`. Name or drop them.")
    names = pd.Index(data["unique_id"])
    groups = data.drop(columns="unique_id").groupby(names, observed=True)
    return split({key: Rows(rows) for key, rows in groups}, name)


def _every_step(ds: pd.Index) -> pd.Index:
    """Rising dates or integers, with the missing ones put in and their step stated."""
    if ds.dtype.kind in "iu":
        full = pd.RangeIndex(ds[0], ds[-1] + 1, np.gcd.reduce(np.diff(ds)) or 1)
        if len(full) <= 2 * len(ds):  # Or they are codes, such as 202412 and 202501.
            return full
    elif len(ds) > 1:
        with suppress(ValueError):
            full = pd.Index(
                without_gaps(ds)[0].to_list()
            )  # pandas names the step anew.
            if (dates := read_dates(full, 1)[0]) is not None:
                return dates
    raise ValueError(
        "`ds` shows no regular step. Pass dates, or integers that count steps, and where "
        "most are missing add their rows with NaN for `y`."
    )


def read(name: Hashable, rows: Any) -> tuple[Any, Any, Any]:
    """The series up to its last value; any regressors until then, and after."""
    if not isinstance(rows, Rows):
        return rows, None, None
    ds = pd.Index(rows.table["ds"])
    ds = ds if ds.dtype.kind in "iu" else _labels.dates(ds)
    if ds is None or ds.hasnans:
        raise ValueError(
            "`ds` needs a date or an integer in each row. Use to_datetime."
        )
    if not ds.is_unique:
        raise ValueError(
            f"`ds` has the duplicate date {ds[ds.duplicated()][0]}. Keep one row for each."
        )
    columns = {
        x: _checks.float_array(rows.table[x], x) for x in rows.table if x != "ds"
    }
    table = pd.DataFrame(columns, ds).sort_index()
    table = table.reindex(_every_step(table.index))
    y = table.pop("y").rename(name)
    if not y.count():
        raise ValueError("`y` has no observed value. Drop the series, or add its data.")
    end = np.flatnonzero(y.notna())[-1] + 1
    if table.columns.empty:
        return y.iloc[:end], None, None
    # Where there is no value to explain, any regressors will do.
    past = table.mask(y.isna(), table.ffill().bfill(), axis=0)
    return y.iloc[:end], past.iloc[:end], table.iloc[end:]
