"""A model that is linear but for one product: speed times slope."""

from inspect import signature
from typing import Any

import numpy as np

from .. import _checks
from .._models.equation_model import EquationModel, polynomial, stacked
from .._models.quadratic import QuadraticModel
from ..rules._use import DEFAULT

ALTITUDE, SPEED, ACCELERATION, SLOPE, RATE = range(5)


class ClimbingModel(EquationModel):
    """M3's motion in the first five states, over steps of `step` seconds.

    `transition` holds all that does not scale with the step. A `QuadraticModel` would
    need states cubed numbers for each uneven step, where this keeps one.
    """

    def __init__(self, endog: Any, *, step: Any, **given: Any) -> None:
        """The other keywords are those of `QuadraticModel`, without `quadratic`."""
        given = {"method": "ekf", "estimate": None, "robust": DEFAULT, **given}
        if unknown := set(given) - set(signature(QuadraticModel).parameters):
            raise TypeError(f"This model takes no keyword `{min(unknown)}`.")
        endog, (p, m) = _checks.observations(endog), np.shape(given["design"])[:2]
        n = len(endog)
        if endog.shape != (n, p):
            raise ValueError(f"`endog` has shape {endog.shape}. Pass {p} channels.")
        step = _checks.finite_array(step, "step")
        if step.shape not in ((), (n,)) or (step <= 0).any():
            raise ValueError(f"`step` must be a positive time in s, or {n} of them.")
        shapes = {"design": (p, m), "obs_cov": (p, p)}
        shapes.update(transition=(m, m), state_cov=(m, m))
        given |= {x: _checks.matrix(given[x], x, shapes[x], n) for x in shapes}
        varying = {name for name in shapes if given[name].ndim == 3}
        varying |= {"step"} if step.size > 1 else set()
        motion = np.zeros((m, m))
        motion[SPEED, ACCELERATION] = motion[SLOPE, RATE] = 1
        T = stacked(given["transition"]) + step.reshape(-1, 1, 1) * motion
        square = np.array([[ALTITUDE, SPEED, SLOPE]]), step.reshape(-1, 1).copy()
        given.update(step=step if step.size > 1 else step.reshape(()))
        self._set_up(endog, polynomial(given, T, *square), given, varying)

    def _transition_arguments(self) -> frozenset[str]:
        return frozenset({"step", "transition", "state_cov"})

    def _rebuilt(self, endog: Any, keywords: dict[str, Any]) -> Any:
        return ClimbingModel(endog, **keywords)
