from .._arrays import Array, System
from .recursion import Filter

class Direct:
    def read(
        self,
        start: Array,
        y: Array,
        d: Array,
        Z: Array,
        H: Array,
        c: Array,
        T: Array,
        R: Array,
        Q: Array,
    ) -> bool: ...
    def structure(self) -> tuple[System, Array]: ...
    @property
    def sizes(self) -> tuple[int, int, int]: ...
    def recast(
        self, B: Array, T: Array, visible: Array, breaks: Array
    ) -> tuple[Array, Array] | None: ...
    def gaussian(self, burn: int, out: Array) -> float: ...
    def heavy(self, burn: int, out: Array) -> float: ...
    def mixture(
        self,
        kernel: Filter,
        shifts: Array,
        favour: tuple[float, float],
        burn: int,
        out: Array,
    ) -> float: ...
