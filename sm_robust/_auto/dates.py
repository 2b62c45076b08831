"""The step between a series' dates, and the seasonal period that follows from its length."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .. import _labels
from .._calendar.terms import SHORTEST_MONTH

# In hours. The month is the mean one.
_DAY, _WEEK, _MONTH = 24, 168, 730.5
_HOUR = pd.Timedelta(hours=1)

# Dates are filled in only up to this many times their number.
_SPARSEST = 50

# A step is measured on this many dates from this one: a Monday, far from any overflow.
_SAMPLE, _MONDAY = 13, pd.Timestamp("1900-01-08")


def _months_apart(stamps: pd.DatetimeIndex) -> int:
    """The number of months from each date to the next, or 0 if it varies."""
    gaps = np.diff(12 * stamps.year + stamps.month)
    return 0 if np.ptp(gaps) else int(gaps[0])


def _guesses(stamps: pd.DatetimeIndex) -> Iterator[Any]:
    """Steps that may have made these dates."""
    yield stamps.freq or stamps.inferred_freq
    if months := _months_apart(stamps):  # Short months end before the usual day.
        yield pd.DateOffset(months=months, day=int(stamps.day.max()))
    yield stamps[1] - stamps[0]
    # With `months`, pandas adds to the time on the clock, not to the time elapsed.
    first, second = stamps[:2].tz_localize(None)
    yield pd.DateOffset(months=0, seconds=int((second - first).total_seconds()))
    is_open = np.isin(np.arange(7), stamps.day_of_week)
    if len(stamps) > 2 * is_open.sum():  # A day that is absent once is a gap.
        yield pd.offsets.CustomBusinessDay(weekmask="".join(map(str, 1 * is_open)))


def _stepped(stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Rising dates with their `freq`, if any step makes them."""
    for step in _guesses(stamps):
        with suppress(
            Exception
        ):  # At a clock change, pandas 2 raises pytz's own errors.
            if step is not None:
                return pd.DatetimeIndex(stamps, freq=step)
    return stamps


def _by_length(stamps: pd.DatetimeIndex) -> float | None:
    """The steps in a day, a week or a year, or None if they differ in length."""
    gaps = np.asarray((stamps[1:] - stamps[:-1]) / _HOUR)
    hours = np.median(gaps)
    # Days recorded in UTC gain or lose an hour when the clocks change.
    if np.abs(gaps - hours).max() > (hours >= _DAY):
        months = _months_apart(stamps)
        return 12 / months if months and gaps.min() > months * _MONTH / 2 else None
    if hours < 1:  # A day of such steps is too many states.
        return 1
    return (
        _DAY / hours if hours < _DAY else (1 if hours < _WEEK else 52) * _WEEK / hours
    )


def _by_step(step: Any) -> float:
    """The steps in a cycle, counting only the days and hours that the calendar has."""
    if isinstance(step, pd.offsets.BusinessHour):
        day = step.rollforward(_MONDAY)
        hours = pd.date_range(day, day + _DAY * _HOUR, freq=step.base, inclusive="left")
        return len(hours) / step.n
    if isinstance(step, pd.offsets.BusinessDay):
        days = getattr(step.calendar, "weekmask", np.ones(5)).sum()
        return (days if days > 1 else 52) / step.n
    sample = pd.date_range(_MONDAY, periods=_SAMPLE, freq=step)
    halves = round(2 * (sample[-1] - sample[0]) / _HOUR / (_SAMPLE - 1) / _MONTH)
    return _by_length(sample) or (24 / halves if halves else 1)


def read_dates(index: Any, period: int | None) -> tuple[Any, int]:
    """Dates that forecasts can continue, if there are any, and the seasonal period.

    `index` is sorted. A given `period` is kept.
    """
    stamps, steps = _labels.stamps(index), None
    if stamps is None:
        return None, period or 1
    if stamps.is_unique and not stamps.hasnans:
        stamps = _stepped(stamps)
        steps = _by_length(stamps) if stamps.freq is None else _by_step(stamps.freq)
    if steps is None and period is None:
        cause = "do not rise in even steps" if stamps.is_unique else "repeat"
        message = (
            f"The dates of `y` {cause}, so they give no period. Keep one row for each "
            "step and mark gaps with NaN, as y.asfreq('MS') does, or pass `period`."
        )
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError(message)
        warnings.warn(message, ValueWarning, stacklevel=3)  # They may be mere labels.
    period = period or (int(steps) if steps and steps % 1 == 0 else 1)
    if steps is None or stamps.freq is None:
        return None, period
    own = _labels.dates(index)
    # statsmodels continues periods one by one, even if the data skip some.
    is_full = isinstance(own, pd.PeriodIndex) and (own[:-1] + 1).equals(own[1:])
    return own if is_full else stamps, period


def without_gaps(index: Any) -> tuple[Any, float]:
    """Sorted dates with any missing ones put in, and the days from one to the next."""
    own, stamps = _labels.dates(index), _labels.stamps(index)
    if stamps is None or stamps.hasnans:
        raise ValueError(
            "`calendar` needs a date for every value. Pass `y` as a Series with a "
            "DatetimeIndex or a PeriodIndex."
        )
    clock = stamps.tz_localize(None)
    gap = (clock[1:] - clock[:-1]).value_counts().index[0]
    days, is_open = gap / _HOUR / _DAY, np.isin(np.arange(7), stamps.day_of_week)
    step: Any = gap if days < 1 else pd.offsets.Day(round(days))
    if days >= SHORTEST_MONTH:
        months = round(days * _DAY / _MONTH)
        step = pd.DateOffset(months=months, day=int(stamps.day.max()))
    elif days == 1 and len(stamps) > 2 * is_open.sum() and not is_open.all():
        step = pd.offsets.CustomBusinessDay(weekmask="".join(map(str, 1 * is_open)))
    if stamps.is_unique and _stepped(stamps).freq is not None:
        return own, days
    if stamps.is_unique and (clock[-1] - clock[0]) / gap < _SPARSEST * len(stamps):
        full = pd.date_range(stamps[0], stamps[-1], freq=step)
        if stamps.isin(full).all():
            is_period = isinstance(own, pd.PeriodIndex)
            return pd.DatetimeIndex(full, freq=None).to_period(
                own.freq
            ) if is_period else full, days
    raise ValueError(
        "`calendar` needs dates that are whole steps apart, but those of `y` repeat or are "
        "uneven. Use y.resample(...), or tz_localize if the clocks change."
    )
