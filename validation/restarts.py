"""How often another start finds a higher likelihood than `fit` did, under Hybrid.

    pip install -e ".[bench]"
    python validation/restarts.py [--every 25]

The series and models are the scorecard's, without planted spikes.
"""

import common  # isort: skip
import argparse
import warnings

import numpy as np
import scorecard
import statsmodels.api as sm
from joblib import Parallel, delayed

import sm_robust as smr


def gains(task):
    """In log likelihood: from the fit's own estimates, and from statsmodels'."""
    warnings.simplefilter("ignore")
    stock = getattr(sm.tsa, task.model[0])(task.past, **task.model[1])
    model = smr.robustify(stock, smr.Hybrid())
    own = model.fit(return_params=True)
    try:
        classical = stock.fit(disp=False, return_params=True)
    except np.linalg.LinAlgError:
        classical = own
    others = (model.fit(start, return_params=True) for start in (own, classical))
    return [model.loglike(params) - model.loglike(own) for params in others]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--every", type=int, default=25)
    suites, targets = scorecard.suites(parser.parse_args().every), common.Targets()
    tasks = [task for name in suites if "spikes" not in name for task in suites[name]]
    found = np.array(Parallel(-1)(map(delayed(gains), tasks)))
    for name, column in zip(
        ("a restart", "statsmodels' estimates"), found.T, strict=True
    ):
        label = f"percent of {len(tasks)} fits in which {name} gained over 0.5"
        targets.check(label, 100 * np.mean(column > 0.5), high=0.5)
        targets.note("the largest gain", column.max())
    raise SystemExit(1 if targets.missed else 0)
