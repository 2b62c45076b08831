"""One fit or one forecast per series, in parallel."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _checks
from .._auto.choosing import auto_arima
from .._compat import unwrapped
from .._results.deferring import Deferring
from .._results.prediction import ALPHA, checked_alpha
from .long import read, series_of
from .running import checked_jobs, run

_FORECASTS = ["unique_id", "ds", "mean", "lower", "upper"]
_OUTLIERS = ["unique_id", "ds", "kind", "effect", "score"]


class Fits(dict):
    """What `fit_many` returns: a dict from each series' name to its results.

    Attributes
    ----------
    failures : dict
        The error message of each series that has no results.
    warnings : dict
        The first warning of each fit that gave one.
    """

    failures: dict[Hashable, str]
    warnings: dict[Hashable, str]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, one row per series."""
        rows = [
            dict(zip(fit.model.param_names, fit.params, strict=True))
            if hasattr(fit, "model")
            else dict(pd.Series(fit))  # `return_params` gives bare estimates
            for fit in self.values()
        ]
        return pd.DataFrame(rows, index=list(self))


class Forecasts(NamedTuple):
    """What `forecast_many` returns: long tables, each with the column `unique_id`.

    Attributes
    ----------
    forecasts : DataFrame
        By `ds`: `mean`, which is `predicted_mean`, and the interval's `lower` and `upper`.
    outliers : DataFrame
        By `ds`: `kind`, `effect` and `score`, as in each fit's `outliers()`.
    failures, warnings : DataFrame
        The `message` of each series that has no forecast, and of each first warning.
    """

    forecasts: pd.DataFrame
    outliers: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame


def _fitter(make_model: Callable, options: dict) -> Callable:
    if not callable(make_model):
        raise TypeError(
            "`make_model` must be a function from one series to a model, such as "
            "lambda y: RobustSARIMAX(y, order=(1, 0, 0))."
        )
    return partial(_fitted, make_model, options)


def _fitted(make_model: Callable, options: dict, y: Any, exog: Any) -> Any:
    given = {} if exog is None else {"exog": exog}
    if getattr(make_model, "func", make_model) is auto_arima:  # or a `partial` of it
        return make_model(y, **given, **options)
    made = make_model(y, **given)
    if hasattr(made, "fit") or not hasattr(made, "params"):
        return made.fit(**options)
    if options:
        raise TypeError(
            f"`make_model` returns fitted results, so `{min(options)}` has no `fit` to "
            "go to. Pass it inside `make_model`."
        )
    return made


def _inner(results: Any) -> Any:
    return unwrapped(getattr(results, "in_logs", results))


def _fit_one(fit: Callable, remote: bool, name: Hashable, series: Any) -> Any:
    results = fit(*read(name, series)[:2])
    if remote and isinstance(_inner(results), Deferring):
        _inner(results)._depart()
    return results


def _forecast_one(
    fit: Callable, steps: int, alpha: float, name: Hashable, series: Any
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    y, exog, future = read(name, series)
    if exog is not None and len(future := future.iloc[:steps].dropna()) < steps:
        raise ValueError(
            f"The regressors {list(exog)} are known for {len(future)} of the {steps} "
            "steps after the last `y`. Add their rows to `data`, with NaN for `y`."
        )
    results = fit(y, exog)
    if results.model.k_endog > 1:
        raise ValueError("`data` must hold series of one channel. Use `fit_many`.")
    ahead = results.get_forecast(steps, exog=future)
    ds = getattr(ahead.predicted_mean, "index", int(results.nobs) + np.arange(steps))
    values = np.column_stack([ahead.predicted_mean, ahead.conf_int(alpha=alpha)])
    table = pd.DataFrame(
        dict(zip(_FORECASTS, [[name] * steps, ds, *values.T], strict=True))
    )
    if not (hasattr(results, "outliers") and len(found := results.outliers())):
        return table, None
    return table, found.assign(unique_id=[name] * len(found), ds=found.index)[_OUTLIERS]


def _joined(tables: Iterable[pd.DataFrame | None], columns: list[str]) -> pd.DataFrame:
    found = [x for x in tables if x is not None] or [pd.DataFrame(columns=columns)]
    return pd.concat(found, ignore_index=True)


def fit_many(
    make_model: Callable[[Any], Any],
    panel: Any,
    n_jobs: int | None = None,
    *,
    disp: bool | None = None,
    **options: Any,
) -> Fits:
    """Fit one model to each series of a panel.

    Parameters
    ----------
    make_model : callable
        Takes one series and returns a model, or fitted results as `auto_arima` does.
        It gets a long table's regressors, if there are any, as the keyword `exog`.
    panel : DataFrame, array, list or dict
        One series per column, or per member; members may differ in length. Or a long
        table: the columns `unique_id`, `ds`, `y` and any regressors, with rows in any
        order. There, missing dates are gaps, and a series ends at its last `y`.
    n_jobs : int, optional
        The number of joblib workers; -1 uses all cores. Inside
        ``joblib.parallel_config(backend="dask")`` the fits run on the cluster.
    disp : bool, optional
        Whether to show a progress bar. By default one appears on a terminal once the
        run has lasted two seconds.
    **options
        Passed to each model's `fit`, or to `auto_arima`.

    Returns
    -------
    Fits
        A dict of results by name or position, with `params`, `failures` and
        `warnings`. A series that fails, or whose worker dies, is named in a warning and
        the rest are kept.

    Notes
    -----
    Several workers send their results back without the per-step arrays. Each result
    runs its smoother again when a state, a forecast or an outlier is first asked for.
    """
    import joblib

    remote = joblib.effective_n_jobs(checked_jobs(n_jobs)) > 1
    task = partial(_fit_one, _fitter(make_model, options), remote)
    results, *messages = run(task, series_of(panel, "panel"), n_jobs, disp)
    fits = Fits(results)
    fits.failures, fits.warnings = messages
    for inner in map(_inner, fits.values()):
        if isinstance(inner, Deferring):
            inner._in_transit = False
    return fits


def forecast_many(
    make_model: Callable[..., Any],
    data: Any,
    steps: int,
    n_jobs: int | None = None,
    *,
    alpha: float = ALPHA,
    disp: bool | None = None,
    **options: Any,
) -> Forecasts:
    """Fit and forecast each series. The workers return only tables, and no fit is kept.

    Parameters
    ----------
    make_model, n_jobs, disp, **options
        As in `fit_many`.
    data : DataFrame, array, list or dict
        A long table or another panel, as in `fit_many`. In a long table, the rows after a
        series' last `y` hold its future regressors.
    steps : int
        How far to forecast, from each series' own end.
    alpha : float, default 0.05
        The probability outside the intervals.

    Returns
    -------
    Forecasts
        The long tables `forecasts`, `outliers`, `failures` and `warnings`. A series that
        fails, or whose worker dies, is named in a warning and the rest are kept.
    """
    fit, steps = _fitter(make_model, options), _checks.count(steps, "steps")
    task = partial(_forecast_one, fit, steps, checked_alpha(alpha))
    tables, *messages = run(task, series_of(data, "data"), checked_jobs(n_jobs), disp)
    return Forecasts(
        _joined((x[0] for x in tables.values()), _FORECASTS),
        _joined((x[1] for x in tables.values()), _OUTLIERS),
        *(pd.DataFrame(x.items(), columns=["unique_id", "message"]) for x in messages),
    )
