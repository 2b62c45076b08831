"""Outlier-robust state space models for statsmodels."""

from . import median, rules, simulation, vehicle
from ._auto.choosing import auto_arima
from ._models.base import RobustMLEModel
from ._models.factor_mq import RobustDynamicFactorMQ
from ._models.linear import LinearModel
from ._models.nonlinear import NonlinearModel
from ._models.quadratic import QuadraticModel
from ._models.recommended import (
    ARIMA,
    SARIMAX,
    VARMAX,
    DynamicFactor,
    DynamicFactorMQ,
    ExponentialSmoothing,
    UnobservedComponents,
)
from ._models.robustify import robustify
from ._models.stock import (
    RobustDynamicFactor,
    RobustExponentialSmoothing,
    RobustSARIMAX,
    RobustUnobservedComponents,
    RobustVARMAX,
)
from ._panels.fitting import fit_many, forecast_many
from ._panels.smoothing import smooth_many
from ._saving import format1 as _format1
from ._saving import tags as _tags
from ._statespace.filters import RobustKalmanFilter, RobustKalmanSmoother
from .rules import AO, IO, Hybrid, Sensor, Weighted

__version__ = "0.2.0"

__all__ = ["AO", "IO", "Hybrid", "Sensor", "Weighted"]
__all__ += ["median", "rules", "simulation", "vehicle"]
__all__ += ["ARIMA", "SARIMAX", "UnobservedComponents", "ExponentialSmoothing"]
__all__ += ["VARMAX", "DynamicFactor", "DynamicFactorMQ", "auto_arima", "robustify"]
__all__ += ["RobustSARIMAX", "RobustUnobservedComponents", "RobustExponentialSmoothing"]
__all__ += ["RobustVARMAX", "RobustDynamicFactor", "RobustDynamicFactorMQ"]
__all__ += ["RobustMLEModel", "RobustKalmanFilter", "RobustKalmanSmoother"]
__all__ += ["LinearModel", "NonlinearModel", "QuadraticModel"]
__all__ += ["fit_many", "forecast_many", "smooth_many"]

_tags.register_all(globals(), vars(simulation), vars(vehicle))
_format1.install()
