"""Warnings about a rule that does not suit the data or the model."""

import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._engine.forward import Pass
from .._rules import AO, IO, Rule, is_classical

# This many clipped errors in a row, all on one side and this large, are no accident.
_RUN, _LARGE = 5, 2.5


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


def warn_of_misfit(result: Pass, rule: Rule | None) -> None:
    if is_classical(rule):
        return
    message = None
    if isinstance(rule, AO) and (step := lost_track(result)) is not None:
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
