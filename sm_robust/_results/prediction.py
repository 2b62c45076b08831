"""Forecasts whose intervals come from the predictive distribution."""

import numbers
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import PredictionResults

from .. import _checks, _compat
from .sharing import Sharing

_ALPHA = 0.05


class MixturePrediction(PredictionResults):
    """statsmodels' `PredictionResults`, with the quantiles of a rule's mixture if it has one.

    Under `Hybrid`, `se_mean` is that of the state and of ordinary noise at the present
    scale. Events to come have no variance to add, as their tails are too heavy, but
    `conf_int` has them.
    """

    @property
    def _has_mixture(self) -> bool:
        observed = self.information_set == "predicted" and not self.signal_only
        return observed and hasattr(self.prediction_results, "_mixture")

    def conf_int(
        self, method: Any = "endpoint", alpha: Any = _ALPHA, **kwds: Any
    ) -> Any:
        """The central interval that leaves out `alpha`, shaped as in statsmodels.

        A number in the place of `method`, which statsmodels would ignore, is `alpha`.
        """
        if isinstance(method, numbers.Real):
            if alpha not in (_ALPHA, method):
                raise TypeError(f"`alpha` is given as {method} and {alpha}. Pass one.")
            method, alpha = "endpoint", method
        if not self._has_mixture:
            return super().conf_int(method, alpha, **kwds)
        if not 0 < _checks.real(alpha, "alpha") < 1:
            raise ValueError(f"`alpha` must lie between 0 and 1, not at {alpha}.")
        table, raw = super().conf_int(method, alpha, **kwds), self.prediction_results
        shape = raw.forecasts.T.shape
        # The model may have put its predictions into other units.
        sd = np.sqrt(np.einsum("iit->ti", raw.forecasts_error_cov))
        unit = np.reshape(self.se_mean, shape) / np.where(sd > 0, sd, np.inf)
        mean = np.reshape(self.predicted_mean, shape)
        ends = np.hstack(list(mean + unit * raw._mixture.interval(alpha)))
        table[:] = np.where(np.isnan(ends), table, ends)
        return table


class Predicting(Sharing):
    """The part of robust results that predicts."""

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        """Predictions and forecasts, as in statsmodels, with intervals under `low_memory`.

        Under `Hybrid`, `conf_int` gives quantiles of the predictive distribution, with the
        present scale of the noise and the chance of further events in it. With
        `signal_only` or another `information_set` the interval is a normal one.
        """
        private = self._private("predict")
        frozen = private.filter_results
        if frozen.memory_no_forecast_cov:
            # statsmodels would blank the new steps' variances along with the lost ones.
            shape = frozen.k_endog, frozen.k_endog, frozen.nobs
            frozen.forecasts_error_cov = np.broadcast_to(np.nan, shape)
            frozen.memory_no_forecast_cov = False
        wrapped = super(Predicting, private).get_prediction(*args, **kwargs)
        inner = _compat.unwrapped(wrapped)
        if type(inner) is PredictionResults:
            inner.__class__ = MixturePrediction
        return wrapped
