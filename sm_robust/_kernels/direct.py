"""The default rule's likelihood in one call, straight from statsmodels' arrays.

On a short series the Python between kernels costs more than the kernels do. This one
covers the common case and declines the rest, which then takes the general route.
"""

import math
from typing import Any

from .gaussian import State, System
from .harmonics import slow_harmonics
from .heavy_tails import loss
from .jit import Array, entry, inline, lean
from .linalg import assemble, stationary_cov
from .objective import spike_loglike
from .screening import CROWDED, GROSS, scalar_share, screen
from .vectors import put
from .views import new_pool, release, view, window, zeros

# How each state starts. A stationary block is marked STATIONARY + its first state.
KNOWN, DIFFUSE, STATIONARY = 0, 1, 2

_share = inline(scalar_share)


@lean
def _transposed(pool: Any, stack: Array) -> Array:
    n, columns, rows = stack.shape
    out = zeros(pool, (n, rows, columns))
    for t in range(n):
        for i in range(rows):
            for j in range(columns):
                out[t, i, j] = stack[t, j, i]
    return out


@lean
def _begin(pool: Any, s: System, start: Array, state: State) -> bool:
    """Fill `state` from `start`, whose rows are the kinds, the mean and the covariance."""
    m, column = start.shape[1], 0
    put(state.a[0], 1.0, start[1])
    for i in range(m):
        put(state.P[0, i], 1.0, start[2 + i])
    for i in range(m):
        for j in range(state.A.shape[1]):
            state.A[i, j] = start[0, i] == DIFFUSE and j == column
        column += start[0, i] == DIFFUSE
        if start[0, i] != STATIONARY + i:
            continue
        size = 1
        while i + size < m and start[0, i + size] == start[0, i]:
            size += 1
        block, mean = zeros(pool, (3, size, size)), zeros(pool, (size,))
        for j in range(size):
            mean[j] = s.c[0, i + j]
            for k in range(size):
                block[0, j, k], block[1, j, k] = (
                    s.T[0, i + j, i + k],
                    s.Q[0, i + j, i + k],
                )
        if not stationary_cov(block[0], block[1], mean, block[2]):
            return False
        for j in range(size):
            state.a[0, i + j] = mean[j]
            for k in range(size):
                state.P[0, i + j, i + k] = block[2, j, k]
    return True


@lean
def _corrected(pool: Any, y: Array, s: System, state: State) -> tuple:
    """The data without the start's spikes, the first of them, and what they cost.

    The cost is NaN where `start.screened` would take a closer look.
    """
    n, p = y.shape
    probe = State(
        zeros(pool, state.a.shape), zeros(pool, state.P.shape),
        zeros(pool, state.A.shape), state.memo,
    )  # fmt: skip
    put(probe.a, 1.0, state.a)
    put(probe.P, 1.0, state.P)
    put(probe.A, 1.0, state.A)
    found, favour = zeros(pool, (n, 3, p)), zeros(pool, (2,))
    favour[0], no_shifts = 1.0, window(state.P, 0, (0, len(state.A)))
    begin, steps, _, left = screen(y, s, probe, 0, 0, no_shifts, favour, found)
    clean, first, cost, count = y, -1, 0.0, 0
    for k in range(steps):
        for i in range(p):
            score = found[k, 1, i]
            count += CROWDED if abs(score) > GROSS else score != 0.0
            if score == 0.0 or not found[k, 2, 0]:
                continue
            if first < 0:
                clean, first = zeros(pool, y.shape), begin + k
                put(clean, 1.0, y)
            part = _share(score)
            clean[begin + k, i] -= part * found[k, 0, i]
            cost += (loss(score**2) - loss(((1.0 - part) * score) ** 2)) / 2
    return clean, first, math.nan if left or count >= CROWDED else cost


@entry
def direct_loglike(
    y: Array,
    d: Array,
    Z: Array,
    H: Array,
    c: Array,
    T: Array,
    R: Array,
    Q: Array,
    start: Array,
    burn: int,
    out: Array,
) -> float:
    """Fill `out` with the terms and return their sum, or NaN to decline.

    Matrices come transposed, and `start` is a table as in `_begin`.
    """
    y, d, Z, H, c, T, R, Q, start, out = view((y, d, Z, H, c, T, R, Q, start, out))
    (n, p), m, pool = y.shape, start.shape[1], new_pool()
    for length in (len(d), len(Z), len(H), len(c), len(T), len(R), len(Q)):
        if length != 1 and length != n:
            return math.nan
    selected = zeros(pool, (max(len(R), len(Q)), m, m))
    s = System(d, _transposed(pool, Z), H, c, _transposed(pool, T), selected)
    rank = 0
    for i in range(m):
        rank += start[0, i] == DIFFUSE
    state = State(
        zeros(pool, (1, m)), zeros(pool, (1, m, m)),
        zeros(pool, (m, rank)), zeros(pool, (1, p)),
    )  # fmt: skip
    first, total = -1, math.nan
    if assemble(d, s.Z, H, c, s.T, _transposed(pool, R), Q, selected):
        if _begin(pool, s, start, state):
            total = 0.0
            if slow_harmonics(s.T[0], state.A, zeros(pool, (m,))):
                total = math.nan
            elif rank:
                y, first, total = _corrected(pool, y, s, state)
    if not math.isnan(total):
        spike_loglike(y, s, state, out)
        if first >= 0:
            out[min(max(burn, first), n - 1)] -= total
        total = 0.0
        for t in range(n):
            out[t] = 0.0 if t < burn else out[t]
            total += out[t]
    release(pool)
    return total
