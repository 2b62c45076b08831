"""How often 95% intervals for the parameters hold the truth, across the model families."""

import common
import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import sm_robust as smr

N, RUNS = 300, 150
RULES = {"AO": smr.AO(), "Hybrid": smr.Hybrid()}
UC, SARIMAX = sm.tsa.UnobservedComponents, sm.tsa.SARIMAX

# A calendar year and a regressor that nearly repeats it.
YEAR = 2000 + np.arange(N) / 12
EXOG = np.c_[YEAR, YEAR + np.random.default_rng(0).normal(size=N)]

#: The class, its options, the number of channels and the true parameters.
FAMILIES = {
    "AR(1), mean 1,000": (SARIMAX, {"trend": "c"}, 1, [400, 0.6, 1]),
    "ARIMA(1,1,1) with drift": (
        SARIMAX, {"order": (1, 1, 1), "trend": "c"}, 1, [2, 0.6, 0.3, 1],
    ),
    "airline": (
        SARIMAX, {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 4)}, 1, [-0.4, -0.6, 1],
    ),
    "uncentred regressors, AR errors": (
        sm.tsa.ARIMA, {"order": (1, 0, 0), "exog": EXOG}, 1, [-900, 0.3, 0.2, 0.5, 1],
    ),
    "local level": (UC, {"level": "llevel"}, 1, [1, 0.5]),
    "level and seasons": (UC, {"level": "llevel", "seasonal": 4}, 1, [1, 0.5, 0.3]),
    "damped cycle": (
        UC, {"irregular": True, "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
        1, [1, 1, 0.6, 0.9],
    ),
    "exponential smoothing": (
        ExponentialSmoothing, {"initialization_method": "known", "initial_level": 0}, 1, [0.4],
    ),
    "VAR(1), means of 50": (
        sm.tsa.VARMAX, {}, 2, [15, 20, 0.5, 0.2, 0.1, 0.5, 1, 0.4, 1],
    ),
    "one factor": (
        sm.tsa.DynamicFactor, {"k_factors": 1, "factor_order": 1}, 3,
        [1, 0.8, 0.6, 0.5, 1, 1, 0.7],
    ),
}  # fmt: skip


def covered(family, rule, seed, spikes=0.0):
    """For one simulated series, whether each parameter's interval holds the truth."""
    kind, options, channels, truth = FAMILIES[family]
    rng, truth = np.random.default_rng(seed), np.array(truth, dtype=float)
    y = common.simulated(
        kind(np.ones((N, channels)).cumsum(axis=0), **options), truth, rng
    )
    y += (rng.random(y.shape) < spikes) * rng.choice([-30, 30], y.shape)
    res = common.fitted(kind(y, **options), rule)
    # The sign of a factor is arbitrary.
    loadings = np.char.startswith(res.model.param_names, "loading")
    truth[loadings] *= np.sign(res.params[0])
    low, high = res.conf_int().T
    return (low < truth) & (truth < high)


def _study(targets, spikes):
    for family in FAMILIES:
        for name, rule in RULES.items():
            rows = [covered(family, rule, seed, spikes) for seed in range(RUNS)]
            targets.check(f"{family}, {name}", np.mean(rows), 0.90, 0.98)
            targets.note("  its worst parameter", np.mean(rows, axis=0).min())


def clean(targets):
    """Clean series"""
    _study(targets, 0.0)


def spiked(targets):
    """2% of the values moved by 30"""
    _study(targets, 0.02)


if __name__ == "__main__":
    common.main(__doc__, [clean, spiked])
