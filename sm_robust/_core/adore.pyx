"""The adaptive online repeated median filter.

`tested[n]` is how many of the latest residuals judge a window of width n, and
`critical[n]` the largest imbalance of their signs that the window survives.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isnan

from .signals cimport check_signals
from .median cimport Line, fit_line, median

# The rounding error of a residual, per unit of size and of width.
cdef double ROUNDING = 4 * DBL_EPSILON


cdef enum:
    ACCEPTED, REJECTED, GAP


@cython.final
cdef class Window:
    """The window that ends at the current step, and the line through it."""

    cdef const double[::1] y
    cdef const Py_ssize_t[::1] tested, critical
    cdef double[:, ::1] work
    cdef Py_ssize_t least, min_width
    cdef bint geometric
    cdef double done
    cdef Py_ssize_t width
    cdef Line line

    cdef int is_sparse(self, Py_ssize_t t, Py_ssize_t latest, Py_ssize_t asked) except -1 nogil:
        """Whether the latest values have too many gaps for a test of `asked` signs."""
        cdef Py_ssize_t present = 0, s
        for s in range(t + 1 - latest, t + 1):
            present += not isnan(self.y[s])
        check_signals(&self.done, latest)
        return present < min(asked, self.least)

    cdef int judge(self, Py_ssize_t t, Py_ssize_t width, Line* line) except -1 nogil:
        """Fit `line` to a window of this width, and test its latest residuals' signs."""
        cdef Py_ssize_t latest = self.tested[width], n = 0, imbalance = 0, s
        cdef double size, zero, residual
        if self.is_sparse(t, latest, latest):
            line.level = line.slope = NAN
            return GAP
        fit_line(
            line, self.y, t + 1 - width, t + 1, t, min(latest, self.least), self.work,
            &self.done,
        )
        for s in range(t + 1 - width, t + 1):
            if not isnan(self.y[s]):
                self.work[0, n] = fabs(self.y[s])
                n += 1
        # The line passes through some points; rounding must not give them a sign.
        size = median(&self.work[0, 0], n) + fabs(line.level) + fabs(line.slope) * width
        zero = ROUNDING * width * size
        for s in range(t + 1 - latest, t + 1):
            residual = self.y[s] - line.level - line.slope * (s - t)
            imbalance += (residual > zero) - (residual < -zero)
        return REJECTED if max(imbalance, -imbalance) > self.critical[width] else ACCEPTED

    cdef Py_ssize_t shrink(self, Py_ssize_t t) except -1 nogil:
        """Narrow the window until its line passes. Returns the width last tested."""
        cdef Py_ssize_t step = 1, rejected = self.width, last
        cdef int verdict
        cdef Line wider
        while True:
            verdict = self.judge(t, self.width, &self.line)
            if verdict == ACCEPTED:
                break
            if verdict == GAP or self.width == self.min_width:
                return self.width
            rejected = self.width
            self.width = max(self.width - step, self.min_width)
            if self.geometric:
                step *= 2
        last = self.width
        while rejected - self.width > 1 and verdict != GAP:
            last = (self.width + rejected + 1) // 2
            verdict = self.judge(t, last, &wider)
            if verdict == REJECTED:
                rejected = last
            else:
                self.width, self.line = last, wider
        return last

    cdef int clamp(self, Py_ssize_t t, Py_ssize_t latest) except -1 nogil:
        """Keep the level within the range of the latest values."""
        cdef double low = INFINITY, high = -INFINITY
        cdef Py_ssize_t s
        for s in range(t + 1 - latest, t + 1):
            if not isnan(self.y[s]):
                low, high = min(low, self.y[s]), max(high, self.y[s])
        if low <= high and not isnan(self.line.level):
            self.line.level = min(max(self.line.level, low), high)
        return 0


def adaptive_lines(
    const double[::1] y,
    Py_ssize_t min_width,
    bint geometric,
    bint clamp_recent,
    bint clamp_window,
    const Py_ssize_t[::1] tested,
    const Py_ssize_t[::1] critical,
    Py_ssize_t least,
):
    """Return the rows level, slope and width. The tables end at the widest window."""
    cdef Py_ssize_t max_width = tested.shape[0] - 1, t, last, recent
    cdef bint started = False
    rows = np.full((3, y.shape[0]), np.nan)
    cdef double[:, ::1] out = rows
    cdef Window window = Window()
    window.y, window.tested, window.critical = y, tested, critical
    window.least, window.min_width, window.geometric = least, min_width, geometric
    window.work = np.empty((4, max_width))
    with nogil:
        for t in range(min_width - 1, y.shape[0]):
            if not started:
                window.width = min(t + 1, max_width)
                if window.is_sparse(t, tested[window.width], tested[window.width]):
                    continue
                started = True
            last = window.shrink(t)
            # After a final rejection R's robfilter looks at one value fewer.
            recent = tested[last] - (last != window.width)
            if clamp_recent or clamp_window:
                window.clamp(t, recent if clamp_recent else window.width)
            out[0, t], out[1, t] = window.line.level, window.line.slope
            out[2, t] = window.width
            if window.width < max_width and not window.is_sparse(t, recent, tested[last]):
                window.width += 1
    return rows
