"""Medians and repeated median lines over moving windows. NaN marks a gap."""

import numpy as np

from .jit import Array, kernel, lean


@lean
def median(values: Array, n: int) -> float:
    """Return the median of `values[:n]`, reordering them; NaN if there are none."""
    if n == 0:
        return np.nan
    middle = n // 2
    low, high = 0, n - 1
    while low < high:
        pivot = values[middle]
        i, j = low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if j < middle:
            low = i
        if middle < i:
            high = j
    if n % 2:
        return values[middle]
    below = values[0]
    for i in range(1, middle):
        below = max(below, values[i])
    return 0.5 * (below + values[middle])


@lean
def window_median(y: Array, start: int, stop: int, least: int, work: Array) -> float:
    """Return the median of `y[start:stop]`, or NaN with under `least` values."""
    n = 0
    for t in range(start, stop):
        if not np.isnan(y[t]):
            work[n] = y[t]
            n += 1
    return median(work, n) if n >= least else np.nan


@lean
def line(
    y: Array, start: int, stop: int, target: int, least: int, work: Array
) -> tuple[float, float]:
    """Fit `y[start:stop]`; return the level at `target` and the slope.

    `work` has four rows, each at least as long as the window.
    """
    times, values, inner, outer = work[0], work[1], work[2], work[3]
    n = 0
    for t in range(start, stop):
        if not np.isnan(y[t]):
            times[n] = t - target
            values[n] = y[t]
            n += 1
    if n < max(least, 2):
        return np.nan, np.nan
    for i in range(n):
        for j in range(n):
            inner[j] = (values[i] - values[j]) / (times[i] - times[j])
        # Dropping the 0/0 afterwards keeps the loop above free of branches.
        inner[i] = inner[n - 1]
        outer[i] = median(inner, n - 1)
    slope = median(outer, n)
    for i in range(n):
        outer[i] = values[i] - slope * times[i]
    return median(outer, n), slope


@kernel
def moving_lines(
    y: Array, first: int, last: int, margin: int, least: int
) -> tuple[Array, Array]:
    """Fit a line to `y[t + first]`, ..., `y[t + last]` and evaluate it at each t.

    The result is NaN where the window does not fit, and within `margin` of an end.
    """
    level = np.full(len(y), np.nan)
    slope = np.full(len(y), np.nan)
    work = np.empty((4, last - first + 1))
    for t in range(max(margin, -first), len(y) - max(margin, last)):
        level[t], slope[t] = line(y, t + first, t + last + 1, t, least, work)
    return level, slope


@kernel
def moving_medians(y: Array, first: int, last: int, margin: int, least: int) -> Array:
    """Take the median of the windows that `moving_lines` would fit."""
    level = np.full(len(y), np.nan)
    work = np.empty(last - first + 1)
    for t in range(max(margin, -first), len(y) - max(margin, last)):
        level[t] = window_median(y, t + first, t + last + 1, least, work)
    return level


@kernel
def row_medians(rows: Array) -> Array:
    """Take the median of the values present in each row."""
    medians = np.empty(len(rows))
    work = np.empty(rows.shape[1])
    for t in range(len(rows)):
        medians[t] = window_median(rows[t], 0, len(work), 1, work)
    return medians
