from .._arrays import Array
from .recursion import Matrices
from .veil import Veil

class Lanes:
    def __init__(
        self,
        y: Array,
        s: Matrices,
        veil: Veil,
        paths: Array,
        starts: tuple[Array, Array],
        rows: tuple[Array, Array, Array, Array],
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
