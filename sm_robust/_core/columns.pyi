from .._arrays import Array, System

def filter_columns(
    Y: Array,
    system: System,
    K: Array,
    corner: Array,
    slope: Array,
    a: Array,
    filtered: Array,
    used: Array,
    weights: Array,
) -> None: ...
def smooth_columns(
    system: System,
    K: Array,
    precision: Array,
    P: Array,
    used: Array,
    a: Array,
    early: Array,
) -> None: ...
