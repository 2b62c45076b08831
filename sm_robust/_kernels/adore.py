"""The adaptive online repeated median filter.

`tested[n]` is how many of the latest residuals judge a window of width n, and
`critical[n]` the largest imbalance of their signs that the window survives.
"""

import numpy as np

from .jit import Array, kernel, lean
from .median import line, median

_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_ACCEPTED, _REJECTED, _GAP = 0, 1, 2


@lean
def _too_sparse(y: Array, t: int, latest: int, needed: int) -> bool:
    present = 0
    for s in range(t + 1 - latest, t + 1):
        present += not np.isnan(y[s])
    return present < needed


@lean
def _imbalance(
    y: Array, t: int, width: int, latest: int, level: float, slope: float, work: Array
) -> int:
    n = 0
    for s in range(t + 1 - width, t + 1):
        if not np.isnan(y[s]):
            work[n] = abs(y[s])
            n += 1
    # The line passes through some points; rounding must not give them a sign.
    zero = _ROUNDING * width * (median(work, n) + abs(level) + abs(slope) * width)
    total = 0
    for s in range(t + 1 - latest, t + 1):
        residual = y[s] - level - slope * (s - t)
        total += int(residual > zero) - int(residual < -zero)
    return abs(total)


@lean
def _test(
    y: Array, t: int, width: int, latest: int, critical: int, least: int, work: Array
) -> tuple[int, float, float]:
    if _too_sparse(y, t, latest, min(latest, least)):
        return _GAP, np.nan, np.nan
    level, slope = line(y, t + 1 - width, t + 1, t, min(latest, least), work)
    rejected = _imbalance(y, t, width, latest, level, slope, work[0]) > critical
    return _REJECTED if rejected else _ACCEPTED, level, slope


@lean
def _search(
    y: Array,
    t: int,
    width: int,
    min_width: int,
    geometric: bool,
    tested: Array,
    critical: Array,
    least: int,
    work: Array,
) -> tuple[int, int, float, float]:
    """Return the width kept, the width last tested, and the kept line."""
    step = 1
    rejected = width
    while True:
        verdict, level, slope = _test(
            y, t, width, tested[width], critical[width], least, work
        )
        if verdict == _ACCEPTED:
            break
        if verdict == _GAP or width == min_width:
            return width, width, level, slope
        rejected = width
        width = max(width - step, min_width)
        if geometric:
            step *= 2
    last = width
    while rejected - width > 1:
        last = (width + rejected + 1) // 2
        verdict, new_level, new_slope = _test(
            y, t, last, tested[last], critical[last], least, work
        )
        if verdict == _REJECTED:
            rejected = last
            continue
        width, level, slope = last, new_level, new_slope
        if verdict == _GAP:
            break
    return width, last, level, slope


@lean
def _clamp(level: float, y: Array, t: int, latest: int) -> float:
    low, high = np.inf, -np.inf
    for s in range(t + 1 - latest, t + 1):
        if not np.isnan(y[s]):
            low, high = min(low, y[s]), max(high, y[s])
    if low > high or np.isnan(level):
        return level
    return min(max(level, low), high)


@kernel
def adaptive_lines(
    y: Array,
    min_width: int,
    geometric: bool,
    clamp_recent: bool,
    clamp_window: bool,
    tested: Array,
    critical: Array,
    least: int,
) -> Array:
    """Return the rows level, slope and width. The tables end at the widest window."""
    out = np.full((3, len(y)), np.nan)
    max_width = len(tested) - 1
    work = np.empty((4, max_width))
    started = False
    width = min_width
    for t in range(min_width - 1, len(y)):
        if not started:
            width = min(t + 1, max_width)
            if _too_sparse(y, t, tested[width], min(tested[width], least)):
                continue
            started = True
        width, last, level, slope = _search(
            y, t, width, min_width, geometric, tested, critical, least, work
        )
        # After a final rejection R's robfilter looks at one value fewer.
        recent = tested[width] if last == width else tested[last] - 1
        if clamp_recent or clamp_window:
            level = _clamp(level, y, t, recent if clamp_recent else width)
        out[0, t], out[1, t], out[2, t] = level, slope, width
        sparse = _too_sparse(y, t, recent, min(tested[last], least))
        if width < max_width and not sparse:
            width += 1
    return out
