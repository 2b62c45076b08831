"""A state space model with its data, in the form that the kernels take."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, State, System
from .._kernels.hypotheses import WEIGHT
from .directions import Directions, find_directions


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
    weights: Array | None = None  # of each step in a robust objective
    vague: Array | None = None  # a root of the part of P that stands in for more of A
    lead: int = 0  # the steps that such a start would have spent diffuse
    watch: int = 0  # and those in which it cannot yet judge a value

    @property
    def directions(self) -> Directions:
        if self.handover is not None and self.handover.directions is not None:
            return self.handover.directions
        return self.fixed_directions or find_directions(self.system, self.shocks)

    def first(self, count: int) -> "Problem":
        """The problem of the first steps alone."""
        system = System(*(matrix[:count] for matrix in self.system))
        return replace(self, y=self.y[:count], system=system, weights=None)

    def scaled(self, scale: float) -> "Problem":
        """The same problem with every covariance multiplied by `scale`."""
        s = self.system
        system = s._replace(H=scale * s.H, Q=scale * s.Q)
        return replace(
            self, system=system, P=self.P if self.handover else scale * self.P
        )

    def start(self, memo: Array, objective: bool = False) -> State:
        """A fresh state, predicted for the first step, with one row per row of `memo`."""
        a, P, A = self.a[None], self.P[None], self.A
        if self.handover is not None:
            old = self.handover.objective if objective else self.handover.filter
            if old.memo.shape == memo.shape:
                return _carried(old, self.handover, self.a)
        if len(memo) == 1:
            return State(a.copy(), P.copy(), A.copy(), memo)
        rows = len(memo)
        return State(a.repeat(rows, axis=0), P.repeat(rows, axis=0), A.copy(), memo)


def _carried(old: State, handover: Handover, mean: Array) -> State:
    T, c, Q = handover.step.T[0], handover.step.c[0], handover.step.Q[0]
    if np.isnan(c).any():
        # The last intercept waited for new regressors; `mean` now includes it.
        c = mean - T @ moments(handover.filter)[0]
    P = T @ old.P @ T.T + Q
    return State(old.a @ T.T + c, symmetric(P), T @ old.A, old.memo.copy())


def carried(handover: Handover, mean: Array) -> tuple[Array, Array, Array]:
    """The a, P and A that a handover predicts for the next step."""
    state = _carried(handover.filter, handover, mean)
    return *moments(state), state.A


def moments(state: State) -> tuple[Array, Array]:
    """The mean and covariance over a state's histories."""
    if len(state.a) == 1:
        return state.a[0].copy(), state.P[0].copy()
    alive = state.memo[:, WEIGHT] > 0
    weight, a = state.memo[alive, WEIGHT], state.a[alive]
    mean = weight @ a
    spread = (a - mean).T * weight @ (a - mean)
    return mean, symmetric(np.tensordot(weight, state.P[alive], 1) + spread)


def copy_state(state: State) -> State:
    return State(state.a.copy(), state.P.copy(), state.A.copy(), state.memo.copy())


def symmetric(stack: Array) -> Array:
    return 0.5 * (stack + transposed(stack))


def transposed(stack: Array) -> Array:
    return np.swapaxes(stack, -1, -2)


def per_step(matrix: Array, n: int) -> Array:
    """A read-only view with one slot for each of n steps."""
    return np.broadcast_to(matrix, (n, *matrix.shape[1:]))


def last_step(system: System) -> System:
    return System(*(matrix[-1:].copy() for matrix in system))
