"""Robust copies of existing models."""

from typing import Any

from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa import holtwinters
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

from .. import _compat
from .._mixing import mixed
from ..rules import Rule
from ..rules._use import DEFAULT, checked
from .base import RobustMLEModel
from .factor_mq import RobustDynamicFactorMQ
from .recursive import RobustRecursiveLS
from .stock import RobustExponentialSmoothing, RobustUnobservedComponents, RobustVARMAX

# These need more than the base class gives.
_SPECIAL = {
    DynamicFactorMQ: RobustDynamicFactorMQ,
    ExponentialSmoothing: RobustExponentialSmoothing,
    RecursiveLS: RobustRecursiveLS,
    UnobservedComponents: RobustUnobservedComponents,
    VARMAX: RobustVARMAX,
}


def robustify(model: Any, robust: Rule | None = DEFAULT) -> Any:
    """A robust copy of any statsmodels state space model.

    Parameters
    ----------
    model : MLEModel
        A model instance, stock or your own. It is left untouched.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.

    Returns
    -------
    RobustMLEModel
        Also an instance of the model's own class.

    Examples
    --------
    >>> from statsmodels.tsa.arima.model import ARIMA
    >>> model = robustify(ARIMA([1.0, 2.0, 40.0, 1.5, 0.5], order=(1, 0, 0)))
    >>> model.robust
    AO(radius=0.1)
    """
    if isinstance(model, ETSModel | holtwinters.ExponentialSmoothing):
        raise TypeError(
            f"`model` is statsmodels' {type(model).__name__}, which runs no Kalman "
            "filter. Use sm_robust.ExponentialSmoothing, the state space form of the "
            "additive models; for a multiplicative one, fit it to the data's logarithm."
        )
    if not isinstance(model, MLEModel):
        raise TypeError(
            "`model` must be an instance of statsmodels' MLEModel, not "
            f"{type(model).__name__}. For a results object, pass its `.model`."
        )
    checked(robust)
    twin = _compat.copied(model)
    if not isinstance(twin, RobustMLEModel):
        special = (ours for stock, ours in _SPECIAL.items() if isinstance(twin, stock))
        mixin = next(special, RobustMLEModel)
        twin.__class__ = mixin if type(twin) in _SPECIAL else mixed(mixin, type(twin))
    twin._set_rule(robust)
    return twin
