"""Online filtering for nonlinear models."""

from typing import Any

from numpy.typing import ArrayLike

from .._kalman.equations import Bound
from .._statespace.nonlinear import blank_system
from .stream import Stream, StreamStep


class NonlinearStream(Stream):
    """The stream of a nonlinear model. `template` is that model on one step."""

    def __init__(self, frozen: Any, template: Any) -> None:
        super().__init__(frozen)
        self._template = template
        self._equations = tuple(
            e.steps(self.nobs - 1, self.nobs) for e in frozen._equations
        )
        # The model's last transition already leads into the first new observation.
        self._needed = template._varying - template._transition_arguments()
        self._bound: tuple | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bound": None}

    def _bind(self, equations: tuple) -> tuple:
        unscented = self._template.ssm._unscented
        bound = [Bound(e, self._m, 1) for e in equations]
        model = tuple(b.kernel(unscented) for b in bound)
        return bound, model, blank_system(equations, 1, unscented)

    def update(self, y: ArrayLike | None, **step: ArrayLike) -> StreamStep:
        row = self._row(y)
        self._require(step)
        if step:
            bound, model, system = self._bind(self._template._equations_with(step))
        else:
            self._bound = self._bound or self._bind(self._equations)
            bound, model, system = self._bound
        bound[0].first_step, bound[1].first_step = self.nobs - 1, self.nobs
        values = self._filter.step(row, system, model)
        self._needed = self._template._varying
        return self._finish(values)

    update.__doc__ = Stream.update.__doc__
