"""Stepwise regression by sweeps, for the look-ahead at a diffuse start."""

import math
from typing import Any

from .jit import Array, lean
from .vectors import add, put
from .views import zeros


@lean
def _sweep(S: Array, k: int, direction: float) -> None:
    """Take column k into a regression (direction 1) or out of it (-1)."""
    pivot = S[k, k]
    for i in range(S.shape[0]):
        if i != k and S[i, k] != 0.0:
            ratio = S[i, k] / pivot
            add(S[i], -ratio, S[k])
            S[i, k] = direction * ratio
    put(S[k], direction / pivot, S[k])
    S[k, k] = -1.0 / pivot


@lean
def regress(
    pool: Any,
    E: Array,
    rows: int,
    favour: Array,
    kinds: int,
    threshold: float,
    effect: Array,
    score: Array,
) -> None:
    """Stepwise regression of the first column of E on the others.

    Columns cycle through `kinds` kinds of event, and enter with a score above `threshold`.
    """
    size = E.shape[1]
    sums = zeros(pool, (3, size))
    cross, length, inside = sums[0], sums[1], sums[2]
    for r in range(rows):
        for k in range(size):
            cross[k] += E[r, k] * E[r, 0]
            length[k] += E[r, k] * E[r, k]
    suspicious = False
    for j in range(1, kinds + 1):
        top = 0.0
        for k in range(j, size, kinds):
            top = max(top, length[k])
        for k in range(j, size, kinds):
            # An event that the diffuse state absorbs leaves only rounding error.
            if length[k] < 1e-14 * top:
                favour[k] = 0.0
            elif favour[k] and abs(cross[k]) > threshold * math.sqrt(length[k]):
                suspicious = True
    if not suspicious:
        return
    S = zeros(pool, (size, size))
    for r in range(rows):
        for k in range(1, size):
            if E[r, k] != 0.0:
                add(S[k], E[r, k], E[r])
    count = 0
    for _ in range(2 * rows):
        best, worst, high, low = 0, 0, 0.0, threshold
        for k in range(1, size):
            stat = abs(S[k, 0]) / math.sqrt(abs(S[k, k]))
            if inside[k]:
                if stat < low:
                    worst, low = k, stat
            elif S[k, k] > 1e-8 * length[k] and stat > threshold:
                if favour[k] * stat > high:
                    best, high = k, favour[k] * stat
        if worst:
            _sweep(S, worst, -1.0)
            inside[worst], count = 0.0, count - 1
        elif best and 2 * count + 2 <= rows:
            _sweep(S, best, 1.0)
            inside[best], count = 1.0, count + 1
        else:
            break
    for k in range(1, size):
        if inside[k]:
            effect[k], score[k] = S[k, 0], S[k, 0] / math.sqrt(-S[k, k])
