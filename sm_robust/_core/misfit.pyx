"""The counts behind the warnings of a misfit, each in one sweep over a pass's cells."""

from libc.math cimport fabs, isnan, sqrt


def count_large(const double[:, ::1] errors, const double[::1] scale, double limit):
    """How many errors exceed the limit at their step's scale, and how many are not zero."""
    cdef Py_ssize_t t, i, large = 0, count = 0
    cdef double size, root
    for t in range(errors.shape[0]):
        root = sqrt(scale[t])
        for i in range(errors.shape[1]):
            size = fabs(errors[t, i]) * root
            large += size > limit
            count += size != 0
    return large, count


def excess_errors(
    const double[:, ::1] y, const double[:, ::1] forecast, const double[:, ::1] rival,
    const double[:, ::1] errors, double limit,
):
    """By how much the rival's errors exceed the forecast's, in standard deviations.

    Over the cells whose standardised `errors` are below the limit, it returns their
    number, the sum of their sizes, and the sums of the excess and of its square.
    """
    cdef Py_ssize_t t, i, count = 0
    cdef double sizes = 0, total = 0, squares = 0, size, plain, gap
    for t in range(y.shape[0]):
        for i in range(y.shape[1]):
            size, plain = fabs(errors[t, i]), fabs(y[t, i] - forecast[t, i])
            if 0 < size < limit and plain > 0:
                gap = (fabs(y[t, i] - rival[t, i]) / plain - 1) * size
                count, sizes = count + 1, sizes + size
                total, squares = total + gap, squares + gap * gap
    return count, sizes, total, squares


def first_run(
    const double[:, ::1] y, const double[:, ::1] errors, const double[:, ::1] weight,
    double limit, Py_ssize_t length,
):
    """The first step of so many clipped errors in a row beyond the limit on one side."""
    cdef Py_ssize_t n = y.shape[0], first = n, start = 0, t, i, count
    for i in range(y.shape[1]):
        count = 0
        for t in range(n):
            if isnan(y[t, i]):
                continue
            if not (fabs(errors[t, i]) > limit and weight[t, min(i, weight.shape[1] - 1)] < 1):
                count = 0
            elif count and errors[t, i] * errors[start, i] > 0:
                count += 1
            else:
                start, count = t, 1
            if count == length:
                first = min(first, start)
                break
    return first if first < n else None
