"""Putting a rule to work: from the argument `robust` to likelihoods and passes."""

from .._arrays import Array
from .._kalman import filter as kalman
from .._kalman import scale
from .._kalman.diffuse import loosened
from .._kalman.filter import Keep, Nonlinear, Pass
from .._kalman.problem import Problem
from .._outliers.start import Screened, screened, settled
from ._ao import AO
from ._base import Rule
from ._classical import Classical

DEFAULT, CLASSICAL, _BY_CHANNEL = AO(), Classical(), Classical(per_channel=True)


def checked(rule: object) -> Rule | None:
    """Return `rule` if it is a valid value of the `robust` argument."""
    if rule is None or isinstance(rule, Rule):
        return rule
    raise TypeError(
        "`robust` must be a rule such as AO(), IO(), Hybrid() or Weighted(function), or "
        f"None for the classical filter, not {rule!r}."
    )


def is_classical(rule: Rule | None) -> bool:
    """Whether the filter is linear in the data, so that statsmodels' own tools apply."""
    return rule is None or rule._is_idle


def acting(rule: Rule | None) -> Rule:
    """The rule that does the work for this value of `robust`."""
    if rule is None:
        return CLASSICAL
    if rule._is_idle:
        return _BY_CHANNEL if rule._per_channel else CLASSICAL
    return rule


def start_of(rule: Rule, problem: Problem) -> Screened:
    """The problem with the outliers of its diffuse start corrected."""
    return screened(problem if rule._is_idle else loosened(problem), rule._search)


def filtered(
    rule: Rule, start: Screened, keep: Keep = True, nonlinear: Nonlinear | None = None
) -> Pass:
    """The rule's filter, with the prediction beyond the data in the record's last slot."""
    if nonlinear is None:
        start = settled(start, rule._search)
    result = rule._filter(start.problem, keep, nonlinear)
    start.mark(result.record.weight)
    kalman.finish(result)
    return result


def loglikeobs(rule: Rule, problem: Problem, burn: int) -> Array:
    """Each step's part of the objective, after the start's corrections and with their cost."""
    objective = rule._objective
    problem = objective.reduced(problem if rule._is_idle else loosened(problem))
    start = screened(problem, rule._search)
    return start.charged(objective.terms(start.problem), burn)


def best_scale(rule: Rule, problem: Problem, burn: int) -> float:
    """The common factor of all variances that maximises the objective."""
    is_smooth = rule._objective.settings is None
    return scale.best_scale(
        problem, lambda x: loglikeobs(rule, x, burn), is_smooth, burn
    )
