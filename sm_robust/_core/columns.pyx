"""The mean recursions of many single-channel series that share their gains.

Series lie along the last axis, so every operation runs over all of them.
"""

import numpy as np

from libc.math cimport fabs, isnan

from .interrupts cimport heed
from .vectors cimport add, at, clear, put


cdef inline void affine(
    Py_ssize_t m, Py_ssize_t count, double* out, double constant, const double* row,
    const double* X,
) noexcept nogil:
    """out = constant + row @ X, for X of m rows and `count` columns."""
    cdef Py_ssize_t j, k
    for k in range(count):
        out[k] = constant
    for j in range(m):
        if row[j] != 0:
            add(count, out, row[j], X + j * count)


def filter_columns(
    const double[:, ::1] Y,
    system,
    const double[:, :, ::1] K,
    const double[::1] corner,
    const double[::1] slope,
    double[:, :, ::1] a,
    double[:, :, ::1] filtered,
    double[:, ::1] used,
    double[:, ::1] weights,
):
    """From a[0], fill the predicted and filtered states, and the innovations as used.

    An innovation counts in full up to `corner`, and by `slope` beyond it.
    """
    cdef const double[:, ::1] d = system.d, c = system.c
    cdef const double[:, :, ::1] Z = system.Z, T = system.T
    cdef Py_ssize_t n = a.shape[0], m = a.shape[1], count = a.shape[2], t, i, k
    cdef double done = 0, v, share
    cdef bint seen
    with nogil:
        for t in range(n):
            seen = not isnan(Y[t, 0])
            affine(
                m, count, &used[t, 0], d[at(d.shape[0], t), 0], &Z[at(Z.shape[0], t), 0, 0],
                &a[t, 0, 0],
            )
            for k in range(count):
                v, share = Y[t, k] - used[t, k] if seen else 0, 1
                if fabs(v) > corner[t]:
                    share = corner[t] / fabs(v)
                    v *= share + slope[t] * (1 - share)
                used[t, k], weights[t, k] = v, share
            put(m * count, &filtered[t, 0, 0], 1, &a[t, 0, 0])
            for i in range(m):
                add(count, &filtered[t, i, 0], K[t, 0, i], &used[t, 0])
            for i in range(m if t + 1 < n else 0):
                affine(
                    m, count, &a[t + 1, i, 0], c[at(c.shape[0], t), i],
                    &T[at(T.shape[0], t), i, 0], &filtered[t, 0, 0],
                )
            heed(&done, <double>m * m * count)


def smooth_columns(
    system,
    const double[:, :, ::1] K,
    const double[:, :, ::1] precision,
    const double[:, :, ::1] P,
    const double[:, ::1] used,
    double[:, :, ::1] a,
    double[:, :, ::1] early,
):
    """Turn the predicted states into smoothed ones; `early` gets the first values of r."""
    cdef const double[:, :, ::1] Z = system.Z, T = system.T
    cdef Py_ssize_t n = a.shape[0], m = a.shape[1], count = a.shape[2], t, now, i, j
    cdef double[:, ::1] r = np.zeros((m, count)), moved = np.empty((m, count))
    cdef double[::1] error = np.empty(count)
    cdef double done = 0
    with nogil:
        for t in range(n - 1, -1, -1):
            # r = Z' (v / F - K' T' r) + T' r, and then a += P r
            now = at(T.shape[0], t)
            clear(m * count, &moved[0, 0])
            put(count, &error[0], precision[t, 0, 0], &used[t, 0])
            for j in range(m):
                for i in range(m):
                    if T[now, i, j] != 0:
                        add(count, &moved[j, 0], T[now, i, j], &r[i, 0])
                add(count, &error[0], -K[t, 0, j], &moved[j, 0])
            put(m * count, &r[0, 0], 1, &moved[0, 0])
            for j in range(m):
                add(count, &r[j, 0], Z[at(Z.shape[0], t), 0, j], &error[0])
                for i in range(m):
                    add(count, &a[t, i, 0], P[t, i, j], &r[j, 0])
            if t < early.shape[0]:
                put(m * count, &early[t, 0, 0], 1, &r[0, 0])
            heed(&done, <double>m * m * count)
