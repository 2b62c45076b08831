"""Each stock model's options on clean simulated data, beside statsmodels' own fit.

Without outliers a robust fit has nothing to gain, so it should stay near the classical one.
A case is drawn from its seed alone: `case(seed)` rebuilds any that this script names.
"""

from typing import NamedTuple

import common
import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import sm_robust as smr

CASES, AHEAD = 100, 6
RULES = {"AO": smr.AO(), "IO": smr.IO(), "Hybrid": smr.Hybrid()}

#: Beyond the first figure a fit is far from statsmodels', and beyond the second, absurd.
#: Distances are in statsmodels' standard errors of a forecast.
LIMITS = {
    "predictions": (0.5, 3.0),  # root mean square, over the later half of the sample
    "states": (1.0, 4.0),  # the largest, for unobserved components
    "forecasts": (1.0, 4.0),
    "intervals": (1.5, 5.0),  # the ratio of their widths, either way
    "standard errors": (
        2.0,
        20.0,
    ),  # likewise, of the parameters that the data determine
    "units": (0.1, 3.0),  # what other units and a large mean change in a forecast
    "likelihood": (1.0, 10.0),  # what a start from statsmodels' estimates gains
}

#: The paper's rules clip clean data too, which moves these. They must not be absurd.
CLIPPED = "predictions", "states", "forecasts"


def pick(rng, *options):
    return options[rng.integers(len(options))]


def sarimax(rng):
    p, d, q = pick(
        rng, (1, 0, 0), (2, 0, 0), (1, 0, 1), (0, 0, 2), (0, 1, 1), (1, 1, 0), (1, 1, 1),
        (0, 2, 1),
    )  # fmt: skip
    seasons = pick(
        rng, (0, 0, 0, 0), (0, 0, 0, 0), (0, 1, 1, 4), (1, 0, 0, 7), (0, 1, 1, 12)
    )
    seasons = seasons if d < 2 else (0, 0, 0, 0)
    options = {"order": (p, d, q), "seasonal_order": seasons}
    options["concentrate_scale"] = rng.random() < 0.15
    level = d + seasons[1] > 0
    if rng.random() < 0.3:
        return sm.tsa.ARIMA, options, 1
    options["trend"] = pick(rng, "n", "c") if level else pick(rng, "c", "ct")
    options["use_exact_diffuse"] = rng.random() < 0.3
    return sm.tsa.SARIMAX, options, 1


def components(rng):
    level = pick(rng, "dconstant", "llevel", "rwalk", "dtrend", "lldtrend", "rwdrift",
                 "lltrend", "strend")  # fmt: skip
    cycle = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    extra = pick(
        rng, {}, {"seasonal": pick(rng, 4, 7, 12), "stochastic_seasonal": rng.random() < 0.5},
        {"freq_seasonal": [{"period": pick(rng, 4, 7, 12)}]},
        {"freq_seasonal": [{"period": 24.5, "harmonics": 2}]},
        {**cycle, "cycle_period_bounds": (6, 40)}, {"autoregressive": 1},
    )  # fmt: skip
    options = {"level": level, **extra, "mle_regression": rng.random() < 0.5}
    return sm.tsa.UnobservedComponents, {**options, "use_exact_diffuse": True}, 1


def smoothing(rng):
    trend = rng.random() < 0.5
    options = {"trend": trend, "damped_trend": trend and rng.random() < 0.5}
    options["initialization_method"] = pick(rng, "estimated", "heuristic")
    return ExponentialSmoothing, {**options, "seasonal": pick(rng, None, 4, 7)}, 1


def varmax(rng):
    covariance = pick(rng, "unstructured", "diagonal")
    order = pick(rng, (1, 0), (2, 0), (0, 1))
    return sm.tsa.VARMAX, {"order": order, "error_cov_type": covariance}, 2


def factor(rng):
    options = {"k_factors": 1, "factor_order": pick(rng, 1, 2)}
    return sm.tsa.DynamicFactor, {**options, "error_order": pick(rng, 0, 1)}, 4


def true_value(name, rng):
    """A plausible value for the parameter of this name."""
    ranges = {
        "sigma2.trend": (0.002, 0.02), "seasonal": (0.01, 0.1), "sigma2.level": (0.1, 1),
        "sigma2": (0.5, 2), "sqrt.var": (0.7, 1.4), "frequency": (0.3, 0.8),
        "damping_trend": (0.85, 0.95), "damping": (0.8, 0.95), "smoothing_level": (0.3, 0.6),
        "smoothing_trend": (0.02, 0.1), "ma.": (-0.7, -0.3), "ar.L2": (-0.4, -0.1),
        "ar.": (0.3, 0.7), "L1.f1": (0.5, 0.7), "L2.": (-0.2, 0), "L1.": (0.1, 0.4),
        "loading": (0.7, 1.3), "drift": (-0.02, 0.02),
    }  # fmt: skip
    return rng.uniform(
        *next((ends for key, ends in ranges.items() if key in name), (-0.5, 0.5))
    )


class Case(NamedTuple):
    label: str
    model: object
    moved: object  # the same model of unit * (y + mean)
    unit: float
    mean: float
    ahead: dict  # the regressors for a forecast


def case(seed):
    rng = np.random.default_rng(seed)
    family = pick(rng, *[sarimax] * 4, *[components] * 5, smoothing, varmax, factor)
    kind, options, channels = family(rng)
    n = pick(rng, 50, 120, 400) if channels == 1 else pick(rng, 100, 250)
    has_level = family is not factor
    mean, unit = has_level * pick(rng, 100, 1e5), pick(rng, 1, 1e-4, 1e4)
    label, ahead = f"{seed}: {kind.__name__}, n={n}, {options}", {}
    if family is not smoothing and rng.random() < 0.3:
        exog = rng.normal(size=(n + AHEAD, 1)) + (channels == 1) * pick(rng, 0, 50)
        options["exog"], ahead, label = exog[:n], {"exog": exog[n:]}, label + ", exog"
    blank = kind(rng.normal(size=(n, channels)), **options)
    truth = np.array([true_value(name, rng) for name in blank.param_names])
    y = common.simulated(blank, truth, rng, 0.5 * rng.normal(size=blank.k_states))
    if family is not smoothing and rng.random() < 0.2:
        y[rng.random(y.shape) < 0.05], label = np.nan, label + ", gaps"
    models = kind(y, **options), kind(unit * (y + mean), **options)
    return Case(label, *models, unit, mean, ahead)


def _ratio(ours, stock):
    return np.exp(np.abs(np.log(ours / stock)).max(initial=0.0))


def distances(c, stock, rule):
    """The figures of `LIMITS` for one case. NaN anywhere is absurd."""
    res, moved = common.fitted(c.model, rule), common.fitted(c.moved, rule)
    ours, theirs = (fit.get_forecast(AHEAD, **c.ahead) for fit in (res, stock))
    error, half = theirs.se_mean, res.nobs // 2
    apart = (res.fittedvalues - stock.fittedvalues)[half:] / error[0]
    states = 0.0
    if isinstance(c.model, sm.tsa.UnobservedComponents):
        cov = np.maximum(res.smoothed_state_cov, stock.smoothed_state_cov)
        spread = np.sqrt(np.einsum("iit->it", cov).clip(0))
        states = np.abs(res.smoothed_state - stock.smoothed_state) / (spread + error[0])
    # Near a bound or on a ridge, a standard error means little in either fit.
    firm = (np.abs(stock.params) > 4 * stock.bse) & (stock.bse > 1e-3)
    firm &= np.abs(res.params - stock.params) < stock.bse
    back = moved.forecast(AHEAD, **c.ahead) / c.unit - c.mean
    figures = {
        "predictions": np.sqrt(np.mean(apart**2)),
        "states": np.max(states),
        "forecasts": np.abs(
            (ours.predicted_mean - theirs.predicted_mean) / error
        ).max(),
        "intervals": _ratio(ours.se_mean, error),
        "standard errors": _ratio(res.bse[firm], stock.bse[firm]),
        "units": np.abs((back - ours.predicted_mean) / error).max(),
        "likelihood": res.model.fit(stock.params).llf - res.llf,
    }
    return {name: np.nan_to_num(value, nan=np.inf) for name, value in figures.items()}


def sweep(targets, seeds=range(CASES), rules=RULES):
    """The share of fits that are far from statsmodels', and the number that are absurd"""
    rows = {name: [] for name in rules}
    for seed in seeds:
        c = case(seed)
        stock = common.fitted(c.model, None)
        for name in rules:
            rows[name].append(found := distances(c, stock, RULES[name]))
            far = {
                key: round(float(x), 1)
                for key, x in found.items()
                if x > LIMITS[key][0]
            }
            if far:
                print(f"     {name} {far} in {c.label}", flush=True)
    for name, found in rows.items():
        absurd = 0
        for key, (far, most) in LIMITS.items():
            values = np.array([row[key] for row in found])
            if name != "Hybrid" and key in CLIPPED:
                targets.note(f"{name}, {key}", np.mean(values > far))
            else:
                targets.check(f"{name}, {key}", np.mean(values > far), high=0.05)
            absurd += np.count_nonzero(values > most)
        targets.check(f"{name}, absurd", absurd, high=0)


if __name__ == "__main__":
    common.main(__doc__, [sweep])
