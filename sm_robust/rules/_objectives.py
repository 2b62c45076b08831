"""The likelihoods that rules are fitted by."""

import numpy as np

from .._arrays import Array
from .._core.filter import Filter, Matrices
from .._core.heavy_tailed import HeavyTailedFilter
from .._kalman import filter as kalman
from .._kalman.filter import Pass
from .._kalman.minimal import minimal
from .._kalman.problem import Problem
from .._mixture import filter as mixture
from .._mixture.filter import Settings


class Objective:
    """The Gaussian likelihood, and the base of the others."""

    #: What `summary` calls it, and the default `cov_type`; None is the sandwich.
    name = "Gaussian"
    cov_type: str | None = None

    #: The Gaussian sum behind it, if any, and whether it has small jumps, as from pruning.
    settings: Settings | None = None
    is_rough = False

    def reduced(self, problem: Problem) -> Problem:
        """The problem in as few states as give the same likelihood."""
        return minimal(problem)

    def kernel(self, problem: Problem) -> Filter:
        """The filter that gives the likelihood. A fit makes one for each evaluation."""
        return Filter(problem.start(), problem.y.shape[1])

    def run(self, problem: Problem, result: Pass) -> Pass:
        """The pass of that filter, which may be the rule's own `result`.

        Its errors are white under a right model. A clipped filter's are not, since what
        one step leaves out is still there at the next.
        """
        return result


def _channel_order(y: Array) -> list[int]:
    """An order that no shuffle, unit or parameter changes: by when the changes first grow."""
    if y.shape[1] == 1:
        return [0]
    keys = [(np.diff(np.abs(np.diff(x))) > 0).tobytes() + x.tobytes() for x in y.T]
    return sorted(range(len(keys)), key=keys.__getitem__)


class HeavyTailed(Objective):
    name = "heavy-tailed"

    def run(self, problem: Problem, result: Pass) -> Pass:
        return kalman.run(problem, self.kernel(problem), False)

    def kernel(self, problem: Problem) -> HeavyTailedFilter:
        p, old = problem.y.shape[1], problem.handover
        if old is None or old.objective.statistics.shape not in ((1, p), (1, 2 * p)):
            fresh = np.array([[0.0] * p + _channel_order(problem.y)])
            return HeavyTailedFilter(problem.start(fresh), p, False)
        # Files of formats 1 and 2 hold no order, and go on in that of the columns.
        own = np.append(old.objective.statistics, range(p))[None, : 2 * p]
        kernel = HeavyTailedFilter(old.objective._replace(statistics=own), p, True)
        kernel.lead(Matrices(old.lead_in(problem.a)))
        return kernel


class Mixture(Objective):
    name = "mixture"
    cov_type = "opg"  # The jumps make the Hessian noisy, and leave the scores sound.
    settings: Settings
    is_rough = True

    def __init__(self, settings: Settings, is_the_filter: bool) -> None:
        self.settings, self.is_the_filter = settings, is_the_filter

    def reduced(self, problem: Problem) -> Problem:
        return mixture.reduced(problem)

    def kernel(self, problem: Problem) -> Filter:
        return mixture.kernel(problem, mixture.plan_for(problem, self.settings))

    def run(self, problem: Problem, result: Pass) -> Pass:
        if self.is_the_filter:
            return result
        return mixture.run(problem, self.settings, False)
