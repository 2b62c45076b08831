from .._arrays import Array, State
from .filter import Filter

def smooth_chains(*arrays: Array | tuple[float, float]) -> tuple[Array, Array]: ...

class SensorFilter(Filter):
    def __init__(self, s: State, p: int, led: bool, c: tuple, j: list | None, /): ...
