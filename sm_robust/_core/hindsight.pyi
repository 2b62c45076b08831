from .._arrays import Array, System

FAINTNESS: float

_Found = list[tuple[int, int, float, float]]

class Hindsight:
    penalty: float
    trusted: int
    def __init__(self, p: int, m: int, rank: int) -> None: ...
    def prepare(
        self,
        system: System,
        shifts: Array,
        favour: tuple[float, float],
        watch: int,
        settle: bool,
    ) -> None: ...
    def measure(self, y: Array, A: Array) -> float: ...
    def look(self, y: Array, a: Array, P: Array, A: Array) -> _Found: ...
    def look_at_columns(
        self, Y: Array, a: Array, P: Array, A: Array
    ) -> dict[int, _Found]: ...
