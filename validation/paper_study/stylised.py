"""The paper's section 4. It shows one path of each study; we also average over many.

Each study returns the curves of its first run, by panel and label.
"""

from dataclasses import replace

import numpy as np

import sm_robust as smr
from sm_robust.simulation import Blocks, Normal, Outliers

from .models import AR2, PAPER_RULES, SIM_B, WALK
from .tables import FILTER, SMOOTHER, markdown

# The paper gives neither the blocks' place nor their law.
BLOCKS = {
    "io": Outliers(
        Blocks(Normal(cov=100), 10), at=range(30, 70), how="replace", variables=0
    ),
    "keep_obs_error": True,
}
ADORE_START = 9  # its first window has ten points


def _follow(model, situations, runs, seed, adore=False):
    """Print and return the filters' mean squared errors in the first state."""
    errors, panels = {}, {}
    for situation in situations:
        sample = model.sample(situation, runs, seed)
        y, truth = sample.observations, sample.states[:, 0]
        curves = {
            name: model.estimate(rule, y)[FILTER, :, 0]
            for name, rule in PAPER_RULES.items()
        }
        if adore:
            curves["ADORE"] = np.array([smr.median.adore(x[0])["level"] for x in y])
        errors[situation] = {
            name: np.mean((curve - truth)[:, ADORE_START * adore :] ** 2)
            for name, curve in curves.items()
        }
        panels[situation] = {"state": truth[0], **{k: x[0] for k, x in curves.items()}}
    markdown(
        [model.name, *curves],
        [[s, *(f"{x:.4g}" for x in row.values())] for s, row in errors.items()],
    )
    return errors, panels


def _wins(targets, model, errors, winners):
    for situation, winner in winners.items():
        others = dict(errors[situation])
        own = others.pop(winner)
        targets.check(
            f"{model.name}, {situation}: {winner} over the best of the others",
            own / np.min(list(others.values())),
            high=1,
        )


def walk(targets, runs, seed):
    """Section 4.1: a random walk with contaminated normal noise"""
    winners = {"ideal": "Kalman", "IO": "rLS.IO", "AO": "rLS.AO"}
    errors, panels = _follow(WALK, winners, runs, seed)
    _wins(targets, WALK, errors, winners)
    return panels


def oscillation(targets, runs, seed):
    """Section 4.2: an AR(2) process with a block signal, shifts and spikes"""
    model = replace(AR2, situations={**AR2.situations, "blocks": BLOCKS})
    winners = {"blocks": "rLS.IO", "IO": "rLS.IO", "AO": "rLS.AO"}
    errors, panels = _follow(model, winners, runs, seed, adore=True)
    _wins(targets, model, errors, winners)
    return panels


def hidden(targets, runs, seed):
    """Section 4.3: a shift in SimB's unobserved second state"""
    step, size, runs = 25, 1.0, min(runs, 25)
    ideal = SIM_B.sample("ideal", runs, seed)
    shifted = SIM_B.sample("ideal", runs, seed, io=Outliers(size, at=step, variables=1))
    rules = {**PAPER_RULES, "IO()": smr.IO(), "Hybrid()": smr.Hybrid()}
    shares, panels = {}, {}
    for name, rule in rules.items():
        before, after = (SIM_B.estimate(rule, s.observations) for s in (ideal, shifted))
        shares[name] = (after - before)[FILTER, :, 1] / size
        if name in PAPER_RULES:
            panels[name] = {
                "state": shifted.states[0, 1],
                "state without the shift": ideal.states[0, 1],
                "filter": after[FILTER, 0, 1],
                "smoother": after[SMOOTHER, 0, 1],
            }
    lags = (0, 1, 2, 5, 10, 20)
    print("Median share of a unit shift that the filter has followed.\n")
    markdown(
        ["Steps after the shift", *map(str, lags)],
        [
            [name, *(f"{np.median(share[:, step + lag]):.2f}" for lag in lags)]
            for name, share in shares.items()
        ],
    )
    targets.check(
        "largest share followed at once, by any filter in any run",
        np.max([abs(share[:, step]) for share in shares.values()]),
        high=1e-12,
    )
    return panels


STUDIES = (walk, oscillation, hidden)
