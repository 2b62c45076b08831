"""Outlier-robust state space models for statsmodels."""

from . import median, simulation
from ._models.base import RobustMLEModel
from ._models.factor_mq import RobustDynamicFactorMQ
from ._models.linear import LinearModel
from ._models.robustify import robustify
from ._models.stock import (
    RobustDynamicFactor,
    RobustExponentialSmoothing,
    RobustSARIMAX,
    RobustUnobservedComponents,
    RobustVARMAX,
)
from ._rules import AO, IO, Hybrid
from ._statespace.filters import RobustKalmanFilter, RobustKalmanSmoother

__version__ = "0.1.0"
