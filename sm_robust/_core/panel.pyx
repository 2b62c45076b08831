"""The filter's means for many single-channel series that share their gains.

Series lie along the last axis, so every operation runs over all of them.
"""

from libc.math cimport fabs

from .linalg cimport add, at, clear, put, row_product
from .smoother cimport Smoother
from .update cimport REGULAR


def filter_columns(
    Smoother shared not None,
    const double[:, ::1] Y,
    const double[::1] corner,
    const double[::1] slope,
    double[:, :, ::1] a,
    double[:, :, ::1] filtered,
    double[:, ::1] e,
    double[:, ::1] weights,
):
    """From a[0], fill the predicted and filtered states, and the innovations as used.

    A standardised innovation counts in full up to `corner`, and by `slope` beyond it.
    """
    cdef Py_ssize_t n = shared.n, m = shared.m, count = Y.shape[1], t, i, k
    cdef double d, root, z, share
    with nogil:
        for t in range(n):
            shared.seek(t, count)
            d, root = at(shared.s.d, t)[0], shared.gain.root[0]
            row_product(shared.gain.Z, 0, count, &a[t, 0, 0], &e[t, 0])
            for k in range(count):
                z, share = root * (Y[t, k] - d - e[t, k]) if root else 0, 1
                if fabs(z) > corner[t]:
                    share = corner[t] / fabs(z)
                    z *= share + slope[t] * (1 - share)
                e[t, k], weights[t, k] = z, share
            put(m * count, &filtered[t, 0, 0], 1, &a[t, 0, 0])
            for i in range(m):
                add(count, &filtered[t, i, 0], shared.gain.G[i], &e[t, 0])
            if shared.gain.status[0] != REGULAR:
                clear(count, &e[t, 0])
            if t + 1 == n:
                break
            shared.transition.apply(count, &filtered[t, 0, 0], &a[t + 1, 0, 0])
            for i in range(m):
                for k in range(count if at(shared.s.c, t)[i] else 0):
                    a[t + 1, i, k] += at(shared.s.c, t)[i]
