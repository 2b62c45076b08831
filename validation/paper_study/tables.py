"""Tables 1 and 2: the state errors at t = 35 of 50."""

from dataclasses import dataclass

import numpy as np

import sm_robust as smr

from .models import PAPER_RULES, Model

PAPER_RUNS = 10_000
STEP = 34  # the paper counts from 1
FILTER, SMOOTHER = 0, 1
PASSES = ("filter", "smoother")
MEDIANS = "PRMH, MMH"
QUANTILES = (0.5, 0.9, 0.99)
CHUNK = 1000

RULES = {
    **PAPER_RULES,
    "rLS.AO, stepwise": smr.AO(norm="euclidean"),
    "AO()": smr.AO(),
    "IO()": smr.IO(),
    "Hybrid()": smr.Hybrid(),
}
# These cost ten times as much per series, and get a tenth of the runs.
SLOW = ("IO()", "Hybrid()")

# The paper's mean squared errors, as (filter, smoother).
PRINTED = {
    "SimA": {
        ("ideal", "Kalman"): (0.628, 0.447),
        ("ideal", "rLS.IO"): (0.679, 0.475),
        ("ideal", "rLS.AO"): (0.808, 0.575),
        ("ideal", MEDIANS): (2.180, 0.939),
        ("AO", "Kalman"): (24.206, 14.087),
        ("AO", "rLS.IO"): (30.379, 14.226),
        ("AO", "rLS.AO"): (1.446, 1.097),
        ("AO", MEDIANS): (4.950, 1.475),
        ("IO", "Kalman"): (30.175, 66.538),
        ("IO", "rLS.IO"): (0.729, 95.579),
        ("IO", "rLS.AO"): (1850.977, 1846.870),
        ("IO", MEDIANS): (629.129, 623.371),
    },
    "SimB": {
        ("ideal", "Kalman"): (0.034, 0.011),
        ("ideal", "rLS.IO"): (0.047, 0.013),
        ("ideal", "rLS.AO"): (1.725, 1.514),
        ("AO", "Kalman"): (1995.207, 5520.957),
        ("AO", "rLS.IO"): (7676.445, 32270.199),
        ("AO", "rLS.AO"): (5.661, 5.262),
        ("IO", "Kalman"): (175.484, 116.626),
        ("IO", "rLS.IO"): (3.553, 86.502),
        ("IO", "rLS.AO"): (7515.495, 7513.354),
    },
}


@dataclass
class Study:
    model: Model
    runs: int
    seed: int
    errors: dict  # (situation, procedure): array of (pass, run, state)

    def squared(self, situation, procedure):
        return (self.errors[situation, procedure] ** 2).sum(axis=-1)


def median_levels(observations):
    """The paper's median filter and smoother, shaped like `Model.estimate`."""
    return np.array(
        [
            [[method(y[0], 5)["level"].to_numpy()] for y in observations]
            for method in (smr.median.prmh, smr.median.mmh)
        ]
    )


def procedures(model):
    medians = [MEDIANS] if ("ideal", MEDIANS) in PRINTED[model.name] else []
    ours = [name for name in RULES if name not in PAPER_RULES]
    return [*PAPER_RULES, *medians, *ours, "statsmodels"]


def _count(procedure, runs):
    return runs // 10 if procedure in SLOW else runs


def size(model, runs):
    return len(model.situations) * sum(_count(p, runs) for p in procedures(model))


def _estimate(model, procedure, observations):
    if procedure == MEDIANS:
        return median_levels(observations)
    if procedure == "statsmodels":
        return model.stock(observations)
    return model.estimate(RULES[procedure], observations)


def run(model, runs, seed, bar):
    errors = {}
    for situation in model.situations:
        sample = model.sample(situation, runs, seed)
        for procedure in procedures(model):
            bar.set_description(f"{model.name}, {situation}", refresh=False)
            count, parts = _count(procedure, runs), []
            for y in np.array_split(sample.observations[:count], -(-count // CHUNK)):
                parts.append(_estimate(model, procedure, y)[..., STEP])
                bar.update(len(y))
            truth = sample.states[:count, :, STEP]
            errors[situation, procedure] = np.concatenate(parts, axis=1) - truth
    return Study(model, runs, seed, errors)


def _settles(model, situation, procedure, which):
    """Whether Cauchy outliers are kept out of the error, so that its mean is finite."""
    rule = RULES.get(procedure)
    if situation == "AO":
        return isinstance(rule, smr.AO)
    if situation == "IO":
        # In SimB a shift also strikes the hidden state.
        follows = model.name == "SimA" and isinstance(rule, smr.IO)
        return follows and (which == FILTER or rule.smoother == "tracking")
    return True


def _number(x, digits=3):
    return f"{x:.{digits}g}" if x < 10**digits or x >= 1e6 else f"{x:.0f}"


def _mean(study, situation, procedure, which):
    squared = study.squared(situation, procedure)[which]
    text = _number(squared.mean())
    if _settles(study.model, situation, procedure, which):
        text += f" ± {_number(squared.std(ddof=1) / len(squared) ** 0.5, 2)}"
    else:
        text += "†"
    printed = PRINTED[study.model.name].get((situation, procedure))
    return f"{text} ({printed[which]:.3f})" if printed else text


def _quantiles(study, situation, procedure, which):
    squared = study.squared(situation, procedure)[which]
    return " / ".join(map(_number, np.quantile(squared, QUANTILES)))


def markdown(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(cells), "|")
    print()


def _table(study, situations, cell):
    columns = [(s, which) for s in situations for which in (FILTER, SMOOTHER)]
    markdown(
        ["", "Runs", *(f"{s}, {PASSES[which]}" for s, which in columns)],
        [
            [
                p,
                f"{_count(p, study.runs):,}",
                *(cell(study, s, p, w) for s, w in columns),
            ]
            for p in procedures(study.model)
        ],
    )


def show(study):
    print(f"\n## {study.model.name}\n")
    print("Mean squared error ± its Monte Carlo error (the paper's figure).")
    print("† The mean is infinite, or not known to be finite.\n")
    _table(study, study.model.situations, _mean)
    print("Median / 90% / 99% quantile of the squared error.\n")
    _table(study, ("AO", "IO"), _quantiles)
