"""What the validation scripts share: a table of targets and a command line."""

import argparse
import os
import warnings

# Import this module first: the thread count must be set before NumPy loads.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"

import numpy as np  # noqa: E402
from statsmodels.tsa.arima.model import ARIMA  # noqa: E402

import sm_robust as smr  # noqa: E402


def simulated(model, params, rng, start=None):
    """A clean series from a stock model. States without a stationary law begin at `start`."""
    model.update(params)
    ssm, n = model.ssm, model.nobs
    mean, diffuse, cov = ssm.initialization(model=ssm)
    wide = (np.diag(diffuse) > 0) | (np.diag(cov) == ssm.initial_variance)
    state = rng.multivariate_normal(mean, cov * np.outer(~wide, ~wide))
    if start is not None:
        state[wide] = start[wide]

    def noise(cov):
        return rng.multivariate_normal(np.zeros(len(cov)), cov[..., 0], n)

    y = ssm.simulate(n, noise(ssm.obs_cov), noise(ssm.state_cov), state)[0]
    return np.array(y)


def fitted(model, rule):
    """A stock model's fit under a rule, or statsmodels' own for None."""
    if rule is not None:
        return smr.robustify(model, rule).fit()
    if isinstance(model, ARIMA):
        return model.fit(method_kwargs={"maxiter": 500})
    return model.fit(disp=False, maxiter=500)


class Targets:
    """Prints each figure beside its target, and remembers the misses."""

    def __init__(self):
        self.missed = []

    def check(self, label, value, low=None, high=None):
        met = (low is None or value >= low) and (high is None or value <= high)
        bounds = [
            f"{word} {x:g}"
            for word, x in (("at least", low), ("at most", high))
            if x is not None
        ]
        print(
            f"{'ok  ' if met else 'MISS'} {label}: {value:.4g} ({', '.join(bounds)})",
            flush=True,
        )
        if not met:
            self.missed.append(label)

    def note(self, label, value):
        print(f"     {label}: {value:.4g}", flush=True)


def main(description, studies):
    """Run the named studies, or all of them; exit with status 1 on a missed target."""
    names = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(names)}")
    chosen = parser.parse_args().studies or list(names)
    if set(chosen) - set(names):
        parser.error(f"choose among {', '.join(names)}")
    targets = Targets()
    for name in chosen:
        print(f"\n## {names[name].__doc__}", flush=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            names[name](targets)
    raise SystemExit(1 if targets.missed else 0)
