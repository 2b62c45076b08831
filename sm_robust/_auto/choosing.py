"""`auto_arima`: a robust first fit, a Gaussian search, and a robust last fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import EstimationWarning

from .. import _checks, _compat, _labels, _warnings
from .._arrays import Array
from .._models.recommended import SARIMAX
from .arma import Orders
from .dates import read_dates
from .logs import LogResults, logged
from .search import FEWEST, Form, Search

# The choice is made on this many of the last values, or eight cycles if that is more.
_WINDOW = 600

# A spike to zero or below enters a model for logs as this share of the least positive
# value, which is low enough to stay a spike.
_STAND_IN = 1e-3


def _arguments(form: Form, orders: Orders, period: int) -> dict[str, Any]:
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
        arguments = _arguments(form, orders, period)
        model = SARIMAX(data, exog if exog.size else None, **arguments)
        results = model.fit(cov_type="none")
        kinds, paths = results.outliers()["kind"], results.outlier_regressors()
    spikes, y = (kinds == "additive").to_numpy(), y.copy()
    y[kinds.index[spikes]] = np.nan
    lasts = not kinds.isin(["additive", "temporary"]).all()
    return Search(y, paths.to_numpy()[:, ~spikes], x, period), lasts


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
    given: dict[str, Any] = {"d": d, "D": D, "max_order": max_order}
    values = np.ravel(data)
    period = period if period is None else _checks.count(period, "period")
    dates, period = read_dates(_labels.index(data), period)
    if log not in (None, False, True):
        raise TypeError(f"`log` must be True, False or None, not {log!r}.")
    if log:
        logged(values, "y")
    d, D = (k if k is None else _checks.count(k, s, 0) for k, s in ((d, "d"), (D, "D")))
    if np.shape(max_order) != (4,):
        raise ValueError(f"`max_order` must be (p, q, P, Q), not {max_order!r}.")
    most = [_checks.count(k, "max_order", 0) for k in max_order]

    present = np.flatnonzero(~np.isnan(values))[-max(_WINDOW, 8 * period) :]
    window = slice(present[0], present[-1] + 1)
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

    form = Form(bool(log), 1, int(seasonal))
    orders = Orders(0, 1, 0, int(seasonal), not seasonal)
    search, lasts = _without_events(values[window], x[window], period, form, orders)
    no_log = values <= 0  # Spikes among them do not count against logs.
    if log is None and no_log.sum() == no_log[window][~search.seen].sum():
        form = form._replace(log=search.prefers_logs(form, orders))
    form = search.differences(form, orders, d, D)
    if lasts and d is None and not form.d + form.D:
        form = form._replace(d=1)  # A stationary model would forecast the old level.
    ranked = search.ranked(form, most)
    if not ranked:
        raise ValueError(
            f"`y` has too few values for d={form.d} and D={form.D}. Pass more data, "
            "fewer regressors or fewer differences."
        )

    best, rows = next(iter(ranked)), [_arguments(form, k, period) for k in ranked]
    endog = data
    if form.log:
        endog = np.log(np.maximum(data, _STAND_IN * values[values > 0].min()))
    if dates is None:
        model = SARIMAX(endog, exog, **rows[0])
    else:
        with _warnings.collected():  # statsmodels would warn that it cannot read them.
            model = SARIMAX(endog, exog, **rows[0])
        _compat.set_dates(model, dates)
    start = search.params(form, best)
    if search.is_exact(form, best):
        warnings.warn(
            "Outliers aside, `y` follows the model exactly, so intervals have no width.",
            EstimationWarning,
            stacklevel=2,
        )
        results = model.smooth(start, cov_type="none")
    else:
        with _warnings.collected() as trouble:
            results = model.fit(start)
        if trouble:  # The usual starts may cure it, or else the warning comes again.
            results = model.fit()
    if form.log and no_log.any():
        replaced = np.ravel(results.cleaned != endog)
        if not replaced[no_log].all():  # A stand-in was taken at its word.
            return auto_arima(y, period, exog, log=False, **given)
    inner = _compat.unwrapped(results)
    scores = list(ranked.values())
    inner.candidates = pd.DataFrame(rows).assign(log=form.log, score=scores)
    if form.log:
        return LogResults(results, data)
    inner.log = False
    return results
