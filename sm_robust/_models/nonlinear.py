"""A nonlinear model from its functions."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .. import _checks, _times
from .._arrays import Array
from .._kalman.equations import Equation, takes
from ..rules import Rule
from ..rules._use import DEFAULT
from .equation_model import EquationModel, stacked

_CONTROLS = ("controls", "obs_controls")
_FORMS = {1: "x", 2: "x, controls", 3: "x, controls, noise"}

# Two turns: no wrapped angle in radians is so large, even with noise on it.
_TURNS = 4 * np.pi


def _controls(value: object, name: str, nobs: int) -> Array:
    if value is None:
        return np.zeros((1, 0))
    array = _checks.finite_array(value, name)
    if array.ndim < 2:
        array = array.reshape((1, -1) if nobs == 1 else (-1, 1))
    if array.ndim != 2 or len(array) != nobs:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Like `exog` in statsmodels, it needs one "
            f"row for each of the {nobs} steps."
        )
    return array


def _angles(value: Any, endog: Any, p: int) -> tuple[int, ...]:
    """The positions of these channels."""
    names = list(getattr(endog, "columns", [getattr(endog, "name", None)]))
    given = np.array(() if value is None else value, object, ndmin=1)
    found = [names.index(x) if isinstance(x, str) and x in names else x for x in given]
    for x in found:
        if isinstance(x, bool) or not isinstance(x, int | np.integer) or not 0 <= x < p:
            raise ValueError(
                f"`angles` holds {x!r}, which is no channel. List the channels that are "
                f"angles, by column name or by position from 0 to {p - 1}."
            )
    if (np.abs(np.reshape(np.asarray(endog), (-1, p))[:, found]) > _TURNS).any():
        text = "`angles` has values beyond two turns. Convert degrees to radians."
        warnings.warn(text, SpecificationWarning, stacklevel=3)
    return tuple(map(int, found))


def _takes_dt(function: Any) -> bool:
    try:
        return (
            "dt" in inspect.signature(getattr(function, "py_func", function)).parameters
        )
    except (TypeError, ValueError):
        return False


def _check_form(function: Any, name: str, arity: int, timed: bool) -> None:
    if not callable(function):
        raise TypeError(
            f"`{name}` must be a function, not {type(function).__name__}. For matrices, "
            "use LinearModel."
        )
    if not takes(function, arity + timed):
        raise TypeError(
            f"`{name}` must take the arguments ({_FORMS[arity]}{', dt' * timed}) in this "
            "model. Controls are passed only if given, noise only with noise='general', "
            "and a last argument named `dt` only with `times`."
        )


class NonlinearModel(EquationModel):
    """A nonlinear state space model, filtered by the extended or unscented filter.

    ::

        y[t]   = observation(x[t]) + noise,      noise ~ N(0, obs_cov)
        x[t+1] = transition(x[t]) + shock,       shock ~ N(0, state_cov)

    Functions take and return one-dimensional arrays. Those compiled with `numba.njit`
    run inside the compiled loop.

    Parameters
    ----------
    endog : array_like
        The data, one row per step, with NaN for missing values.
    transition, observation : callable
        ``f(x)``, or ``f(x, u)`` where u is the step's row of the controls.
    state_cov, obs_cov : array_like
        The noise covariances; a last axis makes them vary with time.
    initial_state, initial_state_cov : array_like
        The prediction for the first observation and its covariance.
    controls : array_like, optional
        One row per step; row t leads from t to t + 1. An `observation` that needs a
        second argument gets these too, unless it has its own.
    obs_controls : array_like, optional
        One row per step, for `observation`.
    transition_jacobian, observation_jacobian : callable, optional
        The derivatives in x, with the same arguments as the functions. Central
        differences by default.
    times : array_like, optional
        Each row's time, never decreasing. `state_cov` may then be a function of the time
        to the next row, in seconds for timestamps. `transition` and its Jacobian get it
        too, if their last argument is named `dt`.
    angles : list of int or str, optional
        The channels that are angles in radians, by position or name. Their innovations
        wrap into [-pi, pi]. `observation` may wrap them or not; `transition` must leave
        the states unwrapped.
    noise : {"additive", "general"}, default "additive"
        With "general" the functions are ``f(x, u, noise)``, and the covariances are
        those of that argument. u is empty without controls.
    method : {"ekf", "ukf"}, default "ekf"
        The extended or the unscented filter and smoother.
    estimate : dict, optional
        As in `LinearModel`, for "state_cov" and "obs_cov".
    robust : Rule or None, default AO()
        The rule. None is the classical filter.

    Notes
    -----
    Forecasts, `append`, `extend` and streams take new controls by the same keywords.
    Saving needs functions that pickle, so no lambdas.

    Examples
    --------
    >>> model = NonlinearModel([1.1, 1.2, 30.0, 1.3], transition=lambda x: 0.9 * x,
    ...                        observation=np.exp, state_cov=0.01, obs_cov=0.04,
    ...                        initial_state=0, initial_state_cov=0.1)
    >>> model.smooth().outliers().index.tolist()
    [2]
    """

    def __init__(
        self,
        endog: ArrayLike,
        *,
        transition: Callable,
        observation: Callable,
        state_cov: ArrayLike | Callable,
        obs_cov: ArrayLike,
        initial_state: ArrayLike,
        initial_state_cov: ArrayLike,
        controls: ArrayLike | None = None,
        obs_controls: ArrayLike | None = None,
        transition_jacobian: Callable | None = None,
        observation_jacobian: Callable | None = None,
        times: ArrayLike | None = None,
        angles: Sequence[int | str] | None = None,
        noise: str = "additive",
        method: str = "ekf",
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        endog = _checks.observations(endog)
        n, p = len(endog), 1 if endog.ndim == 1 else endog.shape[1]
        m = _checks.float_array(initial_state, "initial_state").size
        general = _checks.choice(noise, "noise", ("additive", "general")) == "general"
        given: dict[str, Any] = {"noise": noise, "method": method, "estimate": estimate}
        given.update(initial_state=initial_state, initial_state_cov=initial_state_cov)
        takes_dt = times is not None and _takes_dt(transition)
        given["timed"], (state_cov,) = _times.timed(
            times, n, takes_dt, state_cov=state_cov
        )
        gaps = given["timed"]["times"].gaps if takes_dt else None
        for name, value in zip(_CONTROLS, (controls, obs_controls), strict=True):
            given[name] = None if value is None else _controls(value, name, n)
        needs_more = callable(observation) and not takes(observation, 1)
        shared = obs_controls is None and needs_more
        own, seen = given["controls"], given["controls" if shared else "obs_controls"]

        given.update(transition=transition, transition_jacobian=transition_jacobian)
        given.update(observation=observation, observation_jacobian=observation_jacobian)
        equations = []
        for name, size, cov_name, cov, u, dt in (
            ("transition", m, "state_cov", state_cov, own, gaps),
            ("observation", p, "obs_cov", obs_cov, seen, None),
        ):
            function, jacobian = given[name], given[f"{name}_jacobian"]
            arity = 3 if general else 1 if u is None else 2
            _check_form(function, name, arity, dt is not None)
            if jacobian is not None:
                _check_form(jacobian, f"{name}_jacobian", arity, dt is not None)
            order = _checks.order(cov, cov_name) if general else size
            given[cov_name] = _checks.matrix(cov, cov_name, (order, order), n)
            u = np.zeros((1, 0)) if u is None else u
            covs = stacked(given[cov_name])
            equations.append(
                Equation(name, size, covs, u, function, jacobian, arity, dt)
            )
        given["angles"] = _angles(angles, endog, p)
        equations[1] = replace(equations[1], angles=given["angles"])
        self._shares_controls = shared
        varying = {name for name in _CONTROLS if given[name] is not None}
        self._set_up(endog, tuple(equations), {**given, "robust": robust}, varying)

    def clone(self, endog: ArrayLike, exog: None = None, **kwargs: Any) -> Any:
        """The same model on new data. Keywords replace those of the constructor."""
        if kwargs.keys().isdisjoint({"transition", "observation"}):
            self._require_widths(kwargs, len(_checks.observations(endog)))
        return super().clone(endog, exog, **kwargs)

    def _require_widths(self, keywords: dict[str, Any], nobs: int) -> None:
        """The functions would ignore surplus values, or read beyond too few."""
        names = zip(_CONTROLS, ("state_cov", "obs_cov"), strict=True)
        for equation, (controls, cov) in zip(self.ssm._equations, names, strict=True):
            widths = {}
            if controls in keywords:
                given = keywords[controls]
                shared = controls == "obs_controls" and self._shares_controls
                if not (given is None and shared):
                    found = _controls(given, controls, nobs).shape[1]
                    widths[controls] = found, equation.controls.shape[1]
            if cov in keywords and equation.general:
                widths[cov] = _checks.order(keywords[cov], cov), equation.cov.shape[1]
            for name, (found, usual) in widths.items():
                if found != usual:
                    raise ValueError(
                        f"`{name}` has {found} column(s) per step, but the model was "
                        f"built with {usual}. Pass the same variables as then."
                    )

    def _transition_arguments(self) -> frozenset[str]:
        own = super()._transition_arguments()
        return own if self._shares_controls else own | {"controls"}

    def _joined(self, name: str, new: Any, count: int) -> Array:
        if name not in _CONTROLS:
            return super()._joined(name, new, count)
        self._require_widths({name: new}, count)
        return np.vstack([self._given[name], _controls(new, name, count)])

    def _last_value(self, name: str) -> Array:
        if name in _CONTROLS:
            return self._given[name][-1:]
        return super()._last_value(name)
