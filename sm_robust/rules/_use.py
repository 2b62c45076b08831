"""Putting a rule to work: from the argument `robust` to likelihoods and passes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import QUARTILE, Array, Likelihood, State
from .._core.filter import Filter
from .._kalman import filter as kalman
from .._kalman import scale
from .._kalman.diffuse import loosened
from .._kalman.filter import Keep, Nonlinear, Pass
from .._kalman.problem import Problem
from .._kalman.ties import repeats
from .._outliers.proposal import THRESHOLD
from .._outliers.start import Screened, screened, settled
from ._ao import AO
from ._base import Rule
from ._objectives import Objective

#: Fewer values than this may well all be events, as are a price list's changes.
SOME = 15


@dataclass(frozen=True, repr=False)
class Classical(Rule):
    per_channel: bool = False

    _objective, _search = Objective(), None
    _is_idle = _shares_gains = True

    @property
    def _per_channel(self) -> bool:
        return self.per_channel

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        return Filter(state, problem.y.shape[1], filtered)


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


def _prepared(rule: Rule, problem: Problem) -> tuple[Screened, Filter]:
    objective = rule._objective
    problem = objective.reduced(problem if rule._is_idle else loosened(problem))
    start = screened(problem, rule._search)
    return start, objective.kernel(start.problem)


def loglikeobs(rule: Rule, problem: Problem, burn: int) -> Array:
    """Each step's part of the objective, after the start's corrections and with their cost."""
    start, kernel = _prepared(rule, problem)
    return start.charged(kalman.loglikeobs(start.problem, kernel), burn)


def likelihood(rule: Rule, problem: Problem, burn: int) -> Likelihood:
    """The same with the innovations, which a fit needs."""
    start, kernel = _prepared(rule, problem)
    found = kalman.likelihood(start.problem, kernel)
    start.charged(found.terms, burn)[:burn] = 0.0
    found.ordinary[: max(burn, start.problem.lead)] = 0.0
    for step, _, _, share in start.corrections:
        found.ordinary[step] *= 1 - share
    return found


def surprises(rule: Rule, problem: Problem) -> Array:
    """The objective's errors, in standard deviations of the model without events.

    They are NaN where the model has no forecast. After an event, the filter's own variance
    is high for a while, and would hide errors that the model's noise cannot explain.
    """
    start, kernel = _prepared(rule, problem)
    own = kalman.run(start.problem, kernel, False).record
    plain = kalman.kalman(start.problem, False).record
    sd = np.sqrt(plain.variance * own.scale[:, None])
    return (start.problem.y - own.forecast) / np.where(
        plain.standardized != 0, sd, np.nan
    )


def best_scale(rule: Rule, problem: Problem, burn: int) -> float:
    """The common factor of all variances that maximises the objective.

    If that makes outliers of most values, it is their typical error's instead.
    """
    terms = partial(loglikeobs, rule, burn=burn)
    found = scale.best_scale(problem, terms, not rule._objective.is_rough, burn)
    sizes = np.abs(surprises(rule, problem.scaled(found))[~repeats(problem.y)])
    sizes = sizes[np.isfinite(sizes)]
    typical = np.median(sizes) if len(sizes) >= SOME else 0.0
    return found * (typical / QUARTILE) ** 2 if typical > THRESHOLD else found


_CLEAN_FIRST = "Run it on a linear model with robust=None, fed with `results.cleaned`."


def not_linear(what: str, cure: str = _CLEAN_FIRST) -> NotImplementedError:
    return NotImplementedError(
        f"{what} needs a filter that is linear in the data, which a robust rule or a "
        f"nonlinear model does not have. {cure}"
    )


def require_paths(rule: Rule | None, what: str) -> None:
    """Refuse a rule whose filter is not linear even when the outliers are known."""
    if not (is_classical(rule) or acting(rule)._mixture):
        raise NotImplementedError(
            f"{what} is not available under {rule!r}. Use robust=Hybrid(), or "
            "robust=None on `results.cleaned`."
        )
