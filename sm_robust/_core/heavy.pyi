from .._arrays import Array, State
from .recursion import Filter, Matrices

STRETCH: float
LOG_NORM: float

class HeavyFilter(Filter):
    def __init__(self, state: State, p: int) -> None: ...
    def terms(self, y: Array, s: Matrices) -> Array: ...
