"""The default rule's likelihood in one call, straight from statsmodels' arrays.

On a short series the Python between kernels costs more than the kernels do. This one
covers the common case and declines the rest, which then takes the general route.
"""

from typing import Any

from .gaussian import State, System
from .jit import Array, entry, lean
from .linalg import assemble, stationary_cov
from .objective import spike_loglike
from .screening import needs_correction, screen
from .vectors import put
from .views import new_pool, release, view, zeros

# How each state starts. A stationary block is marked STATIONARY + its first state.
KNOWN, DIFFUSE, STATIONARY = 0, 1, 2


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
    out: Array,
) -> bool:
    """Fill `out` as `spike_loglike` does, or return False. Matrices come transposed."""
    y, d, Z, H, c, T, R, Q, start, out = view((y, d, Z, H, c, T, R, Q, start, out))
    (n, p), m, pool = y.shape, start.shape[1], new_pool()
    selected = zeros(pool, (max(len(R), len(Q)), m, m))
    s = System(d, _transposed(pool, Z), H, c, _transposed(pool, T), selected)
    rank = 0
    for i in range(m):
        rank += start[0, i] == DIFFUSE
    state = State(
        zeros(pool, (1, m)), zeros(pool, (1, m, m)),
        zeros(pool, (m, rank)), zeros(pool, (1, p)),
    )  # fmt: skip
    fine = assemble(d, s.Z, H, c, s.T, _transposed(pool, R), Q, selected)
    fine = fine and _begin(pool, s, start, state)
    if fine and rank:
        probe = State(
            zeros(pool, (1, m)),
            zeros(pool, (1, m, m)),
            zeros(pool, (m, rank)),
            state.memo,
        )
        put(probe.a, 1.0, state.a)
        put(probe.P, 1.0, state.P)
        put(probe.A, 1.0, state.A)
        found, favour = zeros(pool, (n, 3, p)), zeros(pool, (2,))
        favour[0] = 1.0
        _, steps, _, left = screen(y, s, probe, 0, zeros(pool, (0, m)), favour, found)
        fine = not (left or needs_correction(found, steps))
    if fine:
        spike_loglike(y, s, state, out)
    release(pool)
    return fine
