"""The backward recursions over a forward pass."""

import numpy as np

from .._arrays import Array
from .._core.backward import backward_covs, backward_means
from .forward import Pass
from .problem import per_step, symmetric, transposed

# Stacks of covariances are worked through in blocks of this many entries, which stay in
# the processor's cache.
BLOCK = 2**15


def smoothing_errors(result: Pass) -> tuple[Array, Array]:
    """Durbin and Koopman's r, with the pre-sample value first, and u."""
    assert result.gains is not None
    n, p, m = result.gains.K.shape
    s = result.problem.system
    r, error = np.empty((n + 1, m)), np.empty((n, p))
    backward_means(s.Z, s.T, result.gains.K, result.gains.u, r, error)
    return r, error


def error_covs(result: Pass) -> tuple[Array, Array]:
    """The covariances N and D of what `smoothing_errors` returns."""
    n, p = result.problem.y.shape
    D = np.empty((n, p, p))
    return r_covs(result, D=D), D


def r_covs(result: Pass, beyond: Array | float = 0.0, D: Array | None = None) -> Array:
    """N alone, from N[n] = `beyond`. It fills D if that is given."""
    assert result.gains is not None
    n, p, m = result.gains.K.shape
    s = result.problem.system
    N, D = np.empty((n + 1, m, m)), np.empty((0, p, p)) if D is None else D
    N[n] = beyond
    reverse = np.ascontiguousarray(transposed(s.T))
    K, _, precision, _, information = result.gains
    backward_covs(s.Z, reverse, K, precision, information, N, D)
    return N


def revealing_steps(result: Pass) -> int:
    """The steps up to the last diffuse cell. What is diffuse after them stays so."""
    assert result.gains is not None
    seen = result.gains.diffuse_precision[: result.diffuse_steps].any(axis=(1, 2))
    return int(np.flatnonzero(seen).max(initial=-1)) + 1


def add_diffuse_means(result: Pass, v: Array, r: Array, state: Array) -> None:
    """Complete `state` over the diffuse steps. Time is the second axis from the end."""
    assert result.gains is not None
    out, s = result.record, result.problem.system
    r1 = np.zeros_like(r[..., 0, :])
    for t in range(revealing_steps(result) - 1, -1, -1):
        Z, T = s.Z[min(t, len(s.Z) - 1)], s.T[min(t, len(s.T) - 1)]
        # F1 and K1 are the terms of order 1/k in the inverse of F and in the gain.
        infinite, F1 = out.A[t] @ out.A[t].T, result.gains.diffuse_precision[t]
        K1 = (out.P[t] @ Z.T - infinite @ Z.T @ F1 @ out.F[t]) @ F1
        ahead, ahead1 = r[..., t + 1, :] @ T, r1 @ T
        error = v[..., t, :] @ F1 - ahead1 @ result.gains.K[t].T - ahead @ K1
        r1 = ahead1 + error @ Z
        state[..., t, :] += r1 @ infinite


def smoothed_state(result: Pass, r: Array) -> Array:
    out, steps = result.record, result.diffuse_steps
    n = len(r) - 1
    state = out.a[:n] + np.einsum("tij,tj->ti", out.P[:n], r[:n])
    if steps:
        v = np.nan_to_num(result.problem.y[:steps] - out.forecast[:steps])
        add_diffuse_means(result, v, r, state)
    return state


def proper_covs(result: Pass, N: Array) -> tuple[Array, Array]:
    """The smoothed and lag-one covariances where nothing is diffuse."""
    out, (n, m) = result.record, result.record.filtered.shape
    T = per_step(result.problem.system.T, n)
    cov, autocov = np.empty((n, m, m)), np.empty((n, m, m))
    size = BLOCK // m**2 + 1
    for t in range(0, n, size):
        now, ahead = slice(t, t + size), slice(t + 1, t + size + 1)
        # Starting from the filtered covariance cancels less than from the predicted one.
        moved = np.matmul(T[now], out.filtered_cov[now], out=autocov[now])
        pulled = N[ahead] @ moved
        cov[now] = symmetric(out.filtered_cov[now] - transposed(moved) @ pulled)
        P = out.P[:n][ahead]
        moved[: len(P)] -= P @ pulled[: len(P)]
    return cov, autocov
