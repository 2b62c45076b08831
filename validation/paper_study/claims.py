"""The checks of Tables 1 and 2, and of the conclusions drawn from them."""

from dataclasses import replace
from functools import partial

import numpy as np

from sm_robust.simulation import Cauchy, Outliers

from .models import PAPER_RULES, RATE, SIM_B_SCALE
from .tables import (
    FILTER,
    MEDIANS,
    PAPER_RUNS,
    PASSES,
    PRINTED,
    SMOOTHER,
    STEP,
    median_levels,
)

STANDARD_ERRORS = 3
ROUNDING = 0.0005  # the paper prints three decimals
UNBOUNDED = ["Kalman", "rLS.IO"]
# The upper tail decides a mean squared error, so it stands in for infinite ones.
TAIL = "99% quantile"
STATISTICS = {
    "mean": np.mean,
    "median": np.median,
    TAIL: partial(np.quantile, q=0.99),
}


def _agrees(targets, label, squared, printed):
    """The paper gives no errors, so our spread stands in for its spread too."""
    error = squared.std(ddof=1) * np.sqrt(1 / len(squared) + 1 / PAPER_RUNS)
    gap = np.maximum(abs(squared.mean() - printed) - ROUNDING, 0)
    targets.check(
        f"{label}: {squared.mean():.4g} against {printed:.3f}, in standard errors",
        gap / error,
        high=STANDARD_ERRORS,
    )


def _comparison(study, situation, which, statistic, winner, rivals):
    """A label, the statistic, and the squared errors on the runs that all share."""
    squared = [study.squared(situation, p)[which] for p in (winner, *rivals)]
    count = min(map(len, squared))
    label = (
        f"{study.model.name}, {situation}, {PASSES[which]}, {statistic}: "
        f"{winner} over the best of {'; '.join(rivals)}"
    )
    return label, STATISTICS[statistic], np.array([x[:count] for x in squared])


def _ratio(statistic, squared):
    own, *others = statistic(squared, axis=-1)
    return own / np.min(others, axis=0)


def _wins(targets, study, *comparison):
    label, statistic, squared = _comparison(study, *comparison)
    ratio = _ratio(statistic, squared)
    if study.runs < PAPER_RUNS:
        # A small study cannot order close rivals, so only a clear loss is a miss.
        count = squared.shape[1]
        draws = np.random.default_rng(study.seed).integers(count, size=(400, count))
        label += f": {ratio:.3g}, with the 99% bootstrap lower bound"
        ratio = np.quantile(_ratio(statistic, squared[:, draws]), 0.01)
    targets.check(label, ratio, high=1)


def check(study, targets):
    name = study.model.name
    for situation, procedure in [
        *(("ideal", p) for p in PAPER_RULES),
        ("AO", "rLS.AO"),
    ]:
        for which, squared in enumerate(study.squared(situation, procedure)):
            label = f"{name}, {situation}, {procedure} {PASSES[which]}"
            _agrees(targets, label, squared, PRINTED[name][situation, procedure][which])

    ours, stock = (
        np.array([study.errors[s, p] for s in study.model.situations])
        for p in ("Kalman", "statsmodels")
    )
    targets.check(
        f"{name}: largest relative gap between Kalman and statsmodels in any run",
        np.max(abs(ours - stock) / (1 + abs(stock))),
        high=1e-8,
    )

    wins = partial(_wins, targets, study)
    medians = [MEDIANS] if name == "SimA" else []
    for which in (FILTER, SMOOTHER):
        wins("ideal", which, "mean", "Kalman", ["rLS.IO", "rLS.AO", *medians])
        if name == "SimA":
            wins("AO", which, TAIL, "rLS.AO", UNBOUNDED + medians)
        else:
            # The steady height loses track of some runs while the filter settles,
            # outliers or not. The paper's rule then wins in the bulk but not the tail.
            label, *lost = _comparison(study, "AO", which, TAIL, "rLS.AO", UNBOUNDED)
            targets.note(label, _ratio(*lost))
            wins("AO", which, "median", "rLS.AO", UNBOUNDED)
            wins("AO", which, TAIL, "rLS.AO, stepwise", UNBOUNDED)
            wins("ideal", which, "mean", "rLS.AO, stepwise", ["rLS.AO"])
    wins("IO", FILTER, TAIL, "rLS.IO", ["Kalman", "rLS.AO", *medians])
    wins("IO", SMOOTHER, TAIL, "IO()", list(PAPER_RULES))
    filtered, smoothed = np.quantile(study.squared("IO", "rLS.IO"), 0.99, axis=1)
    targets.check(
        f"{name}, IO, {TAIL}: rLS.IO's filter over its own smoother",
        filtered / smoothed,
        high=1,
    )


def _chance_of(model, printed):
    """How often the paper's runs would give the Kalman filter so large an error.

    Only one huge outlier can, and a linear filter passes it on in proportion.
    """
    p = len(model.matrices["design"])
    impulses = np.eye(p * model.nobs).reshape(-1, p, model.nobs)
    response = np.linalg.norm(model.estimate(None, impulses)[FILTER, ..., STEP], axis=1)
    tails = (
        2 / np.pi * np.arctan(SIM_B_SCALE * response / (printed * PAPER_RUNS) ** 0.5)
    )
    return -np.expm1(-PAPER_RUNS * RATE * tails.sum())


def other_readings(a, b, targets):
    printed = PRINTED["SimA"]
    sample = a.model.sample("IO", a.runs, a.seed, keep_obs_error=True)
    errors = (
        a.model.estimate(PAPER_RULES["rLS.IO"], sample.observations) - sample.states
    )
    _agrees(
        targets,
        "SimA, IO, rLS.IO filter with the observation error kept",
        errors[FILTER, :, 0, STEP] ** 2,
        printed["IO", "rLS.IO"][FILTER],
    )

    sample = a.model.sample("ideal", a.runs, a.seed)
    levels = median_levels(sample.observations)[..., 0, STEP]
    for which, name in enumerate(("PRMH", "MMH")):
        _agrees(
            targets,
            f"SimA, ideal, {name} compared with the previous state",
            (levels[which] - sample.states[:, 0, STEP - 1]) ** 2,
            printed["ideal", MEDIANS][which],
        )

    figure = PRINTED["SimB"]["AO", "Kalman"][FILTER]
    targets.note(
        f"SimB, AO, Kalman filter: chance of {figure} or more in {PAPER_RUNS:,} runs",
        _chance_of(b.model, figure),
    )
    # Outliers of scale 1 give errors of the printed order.
    wide = Outliers(Cauchy(0, 1), rate=RATE, how="replace")
    sample = b.model.sample("AO", b.runs, b.seed, ao=wide)
    situation = "AO of scale 1"
    errors = {
        (situation, name): (
            b.model.estimate(rule, sample.observations) - sample.states
        )[..., STEP]
        for name, rule in PAPER_RULES.items()
    }
    study, printed = replace(b, errors=errors), PRINTED["SimB"]
    for which, name in enumerate(PASSES):
        for rival in UNBOUNDED:
            figure = printed["AO", rival][which]
            targets.note(
                f"SimB, {situation}, {rival} {name}, printed as {figure}",
                study.squared(situation, rival)[which].mean(),
            )
        _agrees(
            targets,
            f"SimB, {situation}, rLS.AO {name}",
            study.squared(situation, "rLS.AO")[which],
            printed["AO", "rLS.AO"][which],
        )
        _wins(targets, study, situation, which, TAIL, "rLS.AO", UNBOUNDED)
