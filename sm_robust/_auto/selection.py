"""The choice of a model: its calendar, logs, differences and orders."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _warnings
from .._arrays import Array
from .._calendar.terms import Calendar
from .._estimation.despiking import despiked, without_gaps
from .._models.recommended import SARIMAX
from . import horizons
from .arma import Orders
from .search import FEWEST, MARGIN, ROUNDING, Form, Search

# The choice is made on this many of the last values, or eight cycles if that is more. A
# choice by many steps ahead takes the second figure.
_WINDOW, _LONG_WINDOW = 600, 5000


class Request(NamedTuple):
    """What the user has fixed."""

    period: int
    log: bool | None
    d: int | None
    D: int | None
    most: list[int]


class Choice(NamedTuple):
    log: bool
    rows: list[dict[str, Any]]  # SARIMAX's arguments for each model tried, best first
    scores: list[float]
    start: Array  # the best one's Gaussian estimates
    is_exact: bool  # whether it leaves no noise
    calendar: Any = None


def arguments(form: Form, orders: Orders, period: int) -> dict[str, Any]:
    seasonal = orders.P, form.D, orders.Q
    return {
        "order": (orders.p, form.d, orders.q),
        "seasonal_order": (*seasonal, period * any(seasonal)),
        "trend": "c" if orders.constant else "n",
    }


def _without_events(
    y: Array, x: Array, period: int, form: Form, orders: Orders
) -> tuple[Search, bool]:
    """A search that allows for this model's outliers, and whether any of them lasts."""
    plain = Search(y, x[:, :0], x, period)
    if plain.dof < FEWEST or plain.is_exact(form, orders):
        return plain, False
    moved = plain.seen & (y != np.nanmedian(y))
    if moved.sum() == 1 and not x.size:  # No noise is left for a fit to judge it by.
        return Search(np.where(moved, np.nan, y), x, x, period), False
    with _warnings.collected():  # They would concern a model that the user never sees.
        data, exog = np.log(y) if form.log else y, plain.regressors(form)
        own = arguments(form, orders, period)
        model = SARIMAX(data, exog if exog.size else None, **own)
        results = model.fit(cov_type="none")
        kinds, paths = results.outliers()["kind"], results.outlier_regressors()
    spikes, y = (kinds == "additive").to_numpy(), y.copy()
    y[kinds.index[spikes]] = np.nan
    lasts = not kinds.isin(["additive", "temporary"]).all()
    return Search(y, paths.to_numpy()[:, ~spikes], x, period), lasts


def removed(y: Array, calendar: Calendar, dates: Any, log: bool) -> Array:
    """The data without the calendar, in their own units."""
    effect = calendar.effects(dates).sum(axis=0)
    return y * np.exp(-effect) if log else y - effect


def by_likelihood(
    y: Array,
    x: Array,
    request: Request,
    dates: Any = None,
    estimated: Callable | None = None,
) -> Choice:
    """The usual choice. `estimated` gives a calendar from a search, its model and dates."""
    period, log, d, D, most = request
    present = np.flatnonzero(~np.isnan(y))[-max(_WINDOW, 8 * period) :]
    window, no_log, most = slice(present[0], present[-1] + 1), y <= 0, list(most)
    y, x, calendar = y[window], x[window], None
    seasonal = period > 1 and len(present) - x.shape[1] >= 2 * period + 4
    if seasonal:  # statsmodels refuses a lag that is both plain and seasonal.
        most[:2] = [min(k, period - 1) for k in most[:2]]
    elif D:
        raise ValueError(
            f"`D` is {D}, but seasons need a `period` above 1 (it is {period}), and two "
            "cycles and four more values. Pass the period, or leave `D` out."
        )
    else:
        D, most[2:] = 0, (0, 0)

    form, rest = Form(bool(log), 1, int(seasonal)), y
    orders = Orders(0, 1, 0, int(seasonal), not seasonal)

    def without_calendar(seen: Array, jumps: Array) -> tuple[Calendar, Array]:
        assert estimated is not None
        known = Search(np.where(seen, y, np.nan), jumps, x, period)
        found = estimated(known, form, orders, dates[window])
        return found, removed(y, found, dates[window], form.log)

    if estimated:  # Else each Easter might pass for an outlier.
        form = form._replace(log=not no_log.any() if log is None else log)
        rest = without_calendar(y == y, x[:, :0])[1]
        rest = np.log(rest) if form.log else rest
        rest = without_calendar(despiked(rest, period) == rest, x[:, :0])[1]
    search, lasts = _without_events(rest, x, period, form, orders)
    # Spikes among the values without a log do not count against logs.
    if log is None and no_log.sum() == no_log[window][~search.seen].sum():
        margin = 0.0 if estimated else MARGIN
        form = form._replace(log=search.prefers_logs(form, orders, margin))
    if estimated:
        calendar, rest = without_calendar(search.seen, search.jumps)
        search = Search(np.where(search.seen, rest, np.nan), search.jumps, x, period)
    form = search.differences(form, orders, d, D)
    if lasts and d is None and not form.d + form.D:
        form = form._replace(d=1)  # A stationary model would forecast the old level.
    ranked = search.ranked(form, most)
    if not ranked:
        raise ValueError(
            f"`y` has too few values for d={form.d} and D={form.D}. Pass more data, "
            "fewer regressors or fewer differences."
        )
    best, rows = next(iter(ranked)), [arguments(form, k, period) for k in ranked]
    fit = search.params(form, best), search.is_exact(form, best)
    return Choice(form.log, rows, list(ranked.values()), *fit, calendar)


def by_horizons(y: Array, x: Array, slopes: Array, request: Request) -> Choice:
    """For long series of short steps without their calendar, and with `log` settled."""
    log, present = bool(request.log), np.flatnonzero(~np.isnan(y))
    y = (np.log(y) if log else y)[: present[-1] + 1]
    rest = without_gaps(
        despiked((y - (x @ slopes)[: len(y)])[present[0] :][-_LONG_WINDOW:])
    )
    floor = (ROUNDING * (np.nanmax(np.abs(y)) or 1.0)) ** 2
    tried = horizons.ranked(rest, request.d, request.most, floor)
    rows = [arguments(Form(log, row.d, 0), row.orders, 1) for row in tried]
    _, _, orders, fit = tried[0]
    scores = [row.score for row in tried]
    return Choice(log, rows, scores, fit.params(orders, slopes), fit.variance <= floor)
