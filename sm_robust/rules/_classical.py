"""The Kalman filter, which stands behind `robust=None` and rules that clip nothing."""

from dataclasses import dataclass

from .._arrays import State
from .._core.filter import Filter
from .._kalman.problem import Problem
from ._base import Rule
from ._objectives import Objective


@dataclass(frozen=True, repr=False)
class Classical(Rule):
    per_channel: bool = False

    _objective, _search = Objective(), None
    _is_idle = _shares_gains = True

    @property
    def _per_channel(self) -> bool:
        return self.per_channel

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        return Filter(state, problem.y.shape[1], filtered)
