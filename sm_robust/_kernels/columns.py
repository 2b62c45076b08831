"""The mean recursions of many single-channel series that share their gains.

Series lie along the last axis, so every operation runs over all of them.
"""

import math

from .gaussian import System, at
from .jit import Array, entry, lean
from .vectors import add, clear, put
from .views import new_pool, release, view, zeros


@lean
def _affine(out: Array, constant: float, row: Array, X: Array) -> None:
    """out = constant + row @ X"""
    for k in range(len(out)):
        out[k] = constant
    for j in range(len(row)):
        if row[j] != 0.0:
            add(out, row[j], X[j])


@entry
def filter_columns(
    Y: Array, s: System, K: Array, corner: Array, slope: Array,
    a: Array, filtered: Array, used: Array, weights: Array,
) -> None:  # fmt: skip
    """From a[0], fill the predicted and filtered states, and the innovations as used.

    An innovation counts in full up to `corner`, and by `slope` beyond it.
    """
    Y, s, K, corner, slope = view((Y, s, K, corner, slope))
    a, filtered, used, weights = view((a, filtered, used, weights))
    n, m, count = a.shape
    for t in range(n):
        v, seen = used[t], not math.isnan(Y[t, 0])
        _affine(v, s.d[at(s.d, t), 0], s.Z[at(s.Z, t), 0], a[t])
        for k in range(count):
            v[k] = Y[t, k] - v[k] if seen else 0.0
            weights[t, k] = 1.0
            if abs(v[k]) > corner[t]:
                weights[t, k] = share = corner[t] / abs(v[k])
                v[k] *= share + slope[t] * (1.0 - share)
        put(filtered[t], 1.0, a[t])
        for i in range(m):
            add(filtered[t, i], K[t, 0, i], v)
        for i in range(m if t + 1 < n else 0):
            _affine(a[t + 1, i], s.c[at(s.c, t), i], s.T[at(s.T, t), i], filtered[t])


@entry
def smooth_columns(
    s: System, K: Array, precision: Array, P: Array, used: Array, a: Array, early: Array
) -> None:
    """Turn the predicted states into smoothed ones; `early` gets the first values of r."""
    s, K, precision, P, used, a, early = view((s, K, precision, P, used, a, early))
    n, m, count = a.shape
    pool = new_pool()
    r, moved = zeros(pool, (m, count)), zeros(pool, (m, count))
    error = zeros(pool, (count,))
    for t in range(n - 1, -1, -1):
        T, Z = s.T[at(s.T, t)], s.Z[at(s.Z, t), 0]
        clear(moved)
        put(error, precision[t, 0, 0], used[t])
        for j in range(m):
            for i in range(m):
                if T[i, j] != 0.0:
                    add(moved[j], T[i, j], r[i])
            add(error, -K[t, 0, j], moved[j])
        put(r, 1.0, moved)
        for j in range(m):
            add(r[j], Z[j], error)
            for i in range(m):
                add(a[t, i], P[t, i, j], r[j])
        if t < len(early):
            put(early[t], 1.0, r)
    release(pool)
