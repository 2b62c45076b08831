from .._arrays import Array
from .recursion import Matrices

LANES: int

class Lanes:
    def __init__(
        self, y: Array, s: Matrices, A: Array, K: Array, unveiled: Array
    ) -> None: ...
    def add(
        self,
        a: Array,
        P: Array,
        spikes: tuple[Array, Array],
        shifts: tuple[Array, Array, Array],
        shares: Array,
        base: Array,
        totals: tuple[Array, Array, Array, Array, Array],
    ) -> None: ...
