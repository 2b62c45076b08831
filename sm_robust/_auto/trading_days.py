"""Choosing and estimating the calendar of monthly and quarterly data, under an ARIMA model."""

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

    def tried(terms: list[Term]) -> tuple[float, list[Term], Array]:
        exog = np.column_stack([plain.exog, *(columns[term] for term in terms)])
        search = Search(y, plain.jumps, exog, plain.period)
        if not np.isfinite(score := search.aicc(form, orders)):
            return score, [], np.empty(0)
        cost = SURCHARGE * sum(term.family == "holiday" for term in terms)
        return score + cost, terms, search.slopes(form, orders)[1][k:]

    def score(row: tuple) -> float:
        return row[0]

    best = min(map(tried, ([], [working, leap], [*weekdays, leap])), key=score)
    # A holiday that always falls into one month is a part of the season.
    months = dates.month
    for term, x in columns.items():
        if term.family == "holiday" and len(set(months[x > 0])) > 1:
            best = min(best, tried([*best[1], term]), key=score)
    return Calendar(source, step, dict(zip(best[1], best[2].tolist(), strict=True)))
