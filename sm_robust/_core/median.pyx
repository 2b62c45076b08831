"""Medians and repeated median lines over moving windows. NaN marks a gap."""

import numpy as np

from libc.math cimport NAN, isnan

from .signals cimport check_signals

# What a median costs per value, in `check_signals`'s operations.
cdef double COST = 10


cdef double median(double* values, Py_ssize_t n) noexcept nogil:
    """The median of `values[:n]`, which get reordered; NaN if there are none."""
    cdef Py_ssize_t middle = n // 2, low = 0, high = n - 1, i, j
    cdef double pivot, below
    if n == 0:
        return NAN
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


cdef inline double present_median(
    const double* y, Py_ssize_t width, Py_ssize_t least, double* work
) noexcept nogil:
    """The median of `y[:width]`, or NaN with under `least` values present."""
    cdef Py_ssize_t n = 0, t
    for t in range(width):
        if not isnan(y[t]):
            work[n] = y[t]
            n += 1
    return median(work, n) if n >= least else NAN


cdef int fit_line(
    Line* line, const double[::1] y, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t target,
    Py_ssize_t least, double[:, ::1] work, double* done,
) except -1 nogil:
    """Fit a repeated median line to `y[start:stop]`, with its level at `target`.

    `work` has four rows, each at least as long as the window. `done` is for `check_signals`.
    """
    cdef double* times = &work[0, 0]
    cdef double* values = &work[1, 0]
    cdef double* inner = &work[2, 0]
    cdef double* outer = &work[3, 0]
    cdef Py_ssize_t n = 0, t, i, j
    for t in range(start, stop):
        if not isnan(y[t]):
            work[0, n], work[1, n] = t - target, y[t]
            n += 1
    check_signals(done, stop - start)
    if n < max(least, 2):
        line.level = line.slope = NAN
        return 0
    for i in range(n):
        for j in range(n):
            inner[j] = (values[i] - values[j]) / (times[i] - times[j])
        # Dropping the 0/0 afterwards keeps the loop above free of branches.
        inner[i] = inner[n - 1]
        outer[i] = median(inner, n - 1)
        check_signals(done, COST * n)
    line.slope = median(outer, n)
    for i in range(n):
        outer[i] = values[i] - line.slope * times[i]
    line.level = median(outer, n)
    return 0


def moving_lines(
    const double[::1] y, Py_ssize_t first, Py_ssize_t last, Py_ssize_t margin, Py_ssize_t least
):
    """Fit a line to `y[t + first]`, ..., `y[t + last]`; return its level at t and slope.

    Both are NaN where the window does not fit, and within `margin` of an end.
    """
    levels, slopes = np.full((2, y.shape[0]), np.nan)
    cdef double[::1] level = levels, slope = slopes
    cdef double[:, ::1] work = np.empty((4, last - first + 1))
    cdef double done = 0
    cdef Line line
    cdef Py_ssize_t t
    with nogil:
        for t in range(max(margin, -first), y.shape[0] - max(margin, last)):
            fit_line(&line, y, t + first, t + last + 1, t, least, work, &done)
            level[t], slope[t] = line.level, line.slope
    return levels, slopes


def moving_medians(
    const double[::1] y, Py_ssize_t first, Py_ssize_t last, Py_ssize_t margin, Py_ssize_t least
):
    """The medians of the windows that `moving_lines` would fit."""
    cdef Py_ssize_t width = last - first + 1, t
    levels = np.full(y.shape[0], np.nan)
    cdef double[::1] level = levels, work = np.empty(width)
    cdef double done = 0
    with nogil:
        for t in range(max(margin, -first), y.shape[0] - max(margin, last)):
            level[t] = present_median(&y[t + first], width, least, &work[0])
            check_signals(&done, COST * width)
    return levels


def row_medians(const double[:, ::1] rows):
    """The median of the values present in each row."""
    cdef Py_ssize_t width = rows.shape[1], t
    medians = np.empty(rows.shape[0])
    cdef double[::1] out = medians, work = np.empty(width)
    cdef double done = 0
    with nogil:
        for t in range(rows.shape[0]):
            out[t] = present_median(&rows[t, 0], width, 1, &work[0])
            check_signals(&done, COST * width)
    return medians
