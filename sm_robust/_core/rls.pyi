from .._arrays import State
from .._engine.settings import Clipping
from .recursion import Filter

class SpikeFilter(Filter):
    def __init__(
        self, state: State, p: int, filtered: bool, rule: Clipping
    ) -> None: ...

class ShiftFilter(Filter):
    def __init__(
        self, state: State, p: int, filtered: bool, rule: Clipping
    ) -> None: ...
