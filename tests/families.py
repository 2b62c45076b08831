"""One small example of each model family, for tests that must hold for all."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import sm_robust as smr

N, CUT, SPIKES = 110, 90, [30, 60, 89]


class _Level:
    """A user's own model, written the way statsmodels' manual shows."""

    start_params = [1.0, 1.0]
    param_names = ["noise", "level"]

    def transform_params(self, values):
        return np.asarray(values) ** 2

    def untransform_params(self, params):
        return np.asarray(params) ** 0.5

    def update(self, params, **kwargs):
        params = super().update(params, **kwargs)
        self["design", 0, 0] = self["transition", 0, 0] = self["selection", 0, 0] = 1.0
        self["obs_cov", 0, 0], self["state_cov", 0, 0] = params


class _StockBase(_Level, sm.tsa.statespace.MLEModel):
    pass


class StockLevel(_StockBase):
    def __init__(self, endog):
        super().__init__(endog, k_states=1, initialization="diffuse")

    def clone(self, endog, exog=None, **kwargs):
        return StockLevel(endog)


class OwnLevel(_Level, smr.RobustMLEModel):
    def __init__(self, endog, **kwargs):
        super().__init__(endog, k_states=1, initialization="diffuse", **kwargs)

    def clone(self, endog, exog=None, **kwargs):
        return OwnLevel(endog)


@dataclass
class Family:
    ours: type
    stock: type
    options: dict = field(default_factory=dict)
    channels: int = 1
    exog: bool = False
    wandering: bool = True

    def data(self, spikes=True):
        rng = np.random.default_rng(7)
        factor = lfilter([1], [1, -1 if self.wandering else -0.6], rng.normal(size=N))
        y = factor[:, None] + rng.normal(size=(N, self.channels))
        y[SPIKES, 0] += 25 * spikes
        index = pd.period_range("2000-01", periods=N, freq="M")
        frame = pd.DataFrame(y, index=index, columns=list("abc")[: self.channels])
        return frame if self.channels > 1 else frame["a"]

    def regressors(self, start, stop):
        if not self.exog:
            return {}
        index = pd.period_range("2000-01", periods=2 * N, freq="M")
        return {
            "exog": pd.DataFrame({"x": np.sin(np.arange(2 * N))}, index)[start:stop]
        }

    def model(self, robust, stop=N, spikes=True):
        keywords = {**self.options, **self.regressors(0, stop)}
        return self.ours(self.data(spikes)[:stop], **keywords, robust=robust)

    def stock_model(self, stop=N, spikes=True):
        return self.stock(
            self.data(spikes)[:stop], **self.options, **self.regressors(0, stop)
        )


UC = smr.RobustUnobservedComponents, sm.tsa.UnobservedComponents
ARIMA = smr.RobustSARIMAX, sm.tsa.SARIMAX
FAMILIES = {
    "level": Family(*UC, {"level": "llevel"}),
    "seasonal": Family(
        *UC, {"level": "llevel", "seasonal": 4, "use_exact_diffuse": True}, exog=True
    ),
    "arima": Family(*ARIMA, {"order": (0, 1, 1), "trend": "c"}, exog=True),
    "concentrated": Family(*ARIMA, {"order": (0, 1, 1), "concentrate_scale": True}),
    "varmax": Family(
        smr.RobustVARMAX, sm.tsa.VARMAX, {}, 2, exog=True, wandering=False
    ),
    "factor": Family(
        smr.RobustDynamicFactor,
        sm.tsa.DynamicFactor,
        {"k_factors": 1, "factor_order": 1},
        3,
        wandering=False,
    ),
    "factor_mq": Family(
        smr.RobustDynamicFactorMQ,
        sm.tsa.DynamicFactorMQ,
        {"idiosyncratic_ar1": False},
        3,
        wandering=False,
    ),
    "smoothing": Family(smr.RobustExponentialSmoothing, ExponentialSmoothing),
    "own": Family(OwnLevel, StockLevel),
}


@cache
def params_of(name):
    model = FAMILIES[name].stock_model(spikes=False)
    return np.asarray(model.fit(disp=False, maxiter=30).params)


def vintages(name, rule, spikes=True):
    """Results before and after five more periods, a filled gap and two revisions."""
    family, results = FAMILIES[name], []
    new = family.data(spikes)[: CUT + 3].copy()
    if name != "smoothing":
        new.iloc[[10, CUT + 1]] = np.nan
    old = new[: CUT - 2].copy()
    old.iloc[[CUT - 9, CUT - 4]] += 0.4
    if name != "smoothing":
        old.iloc[CUT - 6] = np.nan
    options = {**family.options, **family.regressors(0, len(old))}
    results = family.ours(old, **options, robust=rule).smooth(params_of(name))
    return results, results.apply(new, **family.regressors(0, len(new)))
