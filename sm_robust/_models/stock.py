"""statsmodels' own models under a robust rule."""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

from .. import _compat
from .._arrays import Array
from .._estimation import levels
from .._estimation.despiking import despiked, without_gaps
from .._estimation.starting import cleaned, starts_like
from ..rules import Rule
from ..rules._use import is_classical
from .base import RobustMLEModel

# For each parameter of the first state, the steps in which the noise's scale stays put.
_HELD = 3


class _SetLast(RobustMLEModel):
    """A model whose `_set_rule` needs the finished model."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._set_rule(self._robust)


class RobustSARIMAX(RobustMLEModel, SARIMAX):
    """statsmodels' `SARIMAX` under a robust rule.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.sarimax.SARIMAX`.
    robust : Rule or None, default AO()
        The rule. Without `measurement_error`, `IO` has nothing to clip.
    """


class RobustUnobservedComponents(_SetLast, UnobservedComponents):
    """statsmodels' `UnobservedComponents` under a robust rule.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.structural.UnobservedComponents`.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.
    """

    def _set_rule(self, rule: Rule | None) -> None:
        if self.k_endog > 1:
            raise ValueError(
                f"`endog` has {self.k_endog} columns, but this model describes one series. "
                "Pass a single column, or use `fit_many` for each of them."
            )
        super()._set_rule(rule)


class RobustVARMAX(_SetLast, VARMAX):
    """statsmodels' `VARMAX` under a robust rule.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.varmax.VARMAX`.
    robust : Rule or None, default AO()
        The rule. Without `measurement_error`, `IO` has nothing to clip.
        Under a rule, data with a root of about one start from a diffuse level.
    """

    def _set_rule(self, rule: Rule | None) -> None:
        super()._set_rule(rule)
        applies = not is_classical(rule) and starts_like(self, VARMAX)
        self.ssm._lags = self.k_ar * (applies and levels.in_levels(self, cleaned(self)))

    def _pass_effects_to(self, twin: Any) -> Any:
        if self.ssm._lags:  # These estimates may have no other start.
            twin.ssm._lags = twin.k_ar
        return super()._pass_effects_to(twin)

    def _plain_lags(self, transform: Callable, params: Any) -> Array:
        """In levels the lags are not transformed, as that map has no slope at a unit root."""
        if not self.ssm._lags:
            return transform(params)
        is_lag = np.isin(range(self.k_params), levels.places(self, "ar"))
        return np.where(is_lag, params, transform(np.where(is_lag, 0.0, params)))

    def transform_params(self, unconstrained: Any) -> Array:
        """The parameters from the optimiser's values, as in statsmodels."""
        return self._plain_lags(super().transform_params, unconstrained)

    def untransform_params(self, constrained: Any) -> Array:
        """The inverse of `transform_params`."""
        return self._plain_lags(super().untransform_params, constrained)


class RobustDynamicFactor(RobustMLEModel, DynamicFactor):
    """statsmodels' `DynamicFactor` under a robust rule.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.dynamic_factor.DynamicFactor`.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.
    """


class RobustExponentialSmoothing(_SetLast, ExponentialSmoothing):
    """statsmodels' state space `ExponentialSmoothing` under a robust rule.

    Parameters
    ----------
    endog : array_like
        The data.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.exponential_smoothing.ExponentialSmoothing`.
        The "simple" and "heuristic" initializations are computed from the data without
        their spikes; "concentrated" is refused under a rule.
    robust : Rule or None, default AO()
        The rule. The model has no observation noise, so `IO` has nothing to clip.
    """

    def _set_rule(self, rule: Rule | None) -> None:
        super()._set_rule(rule)
        method = self.initialization_method
        if method == "concentrated" and not is_classical(rule):
            raise NotImplementedError(
                "`initialization_method='concentrated'` is a least squares fit, which "
                "outliers ruin. Use 'estimated', the default."
            )
        # Estimated first states can fit as many values exactly. If the noise could grow right
        # after those, the likelihood would have no maximum.
        self.ssm._held = _HELD * sum(x.startswith("initial_") for x in self.param_names)
        if method in ("simple", "heuristic"):
            data = self.endog
            if not is_classical(rule):
                data = without_gaps(despiked(data))
            options = self.trend, self.damped_trend, self.seasonal_periods, method
            _compat.copy_smoothing_start(ExponentialSmoothing(data, *options), self)
