"""The regressors that dates imply, and the calendar that is fitted from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter

from .._arrays import Array
from .holidays import named_days

# In days.
YEAR, SHORTEST_MONTH = 365.25, 28

# The most harmonics of a year, and of a day: those resolve five minutes.
_OF_YEAR, _OF_DAY = 20, 144

# Within a day, holidays share a profile of so many harmonics.
_OF_HOLIDAY = 3

# Easter's trade is spread over this many days before it, as in X-13ARIMA-SEATS.
_EASTER_DAYS = 8

_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()
_EFFECTS = "holiday", "trading day"  # The other families are seasons.
_NEARBY = {0: "", -1: ", before", 1: ", after"}


class Term(NamedTuple):
    """One regressor. Of a `family` of harmonics, the first few are kept."""

    family: str
    name: str


#: Regressors that are made only when they are needed.
Terms = dict[Term, Callable[[], Array]]


def _wave(turns: Array, k: int, phase: float, on: Any) -> Array:
    return on * np.cos(2 * np.pi * (k * turns - phase))


def _harmonics(family: str, turns: Array, most: float, on: Any = 1.0) -> Terms:
    return {
        Term(family, f"{family}, {name} {k}"): partial(_wave, turns, k, phase, on)
        for k in range(1, int(most + 1e-6) + 1)
        for name, phase in (("cos", 0.0), ("sin", 0.25))
    }


def _days(stamps: Any) -> Array:
    """Since 1970, by the clock on the wall."""
    clock = stamps.tz_localize(None) if isinstance(stamps, pd.Index) else stamps
    return np.asarray(clock, "M8[s]").astype(float) / 86400


def _within(days: Array, first: Array, stop: Array, weight: Any = 1.0) -> Array:
    """How many of these sorted days fall into each step."""
    return weight * (days.searchsorted(stop) - days.searchsorted(first))


def _holidays(source: Any, dates: Any, first: Array, stop: Array, step: float) -> Terms:
    groups = named_days(source, range(dates[0].year - 1, dates[-1].year + 2))
    terms: Terms = {}
    if step > 1:
        for name, days in groups.items():
            for lag, when in _NEARBY.items() if step < SHORTEST_MONTH else [(0, "")]:
                count = partial(_within, days + lag * round(step), first, stop)
                terms[Term("holiday", name + when)] = count
        return terms
    # A day off changes little on a day that is off anyway.
    working, every = dates.day_of_week < 5, np.unique(np.hstack(list(groups.values())))
    is_holiday = _within(every, first, stop)
    for name, days in groups.items():
        for lag, when in _NEARBY.items():
            for kind, on in (("", working), (", weekend", ~working)):
                weight = on * (1.0 if lag == 0 else 1.0 - is_holiday)
                count = partial(_within, days + lag, first, stop, weight)
                terms[Term("holiday", name + when + kind)] = count
    return terms | _harmonics(
        "holiday", _days(dates), _OF_HOLIDAY * (step < 1), is_holiday
    )


def _trading_days(dates: Any, first: Array, stop: Array) -> Terms:
    days = first.astype("M8[D]"), stop.astype("M8[D]")
    counts = [np.busday_count(*days, weekmask=day[:3]) for day in _DAYS]
    years = range(dates[0].year, dates[-1].year + 2)
    sundays = _days([easter(year) for year in years])
    before = np.sort(sundays[:, None] - np.arange(1, _EASTER_DAYS + 1), axis=None)
    columns: dict[str, Any] = {
        day: x - counts[6] for day, x in zip(_DAYS[:6], counts, strict=False)
    }
    columns["working days"] = sum(counts[:5]) - 2.5 * sum(counts[5:])
    februaries = _within(_days([f"{year}-02-01" for year in years]), first, stop)
    columns["leap year"] = februaries * (dates.is_leap_year - 0.25)
    terms: Terms = {Term("trading day", name): x.copy for name, x in columns.items()}
    return terms | {
        Term("holiday", "Easter"): partial(
            _within, before, first, stop, 1 / _EASTER_DAYS
        )
    }


def terms_of(index: Any, source: Any, step: float) -> Terms:
    """All that may matter at these dates, which are `step` days apart."""
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if step >= SHORTEST_MONTH:
        months = round(12 * step / YEAR)
        start = dates.tz_localize(None).to_numpy().astype("M8[M]")
        start -= start.astype(int) % months  # A quarter may go by any of its days.
        first, stop = _days(start), _days(start + months)
        own = _holidays(source, dates, first, stop, step)
        own = {term: x for term, x in own.items() if "Easter" not in term.name}
        return _trading_days(dates, first, stop) | own
    time = _days(dates)
    first, weekday = np.floor(time), dates.day_of_week
    terms = _holidays(source, dates, first, first + max(round(step), 1), step)
    terms |= _harmonics("year", time / YEAR, min(_OF_YEAR, YEAR / step / 2))
    for k, day in enumerate(_DAYS if step <= 1 else ()):
        terms[Term("week", day)] = partial(np.equal, weekday, k)
    for name, on in (
        ("day", 1.0),
        ("Saturday", weekday == 5),
        ("Sunday", weekday == 6),
    ):
        terms |= _harmonics(name, time, min(_OF_DAY, 1 / step / 2), on)
    return terms


@dataclass(frozen=True)
class Calendar:
    """The chosen terms, each with its coefficient."""

    source: Any  # as `holidays.read` gives it
    step: float  # in days
    coefficients: dict[Term, float]

    def effects(self, index: Any) -> Array:
        """At these dates: the seasons, and the effects of holidays and trading days."""
        terms, found = (
            terms_of(index, self.source, self.step),
            np.zeros((2, len(index))),
        )
        for term, coefficient in self.coefficients.items():
            if term in terms:  # A holiday need not exist in every year.
                found[int(term.family in _EFFECTS)] += coefficient * terms[term]()
        return found

    def named_effects(self) -> dict[str, tuple[str, float]]:
        """The family and the coefficient of each holiday and trading day."""
        own = (
            (term, x)
            for term, x in self.coefficients.items()
            if term.family in _EFFECTS
        )
        return {term.name: (term.family, x) for term, x in own}
