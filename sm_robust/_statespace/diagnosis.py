"""Warnings about a rule that does not suit the data or the model."""

import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._engine.forward import Pass, kalman
from .._rules import AO, IO, Rule, is_classical

# This many clipped errors in a row, all on one side and this large, are no accident.
_RUN, _LARGE = 5, 2.5

# Among so many errors, a median of this size, 2.5 times the normal law's, is no accident.
_ENOUGH, _TYPICAL = 20, 1.7

# The share of steps with an event from which that is worth a second pass.
_OFTEN = 0.1


def lost_track(result: Pass) -> int | None:
    """The first step of a run in which rLS.AO lags behind the data."""
    out = result.record
    large = (np.abs(out.standardized) > _LARGE) & (out.weight < 1)
    starts = []
    for channel, marks in enumerate(large.T):
        if np.count_nonzero(marks) < _RUN:
            continue
        steps = np.flatnonzero(~np.isnan(result.problem.y[:, channel]))
        sides = np.sign(out.standardized[steps, channel]) * marks[steps]
        total = np.append(0.0, np.cumsum(sides))
        runs = np.flatnonzero(np.abs(total[_RUN:] - total[:-_RUN]) == _RUN)
        starts += steps[runs[:1]].tolist()
    return min(starts, default=None)


def _is_swamped(result: Pass, own: Pass) -> bool:
    """Whether most errors are too large for the variances that the parameters give."""
    out = own.record
    sizes = np.abs(out.standardized) * np.sqrt(out.scale)[:, None]
    if sizes.shape[1] == 1 and np.mean(result.record.weight < 0.5) > _OFTEN:
        # Frequent events widen a mixture's own forecasts, so take the classical spread.
        plain, y = kalman(own.problem, keep=False).record, own.problem.y
        with np.errstate(all="ignore"):
            ratios = (y - out.forecast) / (y - plain.forecast)
            sizes = np.abs(np.nan_to_num(ratios * plain.standardized))
    large = sizes > _TYPICAL
    return bool(2 * np.count_nonzero(large) > np.count_nonzero(sizes) >= _ENOUGH)


def warn_of_misfit(result: Pass, own: Pass, rule: Rule | None) -> None:
    """Judge the rule's pass, and that of the filter behind its objective."""
    if is_classical(rule):
        return
    message = None
    if _is_swamped(result, own):
        message = (
            "Most errors are far larger than the model's variances allow, and pass for "
            "outliers. A robust rule needs variances in the data's units, where the "
            "classical filter needs only their ratios, as in the Hodrick-Prescott filter. "
            "Scale them all up, or estimate them with `fit`."
        )
    elif isinstance(rule, AO) and (step := lost_track(result)) is not None:
        message = (
            f"rLS.AO lost track of the data at observation {step}: at least {_RUN} "
            "large errors in a row fall on one side, as after a level shift, and the "
            "states lag behind. Use robust=Hybrid(), or IO() if there are no spikes."
        )
    elif isinstance(rule, IO) and not result.problem.system.H.any():
        message = (
            "rLS.IO can do nothing here: the model has no observation noise, so the "
            "classical filter already follows every observation. Use robust=Hybrid(), "
            "or add observation noise (measurement_error=True)."
        )
    if message:
        warnings.warn(message, SpecificationWarning, stacklevel=5)
