"""Filters that take one observation at a time."""

import math

import numpy as np

from .._arrays import Array, State, System
from .._kernels.lattice import new_lattice
from .._kernels.linearizing import Nonlinear
from .._kernels.mixture import run_mixture
from .._kernels.online import advance
from .._rules import AO, ClippingRule, Hybrid, Rule, is_classical
from . import forward, settings
from .problem import Problem, copy_state


class ClippingStepper:
    """The classical filter or an rLS filter."""

    def __init__(self, problem: Problem, rule: ClippingRule, state: State) -> None:
        clipping = settings.clipping(rule, problem)
        self.state = copy_state(state)
        p, m = problem.system.Z.shape[1:]
        self.size = m + m * m + p + p * p + 2 * (p if rule.per_channel else 1)
        self.rule = (
            np.array(clipping[:4], dtype=float),
            clipping.heights,
            clipping.metric,
        )

    def step(
        self, y: Array, system: System, nonlinear: Nonlinear | None = None
    ) -> Array:
        """Predict by c, T and Q, then correct; see `advance` for what is returned."""
        state, out = self.state, np.empty(self.size)
        advance(y, *system, state.a, state.P, state.A, *self.rule, out, nonlinear)
        return out


class MixtureStepper:
    """The mixture filter."""

    def __init__(self, problem: Problem, rule: Hybrid, state: State) -> None:
        self.state = copy_state(state)
        self.rule = settings.mixture(rule, problem.directions)
        self._work: tuple | None = None

    def __getstate__(self) -> dict:
        return {**self.__dict__, "_work": None}

    def step(
        self, y: Array, system: System, nonlinear: Nonlinear | None = None
    ) -> Array:
        """As `ClippingStepper.step`."""
        if self._work is None:
            p, m = system.Z.shape[1:]
            kinds = p + len(self.rule.shares)
            record = settings.new_record(1, p, m, self.state.A.shape[1], 1, False)
            self._work = True, record, new_lattice(1, p, kinds)
        if (
            run_mixture(
                y,
                system,
                self.state,
                True,
                self.rule,
                forward.ALWAYS,
                *self._work,
                nonlinear,
            )
            < 0
        ):
            return np.array([math.nan])
        out = self._work[1]
        parts = (
            out.filtered,
            out.filtered_cov,
            out.forecast,
            out.F,
            out.weight,
            out.height,
        )
        return np.concatenate(parts, axis=None)


def stepper(
    problem: Problem, rule: Rule | None, state: State
) -> ClippingStepper | MixtureStepper:
    """A filter that goes on from this filtered state."""
    if isinstance(rule, Hybrid) and not is_classical(rule):
        return MixtureStepper(problem, rule, state)
    if isinstance(rule, ClippingRule):
        return ClippingStepper(problem, rule, state)
    return ClippingStepper(problem, AO(b=math.inf), state)
