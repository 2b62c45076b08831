"""The backward recursions of Durbin and Koopman, which invert no state covariance."""

from .gaussian import at, find_pattern, predict_cov
from .jit import Array, entry
from .vectors import add, clear, dot, put
from .views import integers, new_pool, release, view, zeros


@entry
def backward_means(
    Z: Array, T: Array, K: Array, u: Array, r: Array, error: Array
) -> None:
    """Fill r and the smoothing errors; the smoothed state is a[t] + P[t] r[t]."""
    Z, T, K, u, r, error = view((Z, T, K, u, r, error))
    n, p, m = K.shape
    clear(r[n])
    for t in range(n - 1, -1, -1):
        Tt, Zt = T[at(T, t)], Z[at(Z, t)]
        clear(r[t])
        for j in range(m):
            add(r[t], r[t + 1, j], Tt[j])
        for i in range(p):
            error[t, i] = u[t, i] - dot(K[t, i], r[t])
        for i in range(p):
            add(r[t], error[t, i], Zt[i])


@entry
def backward_covs(
    Z: Array, reverse: Array, K: Array, precision: Array, N: Array, D: Array
) -> None:
    """From N[n], fill the covariances N of r and D of the errors; `reverse` is T'."""
    Z, reverse, K, precision, N, D = view((Z, reverse, K, precision, N, D))
    n, p, m = K.shape
    pool = new_pool()
    work, KN = zeros(pool, (2, m, m)), zeros(pool, (p, m))
    pattern = integers(pool, (m, m + 1))
    for t in range(n - 1, -1, -1):
        if t == n - 1 or reverse.shape[0] > 1:
            find_pattern(reverse[at(reverse, t)], pattern)
        Nt, Zt = N[t], Z[at(Z, t)]
        put(Nt, 1.0, N[t + 1])
        predict_cov(reverse[at(reverse, t)], work[0], Nt, pattern, work[1])
        for i in range(p):
            clear(KN[i])
            for j in range(m):
                add(KN[i], K[t, i, j], Nt[j])
            for k in range(i + 1):
                D[t, i, k] = D[t, k, i] = precision[t, i, k] + dot(KN[i], K[t, k])
        # N = L' N L with L = I - K Z, one side after the other: multiplied out, it would
        # cancel away where an observation all but removes a large variance.
        for i in range(p):
            for j in range(m):
                if Zt[i, j] != 0.0:
                    add(Nt[j], -Zt[i, j], KN[i])
        for i in range(p):
            for j in range(m):
                KN[i, j] = dot(Nt[j], K[t, i])
            for k in range(p):
                add(KN[i], -precision[t, i, k], Zt[k])
        for i in range(p):
            for j in range(m):
                for k in range(m if Zt[i, j] != 0.0 else 0):
                    Nt[k, j] -= Zt[i, j] * KN[i, k]
        for j in range(m):
            for k in range(j):
                Nt[j, k] = Nt[k, j] = 0.5 * (Nt[j, k] + Nt[k, j])
    release(pool)
