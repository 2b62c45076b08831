"""The named days of a calendar: Easter, and a country's holidays or the user's own."""

import re
from functools import lru_cache
from typing import Any

import pandas as pd
from dateutil.easter import easter

from .. import _labels

#: Days from Easter Sunday.
EASTER = {"Good Friday": -2, "Easter Sunday": 0, "Easter Monday": 1}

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


def read(calendar: Any) -> str | list[tuple[Any, str]]:
    """A country's code, or the user's days and their names."""
    if isinstance(calendar, str):
        _of_country(calendar, 2000)
        return calendar
    if calendar is True:
        return []
    if isinstance(calendar, dict | pd.Series):
        calendar = pd.Series(calendar).reset_index()
    elif isinstance(calendar, pd.DataFrame) and calendar.shape[1] == 1:
        calendar = calendar.reset_index()
    if isinstance(calendar, pd.DataFrame) and calendar.shape[1] == 2:
        for days, names in ((0, 1), (1, 0)):
            stamps = _labels.stamps(pd.Index(calendar.iloc[:, days]))
            if stamps is not None and not stamps.hasnans:
                return list(
                    zip(stamps.date, map(str, calendar.iloc[:, names]), strict=True)
                )
    raise TypeError(
        f"`calendar` cannot be read from this {type(calendar).__name__}. {_CURE}"
    )


def named_days(source: str | list[tuple[Any, str]], years: range) -> pd.Series:
    """The names, by day. Easter's are added where a day has none."""
    if isinstance(source, str):
        source = [row for year in years for row in _of_country(source, year)]
    taken = {day for day, _ in source}
    rows = source + [
        (day, name)
        for year in years
        for name, lag in EASTER.items()
        if (day := easter(year) + pd.Timedelta(days=lag)) not in taken
    ]
    days, names = zip(*rows, strict=True)
    return pd.Series(names, pd.DatetimeIndex(days))
