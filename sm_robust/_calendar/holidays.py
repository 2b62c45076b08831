"""The named days of a calendar: Easter, and a country's holidays or the user's own."""

import re
from collections import defaultdict
from datetime import timedelta
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from dateutil.easter import easter

from .. import _labels
from .._arrays import Array

#: A country's code, or dates with their names.
Source = str | tuple[tuple[Any, str], ...]

# Days from Easter Sunday.
_EASTER = {"Good Friday": -2, "Easter Sunday": 0, "Easter Monday": 1}

_CURE = (
    "Pass True, a country code such as 'US' or 'DE-BY', or a table with a column of dates "
    "and a column of names."
)


@lru_cache(maxsize=256)
def _of_country(code: str, year: int) -> list[tuple[Any, str]]:
    try:
        import holidays
    except ImportError as error:
        raise ImportError(
            "A country's holidays need the package `holidays`. Install it with: "
            "pip install 'sm_robust[holidays]'"
        ) from error
    country, _, region = code.upper().partition("-")
    try:
        # Names in one language, so that a saved fit finds them under any locale.
        found = holidays.country_holidays(
            country, region or None, year, language="en_US"
        )
    except NotImplementedError:
        raise ValueError(
            f"`calendar` names no known country: {code!r}. {_CURE}"
        ) from None
    # A day off in lieu is the same holiday.
    return [
        (day, re.sub(r" \(.*\)$", "", x)) for day in found for x in found.get_list(day)
    ]


def read(calendar: Any) -> Source:
    """A country's code, or the user's days and their names."""
    if isinstance(calendar, str):
        _of_country(calendar, 2000)
        return calendar
    if calendar is True:
        return ()
    if isinstance(calendar, dict | pd.Series):
        calendar = pd.Series(calendar).reset_index()
    elif isinstance(calendar, pd.DataFrame) and calendar.shape[1] == 1:
        calendar = calendar.reset_index()
    if isinstance(calendar, pd.DataFrame) and calendar.shape[1] == 2:
        for days, names in ((0, 1), (1, 0)):
            stamps = _labels.stamps(pd.Index(calendar.iloc[:, days]))
            if stamps is not None and not stamps.hasnans:
                return tuple(
                    zip(stamps.date, map(str, calendar.iloc[:, names]), strict=True)
                )
    raise TypeError(
        f"`calendar` cannot be read from this {type(calendar).__name__}. {_CURE}"
    )


@lru_cache(maxsize=16)
def named_days(source: Source, years: range) -> dict[str, Array]:
    """Each name's sorted days since 1970. Easter's are added where a day has no name."""
    rows = source
    if isinstance(rows, str):
        rows = tuple(row for year in years for row in _of_country(rows, year))
    found, taken = defaultdict(set), {day for day, _ in rows}
    for day, name in rows:
        found[name].add(day)
    for year, (name, lag) in product(years, _EASTER.items()):
        found[name] |= {easter(year) + timedelta(lag)} - taken
    return {x: np.array(sorted(found[x]), "M8[D]").astype(float) for x in sorted(found)}
