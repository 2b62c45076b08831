"""SARIMAX with a fitted calendar as a known part of its mean."""

from typing import Any

from .. import _compat, _labels
from .._arrays import Array
from .._models.recommended import SARIMAX
from .terms import Calendar


class CalendarSARIMAX(SARIMAX):
    """What `auto_arima` fits with `calendar`. Any new steps get their effects from their dates.

    `when` gives the dates of data that have none.
    """

    def __init__(self, *args: Any, calendar: Calendar, when: Any = None, **kwargs: Any):
        super().__init__(*args, **kwargs)
        when = _labels.dates(self.data.row_labels) if when is None else when
        if when is None:
            raise ValueError(
                "A model with a calendar needs dates. Pass a Series with a DatetimeIndex "
                "or a PeriodIndex."
            )
        self.calendar = calendar
        _compat.keep_in_clones(self, "calendar")
        #: The seasons and the calendar effects, by step.
        self._calendar_parts = calendar.effects(when)
        self.ssm["obs_intercept"] = self._known_mean.T
        _compat.mark_time_varying(self.ssm)

    @property
    def _known_mean(self) -> Array:
        return self._calendar_parts.sum(axis=0)[:, None]

    def update(self, *args: Any, **kwargs: Any) -> Any:
        """Write the parameters into the matrices, as in statsmodels."""
        params = super().update(*args, **kwargs)
        if self.mle_regression:  # statsmodels has just overwritten the intercept.
            self.ssm["obs_intercept"] = self.ssm.obs_intercept + self._known_mean.T
        return params

    def _get_extension_time_varying_matrices(
        self, params: Any, exog: Any, steps: int, options: Any = None, **kwargs: Any
    ) -> Any:
        when = _compat.prediction_index(self, self.nobs, self.nobs + steps - 1)
        options = {**(options or {}), "when": when}
        if _labels.dates(when) is None:
            raise ValueError("The dates have no frequency to go on with. Use `asfreq`.")
        own = super()._get_extension_time_varying_matrices
        return own(params, exog, steps, options, **kwargs)
