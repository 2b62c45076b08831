"""Filtering one observation at a time."""

import math
from typing import Any

import numpy as np

from .._arrays import Array, State, System
from .._core.recursion import Matrices, Output
from .._rules import AO, ClippingRule, Hybrid, Rule, is_classical
from . import forward, settings
from .forward import Nonlinear
from .plan import Plan
from .problem import Problem, moments
from .settings import Clipping


class Stepper:
    """A filter that goes on from a filtered state."""

    def __init__(self, recipe: Clipping | Plan, state: State, p: int, m: int) -> None:
        self._given, self._kernel = (recipe, p, m), recipe.kernel(state, p, True)
        columns = p if isinstance(recipe, Clipping) and recipe.per_channel else 1
        record = settings.new_record(1, p, m, state.A.shape[1], columns, False)
        # What a step returns lies side by side, so that one copy takes it all.
        names = "filtered", "filtered_cov", "forecast", "F", "weight", "height"
        shapes = [getattr(record, name).shape for name in names]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self._values = np.empty(ends[-1])
        parts = map(np.reshape, np.split(self._values, ends[:-1]), shapes)
        record = record._replace(**dict(zip(names, parts, strict=True)))
        self._output = Output(record.loglike, record)
        self._system: System | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        recipe, p, m = self._given
        return Stepper, (recipe, self._kernel.state, p, m)

    def step(
        self, y: Array, system: System, nonlinear: Nonlinear | None = None
    ) -> Array:
        """Predict by c, T and Q, then correct.

        Returns the state, its covariance, the forecast, its covariance, the weights and
        the heights, one after the other.
        """
        if system is not self._system:
            self._matrices = (
                Matrices(system, nonlinear) if nonlinear else Matrices(system)
            )
            self._system = system
        self._kernel.run(y, self._matrices, self._output)
        return self._values.copy()


def stepper(problem: Problem, rule: Rule | None, state: State) -> Stepper:
    """The rule's filter, going on from this filtered state."""
    p, m = problem.system.Z.shape[1:]
    if isinstance(rule, Hybrid) and not is_classical(rule):
        plan = forward.plan_for(problem, forward.mixing_of(rule))
        if not plan.fits(state):
            state = plan.first(*moments(state, m), state.A[:m])
        return Stepper(plan, state, p, m)
    rule = rule if isinstance(rule, ClippingRule) else AO(b=math.inf)
    return Stepper(settings.clipping(rule, problem), state, p, m)
