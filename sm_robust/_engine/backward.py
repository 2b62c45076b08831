"""The Gaussian smoother over a forward pass, exact under a diffuse start."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._kernels.jit import Array
from .._kernels.smoothing import backward_covs, backward_means
from .forward import Pass
from .problem import symmetric, transposed


@dataclass
class Smoothed:
    """Smoothed moments, time first. `autocov[t]` is Cov(x[t + 1], x[t])."""

    state: Array
    cov: Array
    autocov: Array
    r: Array
    N: Array
    error: Array
    unresolved: Array  # the diffuse part of `cov`, over the diffuse steps
    jumps: bool = False  # whether these are averages over histories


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
    assert result.gains is not None
    n, p, m = result.gains.K.shape
    s = result.problem.system
    N, D = np.empty((n + 1, m, m)), np.empty((n, p, p))
    reverse = np.ascontiguousarray(transposed(s.T))
    backward_covs(s.Z, reverse, result.gains.K, result.gains.precision, N, D)
    return N, D


def diffuse_steps(
    result: Pass,
) -> Iterator[tuple[int, Array, Array, Array, Array, Array]]:
    """Backwards: t, Z, T, the diffuse covariance, and the 1/k terms of F^-1 and K."""
    assert result.gains is not None
    out, s = result.record, result.problem.system
    for t in range(result.diffuse_steps - 1, -1, -1):
        Z, T = s.Z[min(t, len(s.Z) - 1)], s.T[min(t, len(s.T) - 1)]
        infinite, F1 = out.A[t] @ out.A[t].T, result.gains.diffuse_precision[t]
        K1 = (out.P[t] @ Z.T - infinite @ Z.T @ F1 @ out.F[t]) @ F1
        yield t, Z, T, infinite, F1, K1


def add_diffuse_means(result: Pass, v: Array, r: Array, state: Array) -> None:
    """Complete `state` over the diffuse steps. Time is the second axis from the end."""
    assert result.gains is not None
    r1 = np.zeros_like(r[..., 0, :])
    for t, Z, T, infinite, F1, K1 in diffuse_steps(result):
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


def smoothed_covs(result: Pass, N: Array) -> tuple[Array, Array, Array]:
    """The smoothed covariances, lag-one covariances and unresolved diffuse parts."""
    assert result.gains is not None
    out, s = result.record, result.problem.system
    n, m = out.filtered.shape
    # Starting from the filtered covariance cancels less than from the predicted one.
    moved = s.T @ out.filtered_cov
    pulled = N[1:] @ moved
    cov = out.filtered_cov - transposed(moved) @ pulled
    autocov = moved.copy()
    autocov[:-1] -= out.P[1:n] @ pulled[:-1]

    unresolved = np.zeros((result.diffuse_steps, m, m))
    N1, N2, ahead = np.zeros((3, m, m))
    for t, Z, T, infinite, F1, K1 in diffuse_steps(result):
        L0, L1 = T - T @ result.gains.K[t].T @ Z, -T @ K1 @ Z
        if t + 1 < n:
            autocov[t] -= ahead @ N1 @ moved[t]
            autocov[t] -= (out.P[t + 1] @ N1 + ahead @ N2) @ L0 @ infinite
        N0, across = N[t + 1], L0.T @ N1 @ L1
        N2 = L0.T @ N2 @ L0 + across + across.T + L1.T @ N0 @ L1
        N2 -= Z.T @ F1 @ out.F[t] @ F1 @ Z
        N1 = Z.T @ F1 @ Z + L0.T @ N1 @ L0 + L1.T @ N0 @ L0 + L0.T @ N0 @ L1
        P, across = out.P[t], infinite @ N1 @ out.P[t]
        cov[t] = P - P @ N[t] @ P - across - across.T - infinite @ N2 @ infinite
        if result.state.A.any():
            left = infinite - infinite @ N1 @ infinite
            sd = np.sqrt(np.diag(infinite))
            unresolved[t] = np.where(np.abs(left) > 1e-9 * np.outer(sd, sd), left, 0.0)
        ahead = infinite
    cov = symmetric(cov)
    # Rounding can leave a variance that is truly zero just below it.
    variances = np.einsum("tii->ti", cov)
    np.maximum(variances, 0.0, out=variances)
    return cov, autocov, unresolved


def smooth(result: Pass) -> Smoothed:
    r, error = smoothing_errors(result)
    N = error_covs(result)[0]
    cov, autocov, unresolved = smoothed_covs(result, N)
    return Smoothed(smoothed_state(result, r), cov, autocov, r, N, error, unresolved)
