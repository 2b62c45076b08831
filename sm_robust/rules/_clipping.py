"""What the paper's two rLS rules share: their arguments, and the height these give."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Array, State
from .._core.filter import Filter
from .._core.rls import ShiftFilter, SpikeFilter
from .._kalman import clipping
from .._kalman.clipping import EFFICIENCY, FIXED, RADIUS, Clipping
from .._kalman.filter import Keep, Nonlinear, Pass, run
from .._kalman.problem import Problem
from ._base import Rule, Trait

# The share of outliers in the paper's simulations.
_DEFAULT_RADIUS = 0.1


def _weight_matrix(value: ArrayLike) -> tuple[tuple[float, ...], ...]:
    matrix = np.atleast_2d(_checks.finite_array(value, "norm"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.any():
        raise ValueError(
            "`norm` must be 'mahalanobis', 'euclidean' or a square, nonzero weight "
            f"matrix; this one has shape {matrix.shape}."
        )
    _checks.covariance(matrix, "norm")
    return tuple(tuple(row) for row in matrix.tolist())


@dataclass(frozen=True, repr=False)
class ClippingRule(Rule):
    """The arguments of both rLS rules."""

    radius: float | None = None
    efficiency: float | None = None
    b: float | None = None
    norm: str | ArrayLike = "mahalanobis"
    calibration: str = "stepwise"
    per_channel: bool = False

    #: The compiled correction, and what the vector that it clips has one entry for.
    _correction: ClassVar[type[SpikeFilter | ShiftFilter]]
    _unit: ClassVar[str]

    def __post_init__(self) -> None:
        ranges = {"radius": "[0, 1)", "efficiency": "(0, 1]", "b": "(0, inf]"}
        given = [name for name in ranges if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"`{given[0]}` and `{given[1]}` each set the clipping height. Give "
                "only one of `radius`, `efficiency` and `b`."
            )
        name = given[0] if given else "radius"
        value = getattr(self, name) if given else _DEFAULT_RADIUS
        object.__setattr__(self, name, _checks.within(value, name, ranges[name]))
        if isinstance(self.norm, str):
            _checks.choice(self.norm, "norm", ("mahalanobis", "euclidean"))
        else:
            object.__setattr__(self, "norm", _weight_matrix(self.norm))
        _checks.choice(self.calibration, "calibration", ("stepwise", "steady"))
        _checks.flag(self.per_channel, "per_channel")

    @property
    def _is_idle(self) -> bool:
        return self.b == math.inf or self.radius == 0 or self.efficiency == 1

    @property
    def _per_channel(self) -> bool:
        return bool(self.per_channel)

    @property
    def _is_steady(self) -> bool:
        return self.calibration == "steady" and self.b is None

    def _metric(self, size: int) -> Array:
        if self.norm == "mahalanobis":
            return np.empty((0, 0))
        metric = np.eye(size) if self.norm == "euclidean" else np.array(self.norm)
        if len(metric) != size:
            raise ValueError(
                f"`norm` is {len(metric)} by {len(metric)}, but "
                f"{type(self).__name__} needs one row per {self._unit}: {size} by {size}."
            )
        return metric

    def _clipping(self, problem: Problem) -> Clipping:
        p, m = problem.system.Z.shape[1:]
        method, target, heights = FIXED, 0.0, np.full(p + 1, self.b or 0.0)
        if self.radius is not None:
            method, target = RADIUS, self.radius
            heights = clipping.chi_heights(self.radius, p)
        elif self.efficiency is not None:
            method, target = EFFICIENCY, self.efficiency
        metric = self._metric(p if self._unit == "channel" else m)
        kernel, first = (self._correction, self._per_channel), problem.trusted
        own = Clipping(*kernel, method, target, heights, metric, first)
        return clipping.steady(own, problem) if self._is_steady else own

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        return self._clipping(problem).kernel(state, problem.y.shape[1], filtered)

    def _filter(self, problem: Problem, keep: Keep, model: Nonlinear | None) -> Pass:
        own = self._clipping(problem)
        kernel = own.kernel(problem.start(), problem.y.shape[1], False)
        result = run(problem, kernel, keep, model, self._per_channel)
        clipping.check_efficiency(own.target, result.record.lowest)
        result.heights = own.heights if own.method == FIXED else None
        return result

    def _suited(self, trait: Trait) -> Rule:
        if trait == "nonlinear" and self._is_steady:
            raise ValueError(
                "`calibration='steady'` needs a steady state, which a nonlinear model "
                "does not have. Use calibration='stepwise', or give the height `b`."
            )
        return self
