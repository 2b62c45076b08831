"""Refits at rolling origins, beside the classical fit and a naive forecast."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import _checks, _compat, _warnings
from .._arrays import Array
from .._progress import progress
from . import plots
from .prediction import checked_alpha, table

_METHODS = pd.Index(["robust", "classical", "naive"], name="method")


class Backtest(pd.DataFrame):
    """What `results.backtest` returns: its table, with a `plot` of its own.

    Attributes
    ----------
    forecasts : DataFrame
        `mean`, `lower` and `upper` by method, origin and date.
    """

    _metadata = ["forecasts", "_data_seen", "_bands", "_ahead"]

    def plot(self, variable: Any = 0, fig: Any = None, figsize: Any = None) -> Any:
        """Plot each origin's forecasts over the data. The arguments are `Impact.plot`'s."""
        data = self._data_seen
        picture = plots.Picture(data.index, list(data), variable, data.to_numpy(), "")
        return plots.backtest(picture, self._ahead, self._bands, fig, figsize)


def _origins(origins: Any, labels: pd.Index, steps: int) -> Array:
    """How many rows each fit may see."""
    last = len(labels) - steps
    if np.ndim(origins) == 0:
        count, room = _checks.count(origins, "origins"), last - len(labels) // 2
        if room >= count - 1:
            return last - min(steps, room // max(count - 1, 1)) * np.arange(count)[::-1]
        raise ValueError(
            f"{count} `origins` with {steps} `steps` do not fit into the later half of "
            f"{len(labels)} rows. Pass fewer of either, or a list of the origins' dates."
        )
    found = labels.get_indexer_for(list(origins)) + 1
    if not len(found) or found.min() < 1 or found.max() > last:
        raise ValueError(
            f"`origins` must be labels of the data with {steps} or more rows after them, "
            f"not {origins!r}. Pass such dates, or the number of origins."
        )
    return np.unique(found)


def _rows(data: Any, *span: int) -> Any:
    return None if data is None else getattr(data, "iloc", data)[slice(*span)]


def _steps(varying: Any, *span: int) -> Any:
    is_clock = hasattr(varying, "stamps")
    return varying.stamps[slice(*span)] if is_clock else varying[..., slice(*span)]


def _naive(past: Array, steps: int, period: int, alpha: float) -> list[Array]:
    """The latest value of the same season, with the interval of a random walk."""
    y = pd.DataFrame(past).reindex(range(len(past) + steps))
    season = y.index % period
    cycles = y.isna().groupby(season).cumsum()
    age = cycles - cycles.where(y.notna()).groupby(season).ffill()
    mean = y.groupby(season).ffill()
    variance = ((y - mean.shift(period)) ** 2 / (age.shift(period) + 1)).mean()
    half = special.ndtri(1 - alpha / 2) * np.sqrt(age * variance)
    return [x.to_numpy()[-steps:] for x in (mean, mean - half, mean + half)]


def _bands(
    model: Any, refit: Callable, y: Any, stop: int, steps: int, alpha: float
) -> list:
    """From the first `stop` rows: by method, the mean and the two ends by step and channel."""
    past, exog, found = _rows(y, stop), _compat.given_exog(model), []
    own, future = (
        {name: _steps(model._given[name], *span) for name in model._varying}
        for span in ((0, stop), (stop, stop + steps))
    )
    if hasattr(model, "k_endog_M"):
        own["k_endog_monthly"] = model.k_endog_M
    if recipe := model._recipe:
        fit = recipe.fit(past, _rows(exog, stop))
    else:
        fit = refit(model.clone(past, exog=_rows(exog, stop), **own))
    for each in (fit, fit._classical_fit()):
        ahead = each.get_forecast(steps, exog=_rows(exog, stop, stop + steps), **future)
        columns = np.column_stack([ahead.predicted_mean, ahead.conf_int(alpha=alpha)])
        found.append(np.hsplit(columns, 3))
    periods = [*(fit.model._periods or ()), recipe.season if recipe else 1]
    period = max(int(s) for s in periods if s == 1 or (s % 1 == 0 and s < stop))
    return [*found, _naive(np.asarray(past), steps, period, alpha)]


def backtest(results: Any, y: Any, steps: int, origins: Any, alpha: float) -> Backtest:
    """`y` are the data in the user's units."""
    model, data = results.model, pd.DataFrame(y).set_axis(results._channels, axis=1)
    if getattr(model, "simple_differencing", False):
        raise NotImplementedError("`backtest` needs simple_differencing=False.")
    if hasattr(results, "candidates") and not model._recipe:
        raise ValueError(
            "`backtest` needs the arguments of `auto_arima`. Call it again."
        )
    steps, alpha = _checks.count(steps, "steps"), checked_alpha(alpha)
    stops, each = _origins(origins, data.index, steps), []
    with _warnings.collected() as caught, progress(len(stops), "backtest", None) as bar:
        for stop in stops:
            try:
                each.append(_bands(model, results._refitted, y, stop, steps, alpha))
            except ValueError as error:
                raise ValueError(
                    f"The fit up to {data.index[stop - 1]} failed. Pass later or fewer "
                    f"`origins`, or see to its cause: {error}"
                ) from error
            bar.update()
    if caught:
        warnings.warn(f"The refits gave warnings, first: {caught[0]}", stacklevel=3)

    ahead = stops[:, None] + np.arange(steps)
    bands = np.transpose(each, (2, 1, 0, 3, 4))  # end, method, origin, step, channel
    (mean, lower, upper), actual = bands, data.to_numpy()[ahead]
    outside = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    scores = np.abs(actual - mean), upper - lower + 2 / alpha * outside, outside == 0
    counts = ~np.isnan(actual + mean[-1])  # All methods are scored on the same values.
    names = list(data) if data.shape[1] > 1 else None
    means = (np.mean(x, axis=(1, 2), where=counts) for x in scores)
    found = Backtest(table(means, _METHODS, names, ["error", "interval", "cover"]))
    method, origin, step = np.indices(mean.shape[:3]).reshape(3, -1)
    rows = (
        _METHODS[method],
        data.index[stops[origin] - 1],
        data.index[ahead[origin, step]],
    )
    index = pd.MultiIndex.from_arrays(rows, names=["method", "origin", "date"])
    found.forecasts = table(bands.reshape(3, len(index), -1), index, names)
    found._data_seen, found._bands, found._ahead = data, bands, ahead
    return found
