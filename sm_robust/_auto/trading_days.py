"""Choosing and estimating the calendar of monthly and quarterly data, under an ARIMA model."""

from functools import cache
from typing import Any

import numpy as np

from .._arrays import Array
from .._calendar.terms import Calendar, Term, terms_of
from .arma import Orders
from .search import SURCHARGE, Form, Search


def estimated(
    plain: Search, form: Form, orders: Orders, dates: Any, source: Any, step: float
) -> Calendar:
    """Trading days by weekday, by working day or not at all, and then each holiday.

    As in X-13ARIMA-SEATS, each is kept if it lowers the AICc.
    """
    columns = {term: make() for term, make in terms_of(dates, source, step).items()}
    *weekdays, working, leap = (x for x in columns if x.family == "trading day")
    y, k = np.where(plain.seen, plain.y, np.nan), plain.exog.shape[1]

    @cache
    def tried(terms: tuple[Term, ...]) -> tuple[float, tuple, Array]:
        exog = np.column_stack([plain.exog, *(columns[term] for term in terms)])
        search = Search(y, plain.jumps, exog, plain.period)
        if not np.isfinite(score := search.aicc(form, orders)):
            return score, (), np.empty(0)
        cost = SURCHARGE * sum(term.family == "holiday" for term in terms)
        return score + cost, terms, search.slopes(form, orders)[1][k:]

    def best(*choices: tuple) -> tuple:
        return min(choices, key=lambda terms: tried(terms)[0])

    kinds = (), (working, leap), (*weekdays, leap)
    days, held = best(*kinds), tuple[Term, ...]()
    # A holiday that always falls into one month is a part of the season.
    for term, x in columns.items():
        if term.family == "holiday" and len(set(dates.month[x > 0])) > 1:
            held = best(days + held, (*days, *held, term))[len(days) :]
    # A large Easter may have hidden the trading days.
    _, terms, slopes = tried(best(*(days + held for days in kinds)))
    return Calendar(source, step, dict(zip(terms, slopes.tolist(), strict=True)))
