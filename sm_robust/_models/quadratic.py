"""A model whose transition is a quadratic polynomial."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from ..rules import Rule
from ..rules._use import DEFAULT
from .equation_model import EquationModel, polynomial, stacked


class QuadraticModel(EquationModel):
    """A state space model with a quadratic transition, compiled with its Jacobian.

    ::

        y[t]   = design x[t] + noise,                               noise ~ N(0, obs_cov)
        x[t+1] = quadratic kron(x[t], x[t]) + transition x[t] + shock,
                                                                    shock ~ N(0, state_cov)

    Any matrix may vary with time, along its last axis.

    Parameters
    ----------
    endog : array_like
        The data, one row per step, with NaN for missing values.
    quadratic : array_like
        States by states squared.
    transition : array_like
        States by states.
    design : array_like
        Channels by states.
    state_cov, obs_cov : array_like
        The noise covariances.
    initial_state, initial_state_cov : array_like
        The prediction for the first observation and its covariance.
    method : {"ekf", "ukf"}, default "ekf"
        The extended or the unscented filter and smoother.
    estimate : dict, optional
        As in `LinearModel`, for "state_cov" and "obs_cov".
    robust : Rule or None, default AO()
        The rule. None is the classical filter.
    """

    def __init__(
        self,
        endog: ArrayLike,
        *,
        quadratic: ArrayLike,
        transition: ArrayLike,
        design: ArrayLike,
        state_cov: ArrayLike,
        obs_cov: ArrayLike,
        initial_state: ArrayLike,
        initial_state_cov: ArrayLike,
        method: str = "ekf",
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        endog = _checks.observations(endog)
        n, p = len(endog), 1 if endog.ndim == 1 else endog.shape[1]
        m = _checks.order(transition, "transition")
        given = _checks.matrices(
            n,
            quadratic=(quadratic, m, m * m),
            transition=(transition, m, m),
            design=(design, p, m),
            state_cov=(state_cov, m, m),
            obs_cov=(obs_cov, p, p),
        )
        varying = {name for name, x in given.items() if x.ndim == 3}
        A, T = given["quadratic"].reshape(m, m, m, -1), stacked(given["transition"])
        used = A.any(axis=-1)
        square = np.argwhere(used), np.ascontiguousarray(A[used].T)
        given.update(initial_state=initial_state, initial_state_cov=initial_state_cov)
        given.update(method=method, estimate=estimate, robust=robust)
        self._set_up(endog, polynomial(given, T, *square), given, varying)
