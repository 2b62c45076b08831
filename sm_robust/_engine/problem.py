"""A state space model with its data, in the form that the kernels take."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, State, System
from .directions import Directions, find_directions
from .plan import SCALE, WEIGHT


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
    fixed_directions: Directions | None = None
    weights: Array | None = None  # of each cell, where many are exact repeats
    vague: Array | None = None  # a root of the part of P that stands in for more of A
    lead: int = 0  # the steps that such a start would have spent diffuse
    watch: int = 0  # and those in which it cannot yet judge a value
    spared: int = 0  # the model's states that `observable` left out
    spikes: Array | None = None  # what is added to the variance of each cell
    slots: int = 0  # if not all, the steps whose squares of channels a pass records

    @property
    def directions(self) -> Directions:
        if self.handover is not None and self.handover.directions is not None:
            return self.handover.directions
        return self.fixed_directions or find_directions(self.system, self.shocks)

    @property
    def has_ties(self) -> bool:
        return self.handover.has_ties if self.handover else self.weights is not None

    def first(self, count: int) -> "Problem":
        """The problem of the first steps alone."""
        system = System(*(matrix[:count] for matrix in self.system))
        weights = None if self.weights is None else self.weights[:count]
        spikes = None if self.spikes is None else self.spikes[:count]
        return replace(
            self,
            y=self.y[:count],
            system=system,
            weights=weights,
            spikes=spikes,
            slots=0,
        )

    def scaled(self, scale: float) -> "Problem":
        """The same problem with every covariance multiplied by `scale`."""
        s = self.system
        system = s._replace(H=scale * s.H, Q=scale * s.Q)
        return replace(
            self, system=system, P=self.P if self.handover else scale * self.P
        )

    def start(self, memo: Array, objective: bool = False) -> State:
        """A single history with this memo, predicted for the first step."""
        if self.handover is not None:
            old = self.handover.objective if objective else self.handover.filter
            if old.memo.shape == memo.shape:
                a, P, A = _predicted(old, self.lead_in())
                return State(a[None], P[None], A, old.memo.copy())
        return State(self.a[None].copy(), self.P[None].copy(), self.A.copy(), memo)

    def lead_in(self) -> System:
        """The matrices that lead from the handover to the first step."""
        assert self.handover is not None
        return _completed(self.handover, self.a)


def _completed(handover: Handover, mean: Array) -> System:
    step = handover.step
    if not np.isnan(step.c).any():
        return step
    # The last intercept waited for new regressors; `mean` now includes it.
    return step._replace(c=mean - step.T @ moments(handover.filter, len(mean))[0])


def _predicted(state: State, step: System) -> tuple[Array, Array, Array]:
    T, m = step.T[0], step.T.shape[1]
    a, P = moments(state, m)
    P = T @ P @ T.T + next_scale(state) * step.Q[0]
    return step.c[0] + T @ a, symmetric(P), T @ state.A[:m]


def carried(handover: Handover, mean: Array) -> tuple[Array, Array, Array]:
    """The a, P and A that a handover predicts for the next step."""
    return _predicted(handover.filter, _completed(handover, mean))


def next_scale(state: State) -> float:
    """The factor on the noise's variances at the step after this state."""
    if len(state.a) == 1:
        return 1.0
    return float(state.memo[:, WEIGHT].dot(state.memo[:, SCALE]))


def moments(state: State, m: int) -> tuple[Array, Array]:
    """The mean and covariance of the first m states, over all histories."""
    if len(state.a) == 1:
        return state.a[0].copy(), state.P[0].copy()
    alive = state.memo[:, WEIGHT] > 0
    weight, a = state.memo[alive, WEIGHT], state.a[alive, :m]
    mean = weight @ a
    spread = (a - mean).T * weight @ (a - mean)
    return mean, symmetric(np.tensordot(weight, state.P[alive, :m, :m], 1) + spread)


def symmetric(stack: Array) -> Array:
    return 0.5 * (stack + transposed(stack))


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def per_step(matrix: Array, n: int) -> Array:
    """A read-only view with one slot for each of n steps."""
    return np.broadcast_to(matrix, (n, *matrix.shape[1:]))


def last_step(system: System) -> System:
    return System(*(matrix[-1:].copy() for matrix in system))
