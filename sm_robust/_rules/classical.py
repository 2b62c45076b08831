"""The Kalman filter, which stands behind `robust=None` and rules that clip nothing."""

from dataclasses import dataclass

from .._arrays import Array, State
from .._core.recursion import Filter
from .._engine import forward
from .._engine.problem import Problem
from .._engine.start import Screened
from .base import Rule


@dataclass(frozen=True, repr=False)
class Classical(Rule):
    per_channel: bool = False

    _is_idle = _shares_gains = True

    @property
    def _per_channel(self) -> bool:
        return self.per_channel

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        return Filter(state, problem.y.shape[1], filtered)

    def _start(self, problem: Problem) -> Screened:
        return Screened(problem)

    def _terms(self, problem: Problem) -> Array:
        return forward.gaussian_likelihood(problem)


CLASSICAL = Classical()
