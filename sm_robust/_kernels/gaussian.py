"""The two halves of a Kalman step, shared by every filter in the package.

The correction is written as a change of basis. `factor` finds rows ``W`` such that
``e = W v`` has uncorrelated entries of unit variance; the state then moves by
``G' e``. Missing, redundant and diffuse cells are all rows of this one basis.
"""

import math
from typing import Any, NamedTuple

from .._arrays import State, System  # noqa: F401
from .jit import Array, inline, lean
from .vectors import add, clear, dot, put
from .views import integers, window, zeros

# What a row of the basis is.
SKIPPED, REGULAR, DIFFUSE, REDUNDANT = 0, 1, 2, 3

LOG_2PI = math.log(2 * math.pi)

#: Log density given to a value that the model calls impossible.
IMPOSSIBLE = -750.0


class Step(NamedTuple):
    """Scratch space for one step."""

    seen: Array  # kind of each cell before `factor`
    kind: Array  # and after it
    base: Array  # rows that separate diffuse from regular innovations
    U: Array  # gain of each diffuse row
    pivot: Array  # variance of each row before scaling
    forecast: Array
    v: Array
    e: Array
    M: Array
    F: Array
    W: Array
    C: Array  # W F
    G: Array  # W M
    X: Array
    x: Array
    pattern: Array  # per row of T: how many entries are nonzero, and where


@lean
def new_step(pool: Any, p: int, m: int) -> Step:
    """Scratch space for p channels and m states."""
    kinds, vectors = integers(pool, (2, p)), zeros(pool, (4, p))
    squares, gains = zeros(pool, (4, p, p)), zeros(pool, (3, p, m))
    return Step(
        kinds[0], kinds[1], squares[0], gains[0],
        vectors[0], vectors[1], vectors[2], vectors[3],
        gains[1], squares[1], squares[2], squares[3], gains[2],
        zeros(pool, (m, m)), zeros(pool, (m,)), integers(pool, (m, m + 1)),
    )  # fmt: skip


@inline
def at(matrix: Array, t: int) -> int:
    """The slot of step t in an array that may hold a single slot."""
    return min(t, matrix.shape[0] - 1)


@lean
def find_pattern(T: Array, pattern: Array) -> None:
    """Record where T is nonzero; most transitions are nearly empty."""
    for i in range(T.shape[0]):
        found = 0
        for j in range(T.shape[1]):
            if T[i, j] != 0.0:
                found += 1
                pattern[i, found] = j
        pattern[i, 0] = found


@inline
def predict_mean(T: Array, c: Array, a: Array, pattern: Array, x: Array) -> None:
    """a = c + T a."""
    for i in range(a.shape[0]):
        total = c[i]
        for k in range(pattern[i, 0]):
            j = pattern[i, k + 1]
            total += T[i, j] * a[j]
        x[i] = total
    put(a, 1.0, x)


@lean
def multiply(T: Array, B: Array, pattern: Array, out: Array) -> None:
    """out = T B."""
    for i in range(T.shape[0]):
        if pattern[i, 0] == 0:
            clear(out[i])
            continue
        j = pattern[i, 1]
        put(out[i], T[i, j], B[j])
        for k in range(1, pattern[i, 0]):
            j = pattern[i, k + 1]
            add(out[i], T[i, j], B[j])


@lean
def predict_cov(T: Array, Q: Array, P: Array, pattern: Array, X: Array) -> None:
    """P = T P T' + Q, exactly symmetric."""
    if len(P) == 1:
        P[0, 0] = Q[0, 0] + T[0, 0] * (T[0, 0] * P[0, 0])
        return
    multiply(T, P, pattern, X)
    for i in range(P.shape[0]):
        if pattern[i, 0] == 1:
            # A row that only copies a state, as most do, needs one sweep.
            j = pattern[i, 1]
            entry = T[i, j]
            for r in range(i + 1):
                P[i, r] = P[r, i] = Q[i, r] + entry * X[r, j]
            continue
        for r in range(i + 1):
            total = Q[i, r]
            for k in range(pattern[i, 0]):
                j = pattern[i, k + 1]
                total += T[i, j] * X[r, j]
            P[i, r] = P[r, i] = total


@inline
def is_diffuse(A: Array) -> bool:
    return dot(A, A) > 0.0


@inline
def is_residue(row: Array, size: float) -> bool:
    """Whether a row of A is only what cancellation left of terms of this squared size."""
    return dot(row, row) < 1e-20 * size


@lean
def predict_diffuse(T: Array, A: Array, pattern: Array, X: Array, x: Array) -> bool:
    """A = T A. Returns whether any diffuse part is left."""
    m = len(A)
    X = window(X, 0, A.shape)
    for i in range(m):
        x[i] = dot(A[i], A[i])
    for i in range(m):
        size = 0.0
        clear(X[i])
        for k in range(pattern[i, 0]):
            j = pattern[i, k + 1]
            size += T[i, j] ** 2 * x[j]
            add(X[i], T[i, j], A[j])
        if is_residue(X[i], size):
            clear(X[i])
    put(A, 1.0, X)
    return is_diffuse(A)


@inline
def observe(y: Array, Z: Array, A: Array, diffuse: bool, w: Step) -> bool:
    """Sort the cells of y into kinds. Returns whether any is diffuse."""
    for i in range(y.shape[0]):
        w.seen[i] = SKIPPED if math.isnan(y[i]) else REGULAR
    if not diffuse:
        return False
    return absorb(Z, A, w.seen, w.base, w.U, w.pivot, w.x)


@lean
def absorb(
    Z: Array, A: Array, seen: Array, base: Array, U: Array, pivot: Array, b: Array
) -> bool:
    """Remove from A the directions that the observed cells reveal."""
    m, rank = A.shape
    b = window(b, 0, (rank,))
    found = False
    for i in range(Z.shape[0]):
        clear(base[i])
        if seen[i] == SKIPPED:
            continue
        base[i, i] = 1.0
        for r in range(i):
            if seen[r] == DIFFUSE:
                add(base[i], -dot(Z[i], U[r]), base[r])
        clear(b)
        size = 0.0
        for j in range(m):
            if Z[i, j] != 0.0:
                size += Z[i, j] ** 2 * dot(A[j], A[j])
                add(b, Z[i, j], A[j])
        variance = dot(b, b)
        if variance <= 1e-10 * size:
            continue
        found = True
        seen[i] = DIFFUSE
        pivot[i] = variance
        put(base[i], 1.0 / math.sqrt(variance), base[i])
        put(b, 1.0 / math.sqrt(variance), b)
        # A reflection turns b into one column of A, so the rank drops exactly.
        top = 0
        for r in range(rank):
            if abs(b[r]) > abs(b[top]):
                top = r
        sign = 1.0 if b[top] > 0 else -1.0
        for j in range(m):
            U[i, j] = dot(A[j], b)
            if U[i, j] == 0.0 and A[j, top] == 0.0:
                continue
            add(A[j], -(U[i, j] + sign * A[j, top]) / (1.0 + abs(b[top])), b)
            A[j, top] = 0.0
            if is_residue(A[j], U[i, j] ** 2):
                clear(A[j])
    return found


@inline
def project(Z: Array, H: Array, P: Array, M: Array, F: Array) -> None:
    """M = Z P and F = Z P Z' + H."""
    for i in range(Z.shape[0]):
        clear(M[i])
        for j in range(Z.shape[1]):
            if Z[i, j] != 0.0:
                add(M[i], Z[i, j], P[j])
        for r in range(i + 1):
            F[i, r] = F[r, i] = H[i, r] + dot(M[i], Z[r])


@inline
def rounding(size: float, variance: float) -> float:
    """The rounding error of a variance that sums terms of this `size`.

    The constant keeps the squares of inverse variances finite.
    """
    return 1e-14 * abs(size) + 1e-13 * abs(variance) + 1e-140


@inline
def noise_floor(z: Array, P: Array, variance: float) -> float:
    """The size below which a channel's variance is only rounding error."""
    size = 0.0
    for j in range(z.shape[0]):
        size += z[j] * z[j] * P[j, j]
    return rounding(size, variance)


@lean
def factor(Z: Array, H: Array, P: Array, mixed: bool, w: Step) -> None:
    """Build the basis W and the gains G. `mixed` is what `observe` returned."""
    p = Z.shape[0]
    W, C, F, kind = w.W, w.C, w.F, w.kind
    project(Z, H, P, w.M, F)
    for i in range(p):
        kind[i] = w.seen[i]
        if mixed:
            put(W[i], 1.0, w.base[i])
        else:
            clear(W[i])
            W[i, i] = kind[i]
    for wanted in range(REGULAR, DIFFUSE + 1 if mixed else DIFFUSE):
        for i in range(p):
            if kind[i] != wanted:
                continue
            for r in range(i if wanted == REGULAR else p):
                if kind[r] == REGULAR:
                    add(W[i], -dot(W[i], C[r]), W[r])
            clear(C[i])
            clear(w.G[i])
            for r in range(p):
                if W[i, r] != 0.0:
                    add(C[i], W[i, r], F[r])
                    add(w.G[i], W[i, r], w.M[r])
            if wanted == DIFFUSE:
                continue
            w.pivot[i] = dot(W[i], C[i])
            if w.pivot[i] <= noise_floor(Z[i], P, F[i, i]):
                kind[i] = REDUNDANT
                continue
            scale = 1.0 / math.sqrt(w.pivot[i])
            put(W[i], scale, W[i])
            put(C[i], scale, C[i])
            put(w.G[i], scale, w.G[i])


@inline
def innovate(y: Array, d: Array, Z: Array, a: Array, w: Step) -> None:
    """The forecast and its error v, which is zero in missing cells."""
    for i in range(y.shape[0]):
        w.forecast[i] = d[i] + dot(Z[i], a)
        w.v[i] = 0.0 if w.seen[i] == SKIPPED else y[i] - w.forecast[i]


@inline
def whiten(v: Array, w: Step, e: Array) -> None:
    """e = W v over the regular rows, and zero elsewhere."""
    for i in range(e.shape[0]):
        e[i] = dot(w.W[i], v) if w.kind[i] == REGULAR else 0.0


@inline
def update_mean(a: Array, w: Step) -> None:
    """a += K v, with the regular part read from e."""
    for i in range(w.e.shape[0]):
        if w.kind[i] == REGULAR:
            add(a, w.e[i], w.G[i])
        elif w.kind[i] == DIFFUSE:
            add(a, dot(w.W[i], w.v), w.U[i])


@inline
def downdate(P: Array, g: Array, tidy: bool) -> None:
    """P -= g g'."""
    m = P.shape[0]
    for j in range(m):
        if g[j] != 0.0:
            add(P[j], -g[j], g)
    for j in range(m if tidy else 0):
        # A state that is now known exactly gets an exact zero, never a negative,
        # nor a subnormal number, on which some processors crawl.
        if P[j, j] < 1e-14 * g[j] * g[j] + 1e-290 and (P[j, j] != 0.0 or g[j] != 0.0):
            for k in range(m):
                P[j, k] = P[k, j] = 0.0


@lean
def update_cov(P: Array, mixed: bool, w: Step) -> None:
    """Condition P on the cells of this step."""
    p, m = w.G.shape
    for i in range(p if mixed else 0):
        if w.kind[i] != DIFFUSE:
            continue
        put(w.x, 1.0, w.G[i])
        for r in range(p):
            if w.kind[r] == DIFFUSE:
                add(w.x, -0.5 * dot(w.W[i], w.C[r]), w.U[r])
        for j in range(m):
            for k in range(j + 1):
                P[j, k] = P[k, j] = P[j, k] - w.U[i, j] * w.x[k] - w.x[j] * w.U[i, k]
    for i in range(p):
        if w.kind[i] == REGULAR:
            downdate(P, w.G[i], True)


@inline
def contradicts(error: float, y: float, variance: float) -> bool:
    """Whether a cell that should be known exactly is off by more than rounding."""
    return abs(error) > 1e-10 * abs(y) + 1e-5 * math.sqrt(abs(variance))
