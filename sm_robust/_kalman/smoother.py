"""The Gaussian smoother over a forward pass, exact under a diffuse start."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arrays import TINY, Array, diagonals, symmetric, transposed
from .filter import Pass, kalman
from .problem import Problem

# In a start that is barely identified, variances exceed the forecast's by this factor.
_ILL_CONDITIONED = 1e4

# A restart has this many times the variance of its estimate: wide, yet safe to square.
_WIDE = 1e4

# Relatively, what rounding leaves of a zero: in an eigenvalue, and in its vector.
_OF_VALUE, _OF_VECTOR = 1e-12, 1e-9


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
    jumps: bool = False  # whether these are averages over paths of events
    scale: Array | None = None  # the factor on the noise's variances, if it moves
    likeliest: Any = None  # the report's events, or `Draws` to start their search from
    bad: Array | None = None  # each reading's probability of being bad, under `Sensor`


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


class _Offset(NamedTuple):
    """A start whose diffuse and vague parts are an offset, to be estimated afterwards."""

    problem: Problem  # with a moderate variance in their place
    A: Array  # the offset's directions
    size: Array  # that variance, for each
    precision: Array  # of the offset's prior
    P: Array  # the start's covariance without any of this


def _condition(result: Pass, start: int, stop: int) -> float:
    """How many times, at most, the states' variances exceed the forecast's in these steps."""
    out, Z, steps = result.record, result.problem.system.Z, slice(start, stop)
    F = out.variance[steps]
    variances = diagonals(out.P[steps][: len(F)])
    sizes = ((Z[steps] if len(Z) > 1 else Z) ** 2 * variances[:, None]).sum(axis=2)
    return float((sizes / np.where(F > 0, F, np.inf)).max())


def is_ill_conditioned(result: Pass) -> bool:
    """Whether the first observations barely identified the state.

    Slow seasons and collinear regressors do this. The states' variances are then huge,
    and `P - P N P` would cancel away every digit.
    """
    if result.problem.vague is not None:
        return True
    steps = result.revealing_steps if result.record.A.shape[2] > 1 else 0
    return steps > 0 and _condition(result, 0, 2 * steps + 1) > _ILL_CONDITIONED


def _offset(result: Pass, k: int) -> _Offset:
    """The first k steps in de Jong's (1991) form."""
    out, vague = result.record, result.problem.vague
    vague = 0 * out.A[0] if vague is None else vague
    A, P = out.A[0] + vague, out.P[0] - vague @ vague.T
    t = min(k, len(out.filtered) - 1)
    length = (A * A).sum(axis=0) + TINY
    condition = max(_condition(result, t, t + 1), 1.0)
    size = np.diag(out.P[t]) @ (A / length) ** 2 / condition
    problem = result.problem.steps(0, k)._replace(
        a=out.a[0], P=P + A * size @ A.T, A=A[:, :0], vague=None, handover=None
    )
    return _Offset(problem, A, size, np.diag(vague.any(axis=0)), P)


def _split(information: Array) -> tuple[Array, Array]:
    """A root of the inverse where there is information, and a basis of the rest."""
    units = np.sqrt(np.maximum(np.diag(information), 0))
    units[units == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(units, units))
    known, vectors = values > _OF_VALUE, vectors / units[:, None]
    root, rest = vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known]
    return root, np.linalg.qr(rest)[0] if rest.size else rest


def restarted(result: Pass) -> Pass:
    """A pass with the same smoother as `result`, on which that is safe to compute.

    After an ill-conditioned start, it begins at the offset that the whole sample gives.
    """
    if not is_ill_conditioned(result):
        return result
    out = result.record
    problem, A, _, precision, P = _offset(result, len(out.filtered))
    # The values with which the classical filter takes the same path: it is F F⁻¹ v.
    y, s = problem.y.copy(), problem.system
    if (clipped := (result.gains.e != out.standardized).any(axis=1)).any():
        u = result.smoother.unwhiten(result.gains.e[..., None])
        same = s.Z @ (out.P[: len(y)] @ (transposed(s.Z) @ u)) + s.H @ u
        y[clipped] = (out.forecast + same[..., 0] + 0 * y)[clipped]
    run = kalman(problem._replace(y=y))
    root, unknown = _split(A.T @ run.smoother.covs(0.0)[0][0] @ A / _WIDE + precision)
    # What no observation reveals stays diffuse, and costs no digits.
    root, unknown = A @ root, A @ unknown
    a = problem.a + root @ (root.T @ smoothed_means(run).r[0]) / _WIDE
    unknown = unknown[:, unknown.any(axis=0)]
    unknown[np.abs(unknown) < _OF_VECTOR * np.abs(unknown).max(axis=0, initial=0)] = 0.0
    return kalman(run.problem._replace(a=a, P=P + root @ root.T, A=unknown))


def _early_covs(result: Pass, N: Array, k: int) -> tuple[Array, Array, Array]:
    """The covariances of the first k steps, and the part of them that stays diffuse.

    The start gets a moderate variance, and its diffuse offset is estimated afterwards.
    """
    out, (n, m) = result.record, result.record.filtered.shape
    early, A, size, precision, _ = _offset(result, k)
    s = early.system
    run = kalman(early)
    P = run.record.P
    P[k] = s.T[-1] @ run.record.filtered_cov[-1] @ s.T[-1].T + s.Q[-1]
    beyond = 0 * N[k]
    if k < n:
        beyond = symmetric(np.linalg.solve(np.eye(m) + N[k] @ (P[k] - out.P[k]), N[k]))
    own = run.smoother.covs(beyond)[0]
    cov, autocov = run.smoother.state_covs(P, run.record.filtered_cov, own)
    autocov[-1] -= P[k] @ beyond @ autocov[-1]

    offset = np.empty((k + 1, *A.shape))
    offset[0] = A
    L = s.T - s.T @ transposed(run.kalman_gains()) @ s.Z
    for t in range(k):
        offset[t + 1] = L[t] @ offset[t]
    effect = offset - P @ own @ offset
    root, unknown = _split(A.T @ own[0] @ A + precision)
    spread = effect @ root
    cov += spread[:k] @ transposed(spread[:k])
    autocov += spread[1:] @ transposed(spread[:k])
    left = effect @ unknown
    left[np.abs(left) < _OF_VECTOR * np.abs(offset).max(axis=2, keepdims=True)] = 0.0
    # Where the data say nothing, the moderate variance is still there to take back.
    lent = left @ (unknown.T * size @ unknown)
    cov -= lent[:k] @ transposed(left[:k])
    autocov -= lent[1:] @ transposed(left[:k])
    return symmetric(cov), autocov, left[:k] @ transposed(left[:k])


def smoothed_covs(result: Pass, N: Array) -> tuple[Array, Array, Array]:
    """The smoothed covariances, lag-one covariances and unresolved diffuse parts."""
    if is_ill_conditioned(result):
        cov, autocov, unresolved = _early_covs(result, N, len(N) - 1)
    else:
        out = result.record
        cov, autocov = result.smoother.state_covs(out.P, out.filtered_cov, N)
        A = out.A[: result.diffuse_steps]
        unresolved = A @ transposed(A)
        if k := result.revealing_steps:
            cov[:k], autocov[:k], unresolved[:k] = _early_covs(result, N, k)
    # Rounding can leave a variance that is truly zero just below it.
    variances = diagonals(cov)
    np.maximum(variances, 0.0, out=variances)
    return cov, autocov, unresolved


def smooth(result: Pass) -> Smoothed:
    safe = restarted(result)
    (state, r, error), N = smoothed_means(safe), safe.smoother.covs(0.0)[0]
    cov, autocov, unresolved = smoothed_covs(result, N)
    return Smoothed(state, cov, autocov, r, N, error, unresolved)
