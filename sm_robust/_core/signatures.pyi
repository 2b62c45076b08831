from .._arrays import Array

class Signatures:
    def __init__(
        self, Z: Array, T: Array, K: Array, precision: Array, directions: Array
    ) -> None: ...
    def trace(
        self, step: int, event: int, v: Array, u: Array, cross: Array
    ) -> None: ...
