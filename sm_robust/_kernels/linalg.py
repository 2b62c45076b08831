"""Small dense matrix routines that need no LAPACK call."""

import math

import numpy as np

from .gaussian import add, clear, copy, dot, find_pattern, multiply
from .jit import Array, kernel, lean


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


@kernel
def stationary_cov(T: Array, Q: Array, P: Array) -> bool:
    """Solve P = T P T' + Q by doubling. Returns False if T is not stable."""
    m = T.shape[0]
    work = np.zeros((3, m, m))
    power, X, Y = work[0], work[1], work[2]
    pattern = np.zeros((m, m + 1), np.int64)
    copy(power, T)
    copy(P, Q)
    for _ in range(48):
        find_pattern(power, pattern)
        multiply(power, P, pattern, X)
        for i in range(m):
            for j in range(i + 1):
                P[i, j] += dot(X[i], power[j])
                P[j, i] = P[i, j]
        multiply(power, power, pattern, Y)
        copy(power, Y)
        size = 0.0
        for i in range(m):
            size += dot(power[i], power[i])
        if size < 1e-36:
            return True
        if not size < 1e200:
            return False
    return False


@kernel
def selected_cov(R: Array, Q: Array) -> Array:
    """R Q R' for each step."""
    m, r = R.shape[1], R.shape[2]
    out = np.zeros((max(R.shape[0], Q.shape[0]), m, m))
    row = np.zeros(r)
    for t in range(out.shape[0]):
        Rt, Qt = R[min(t, R.shape[0] - 1)], Q[min(t, Q.shape[0] - 1)]
        for i in range(m):
            clear(row)
            for k in range(r):
                if Rt[i, k] != 0.0:
                    add(row, Rt[i, k], Qt[k])
            for j in range(i + 1):
                out[t, i, j] = out[t, j, i] = dot(row, Rt[j])
    return out


@kernel
def are_covariances(S: Array) -> bool:
    """Whether every matrix of the stack is finite, symmetric and semi-definite."""
    n = S.shape[1]
    L = np.zeros((n, n))
    for t in range(S.shape[0]):
        for i in range(n):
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


@lean
def _finite(values: Array) -> bool:
    total = 0.0
    for value in values.flat:
        total += 0.0 * value
    return total == 0.0


@kernel
def are_sound(d: Array, Z: Array, H: Array, c: Array, T: Array, R: Array, Q: Array) -> bool:
    """Whether a model's matrices are usable. The last of several c may be unknown."""
    finite = _finite(d) and _finite(c[: max(len(c) - 1, 1)])
    finite = finite and _finite(Z) and _finite(T) and _finite(R)
    return finite and are_covariances(H) and are_covariances(Q)
