from .._arrays import Array

def adaptive_lines(
    y: Array,
    min_width: int,
    geometric: bool,
    clamp_recent: bool,
    clamp_window: bool,
    tested: Array,
    critical: Array,
    least: int,
) -> Array: ...
