"""Filtering one observation at a time."""

from .._arrays import Array, State, System
from .._core.filter import Filter, Matrices, Output
from .filter import Nonlinear, new_record, side_by_side


class Stepper:
    """A filter that goes on from a filtered state."""

    def __init__(self, kernel: Filter, p: int, m: int, per_channel: bool) -> None:
        self._kernel, columns = kernel, p if per_channel else 1
        record = new_record(1, p, m, kernel.rank, columns, False)
        # What a step returns lies side by side, so that one copy takes it all.
        names = "filtered", "filtered_cov", "forecast", "F", "weight", "height"
        parts = side_by_side(*(getattr(record, name).shape for name in names))
        self._values: Array = parts[0].base  # type: ignore[assignment]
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
            self._matrices, self._system = Matrices(system, nonlinear), system
        self._kernel.run(y, self._matrices, self._output)
        return self._values.copy()
