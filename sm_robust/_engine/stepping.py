"""Filtering one observation at a time."""

import math

import numpy as np

from .._arrays import Array, State, System
from .._core.recursion import Filter, Matrices, Output
from . import settings
from .forward import Nonlinear


class Stepper:
    """A filter that goes on from a filtered state."""

    def __init__(self, kernel: Filter, p: int, m: int, per_channel: bool) -> None:
        self._kernel, columns = kernel, p if per_channel else 1
        record = settings.new_record(1, p, m, kernel.rank, columns, False)
        # What a step returns lies side by side, so that one copy takes it all.
        names = "filtered", "filtered_cov", "forecast", "F", "weight", "height"
        shapes = [getattr(record, name).shape for name in names]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self._values = np.empty(ends[-1])
        parts = map(np.reshape, np.split(self._values, ends[:-1]), shapes)
        record = record._replace(**dict(zip(names, parts, strict=True)))
        self._output = Output(record.loglike, record)
        self._system: System | None = None

    @property
    def state(self) -> State:
        return self._kernel.state

    def step(
        self, y: Array, system: System, nonlinear: Nonlinear | None = None
    ) -> Array:
        """Predict by c, T and Q, then correct.

        Returns the state, its covariance, the forecast, its covariance, the weights and
        the heights, one after the other.
        """
        if system is not self._system:
            self._matrices = (
                Matrices(system, nonlinear) if nonlinear else Matrices(system)
            )
            self._system = system
        self._kernel.run(y, self._matrices, self._output)
        return self._values.copy()
