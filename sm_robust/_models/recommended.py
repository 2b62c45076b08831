"""statsmodels' models by their own names, under `Hybrid`."""

from typing import Any

from statsmodels.tsa.arima import model as arima

from ..rules import Hybrid, Rule
from . import stock
from .base import RobustMLEModel
from .factor_mq import RobustDynamicFactorMQ

_HYBRID = Hybrid()


class _Recommended:
    def __init__(self, *args: Any, robust: Rule | None = _HYBRID, **kwargs: Any):
        super().__init__(*args, robust=robust, **kwargs)  # type: ignore[call-arg]


class SARIMAX(_Recommended, stock.RobustSARIMAX):
    """statsmodels' `SARIMAX`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.sarimax.SARIMAX`.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """


class ARIMA(_Recommended, RobustMLEModel, arima.ARIMA):
    """statsmodels' `ARIMA`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.arima.model.ARIMA`.
        Under a rule, `fit` has the method "statespace" alone.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """


class UnobservedComponents(_Recommended, stock.RobustUnobservedComponents):
    """statsmodels' `UnobservedComponents`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.structural.UnobservedComponents`.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """


class VARMAX(_Recommended, stock.RobustVARMAX):
    """statsmodels' `VARMAX`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.varmax.VARMAX`.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """


class DynamicFactor(_Recommended, stock.RobustDynamicFactor):
    """statsmodels' `DynamicFactor`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.dynamic_factor.DynamicFactor`.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """


class DynamicFactorMQ(_Recommended, RobustDynamicFactorMQ):
    """statsmodels' `DynamicFactorMQ`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.dynamic_factor_mq.DynamicFactorMQ`.
        `fit` runs robust EM, and standardises by the data without their spikes.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """


class ExponentialSmoothing(_Recommended, stock.RobustExponentialSmoothing):
    """statsmodels' `ExponentialSmoothing`, withstanding spikes, shifts and turbulence.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.exponential_smoothing.ExponentialSmoothing`.
        The "concentrated" initialization is refused under a rule.
    robust : Rule or None, default Hybrid()
        The rule. None is the classical filter.
    """
