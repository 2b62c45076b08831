from .._arrays import State
from .._kalman.clipping import Clipping
from .filter import Filter

class SpikeFilter(Filter):
    def __init__(self, state: State, p: int, filtered: bool, rule: Clipping): ...

class ShiftFilter(Filter):
    def __init__(self, state: State, p: int, filtered: bool, rule: Clipping): ...
