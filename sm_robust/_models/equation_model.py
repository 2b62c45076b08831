"""What nonlinear models share, whether given by functions or by a polynomial."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks, _compat, _labels
from .._arrays import Array
from .._estimation.layout import Layout
from .._estimation.linear_em import NonlinearSteps
from .._kalman.equations import Equation
from .._results.stream import NonlinearStream
from .._simulation.dynamics import NonlinearDynamics
from .._statespace.nonlinear import NonlinearSmoother
from .._statespace.reading import time_first
from ..rules import Rule
from ..rules._use import checked, not_linear
from .matrix_model import MatrixModel

# A variable with less than this share of its variance left is determined by the others.
_ROUNDING = 1e-12


def stacked(matrix: Array) -> Array:
    """A constant or time-last matrix as a time-first stack."""
    return time_first(np.atleast_3d(matrix))


def polynomial(given: dict[str, Any], T: Array, *square: Array) -> tuple:
    """The equations of a time-first transition plus these terms and factors, and a design."""
    none, Z = np.zeros((1, 0)), stacked(given["design"])
    Q, H = stacked(given["state_cov"]), stacked(given["obs_cov"])
    first = Equation("transition", T.shape[1], Q, none, linear=T)
    second = Equation("design", Z.shape[1], H, none, linear=Z, factors=none)
    second = replace(second, terms=np.zeros((0, 3), np.int64))
    return replace(first, terms=square[0], factors=square[1]), second


def _scaled(draws: Array, cov: Array) -> Array:
    """Rows of standard normal draws, times the Cholesky factor of each step's `cov`."""
    factor, rest = np.zeros_like(cov), cov.copy()
    for j in range(cov.shape[1]):  # LAPACK refuses a singular covariance.
        pivot = rest[:, j, j, None]
        is_free = pivot > _ROUNDING * cov[:, j, j, None]
        factor[:, j:, j] = rest[:, j:, j] / np.sqrt(np.where(is_free, pivot, np.inf))
        rest -= factor[:, :, j, None] * factor[:, None, :, j]
    return (factor @ draws[:, :, None])[:, :, 0]


def _shocks(given: Any, name: str, n: int, cov: Array, is_ready: bool) -> Array | None:
    if given is None:
        return None
    shocks = _checks.matrix(given, name, (n, cov.shape[1]))
    return shocks if is_ready else _scaled(shocks, cov)


class EquationModel(MatrixModel):
    """A model with two `Equation`s, whose noise covariances can be estimated."""

    _em_steps = NonlinearSteps

    def _set_up(self, endog: Any, equations: tuple, given: dict, varying: set) -> None:
        """Finish construction. `given` holds the keywords that rebuild the model."""
        m, robust = equations[0].size, given.pop("robust")
        method = _checks.choice(given["method"], "method", ("ekf", "ukf"))
        for name, shape in (("initial_state", (m,)), ("initial_state_cov", (m, m))):
            if given[name] is None:
                raise ValueError(
                    f"`{name}` is needed: a nonlinear model is linearised at its state, "
                    "so its start cannot be diffuse."
                )
            given[name] = _checks.matrix(given[name], name, shape)
        covs = {name: given[name] for name in ("obs_cov", "state_cov")}
        self._varying = frozenset(varying | {x for x in covs if covs[x].ndim == 3})
        timed = given.pop("timed", {})
        self._varying = self._varying.difference(timed) | (timed.keys() & {"times"})
        self._layout = Layout(given["estimate"], covs, self._varying)
        self._given = {**given, **timed, "estimate": self._layout.choices}
        super().__init__(endog, k_states=m, robust=robust)
        self.ssm.__class__ = NonlinearSmoother
        self.ssm._equations, self.ssm._unscented = equations, method == "ukf"
        self.ssm["selection"] = np.eye(m)
        self._set_rule(robust)
        self.ssm.initialize_known(given["initial_state"], given["initial_state_cov"])

    @property
    def _has_complex_step(self) -> bool:
        return False

    def _set_rule(self, rule: Rule | None) -> None:
        if checked(rule) != self._robust:
            self.ssm._handover = None
        self._robust = self.ssm._robust = rule
        self.ssm.bind(self.ssm.endog)

    def _write(self, params: Array) -> None:
        covs = self._layout.matrices(_checks.float_array(params, "params"))
        pairs = zip(self.ssm._equations, ("state_cov", "obs_cov"), strict=True)
        new = (replace(e, cov=stacked(covs[x])) if x in covs else e for e, x in pairs)
        self.ssm._equations = tuple(new)

    def _forecasts_alone(self) -> bool:
        return not self._varying

    def _next_forecast(self, results: Any) -> tuple[Array, Array]:
        ahead = results.get_forecast(1).prediction_results
        return ahead.forecasts[:, 0], ahead.forecasts_error_cov[:, :, 0]

    def _transition_arguments(self) -> frozenset[str]:
        """The keywords that only the transition depends on."""
        return frozenset({"transition", "quadratic", "state_cov"})

    def _for_steps(self, count: int, params: Any, keywords: dict[str, Any]) -> Any:
        """This model on `count` new steps without data, which `keywords` describe."""
        self._require_future(keywords, count)
        twin = self.clone(np.full((count, self.k_endog), np.nan), **keywords)
        twin.update(params, includes_fixed=True)
        return twin

    def _future(self, params: Any, count: int, given: dict[str, Any]) -> dict[str, Any]:
        return {"future": self._for_steps(count, params, given).ssm._equations}

    def _stream(self, results: Any) -> NonlinearStream:
        last = {name: self._last_value(name) for name in self._varying}
        template = self._for_steps(1, results.params, last)
        template._stream_params = np.array(results.params)
        return NonlinearStream(results.filter_results, template)

    def _last_value(self, name: str) -> Any:
        if name == "times":
            return self._given[name].stamps[-1:]
        return self._given[name] if self.nobs == 1 else self._given[name][..., -1]

    def _equations_with(self, step: dict[str, Any]) -> tuple[Equation, Equation]:
        """A one-step model's equations with a stream's keywords filled in."""
        if unknown := set(step) - set(self._given):
            raise TypeError(f"`update` got the unknown keyword `{min(unknown)}`.")
        covs = self._layout.matrices(self._stream_params)
        twin = self.clone(self.endog, **{**covs, **step, "estimate": None})
        return twin.ssm._equations

    def _dynamics(self, params: Array, nobs: int) -> NonlinearDynamics:
        if self._varying and nobs > self.nobs:
            raise ValueError(
                f"`nobs` exceeds the {self.nobs} steps for which the model has its "
                f"`{min(self._varying)}`. Build the model on a longer series."
            )
        self.update(params, includes_fixed=True)
        start, (first, second) = self.ssm.initialization, self.ssm._equations
        return NonlinearDynamics(first, second, start.constant, start.stationary_cov)

    def simulate(
        self,
        params: Any,
        nsimulations: int,
        measurement_shocks: Any = None,
        state_shocks: Any = None,
        initial_state: Any = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: None = None,
        extend_model: bool | None = None,
        extend_kwargs: dict[str, Any] | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        pretransformed_measurement_shocks: bool = True,
        pretransformed_state_shocks: bool = True,
        pretransformed_initial_state: bool = True,
        rng: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Simulate observations from the nonlinear equations.

        The arguments and the result are those of statsmodels' `simulate`. Steps beyond
        the data take their controls and time-varying matrices as keywords, or in
        `extend_kwargs`, whatever `extend_model` is. `seed` and `random_state` mean `rng`.
        """
        n = _checks.count(nsimulations, "nsimulations")
        runs = _checks.count(repetitions or 1, "repetitions")
        future = {**(extend_kwargs or {}), **kwargs, "rng": rng}
        rng = _checks.generator(_checks.seed(future))
        if _labels.regressors(exog) is not None:
            raise ValueError("A nonlinear model takes no `exog`. Pass `controls`.")
        if unknown := set(future) - set(self._given):
            raise TypeError(
                f"`simulate` got the unknown keyword `{min(unknown)}`. Beside statsmodels' "
                "arguments, it takes those of the model for steps beyond the data."
            )
        params = self.handle_params(params, transformed, includes_fixed)
        dynamics = self._dynamics(params, 0)
        first = _compat.anchor_position(self, anchor)
        inside = min(n, self.nobs - first)
        led = self._leading_to(future) or self
        led.update(params, includes_fixed=True)
        equations = [e.steps(first, first + inside) for e in led.ssm._equations]
        if inside < n:
            later = self._for_steps(n - inside, params, future).ssm._equations
            pairs = zip(equations, later, strict=True)
            equations = [e.then(inside, f, n - inside) for e, f in pairs]
        elif future:
            raise ValueError(
                f"`{min(future)}` is for steps beyond the data, and none is simulated. "
                "Pass anchor='end', or build the model with these values."
            )
        dynamics = replace(dynamics, transition=equations[0], observation=equations[1])
        if initial_state is not None:
            states = _checks.finite_array(initial_state, "initial_state")
            m = self.k_states
            states = np.broadcast_to(states.reshape(m, -1).T, (runs, m))
            if not pretransformed_initial_state:
                if first:
                    raise ValueError(
                        "`pretransformed_initial_state=False` scales by the model's start, "
                        "but `anchor` is later. Pass the state itself."
                    )
                states = dynamics.mean + _scaled(states, dynamics.cov[None])
        elif first == 0:
            states = dynamics.initial(rng, runs)
        else:
            raise ValueError("An `anchor` after the start needs an `initial_state`.")
        H, is_ready = dynamics.obs_cov, pretransformed_measurement_shocks
        errors = _shocks(measurement_shocks, "measurement_shocks", n, H, is_ready)
        Q, is_ready = dynamics.state_cov, pretransformed_state_shocks
        shocks = _shocks(state_shocks, "state_shocks", n, Q, is_ready)
        sample = dynamics.sample(rng, n, states, errors, shocks)
        return _compat.simulated(self, sample, first, repetitions)

    def impulse_responses(self, *args: Any, **kwargs: Any) -> Any:
        """Refused: in a nonlinear model they depend on the state."""
        raise not_linear("`impulse_responses`", "Compare two calls of `simulate`.")
