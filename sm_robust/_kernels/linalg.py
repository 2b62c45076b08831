"""Small dense matrix routines that need no LAPACK call."""

import math

from .gaussian import at, find_pattern, multiply, predict_cov, predict_mean
from .jit import Array, entry, lean
from .vectors import add, clear, dot, put
from .views import integers, new_pool, release, view, zeros


@lean
def eigen(S: Array, V: Array) -> None:
    """Diagonalise the symmetric S in place; the rows of V become its eigenvectors.

    Jacobi rotations keep small eigenvalues accurate whatever the channels' units.
    """
    n = S.shape[0]
    for i in range(n):
        clear(V[i])
        V[i, i] = 1.0
    for _ in range(40):
        rotated = False
        for i in range(n):
            for j in range(i):
                if S[i, j] ** 2 <= 1e-32 * abs(S[i, i] * S[j, j]):
                    continue
                rotated = True
                ratio = (S[i, i] - S[j, j]) / (2.0 * S[i, j])
                tan = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(1.0, ratio))
                cos = 1.0 / math.sqrt(1.0 + tan * tan)
                sin = tan * cos
                for k in range(n):
                    low, high = S[j, k], S[i, k]
                    S[j, k], S[i, k] = cos * low - sin * high, sin * low + cos * high
                    low, high = V[j, k], V[i, k]
                    V[j, k], V[i, k] = cos * low - sin * high, sin * low + cos * high
                for k in range(n):
                    low, high = S[k, j], S[k, i]
                    S[k, j], S[k, i] = cos * low - sin * high, sin * low + cos * high
                S[i, j] = S[j, i] = 0.0
        if not rotated:
            return


@entry
def stationary_cov(T: Array, Q: Array, a: Array, P: Array) -> bool:
    """Solve P = T P T' + Q, and turn the intercept a into the mean, by doubling.

    Returns False if T is not stable.
    """
    T, Q, a, P = view((T, Q, a, P))
    m, pool = len(T), new_pool()
    work, pattern = zeros(pool, (3, m, m)), integers(pool, (m, m + 1))
    power, previous, X = work[0], work[1], work[2]
    put(power, 1.0, T)
    put(P, 1.0, Q)
    size = 1.0
    for _ in range(48):
        find_pattern(power, pattern)
        put(previous[0], 1.0, a)
        predict_mean(power, previous[0], a, pattern, X[0])
        put(previous, 1.0, P)
        predict_cov(power, previous, P, pattern, X)
        multiply(power, power, pattern, X)
        put(power, 1.0, X)
        size = dot(power, power)
        if not 1e-36 < size < 1e200:
            break
    release(pool)
    return size <= 1e-36


@lean
def _are_covariances(S: Array, L: Array) -> bool:
    """Whether every matrix of the stack is finite, symmetric and semi-definite."""
    for t in range(len(S)):
        for i in range(len(L)):
            if not 0.0 <= S[t, i, i] < math.inf:
                return False
            clear(L[i])
            for j in range(i):
                bound = math.sqrt(S[t, i, i]) * math.sqrt(S[t, j, j])
                if not abs(S[t, i, j] - S[t, j, i]) <= 1e-7 * bound:
                    return False
                if bound > 0.0:
                    L[i, j] = (S[t, i, j] / bound - dot(L[i], L[j])) / L[j, j]
                elif S[t, i, j] != 0.0:
                    return False
            rest = 1.0 + 1e-7 - dot(L[i], L[i])
            if not rest > 0.0:
                return False
            L[i, i] = math.sqrt(rest)
    return True


@entry
def assemble(
    d: Array, Z: Array, H: Array, c: Array, T: Array, R: Array, Q: Array, out: Array
) -> bool:
    """Fill `out` with R Q R'. Returns False if the matrices need a closer look."""
    d, Z, H, c, T, R, Q, out = view((d, Z, H, c, T, R, Q, out))
    p, m, r = Z.shape[1], R.shape[1], R.shape[2]
    pool = new_pool()
    row = zeros(pool, (r,))
    for t in range(len(out)):
        Rt, Qt = R[at(R, t)], Q[at(Q, t)]
        for i in range(m):
            clear(row)
            for k in range(r):
                if Rt[i, k] != 0.0:
                    add(row, Rt[i, k], Qt[k])
            for j in range(i + 1):
                out[t, i, j] = out[t, j, i] = dot(row, Rt[j])
    sound = dot(d, d) + dot(c, c) + dot(Z, Z) + dot(T, T) + dot(R, R) < math.inf
    sound &= _are_covariances(H, zeros(pool, (p, p)))
    sound &= _are_covariances(Q, zeros(pool, (r, r)))
    release(pool)
    return sound
