from .._arrays import Array

KNOWN: int
DIFFUSE: int
STATIONARY: int

def first_moments(
    table: Array, c: Array, T: Array, Q: Array
) -> tuple[Array, Array, Array] | None: ...
