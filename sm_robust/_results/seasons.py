"""Seasonal adjustment, and what a calendar adds to results."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.statespace.sarimax import SARIMAX

from .. import _labels
from .._arrays import Array
from .._kalman import canonical
from .._outliers import effects
from .._outliers.proposal import THRESHOLD
from . import plots
from .report import Reporting

# `outliers` suggests a calendar if it lists one day in this many years, and in half of all.
_YEARS = 3

# The trend is drawn as a normal moving average, whose deviation is this share of a period.
_SMOOTHING = 1 / 4


class Seasons(Reporting):
    """The part of robust results that takes the seasons out."""

    def _arima_season(self) -> Array:
        model, n = self.model, int(self.nobs)
        period, D = model.seasonal_periods or 1, model.k_seasonal_diff
        if model.simple_differencing and D:
            raise NotImplementedError(
                "With `simple_differencing` the model's data have lost their seasons. "
                "Use simple_differencing=False."
            )
        # Each root of a seasonal autoregression that is positive in L^s is that of a season.
        roots = np.roots(self.polynomial_seasonal_ar[::period])
        is_real = (roots.imag == 0) & (roots.real > 0)
        seasonal, other = np.ones(1), self.polynomial_ar
        for root in [*roots[is_real].real ** (1 / period), *[1.0] * D]:
            seasonal = np.convolve(seasonal, root ** np.arange(period))
            other = np.convolve(other, [1, -root])
        rest = np.kron(
            np.atleast_1d(np.poly(roots[~is_real]).real), np.eye(1, period)[0]
        )
        other = np.convolve(other, np.trim_zeros(rest))
        other = np.convolve(other, np.poly(np.ones(model._k_diff)))
        if len(seasonal) == 1:
            return np.zeros((n, 1))
        if n < 2 * (len(seasonal) + len(other) - 2):
            raise ValueError("Seasonal adjustment needs two cycles of data. Pass more.")
        # A change of the seasons is theirs to follow; the other events would sway them.
        found, listed, _ = self._listed(THRESHOLD)
        problem, state = self._problem("seasonally_adjusted"), self._moments()[0]
        rows, s = np.flatnonzero(listed & (found.names != "seasonal")), problem.system
        signal = s.d + (s.Z @ state.T[:, :, None])[:, :, 0]
        filled = problem._replace(y=np.where(np.isnan(problem.y), signal, problem.y))
        y = (effects.corrected(found, rows, filled) - s.d)[:, 0]
        if model.state_regression:
            y -= (model.exog * state[-model.k_exog :].T).sum(axis=1)
        powers = (len(model.polynomial_trend) + model._k_diff + D) * (model.k_trend > 0)
        ma = self.polynomial_reduced_ma
        return canonical.season(y, seasonal, other, ma, powers)[:, None]

    def _seasons(self) -> tuple[Array, Array]:
        """By step and channel: the seasons, and the effects of holidays and trading days."""
        problem = self._problem("seasonally_adjusted")
        if isinstance(self.model, SARIMAX):
            own = self._arima_season()
        else:
            s, state = problem.system, self._moments()[0].T[:, :, None]
            Z = s.Z - effects.without_seasons(s, problem.periods)
            own = (Z @ state)[:, :, 0] * self.model._units()[1]
        given = getattr(self.model, "_calendar_parts", np.zeros((2, len(own))))
        return own + given[0, :, None], 0 * own + given[1, :, None]

    @property
    def seasonally_adjusted(self) -> Any:
        """The data less their seasons and calendar effects. Outliers and other events stay in.

        A structural model's seasons are its smoothed ones. An ARIMA model's are those of the
        canonical decomposition, as in SEATS, and are estimated without the events.
        """
        if self.filter_results is None:
            return None
        return self._like_given(self._data() - sum(self._seasons()))

    @property
    def holiday_effects(self) -> pd.DataFrame:
        """The holidays and trading days that `auto_arima` kept of its `calendar`.

        The table has each one's `kind` and `effect`, by name. A trading day's is that of one
        more such day in the month, in place of a Sunday.
        """
        calendar = getattr(self.model, "calendar", None)
        rows = {} if calendar is None else calendar.named_effects()
        return pd.DataFrame.from_dict(rows, "index", columns=["kind", "effect"])

    def plot_decomposition(
        self, variable: Any = 0, fig: Any = None, figsize: Any = None
    ) -> Any:
        """Plot the data with their trend, the seasons, the calendar effects and the events.

        The trend has no events in it. For an ARIMA model it is a moving average of what the
        other three leave.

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
        picture, (seasons, calendar) = self._picture(variable), self._seasons()
        adjusted, period = (
            self._corrected(THRESHOLD, True),
            max(self.model._periods or (7,)),
        )
        rest = pd.DataFrame(adjusted - seasons - calendar).interpolate(
            limit_direction="both"
        )
        trend = gaussian_filter1d(
            rest.to_numpy(), _SMOOTHING * period, axis=0, mode="nearest"
        )
        parts = {
            "seasons": seasons,
            "calendar": calendar,
            "events": picture.data - adjusted,
        }
        return plots.decomposition(picture, trend, parts, fig, figsize)

    def outliers(self, threshold: float = THRESHOLD) -> pd.DataFrame:
        table = super().outliers(threshold)
        if len(table) < _YEARS or hasattr(self.model, "calendar"):
            return table
        dates = _labels.stamps(self._labels)
        if dates is None or not (dates[1:] - dates[:-1]).days.min() < 7:
            return table
        days = (
            _labels.stamps(table.index)
            .normalize()
            .unique()
            .strftime("%d %B")
            .value_counts()
        )
        if days.iloc[0] >= max(_YEARS, len(set(dates.year)) / 2):
            warnings.warn(
                f"{days.index[0]} is listed in {days.iloc[0]} years, so it may be a holiday, "
                "which forecasts will miss. Use auto_arima(y, calendar=...) with a country "
                "code, or pass it as a regressor.",
                SpecificationWarning,
                stacklevel=2,
            )
        return table

    outliers.__doc__ = Reporting.outliers.__doc__
