"""Likelihood ratios in place of the scores that are near the threshold.

A score takes the parameters as known. But an event that the fit took for noise has inflated
the variances, and noise that it took for an event has deflated them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._arrays import Array
from .._kalman.filter import REGULAR, kalman
from .._kalman.minimal import minimal
from .._kalman.problem import Problem
from .effects import corrected
from .proposal import THRESHOLD
from .report import Events

# Scores this near the threshold are tried, the nearest few of them. Each takes some passes
# for every parameter, so a model with more parameters than this keeps its scores.
_NEAR, _MOST_TRIED, _MOST_PARAMS = 1.0, 3, 20

# Fisher scoring ends after so many steps, or after one that gains less deviance than this,
# since the next gains about a tenth as much. The last is a derivative's relative step.
_STEPS, _SETTLED, _STEP = 6, 1.0, 1e-6

# Parameters were not estimated from these data if a refit gains this much deviance for each.
_UNFITTED = 4.0

# An event overlaps others if holding them fixed changes its squared score by this share.
_OVERLAP = 0.25


def _deviance(errors: Array) -> float:
    """From the standardised innovations, and the logs of their standard deviations."""
    return errors[0] @ errors[0] + 2 * errors[1].sum()


def _scored(errors: Callable[[Array], Array], x: Array) -> tuple[Array, float]:
    """The Gaussian estimate near x, and its deviance."""
    here = errors(x)
    for _ in range(_STEPS):
        # Steps are relative, and a ridge bounds them, so no parameter's unit matters.
        slopes = np.array([errors(x + h) - here for h in np.diag(_STEP * x)]) / _STEP
        e, (of_e, of_log), before = here[0], slopes.swapaxes(0, 1), _deviance(here)
        of_mean = of_e + e * of_log
        information = of_mean @ of_mean.T + 2 * of_log @ of_log.T + np.eye(len(x))
        step = -x * np.linalg.solve(information, of_e @ e + of_log.sum(axis=1))
        trials = ((x + h, errors(x + h)) for h in (step, step / 4))
        x, here = next((t for t in trials if _deviance(t[1]) < before), (x, here))
        if not before - _deviance(here) > _SETTLED:
            break
    return x, _deviance(here)


def rescored(found: Events, problem: Problem, count: int, model: Callable) -> Events:
    """The events, with the signed root of the likelihood ratio for the doubtful ones.

    `model()` gives the problem as a function of `count` unconstrained parameters and maybe
    a scale, and their values. The other listed events count as known.
    """
    score, gap = found.score.copy(), np.abs(found.score) - THRESHOLD
    # The smoother has relied on the temporary changes.
    rows = np.flatnonzero((np.abs(gap) < _NEAR) & (found.names != "temporary"))
    is_own = problem.handover is None and 0 < count <= _MOST_PARAMS
    if not (len(rows) and is_own) or found.scale is None:
        return found
    (problem_at, start), spread = model(), np.sqrt(found.scale)[:, None]
    small = cache(lambda *x: minimal(problem_at(np.array(x))))

    def errors(y: Array, x: Array, path: Array | None = None) -> Array:
        """With a path, x ends with the multiple of it that comes off the data."""
        y, x = (y, x) if path is None else (y - x[-1] * path, x[:-1])
        try:
            gains = kalman(small(*x)._replace(y=y)).gains
        except ValueError:  # The model refuses these parameters.
            return np.full((2, y.size), np.nan)
        regular = gains.status == REGULAR
        logs = -np.log(np.where(regular, gains.root, 1.0))
        return np.array([gains.e * regular / spread, logs]).reshape(2, -1)

    data = corrected(found, np.flatnonzero(gap > 0), problem)
    given = _deviance(errors(data, start))
    base, least = _scored(partial(errors, data), start)
    if not given - least < _UNFITTED * len(start):
        return found
    for k in rows[np.argsort(np.abs(gap[rows]))[:_MOST_TRIED]]:
        path = np.nan_to_num(problem.y - corrected(found, np.array([k]), problem))
        # The rival lacks a listed event, or has another.
        sign = 1 if gap[k] > 0 else -1
        square = sign * (_deviance(errors(data + sign * path, start)) - given)
        if not abs(square / score[k] ** 2 - 1) < _OVERLAP:
            continue
        if sign > 0:
            rival = _scored(partial(errors, data + path), base)[1]
        else:
            rival = _scored(partial(errors, data, path=path), np.append(base, 1.0))[1]
        score[k] *= np.sqrt(max(sign * (rival - least), 0.0) / square)
        if sign < 0 and abs(score[k]) > THRESHOLD:
            break  # The others may be the same event in other words.
    return replace(found, score=score)
