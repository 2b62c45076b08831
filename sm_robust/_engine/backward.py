"""The Gaussian smoother over a forward pass, exact under a diffuse start."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.jit import Array
from .._kernels.smoothing import backward_covs, backward_means
from .forward import Pass, kalman, unsettled_steps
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
    unresolved: Array  # the diffuse part of `cov`, over the first steps
    jumps: bool = False  # whether these are averages over histories


def smoothing_errors(result: Pass) -> tuple[Array, Array]:
    """Durbin and Koopman's r, with the pre-sample value first, and u."""
    assert result.gains is not None
    n, p, m = result.gains.K.shape
    s = result.problem.system
    r, error = np.empty((n + 1, m)), np.empty((n, p))
    backward_means(s.Z, s.T, result.gains.K, result.gains.u, r, error)
    return r, error


def _collapses(result: Pass) -> Array:
    """The first steps in which an observation all but removes a large variance."""
    variances = np.einsum("tii->ti", result.record.P[:-1])
    steps = np.flatnonzero(variances[:-1] > 1e3 * variances[1:]) // variances.shape[1]
    return np.unique(steps)[: variances.shape[1]]


def error_covs(result: Pass, beyond: Array | float = 0.0) -> tuple[Array, Array]:
    """The covariances N and D of what `smoothing_errors` returns; `beyond` is N[n]."""
    assert result.gains is not None
    n, p, m = result.gains.K.shape
    s = result.problem.system
    N, D = np.empty((n + 1, m, m)), np.empty((n, p, p))
    N[n] = beyond
    reverse = np.ascontiguousarray(transposed(s.T))
    K, precision, stop = result.gains.K, result.gains.precision, n
    for t in (*_collapses(result)[::-1], -1):
        span = slice(t + 1, stop)
        if t + 1 < stop:
            Z, back = (x[span] if len(x) > 1 else x for x in (s.Z, reverse))
            backward_covs(
                Z, back, K[span], precision[span], N[t + 1 : stop + 1], D[span]
            )
        if t >= 0:
            # The kernel multiplies L'NL out, which cancels where L is tiny.
            Z, T = s.Z[min(t, len(s.Z) - 1)], s.T[min(t, len(s.T) - 1)]
            gain = T @ K[t].T
            L = T - gain @ Z
            N[t] = symmetric(Z.T @ precision[t] @ Z + L.T @ N[t + 1] @ L)
            D[t] = symmetric(precision[t] + gain.T @ N[t + 1] @ gain)
        stop = t
    return N, D


def add_diffuse_means(result: Pass, v: Array, r: Array, state: Array) -> None:
    """Complete `state` over the diffuse steps. Time is the second axis from the end."""
    assert result.gains is not None
    out, s = result.record, result.problem.system
    r1 = np.zeros_like(r[..., 0, :])
    for t in range(result.diffuse_steps - 1, -1, -1):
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


def _proper_covs(result: Pass, N: Array) -> tuple[Array, Array]:
    """The smoothed and lag-one covariances where nothing is diffuse."""
    out = result.record
    # Starting from the filtered covariance cancels less than from the predicted one.
    moved = result.problem.system.T @ out.filtered_cov
    pulled = N[1:] @ moved
    cov = out.filtered_cov - transposed(moved) @ pulled
    moved[:-1] -= out.P[1:-1] @ pulled[:-1]
    return cov, moved


def _early_covs(result: Pass, N: Array, k: int) -> tuple[Array, Array, Array]:
    """The covariances of the first k steps, and the part of them that stays diffuse.

    The first few observations may barely identify the state, and the filter's huge
    variances would then cancel away every digit. So the start gets a moderate variance
    instead, and its diffuse offset is estimated from the whole sample (de Jong, 1991).
    """
    problem, out = result.problem, result.record
    n, m = out.filtered.shape
    A, s = out.A[0], problem.first(k).system
    length = (A * A).sum(axis=0) + 1e-300
    size = np.diag(out.P[min(k, n - 1)]) @ (A / length) ** 2
    early = replace(
        problem.first(k),
        handover=None,
        a=out.a[0],
        P=out.P[0] + A * size @ A.T,
        A=A[:, :0],
    )
    run = kalman(early)
    assert run.gains is not None
    P = run.record.P
    P[k] = s.T[-1] @ run.record.filtered_cov[-1] @ s.T[-1].T + s.Q[-1]
    beyond = 0 * N[k]
    if k < n:
        beyond = symmetric(np.linalg.solve(np.eye(m) + N[k] @ (P[k] - out.P[k]), N[k]))
    own = error_covs(run, beyond)[0]
    cov, autocov = _proper_covs(run, own)
    autocov[-1] -= P[k] @ beyond @ autocov[-1]

    offset = np.empty((k + 1, *A.shape))
    offset[0] = A
    L = s.T - s.T @ transposed(run.gains.K) @ s.Z
    for t in range(k):
        offset[t + 1] = L[t] @ offset[t]
    effect = offset - P @ own @ offset
    information = A.T @ own[0] @ A
    units = np.sqrt(np.maximum(np.diag(information), 0))
    units[units == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    known, vectors = values > 1e-12, vectors / units[:, None]
    spread = effect @ (vectors[:, known] / np.sqrt(values[known]))
    cov += spread[:k] @ transposed(spread[:k])
    autocov += spread[1:] @ transposed(spread[:k])
    unknown = np.linalg.qr(vectors[:, ~known])[0]
    left = effect @ unknown
    left[np.abs(left) < 1e-9 * np.abs(offset).max(axis=2, keepdims=True)] = 0.0
    # Where the data say nothing, the moderate variance is still there to take back.
    lent = left @ (unknown.T * size @ unknown)
    cov -= lent[:k] @ transposed(left[:k])
    autocov -= lent[1:] @ transposed(left[:k])
    return cov, autocov, left[:k] @ transposed(left[:k])


def smoothed_covs(result: Pass, N: Array) -> tuple[Array, Array, Array]:
    """The smoothed covariances, lag-one covariances and unresolved diffuse parts."""
    cov, autocov = _proper_covs(result, N)
    unresolved = cov[:0]
    if result.diffuse_steps:
        k = unsettled_steps(result)
        cov[:k], autocov[:k], unresolved = _early_covs(result, N, k)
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
