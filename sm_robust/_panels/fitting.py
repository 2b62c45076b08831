"""One fit per series, in parallel."""

from collections.abc import Callable, Hashable
from typing import Any

import pandas as pd

from .. import _checks, _warnings
from .._auto.choosing import auto_arima
from .._compat import unwrapped
from .._progress import progress
from .._results.deferring import Deferring
from .reading import describe, split, warn_of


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


def _fitted(make_model: Callable, series: Any, options: dict) -> Any:
    if getattr(make_model, "func", make_model) is auto_arima:  # or a `partial` of it
        return make_model(series, **options)
    made = make_model(series)
    if hasattr(made, "fit") or not hasattr(made, "params"):
        return made.fit(**options)
    if options:
        raise TypeError(
            f"`make_model` returns fitted results, so `{min(options)}` has no `fit` to "
            "go to. Pass it inside `make_model`."
        )
    return made


def _fit_one(
    make_model: Callable, series: Any, options: dict, remote: bool
) -> tuple[Any, str | None]:
    """The results and the first warning, or None and the error."""
    with _warnings.collected() as caught:
        try:
            results = _fitted(make_model, series, options)
            if remote and isinstance(unwrapped(results), Deferring):
                results._depart()
        except Exception as error:
            return None, describe(error)
    return results, caught[0] if caught else None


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
    panel : DataFrame, array, list or dict
        One series per column, or per member; members may differ in length.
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
        A dict of results by column name or position, with `params`, `failures` and
        `warnings`. A series that fails is named in a warning and the rest are kept.

    Notes
    -----
    Several workers send their results back without the per-step arrays. Each result
    runs its smoother again when a state, a forecast or an outlier is first asked for.
    """
    import joblib

    if not callable(make_model):
        raise TypeError(
            "`make_model` must be a function from one series to a model, such as "
            "lambda y: RobustSARIMAX(y, order=(1, 0, 0))."
        )
    if n_jobs is not None and _checks.count(n_jobs, "n_jobs", -(2**31)) == 0:
        raise ValueError("`n_jobs` cannot be 0. Pass 1 or more, or -1 for all cores.")
    series = split(panel)
    fits = Fits()
    fits.failures, fits.warnings = {}, {}
    remote = joblib.effective_n_jobs(n_jobs) > 1
    task = joblib.delayed(_fit_one)
    tasks = (task(make_model, y, options, remote) for y in series.values())
    try:
        pool = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:
        pool = joblib.Parallel(n_jobs)  # Some backends return all results at the end.
    with _warnings.routed(), progress(len(series), "fit", disp) as bar:
        for name, (results, message) in zip(series, pool(tasks), strict=True):
            if isinstance(unwrapped(results), Deferring):
                unwrapped(results)._in_transit = False
            if results is not None:
                fits[name] = results
            if message is not None:
                (fits.failures if results is None else fits.warnings)[name] = message
            bar.update()
    warn_of(fits.failures, len(series), "failed")
    warn_of(fits.warnings, len(series), "gave warnings")
    return fits
