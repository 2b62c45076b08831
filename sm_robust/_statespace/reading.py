"""From statsmodels' representation to a `Problem`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _checks, _compat
from .._arrays import Array, System
from .._compat import MATRICES
from .._core import system as core
from .._core.system import DOUBLE
from .._kalman.problem import Handover, Problem

# A smaller "approximate diffuse" variance is taken at its word.
_LEAST_DIFFUSE = 1e4

# The size of a step before a VAR's data, in shocks. Smooth series drift by several a step.
_VAGUE_STEP = 10.0


def time_first(matrix: Array) -> Array:
    """A private copy of a time-last array."""
    moved = matrix.T if matrix.ndim == 2 else matrix.transpose(2, 0, 1)
    return moved.astype(DOUBLE, "C")


def time_last(array: Array) -> Array:
    return np.moveaxis(array, 0, -1)


def _checked(given: tuple[Array, ...], nobs: int) -> list[Array]:
    """The matrices with time first, or an error that says what is wrong with them."""
    matrices = []
    for name, matrix in zip(MATRICES, given, strict=True):
        if matrix.dtype.kind == "c" and matrix.imag.any():
            raise TypeError(
                "A robust rule cannot take complex matrices, so complex-step "
                "derivatives are not available. Use finite differences, as `score` and "
                "`hessian` do."
            )
        if matrix.shape[-1] not in (1, nobs):
            raise ValueError(
                f"A time-varying matrix covers {matrix.shape[-1]} steps, but `endog` "
                f"has {nobs}. Give one matrix per observation."
            )
        matrices.append(own := time_first(matrix.real))
        # VARMAX leaves its last intercept open until new regressors come.
        waiting = name == "state_intercept" and len(own) == nobs
        _checks.finite_array(own[:-1] if waiting else own, name)
        if name.endswith("cov") and not core.are_covariances(own):
            _checks.covariance(own, name)
    return matrices


def read_system(ssm: Any) -> tuple[System, Array]:
    """The checked matrices, and the columns of `selection` that carry noise."""
    given = _compat.stored_matrices(ssm)
    found = core.time_first(given, ssm.nobs)
    if not (found and all(map(core.are_covariances, (found[2], found[6])))):
        found = _checked(given, ssm.nobs)
    d, Z, H, c, T, R, Q = found
    noisy = Q[0].diagonal() if len(Q) == 1 else np.einsum("tii->i", Q)
    return System(d, Z, H, c, T, core.transformed(R, Q)), R[0].compress(noisy > 0, 1)


def blocks(initialization: Any, first: int = 0) -> Iterator[tuple[slice, Any]]:
    if initialization.initialization_type is not None:
        yield slice(first, first + initialization.k_states), initialization
    else:
        for states, block in initialization.blocks.items():
            yield from blocks(block, first + int(states[0]))


def start_table(initialization: Any, m: int, exact: bool) -> tuple[Array, float]:
    """How each state starts, as `first_moments` reads it, and the variance that is left out.

    With `exact`, an approximate diffuse block becomes an exact one. A fixed large
    variance would tie the results to the data's units.
    """
    table = np.zeros((m + 2, m))
    variance, covered, any_exact = 0.0, 0, False
    for states, block in blocks(initialization) if initialization is not None else ():
        kind = block.initialization_type
        covered += block.k_states
        if kind == "stationary":
            table[0, states] = core.STATIONARY + states.start
            continue
        table[1, states] = block.constant.real
        if kind == "known":
            table[2:][states, states] = _known_cov(block)
        elif kind == "diffuse":
            table[0, states], any_exact = core.DIFFUSE, True
        elif exact and block.approximate_diffuse_variance >= _LEAST_DIFFUSE:
            table[0, states] = core.DIFFUSE
            variance = max(variance, float(block.approximate_diffuse_variance))
        else:
            own = table[2:][states, states]
            np.fill_diagonal(own, block.approximate_diffuse_variance)
    if covered < m:
        raise RuntimeError(
            "The state space model is not initialized. Call `initialize_known`, "
            "`initialize_stationary` or `initialize_diffuse` first."
        )
    return table, 0.0 if any_exact else variance


def read_start(initialization: Any, system: System, exact: bool) -> tuple:
    """The initial a, P and A, and the variance that A stands in for, if any."""
    table, variance = start_table(initialization, system.T.shape[1], exact)
    found = core.first_moments(table, system.c, system.T, system.Q)
    if found is None:
        raise ValueError(
            "A stationary initialization needs a stable `transition`, and this one has "
            "a root on or outside the unit circle. Use a diffuse initialization."
        )
    return *found, variance


def levels_start(shocks: Array, lags: int, m: int) -> tuple:
    """The same for a VAR in levels, given its shocks' covariance.

    The first level is diffuse, and the lags are a vague random walk back from it. Diffuse
    lags would be seen only through the last lag's matrix, which is often all but singular.
    """
    k, back = len(shocks), np.arange(lags)
    weights = np.eye(m // k)  # Past shocks keep their own variance.
    weights[:lags, :lags] = _VAGUE_STEP**2 * np.minimum.outer(back, back)
    A = np.kron(np.arange(m // k)[:, None] < lags, np.eye(k))
    return np.zeros(m), np.kron(weights, shocks), A, 0.0


def _known_cov(block: Any) -> Array:
    _checks.finite_array(block.constant.real, "initial_state")
    cov = _checks.finite_array(block.stationary_cov.real, "initial_state_cov")
    _checks.covariance(cov, "initial_state_cov")
    return 0.5 * (cov + cov.T)


def read_problem(
    ssm: Any, exact: bool, handover: Handover | None, weights: Array | None
) -> tuple[Problem, float]:
    """The problem, and the variance that its diffuse part stands in for."""
    if ssm.endog is None:
        raise RuntimeError("The model has no data. Call `bind` first.")
    if ssm.filter_timing:
        raise NotImplementedError(
            "A robust rule does not support `timing_init_filtered`. Give the "
            "prediction for the first observation as the initial state instead."
        )
    y = ssm.endog.T
    if y.dtype != np.float64 or not y.flags.carray:
        y = _checks.float_array(y, "endog")
    system, shocks = read_system(ssm)
    if handover is None:
        if exact and ssm._lags and _compat.is_stationary(ssm):
            first = system.Q[0, : ssm.k_endog, : ssm.k_endog]
            a, P, A, variance = levels_start(first, ssm._lags, ssm.k_states)
        else:
            a, P, A, variance = read_start(ssm.initialization, system, exact)
        periods = ssm._periods
    else:
        a, P, A = handover.predicted(ssm.initialization.constant)
        variance, periods, weights = handover.diffuse_variance, handover.periods, None
    core.condition_diffuse(system.Z, system.T, A, exact and handover is None)
    held = handover.held if handover else ssm._held
    problem = Problem(
        y, system, a, P, A, shocks, handover, None, weights, periods, held
    )
    return problem, variance


def above_rounding(problem: Problem) -> Problem:
    """The problem with enough noise that no rounding error passes for an outlier."""
    s = problem.system
    missing = core.missing_noise(problem.y, s.Z, s.H, s.Q)
    if not any(missing) or problem.handover is not None:
        return problem
    return problem._replace(system=s._replace(H=s.H + np.diag(missing)))
