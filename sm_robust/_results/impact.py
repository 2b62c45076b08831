"""The effect of an intervention: new data against the forecast for them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .. import _warnings
from .._arrays import TINY, Array, root_of
from .._memory import require_memory
from .._mixture.forecast import strata
from .._mixture.sampling import NIL
from . import plots
from .prediction import ALPHA, PATHS, Predicting, checked_alpha, quantiles, table

# So many draws of the parameters share the paths.
_DRAWS = 64

# A draw moves halfway to the estimates, at most so often, while the model is undefined there
# or a likelihood ratio test rejects it at this level.
_HALVINGS, _LEVEL = 12, 1e-4


class Impact:
    """What `results.impact` returns. With several channels, tables have a column for each.

    Attributes
    ----------
    effects : DataFrame
        By date, the data less their forecast: `mean`, `lower` and `upper`.
    cumulative : DataFrame
        The same for the running total. A missing value adds nothing to it.
    pvalue : float or Series
        Two-sided, of the whole period's total. It cannot fall below 0.0005.
    """

    def __init__(self, data: pd.DataFrame, centre: Array, paths: Array, alpha: float):
        self._data, self._alpha = data, alpha
        y, names = data.to_numpy(), list(data) if data.shape[1] > 1 else None
        gaps = np.subtract(y[:, :, None], paths, out=paths)
        self.effects = table([y - centre, *quantiles(gaps, alpha)], data.index, names)
        gaps[np.isnan(y)] = 0.0
        totals, mean = gaps.cumsum(axis=0, out=gaps), np.nancumsum(y - centre, axis=0)
        self.cumulative = table([mean, *quantiles(totals, alpha)], data.index, names)
        beyond = np.minimum(
            (totals[-1] <= 0).sum(axis=1), (totals[-1] >= 0).sum(axis=1)
        )
        pvalue = np.minimum(2 * (beyond + 1) / (totals.shape[2] + 1), 1.0)
        self.pvalue = pd.Series(pvalue, names) if names else float(pvalue[0])

    def summary(self) -> Summary:
        """A table for each channel: the period's total, its forecast, and the effect."""
        found, level = Summary(), f"{100 * (1 - self._alpha):g}%"
        totals = self.cumulative.iloc[-1].to_numpy().reshape(3, -1).T
        headers = ["estimate", f"lower {level}", f"upper {level}"]
        stubs = [
            "Actual total",
            "Forecast total",
            "Effect",
            "Effect per step",
            "Effect in %",
        ]
        for (name, y), effect, pvalue in zip(
            self._data.items(), totals, np.ravel(self.pvalue), strict=True
        ):
            forecast = y.sum() - effect
            share = 100 * effect / forecast if (forecast > 0).all() else np.nan * effect
            rows = [[y.sum(), np.nan, np.nan], forecast[[0, 2, 1]], effect]
            rows += [effect / max(y.count(), 1), share]
            cells = [["" if np.isnan(x) else f"{x:.5g}" for x in row] for row in rows]
            title = f"Impact on {name}, {y.count()} steps: p = {pvalue:.2g}"
            found.tables.append(SimpleTable(cells, headers, stubs, title))
        return found

    def plot(self, variable: Any = 0, fig: Any = None, figsize: Any = None) -> Any:
        """Plot the data with their forecast, the effects, and their running total.

        Parameters
        ----------
        variable : str or int, default 0
            The channel, by name or position.
        fig : Figure, optional
            Where to draw.
        figsize : tuple, optional
            The size of a new figure.

        Returns
        -------
        Figure
        """
        data = self._data
        picture = plots.Picture(data.index, list(data), variable, data.to_numpy(), "")
        own = slice(picture.channels[0], None, data.shape[1])
        effects, totals = (
            x.to_numpy()[:, own].T for x in (self.effects, self.cumulative)
        )
        return plots.impact(picture, effects, totals, self._alpha, fig, figsize)


def _unchanged(x: Array) -> Array:
    return x


class Impacts(Predicting):
    """The part of robust results that measures an intervention."""

    def _plausible(self, rng: np.random.Generator) -> Iterator[Any]:
        """Results at draws from the estimates' normal law, folded back at any bound."""
        model, params = self._private("impact").model, np.asarray(self.params, float)
        cov = np.nan_to_num(np.asarray(self.cov_params_default, float))
        if not cov.any():
            yield self
            return
        z = special.ndtri([strata(_DRAWS, rng) for _ in params])
        least = self.llf - stats.chi2.isf(_LEVEL, np.count_nonzero(cov.diagonal())) / 2
        options = {"includes_fixed": True, "cov_type": "none", "low_memory": True}
        for step in (root_of(cov[None], NIL)[0] @ z).T:
            found = self
            for _ in range(_HALVINGS):
                try:
                    with _warnings.collected(), np.errstate(all="ignore"):
                        outside = ~np.isfinite(model.untransform_params(params + step))
                        trial = params + np.where(outside, -step, step)
                        is_valid = np.isfinite(model.untransform_params(trial)).all()
                        if (
                            is_valid
                            and (own := model.filter(trial, **options)).llf >= least
                        ):
                            found = own
                            break
                except (ValueError, ArithmeticError):
                    pass
                step = step / 2
            yield found

    def _impact(
        self, y: Any, alpha: float, future: dict, undo: Callable = _unchanged
    ) -> Impact:
        """`undo` turns the model's values into the user's, as `np.exp` does for logs."""
        with _warnings.collected():  # The new data need not suit the model.
            later = self.extend(y, **future)
        n, rng = int(later.nobs), np.random.default_rng(0)
        require_memory(2 * n * len(self._channels) * PATHS, "Pass fewer steps in `y`.")
        ahead, data = self.get_forecast(n, **future), undo(later._data())
        if np.isnan(data).all():
            raise ValueError("`y` has no observed value. Pass the data to be judged.")
        typical, expected = (
            undo(np.reshape(x, data.shape))
            for x in (ahead.predicted_mean, ahead._expected(undo is not _unchanged))
        )
        # Recurring spikes belong in the forecast only as far as the new data have them too,
        # which shows in the gap between their mean and their median.
        gaps = np.ma.masked_invalid(data - typical)
        seen = (gaps.mean(axis=0) - np.ma.median(gaps, axis=0)).filled(0.0)
        share = (seen / ((expected - typical).mean(axis=0) + TINY)).clip(0, 1)
        draws = [x.get_forecast(n, **future) for x in self._plausible(rng)]
        paths = [list(x._paths(PATHS // len(draws), rng)) for x in draws]
        index = ahead.row_labels if later._labels is None else later._labels
        frame = pd.DataFrame(data, index, self._channels)
        centre = typical + share * (expected - typical)
        return Impact(frame, centre, undo(np.concatenate(paths, axis=2)), alpha)

    def impact(
        self, y: Any, exog: Any = None, alpha: float = ALPHA, **kwargs: Any
    ) -> Impact:
        """Measure an intervention that began right after the fitted data.

        The forecast stands for what would have happened without it. Its intervals allow for
        the uncertainty of the estimates, by their covariance, and for events to come.

        Parameters
        ----------
        y : array_like
            The data from the intervention on. NaN is missing.
        exog : array_like, optional
            The regressors of those steps, such as control series. The intervention must
            not have changed them.
        alpha : float, default 0.05
            The probability outside the intervals.
        **kwargs
            Time-varying matrices or controls of those steps, as for `extend`.

        Returns
        -------
        Impact
            With `effects`, `cumulative`, `pvalue`, `summary()` and `plot()`.
        """
        return self._impact(y, checked_alpha(alpha), {"exog": exog, **kwargs})
