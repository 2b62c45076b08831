"""Warnings about a rule that does not suit the data or the model."""

import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._kalman.filter import Pass, kalman
from ..rules import Rule
from ..rules._use import is_classical

# Among so many errors, a median of this size, 2.5 times the normal law's, is no accident.
_ENOUGH, _TYPICAL = 20, 1.7

# The share of steps with an event from which that is worth a second pass.
_OFTEN = 0.1


def _is_swamped(result: Pass, own: Pass) -> bool:
    """Whether most errors are too large for the variances that the parameters give."""
    out = own.record
    errors, scale = out.standardized, out.scale
    if errors.shape[1] == 1 and np.mean(result.record.weight < 0.5) > _OFTEN:
        # Frequent events widen a mixture's own forecasts, so take the classical spread.
        plain, y = kalman(own.problem, keep=False).record, own.problem.y
        with np.errstate(all="ignore"):
            ratios = (y - out.forecast) / (y - plain.forecast)
            errors, scale = np.nan_to_num(ratios * plain.standardized), plain.scale
    large = np.count_nonzero(np.abs(errors) * np.sqrt(scale)[:, None] > _TYPICAL)
    return bool(2 * large > np.count_nonzero(errors) >= _ENOUGH)


def warn_of_misfit(result: Pass, own: Pass, rule: Rule) -> None:
    """Judge the rule's pass, and that of the filter behind its objective."""
    if is_classical(rule):
        return
    message: str | None
    if _is_swamped(result, own):
        message = (
            "Most errors are far larger than the model's variances allow, and pass for "
            "outliers. A robust rule needs variances in the data's units, where the "
            "classical filter needs only their ratios, as in the Hodrick-Prescott filter. "
            "Scale them all up, or estimate them with `fit`."
        )
    else:
        message = rule._misfit(result, own)
    if message:
        warnings.warn(message, SpecificationWarning, stacklevel=5)
