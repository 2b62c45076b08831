"""The likelihoods that rules are fitted by."""

import numpy as np

from .._arrays import State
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

    #: The Gaussian sum behind it, if any. Pruning leaves small jumps in its likelihood.
    settings: Settings | None = None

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


class HeavyTailed(Objective):
    name = "heavy-tailed"

    def run(self, problem: Problem, result: Pass) -> Pass:
        return kalman.run(problem, self.kernel(problem), False)

    def kernel(self, problem: Problem) -> HeavyTailedFilter:
        p, old = problem.y.shape[1], problem.handover
        state: State = problem.start(np.zeros((1, p)))
        if old is None or old.objective.statistics.shape != (1, p):
            return HeavyTailedFilter(state, p, False)
        kernel = HeavyTailedFilter(old.objective, p, True)
        kernel.lead(Matrices(old.lead_in(problem.a)))
        return kernel


class Mixture(Objective):
    name = "mixture"
    cov_type = "opg"  # The jumps make the Hessian noisy, and leave the scores sound.
    settings: Settings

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
