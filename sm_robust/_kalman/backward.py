"""The backward recursions over a forward pass."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .filter import Pass


class Means(NamedTuple):
    """The smoothed states, Durbin and Koopman's r from the pre-sample on, and their u."""

    state: Array
    r: Array
    error: Array


def smoothed_means(result: Pass) -> Means:
    problem, out, k = result.problem, result.record, result.revealing_steps
    state, error = out.a[: len(problem.y)].copy(), result.gains.e.copy()
    r = result.smoother.means(error[..., None], out.P, state[..., None])
    if k:
        spikes = 0.0 if problem.spikes is None else problem.spikes[:k] * error[:k]
        y = problem.y[:k] - spikes
        add_diffuse_means(result, y[..., None], error[..., None], state[..., None])
    return Means(state, r, error)


def add_diffuse_means(result: Pass, y: Array, error: Array, state: Array) -> None:
    """Complete `state` over the diffuse steps. The arrays have a last axis of series."""
    k, s = result.revealing_steps, result.problem.system
    residual = y[:k] - s.d[:k, :, None] - s.Z[:k] @ state[:k] - s.H[:k] @ error[:k]
    residual[np.isnan(residual)] = 0.0
    result.smoother.add_diffuse(result.record.A, residual, state)


def proper_covs(result: Pass, N: Array) -> tuple[Array, Array]:
    """The smoothed and lag-one covariances where nothing is diffuse."""
    return result.smoother.state_covs(result.record.P, result.record.filtered_cov, N)
