"""How often the 95% interval of a regression coefficient holds the truth, under Hybrid.

    python validation/coefficients.py [--runs 200] [--cov-type opg] [--rule Hybrid]

docs/validation.md explains the series.
"""

import common  # isort: skip
import argparse
import itertools
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

import sm_robust as smr

N, EFFECT = 150, 5.0
STEPS = np.arange(N)

# Each regressor, and the standard deviation of its effect from one date to the next.
REGRESSORS = {
    "step": (lambda rng: rng.integers(30, 120) <= STEPS, 0),
    "pulse": (lambda rng: rng.integers(30, 120) == STEPS, 0),
    "sparse": (lambda rng: rng.permutation(N) < 15, 0),
    "uneven": (lambda rng: rng.permutation(N) < 15, 6),
    "continuous": (lambda rng: lfilter([1], [1, -0.7], rng.normal(size=N)), 0),
}

# Each model, and the filter that makes its errors from white noise.
MODELS = {
    "random walk": (smr.SARIMAX, {"order": (0, 1, 0)}, [1], [1, -1]),
    "AR(1)": (smr.SARIMAX, {"order": (1, 0, 0), "trend": "c"}, [1], [1, -0.6]),
    "local level": (smr.UnobservedComponents, {"level": "llevel"}, [1, -0.6], [1, -1]),
}


def covers(model, regressor, spikes, seed, rule, cov_type):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    (make, options, ma, ar), (draw, spread) = MODELS[model], REGRESSORS[regressor]
    x = 1.0 * draw(rng)
    y = lfilter(ma, ar, rng.normal(size=N)) + x * rng.normal(EFFECT, spread, N)
    y[rng.choice(N, spikes, replace=False)] += rng.choice([-12, 12], spikes)
    results = make(y, exog=x, **options, robust=getattr(smr, rule)()).fit(
        cov_type=cov_type
    )
    at = next(k for k, name in enumerate(results.param_names) if name.endswith("x1"))
    low, high = results.conf_int()[at]
    return low < EFFECT < high


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--cov-type")
    parser.add_argument("--rule", default="Hybrid", choices=["Hybrid", "AO"])
    given, targets = parser.parse_args(), common.Targets()
    with Parallel(-1) as parallel:
        for k, case in enumerate(itertools.product(MODELS, REGRESSORS, (0, 3))):
            seeds = ([k, run] for run in range(given.runs))
            options = given.rule, given.cov_type
            found = parallel(delayed(covers)(*case, x, *options) for x in seeds)
            label = "{}, {}, {} spikes".format(*case)
            targets.check(label, 100 * np.mean(found), low=90, high=98)
    raise SystemExit(1 if targets.missed else 0)
