"""`auto_arima`: a robust first fit, a Gaussian search, and a robust last fit."""

import warnings
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import EstimationWarning

from .. import _checks, _compat, _labels, _warnings
from .._arrays import Array
from .._calendar import holidays, regression
from .._calendar.model import CalendarSARIMAX
from .._calendar.terms import SHORTEST_MONTH
from .._models.recommended import SARIMAX
from . import selection, trading_days
from .dates import read_dates, without_gaps
from .logs import LogResults, logged
from .selection import Choice, Request

# A choice by many steps ahead needs this many values.
_LONG = 50

# A spike to zero or below enters a model for logs as this share of the least positive
# value, which is low enough to stay a spike.
_STAND_IN = 1e-3


class Recipe(NamedTuple):
    """The user's arguments, with which a backtest chooses a model at each origin."""

    arguments: dict[str, Any]
    season: int  # the shortest cycle of a calendar, in steps; or 1

    def fit(self, y: Any, exog: Any) -> Any:
        return auto_arima(y, exog=exog, **self.arguments)


def _with_calendar(
    y: Array, x: Array, request: Request, dates: Any, source: Any, step: float
) -> Choice:
    """`request` has a period only if the data are monthly or the user has given one."""
    if step >= SHORTEST_MONTH:
        estimated = partial(trading_days.estimated, source=source, step=step)
        return selection.by_likelihood(y, x, request, dates, estimated)
    calendar, slopes, log = regression.estimated(y, x, dates, source, step, request.log)
    rest, request = (
        selection.removed(y, calendar, dates, log),
        request._replace(log=log),
    )
    if request.period > 1 or request.D or np.isfinite(y).sum() < _LONG:
        return selection.by_likelihood(rest, x, request)._replace(calendar=calendar)
    return selection.by_horizons(rest, x, slopes, request)._replace(calendar=calendar)


def _filled(data: Any, exog: Any, full: Any) -> tuple[Any, Any]:
    """With NaN at the missing dates, where the regressors repeat their last values."""
    rows = _labels.stamps(full).get_indexer(_labels.stamps(data.index))
    last = np.searchsorted(rows, np.arange(len(full)), "right") - 1
    if _labels.is_pandas(exog):
        exog = exog.iloc[last].set_axis(full)
    elif exog is not None:
        exog = np.asarray(exog)[last]
    return data.set_axis(rows).reindex(range(len(full))).set_axis(full), exog


def _read(y: Any, exog: Any) -> tuple[Any, Any, Array]:
    """The data and the regressors with their labels, and the regressors as columns."""
    data = _labels.rows(_checks.observations(y, "y"), "y")
    exog = _labels.rows(_labels.regressors(exog), "exog", _labels.index(data))
    if data.size != len(data):
        raise ValueError(
            f"`y` has {data.shape[1]} columns. Pass one series, or call "
            "fit_many(auto_arima, y)."
        )
    x = np.empty((len(data), 0)) if exog is None else _checks.finite_array(exog, "exog")
    if x.ndim not in (1, 2) or len(x) != len(data):
        raise ValueError(
            f"`exog` has shape {x.shape}. Pass one row for each of the {len(data)} steps."
        )
    x, count = np.column_stack([x]), np.isfinite(np.asarray(data)).sum()
    if count < 4 + x.shape[1]:
        raise ValueError(
            f"`y` has {count} observed value(s). Pass at least 4, and one more for each "
            "column of `exog`."
        )
    return data, exog, x


def auto_arima(
    y: ArrayLike,
    period: int | None = None,
    exog: ArrayLike | None = None,
    *,
    calendar: Any = None,
    log: bool | None = None,
    d: int | None = None,
    D: int | None = None,
    max_order: tuple[int, int, int, int] = (3, 3, 1, 1),
) -> Any:
    """Choose a seasonal ARIMA model, unswayed by outliers, and fit it under `Hybrid`.

    Parameters
    ----------
    y : array_like
        One series, with NaN for missing values. Its dates, if any, must be sorted.
    period : int, optional
        The steps in a seasonal cycle; 1 for none. By default it comes from the dates of
        `y`, and is 1 without dates. Seasons need two cycles and four more values.
    exog : array_like, optional
        Regressors, one row per step. All are kept, and none is logged.
    calendar : True, str or table, optional
        Adds what the dates of `y` imply, as far as the data support it: the seasons of a
        day, a week and a year, trading days, leap years and Easter. A country code, such
        as "US" or "DE-BY", adds its holidays, and a table of dates and names your own.
        Missing dates count as gaps. Forecasts and new data need no regressors for it.
    log : bool, optional
        Whether to model the logs. By default, if they fit better and all values but
        spikes are positive.
    d, D : int, optional
        The numbers of plain and of seasonal differences. By default tests choose them.
    max_order : tuple of int, default (3, 3, 1, 1)
        The largest p, q, P and Q to try.

    Returns
    -------
    SARIMAXResults or LogResults
        The fit, which takes and gives data in the units of `y`. Its `log` says whether
        the model is for logs, and `candidates` lists the models tried, best first.

    Examples
    --------
    >>> import sm_robust as smr
    >>> y = np.random.default_rng(0).normal(size=80).cumsum()
    >>> y[40] += 30
    >>> results = smr.auto_arima(y)
    >>> results.model.order, results.outliers().index.tolist()
    ((0, 1, 0), [40])
    """
    data, exog, x = _read(y, exog)
    given: dict[str, Any] = {
        "d": d,
        "D": D,
        "max_order": max_order,
        "calendar": calendar,
    }
    period = period if period is None else _checks.count(period, "period")
    asked = deepcopy(given) | {"period": period, "log": log}
    if has_calendar := not (calendar is None or calendar is False):
        source, (full, step) = (
            holidays.read(calendar),
            without_gaps(_labels.index(data)),
        )
        data, exog, x = _read(*_filled(data, exog, full))
        period = period or (1 if step < SHORTEST_MONTH and not D else None)
    values, (dates, period) = np.ravel(data), read_dates(_labels.index(data), period)
    if log not in (None, False, True):
        raise TypeError(f"`log` must be True, False or None, not {log!r}.")
    if log:
        logged(values, "y")
    d, D = (k if k is None else _checks.count(k, s, 0) for k, s in ((d, "d"), (D, "D")))
    if np.shape(max_order) != (4,):
        raise ValueError(f"`max_order` must be (p, q, P, Q), not {max_order!r}.")
    most = [_checks.count(k, "max_order", 0) for k in max_order]

    request = Request(period, log, d, D, most)
    if has_calendar:
        choice = _with_calendar(values, x, request, _labels.stamps(dates), source, step)
        make = partial(CalendarSARIMAX, calendar=choice.calendar)
    else:
        choice, make = selection.by_likelihood(values, x, request), partial(SARIMAX)

    endog, no_log = data, values <= 0
    if choice.log:
        endog = np.log(np.maximum(data, _STAND_IN * values[values > 0].min()))
    if dates is None:
        model = make(endog, exog, **choice.rows[0])
    else:
        with _warnings.collected():  # statsmodels would warn that it cannot read them.
            model = make(endog, exog, **choice.rows[0])
        _compat.set_dates(model, dates)
    season = read_dates(dates, asked["period"])[1] if has_calendar else 1
    model._recipe = Recipe(asked, season)
    if choice.is_exact:
        warnings.warn(
            "Outliers aside, `y` follows the model exactly, so intervals have no width.",
            EstimationWarning,
            stacklevel=2,
        )
        results = model.smooth(choice.start, cov_type="none")
    else:
        with _warnings.collected() as trouble:
            results = model.fit(choice.start)
        if trouble:  # The usual starts may cure it, or else the warning comes again.
            results = model.fit()
    if choice.log and no_log.any():
        replaced = np.ravel(results.cleaned != endog)
        if not replaced[no_log].all():  # A stand-in was taken at its word.
            results = auto_arima(y, period, exog, log=False, **given)
            results.model._recipe = model._recipe
            return results
    inner = _compat.unwrapped(results)
    inner.candidates = pd.DataFrame(choice.rows).assign(
        log=choice.log, score=choice.scores
    )
    if choice.log:
        return LogResults(results, data)
    inner.log = False
    return results
