"""Opening the pickles of release 0.1.0, which name its private modules.

Stored values stay as they are. A mixture filter's histories are collapsed to their mean
and covariance, from which today's filter goes on, along the same directions of shift.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from .._arrays import Array, State, System
from .._engine import kinds
from .._engine.directions import Directions, find_directions
from .._engine.problem import Handover, Problem, symmetric
from .._mixing import mixed
from .._rules import AO, IO, Hybrid, Rule

# Its numbers for the ways to choose a height, and the memo's column of weights.
_FIXED, _RADIUS, _WEIGHT = 0, 1, 0


class _Tuple(tuple):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: object) -> "_Tuple":
        return super().__new__(cls, fields)


def _collapsed(state: tuple) -> State:
    a, P, A, memo = state
    if len(a) == 1:
        return State(a, P, A, memo)
    alive = memo[:, _WEIGHT] > 0
    weight, a = memo[alive, _WEIGHT], a[alive]
    mean = weight @ a
    cov = np.tensordot(weight, P[alive], 1) + (a - mean).T * weight @ (a - mean)
    return State(mean[None], symmetric(cov)[None], A, np.zeros((1, 0)))


def _directions(visible: Array, origin: Array, lag: Array, step: System) -> Directions:
    """Its directions had no kind, so they get the one that the transition shows."""
    change = step.T[0].T - np.eye(visible.shape[1])
    size = 1e-9 * np.abs(visible).max(axis=1, keepdims=True)
    lasts = [
        (np.abs(visible @ x) <= size).all(axis=1) for x in (change, change @ change)
    ]
    kind = np.select(lasts, [kinds.LEVEL, kinds.SLOPE], kinds.SHOCK)
    return Directions(visible, origin, lag, kind)


def _open_handover(self: Handover, fields: dict[str, Any]) -> None:
    fields = fields | {
        name: _collapsed(fields[name]) for name in ("filter", "objective")
    }
    if old := fields["directions"]:
        fields["directions"] = _directions(old[0], old[1], old[2], fields["step"])
    vars(self).update(fields)


def _open_problem(self: Problem, fields: dict[str, Any]) -> None:
    vars(self).update(fields)
    if self.fixed_directions:
        found = find_directions(self.first(1).system, self.shocks)
        vars(self)["fixed_directions"] = found.without_lags()


class _Stepper:
    """A stream's filter, which held the kernel's settings in place of the rule."""

    state: tuple
    rule: tuple

    def upgraded(self, step: System) -> tuple[Rule, Handover]:
        state, directions, heights = _collapsed(self.state), None, None
        rule: Rule
        if len(self.rule) == 4:
            spikes, shifts, visible, _ = self.rule
            rule = Hybrid(
                None if spikes < 0 else spikes, None if shifts < 0 else shifts
            )
            directions = _directions(
                visible, visible, np.zeros(len(visible), int), step
            )
        else:
            (shifts, per_channel, method, target), heights, metric = self.rule
            given = {"radius" if method == _RADIUS else "efficiency": target}
            if method == _FIXED:
                given = {"calibration": "steady"} if target else {"b": heights[0]}
            norm = metric if len(metric) else "mahalanobis"
            rule = (IO if shifts else AO)(
                norm=norm, per_channel=bool(per_channel), **given
            )
        return rule, Handover(state, state, step, directions, heights)


def _blank(mixin: type, base: type) -> object:
    return object.__new__(mixed(mixin, base))


#: What its pickles name and the package lacks. A class that moves is added here.
_GONE: dict[str, dict[str, object]] = {
    "_engine.stepping": {"ClippingStepper": _Stepper, "MixtureStepper": _Stepper},
    "_kernels": {},
    "_kernels.gaussian": {"State": _Tuple, "System": System},
    "_kernels.hypotheses": {"Mixture": _Tuple},
    "_mixing": {"blank": _blank},
}


def install() -> None:
    """Let plain `pickle.load` find all that these files name."""
    for path, members in _GONE.items():
        name = f"sm_robust.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(members)
    # Later formats make these two by their constructors.
    Handover.__setstate__ = _open_handover  # type: ignore[attr-defined]
    Problem.__setstate__ = _open_problem  # type: ignore[attr-defined]
