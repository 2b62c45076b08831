from .._arrays import Array, State
from .._engine.plan import Plan
from .lattice import Lattice
from .recursion import Filter

COLUMNS: dict[str, int]

class Mixture(Filter):
    def __init__(
        self,
        state: State,
        p: int,
        filtered: bool,
        plan: Plan,
        may_shift: Array | None = ...,
        trace: Array | None = ...,
    ) -> None: ...
    @property
    def turbulence(self) -> float: ...
    @property
    def memory(self) -> Array: ...
    def attach(self, lattice: Lattice | None) -> None: ...
    def redirect(self, directions: Array, breaks: Array, memo: Array) -> None: ...
