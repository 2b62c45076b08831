from .._arrays import Array, State
from .recursion import Filter, Matrices

class Replay(Filter):
    def __init__(self, state: State, n: int, p: int) -> None: ...
    def smooth(
        self, y: Array, s: Matrices, shifts: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]: ...
