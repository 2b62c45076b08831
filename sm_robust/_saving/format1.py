"""Opening the pickles of format 1, which name that release's private modules.

Stored values stay as they are. A Gaussian sum's components are collapsed to their mean
and covariance, from which today's filter goes on, along the same directions of shift.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from .._arrays import Array, Directions, State, System
from .._kalman.equations import Equation
from .._kalman.problem import Handover, Problem, moments
from .._mixing import mixed
from .._mixture import events
from .._mixture.directions import find_directions, without_lags
from .._outliers.report import Events
from .._results.stream import NonlinearStream
from ..rules import AO, IO, Hybrid, Rule
from . import format2

# Its numbers for the ways to choose a height.
_FIXED, _RADIUS = 0, 1

# Relatively, what rounding leaves of a zero.
_RESIDUE = 1e-9


class _Tuple(tuple):
    """Stands in for a named tuple."""

    def __new__(cls, *fields: object) -> "_Tuple":
        return super().__new__(cls, fields)


def _collapsed(state: tuple) -> State:
    own = State(*state)
    if len(own.a) == 1:
        return own
    mean, cov = moments(own, own.a.shape[1])
    return State(mean[None], cov[None], own.A, np.zeros((1, 0)))


def _directions(visible: Array, origin: Array, lag: Array, step: System) -> Directions:
    """Its directions had no kind, so they get the one that the transition shows."""
    change = step.T[0].T - np.eye(visible.shape[1])
    size = _RESIDUE * np.abs(visible).max(axis=1, keepdims=True)
    moved = visible @ change, visible @ change @ change
    lasts = [(np.abs(x) <= size).all(axis=1) for x in moved]
    kind = np.select(lasts, [events.LEVEL, events.SLOPE], events.SHOCK)
    return Directions(visible, origin, lag, kind)


def _open_handover(self: Handover, fields: dict[str, Any]) -> None:
    fields = fields | {x: _collapsed(fields[x]) for x in ("filter", "objective")}
    if old := fields["directions"]:
        fields["directions"] = _directions(old[0], old[1], old[2], fields["step"])
    vars(self).update(fields)


def _open_problem(self: Problem, fields: dict[str, Any]) -> None:
    vars(self).update(format2.problem(**fields))
    if self.directions:
        found = find_directions(self.steps(0, 1).system, self.shocks, None)
        vars(self)["directions"] = without_lags(found)


class _Stepper:
    """A stream's filter, which held the kernel's settings in place of the rule."""

    state: tuple
    rule: tuple

    def upgraded(self, step: System) -> tuple[Rule, Handover]:
        state, directions, heights = _collapsed(self.state), None, None
        rule: Rule
        if len(self.rule) == 4:
            ao, io, visible, _ = self.rule
            rule = Hybrid(None if ao < 0 else ao, None if io < 0 else io)
            lag = np.zeros(len(visible), int)
            directions = _directions(visible, visible, lag, step)
        else:
            (shifts, per_channel, method, target), heights, metric = self.rule
            given = {"radius" if method == _RADIUS else "efficiency": target}
            if method == _FIXED:
                given = {"calibration": "steady"} if target else {"b": heights[0]}
            given["norm"] = metric if len(metric) else "mahalanobis"
            rule = (IO if shifts else AO)(per_channel=bool(per_channel), **given)
        return rule, Handover(state, state, step, directions, heights)


def _blank(mixin: type, base: type) -> object:
    return object.__new__(mixed(mixin, base))


#: What its pickles name and the package lacks. A class that moves is added here.
_GONE: dict[str, dict[str, object]] = {
    "_engine": {},
    "_engine.directions": {"Directions": _Tuple},
    "_engine.equations": {"Equation": Equation},
    "_engine.events": {"Events": Events},
    "_engine.problem": {"Handover": Handover, "Problem": Problem},
    "_engine.stepping": {"ClippingStepper": _Stepper, "MixtureStepper": _Stepper},
    "_kernels": {},
    "_kernels.gaussian": {"State": _Tuple, "System": System},
    "_kernels.hypotheses": {"Mixture": _Tuple},
    "_mixing": {"blank": _blank},
    "_results.nonlinear_stream": {"NonlinearStream": NonlinearStream},
    "_rules": {"AO": AO, "IO": IO, "Hybrid": Hybrid},
}


def install() -> None:
    """Let plain `pickle.load` find all that these files name."""
    for path, members in _GONE.items():
        name = f"sm_robust.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(members)
    # Later formats make these two by their constructors.
    Handover.__setstate__ = _open_handover  # type: ignore[attr-defined]
    Problem.__setstate__ = _open_problem  # type: ignore[attr-defined]
