"""A state space model with its data, in the form that the kernels take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array, Directions, State, System, symmetric
from .._core.mixture.filter import COLUMNS

WEIGHT, SCALE, ELAPSED, COUNTS = COLUMNS

#: The seasonal periods, if a model states them.
Periods = tuple[float, ...] | None

_NO_STATISTICS = np.zeros((1, 0))


@dataclass(frozen=True)
class Handover:
    """What a pass leaves to the next one, so that the two equal a single pass."""

    filter: State
    objective: State
    step: System  # the matrices of the last step
    directions: Directions | None
    heights: Array | None  # of a steady calibration
    scale: float = 1.0
    diffuse_variance: float = 0.0
    has_ties: bool = False
    periods: Periods = None
    held: int = 0
    checkpoint: State | None = None  # of the `Pass`

    def lead_in(self, mean: Array) -> System:
        """The matrices that lead to the next step, whose predicted mean is given."""
        step = self.step
        if not np.isnan(step.c).any():
            return step
        # The last intercept waited for new regressors; `mean` now includes it.
        return step._replace(c=mean - step.T @ moments(self.filter, len(mean))[0])

    def predicted(self, mean: Array) -> tuple[Array, Array, Array]:
        """The next step's a, P and A, over all components."""
        step, state, m = self.lead_in(mean), self.filter, len(mean)
        (a, P), T = moments(state, m), step.T[0]
        P = T @ P @ T.T + next_scale(state) * step.Q[0]
        return step.c[0] + T @ a, symmetric(P), T @ state.A[:m]


@dataclass(frozen=True)
class Problem:
    """Data, matrices and initial state. Nothing here is ever changed in place."""

    y: Array
    system: System
    a: Array
    P: Array
    A: Array
    shocks: Array  # the columns of the selection matrix that carry noise
    handover: Handover | None = None
    directions: Directions | None = None  # unless they are to be read off the system
    weights: Array | None = None  # of each element, where many are exact repeats
    periods: Periods = None
    held: int = 0  # the first steps, in which the noise's scale stays put
    vague: Array | None = None  # a root of the part of P that stands in for more of A
    lead: int = 0  # the steps that such a start would have spent diffuse
    watch: int = 0  # and those in which it cannot yet judge a value
    trusted: int = 0  # the first steps, which have been judged and need no clipping
    spikes: Array | None = None  # what is added to the variance of each element

    def _replace(self, **changes: Any) -> "Problem":
        """As in a named tuple. `dataclasses.replace` takes as long as a short filter."""
        twin = object.__new__(Problem)
        twin.__dict__.update(self.__dict__, **changes)
        return twin

    @property
    def has_ties(self) -> bool:
        return self.handover.has_ties if self.handover else self.weights is not None

    def steps(self, start: int, stop: int) -> "Problem":
        """The problem of these steps alone, from the same initial state."""
        system = System(*(x[start:stop] if len(x) > 1 else x for x in self.system))
        own = {"y": self.y, "weights": self.weights, "spikes": self.spikes}
        own = {name: x[start:stop] for name, x in own.items() if x is not None}
        return self._replace(system=system, **own)

    def starting_as(self, other: "Problem") -> "Problem":
        return self._replace(a=other.a, P=other.P, A=other.A)

    def scaled(self, scale: float) -> "Problem":
        """The same problem with every covariance multiplied by `scale`."""
        s, P = self.system, self.P if self.handover else scale * self.P
        return self._replace(system=s._replace(H=scale * s.H, Q=scale * s.Q), P=P)

    def start(self, statistics: Array = _NO_STATISTICS) -> State:
        """The predicted state of the first step, as a single component."""
        return State(self.a[None], self.P[None], self.A, statistics)


def next_scale(state: State) -> float:
    """The factor on the noise's variances at the step after this state."""
    if len(state.a) == 1:
        return 1.0
    return float(state.statistics[:, WEIGHT].dot(state.statistics[:, SCALE]))


def moments(state: State, m: int) -> tuple[Array, Array]:
    """The mean and covariance of the first m states, over all components."""
    if len(state.a) == 1:
        return state.a[0].copy(), state.P[0].copy()
    alive = state.statistics[:, WEIGHT] > 0
    weight, a = state.statistics[alive, WEIGHT], state.a[alive, :m]
    mean = weight @ a
    spread = (a - mean).T * weight @ (a - mean)
    return mean, symmetric(np.tensordot(weight, state.P[alive, :m, :m], 1) + spread)


def last_step(system: System) -> System:
    return System(*(matrix[-1:].copy() for matrix in system))
