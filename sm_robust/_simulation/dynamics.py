"""A model's equations at given parameters, vectorised over runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from statsmodels.tsa.statespace.mlemodel import MLEModel

from .. import _checks, _compat
from .._arrays import Array, at
from .._compat import OBSERVATION, TRANSITION
from .._kalman.equations import Equation
from .._statespace.reading import blocks
from .laws import gaussian


class LinearDynamics:
    """The first `nobs` steps of a statsmodels model, which it may alter.

    States, noise and observations have one row per run. `initial` draws the states of
    step 0, `advance` carries them to step t + 1, and `observe` gives step t's data.
    """

    def __init__(self, model: Any, params: Array, results: Any, nobs: int) -> None:
        if model.ssm.timing_init_filtered:
            raise ValueError(
                "`model` uses timing_init_filtered, which cannot be simulated. Give "
                "the initial state as the prediction for the first observation."
            )
        model.update(params, transformed=True, includes_fixed=True)
        # The last transition is never used, and VARMAX leaves NaN in it.
        system = {name: _stack(model.ssm, name, nobs) for name in OBSERVATION}
        system |= {name: _stack(model.ssm, name, nobs - 1) for name in TRANSITION}
        self._mean, self._cov = _start(model.ssm)
        scale = 1.0
        if (fitted := _concentrated(model, params, results)) is not None:
            self._mean, scale = fitted
        self._cov *= scale
        self.state_cov = scale * system["state_cov"]
        self.obs_cov = scale * system["obs_cov"]
        if isinstance(model, DynamicFactorMQ):
            # DynamicFactorMQ's matrices describe standardised data.
            mean, sd = _compat.factor_units(model)
            system["design"] = sd[:, None] * system["design"]
            system["obs_intercept"] = mean + sd * system["obs_intercept"]
            self.obs_cov = np.outer(sd, sd) * self.obs_cov
        self._system = system

    def initial(self, rng: Generator, runs: int) -> Array:
        return self._mean + gaussian(rng, self._cov, (runs, len(self._mean)))

    def advance(self, t: int, states: Array, noise: Array) -> Array:
        c, T, R, _ = (at(self._system[name], t) for name in TRANSITION)
        return c + states @ T.T + noise @ R.T

    def observe(self, t: int, states: Array, noise: Array) -> Array:
        d, Z, _ = (at(self._system[name], t) for name in OBSERVATION)
        return d + states @ Z.T + noise


@dataclass
class NonlinearDynamics:
    """The same for a nonlinear model. Functions are called once per run."""

    transition: Equation
    observation: Equation
    mean: Array
    cov: Array

    def __post_init__(self) -> None:
        self.state_cov, self.obs_cov = self.transition.cov, self.observation.cov

    def initial(self, rng: Generator, runs: int) -> Array:
        return self.mean + gaussian(rng, self.cov, (runs, len(self.mean)))

    def advance(self, t: int, states: Array, noise: Array) -> Array:
        pairs = zip(states, noise, strict=True)
        return np.array([self.transition.value(t, *pair) for pair in pairs])

    def observe(self, t: int, states: Array, noise: Array) -> Array:
        pairs = zip(states, noise, strict=True)
        return np.array([self.observation.value(t, *pair) for pair in pairs])

    def sample(
        self, rng: Generator, steps: int, states: Array, errors: Any, shocks: Any
    ) -> Array:
        """Observations as (step, channel, run), with the given noise or drawn noise."""

        def noise(given: Array | None, cov: Array, t: int) -> Array:
            shape = len(states), cov.shape[1]
            if given is None:
                return gaussian(rng, at(cov, t), shape)
            return np.broadcast_to(given[t], shape)

        out = np.empty((steps, self.observation.size, len(states)))
        for t in range(steps):
            if t:
                shock = noise(shocks, self.state_cov, t - 1)
                states = self.advance(t - 1, states, shock)
            out[t] = self.observe(t, states, noise(errors, self.obs_cov, t)).T
        return out


Dynamics = LinearDynamics | NonlinearDynamics


def split(source: Any) -> tuple[Any, Any]:
    """Return the model behind `source`, and its results or None."""
    if isinstance(source, MLEModel):
        return source, None
    if not isinstance(getattr(source, "model", None), MLEModel):
        raise TypeError(
            "`model` must be a state space model (an MLEModel instance) or its "
            f"results, not {type(source).__name__}."
        )
    if getattr(source.model, "ssm", None) is None:
        raise ValueError(
            "`model` has lost its matrices to remove_data(). Build the model again "
            "and pass it with these results' `params`."
        )
    return source.model, source


def dynamics_of(model: Any, results: Any, params: Any, nobs: int) -> Dynamics:
    """Read the equations from a copy of `model`, leaving the original as it is."""
    twin = _compat.copied(model)
    if results is None:
        values = _params(twin, params)
    elif params is None:
        values = _checks.finite_array(results.params, "params")
    else:
        raise ValueError(
            "`params` was given with results, which have their own. Pass "
            "`results.model` to simulate at other parameters."
        )
    if hasattr(twin, "_dynamics"):
        return twin._dynamics(values, nobs)
    return LinearDynamics(twin, values, results, nobs)


def _params(model: Any, params: Any) -> Array:
    if params is None and hasattr(model, "_layout"):
        return model.start_params
    given: Any = [] if params is None else params
    values = np.atleast_1d(_checks.finite_array(given, "params"))
    # RecursiveLS names its coefficients, but they are states.
    names = [] if isinstance(model, RecursiveLS) else list(model.param_names)
    if values.shape == (len(names),) or (values.ndim == 1 and _undeclared(model)):
        return values
    given = "is missing" if params is None else f"has shape {values.shape}"
    raise ValueError(
        f"`params` {given}, but the model has {len(names)} parameters: {names}. Pass "
        "one value for each, or pass fitted results as `model`."
    )


def _undeclared(model: Any) -> bool:
    """Tell whether a model's own class leaves its number of parameters open."""
    if len(model.param_names):
        return False
    try:
        return model.start_params is None
    except NotImplementedError:
        return type(model).update is not MLEModel.update


def _stack(ssm: Any, name: str, steps: int) -> Array:
    """Return a system matrix with time first: one slice, or one for each step."""
    stack = np.moveaxis(np.real(getattr(ssm, name)), -1, 0)
    if len(stack) == 1 or (stack == stack[0]).all():
        stack = stack[:1]
    elif steps > len(stack) - (name in TRANSITION):
        raise ValueError(
            f"`nobs` exceeds the {ssm.nobs} steps for which the model has its "
            f"time-varying `{name}`. Lower `nobs`, or build the model on a longer "
            "series, which may be all NaN."
        )
    stack = _checks.finite_array(stack[: max(steps, 1)], name)
    if name.endswith("_cov"):
        _checks.covariance(stack, name)
    return stack


def _start(ssm: Any) -> tuple[Array, Array]:
    """Return the initial mean and covariance, with no spread in diffuse states."""
    if ssm.initialization is None or not ssm.initialization.initialized:
        raise ValueError(
            "`model` has no initial distribution for some states. Give it one, for "
            "example with initialize_known() or initialization='diffuse'."
        )
    try:
        mean, _, cov = ssm.initialization(model=ssm)
    except ValueError as error:
        raise ValueError(
            f"`model` has no initial distribution at these `params`: {error} Choose "
            "stationary parameters, or a known or diffuse initialization."
        ) from error
    cov = _checks.finite_array(cov, "initial_state_cov")
    for states, block in blocks(ssm.initialization):
        cov[states, states] *= block.initialization_type != "approximate_diffuse"
    _checks.covariance(cov, "initial_state_cov")
    return _checks.finite_array(mean, "initial_state"), cov


def _concentrated(model: Any, params: Array, results: Any) -> tuple | None:
    """Return the initial mean and scale, if the model takes either from its data."""
    start = getattr(model, "initialization_method", None) == "concentrated"
    if not (start or model.ssm.filter_concentrated):
        return None
    if results is not None:
        fitted = results.filter_results
    else:
        vars(model.ssm).update(_compat.without_caches(vars(model.ssm)))
        arguments = () if isinstance(model, RecursiveLS) else (params,)
        with np.errstate(all="ignore"):
            fitted = model.filter(*arguments, return_ssm=True)
    if not 0 < fitted.scale < np.inf:
        raise ValueError(
            f"`model` estimates its scale from its data, which give {fitted.scale}. "
            "Build it with concentrate_scale=False and pass the variance in `params`."
        )
    return np.array(fitted.initial_state), float(fitted.scale)
