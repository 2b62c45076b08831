"""A model that is linear but for one product: speed times slope."""

from typing import Any

import numpy as np

from .. import _checks, _shapes
from .._kalman.equations import Equation
from .._models.equation_model import EquationModel, stacked
from ..rules import Rule
from ..rules._use import DEFAULT

ALTITUDE, SPEED, ACCELERATION, SLOPE, RATE = range(5)


class ClimbingModel(EquationModel):
    """M3's motion in the first five states, over steps of `step` seconds.

    `transition` holds all that does not scale with the step. A `QuadraticModel` would
    need states cubed numbers for each uneven step, where this keeps one.
    """

    def __init__(
        self,
        endog: Any,
        *,
        step: Any,
        transition: Any,
        design: Any,
        state_cov: Any,
        obs_cov: Any,
        initial_state: Any,
        initial_state_cov: Any,
        method: str = "ekf",
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        endog = _checks.observations(endog)
        n, p, m = len(endog), np.shape(design)[0], np.shape(transition)[0]
        if endog.shape != (n, p):
            raise ValueError(
                f"`endog` has shape {endog.shape}. Pass this model's {p} channels."
            )
        step = _checks.finite_array(step, "step")
        if step.shape not in ((), (n,)) or (step <= 0).any():
            raise ValueError(
                f"`step` must be a positive number of seconds, or {n} of them."
            )
        wanted = {
            "transition": (transition, (m, m)),
            "design": (design, (p, m)),
            "state_cov": (state_cov, (m, m)),
            "obs_cov": (obs_cov, (p, p)),
        }
        given: dict[str, Any] = {
            name: _shapes.matrix(x, name, shape, n)
            for name, (x, shape) in wanted.items()
        }
        varying = {name for name, x in given.items() if x.ndim == 3}
        if step.size > 1:
            varying.add("step")
        motion = np.zeros((m, m))
        motion[SPEED, ACCELERATION] = motion[SLOPE, RATE] = 1
        none = np.zeros((1, 0))
        equations = (
            Equation(
                "transition", m, stacked(given["state_cov"]), none,
                linear=stacked(given["transition"]) + step.reshape(-1, 1, 1) * motion,
                terms=np.array([[ALTITUDE, SPEED, SLOPE]], np.int64),
                factors=step.reshape(-1, 1).copy(),
            ),
            Equation(
                "design", p, stacked(given["obs_cov"]), none,
                linear=stacked(given["design"]), terms=np.zeros((0, 3), np.int64),
                factors=none,
            ),
        )  # fmt: skip
        given.update(initial_state=initial_state, initial_state_cov=initial_state_cov)
        given.update(step=step if step.size > 1 else step.reshape(()))
        given.update(method=method, estimate=estimate)
        self._set_up(endog, equations, given, varying, robust)

    def _transition_arguments(self) -> frozenset[str]:
        return frozenset({"step", "transition", "state_cov"})

    def _rebuilt(self, endog: Any, keywords: dict[str, Any]) -> Any:
        return ClimbingModel(endog, **keywords)
