from .._arrays import Array, Veil
from .recursion import Matrices

class Lanes:
    def __init__(
        self,
        y: Array,
        s: Matrices,
        veil: Veil,
        starts: tuple[Array, Array],
        spikes: tuple[Array, Array, Array],
        shifts: tuple[Array, Array, Array, Array],
    ) -> None: ...
    def filter_first(self) -> Array: ...
    def average(
        self,
        shares: Array,
        state: Array,
        r: Array,
        error: Array,
        cov: Array,
        autocov: Array,
    ) -> None: ...
