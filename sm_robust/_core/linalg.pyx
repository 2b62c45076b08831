"""What every likelihood evaluation does to the model's matrices before it filters.

The matrices are small and mostly zero, so loops that skip zeros beat LAPACK.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, isnan, sqrt

from .interrupts cimport heed
from .median cimport median
from .vectors cimport add, at, clear, dot, put

# 2**48 steps tell a root of 1 - 1e-12 from a unit root.
cdef int DOUBLINGS = 48

# Squared norms of a power of T: below rounding, and on the way to overflow.
cdef double VANISHED = 1e-36, EXPLODED = 1e200

# How far a correlation matrix may be from symmetric and semi-definite: about the root
# of the rounding error.
cdef double SLACK = 1e-7

# What a sine or cosine leaves of an exact zero, per radian of its argument, with a margin.
cdef double RESIDUE = 4e-15

# Regressors up to this factor from 1 leave the rank decisions ample digits.
cdef double ORDINARY = 1e4

# A filter's rounding errors stay well below this share of the data's size, which is
# the median of the first SAMPLE values. With fewer than QUORUM, it could be an outlier's.
cdef double RESOLUTION = 1e-12
cdef enum:
    SAMPLE = 64
    QUORUM = 8


cdef void sparse_product(
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns, const double* A, const double* B,
    double* out,
) noexcept nogil:
    """out = A B, for an A that is mostly zeros."""
    cdef Py_ssize_t i, j
    clear(rows * columns, out)
    for i in range(rows):
        for j in range(inner):
            if A[i * inner + j] != 0:
                add(columns, out + i * columns, A[i * inner + j], B + j * columns)


cdef int solve_stationary(
    Py_ssize_t m, const double* T, const double* Q, double* a, double* P, double* work
) except -1 nogil:
    """Solve P = T P T' + Q, and turn the intercept a into the mean, by doubling.

    Returns whether T is stable.
    """
    cdef double* power = work
    cdef double* X = work + m * m
    cdef double* turned = work + 2 * m * m
    cdef double size = 1, done = 0
    cdef Py_ssize_t i, j, _
    put(m * m, power, 1, T)
    put(m * m, P, 1, Q)
    for _ in range(DOUBLINGS):
        # a += power a
        for i in range(m):
            X[i] = dot(m, power + i * m, a)
        add(m, a, 1, X)
        # P += power P power', from its lower triangle
        sparse_product(m, m, m, power, P, X)
        for i in range(m):
            for j in range(m):
                turned[j * m + i] = X[i * m + j]
        for i in range(m):
            for j in range(m):
                if power[i * m + j] != 0:
                    add(i + 1, P + i * m, power[i * m + j], turned + j * m)
            for j in range(i):
                P[j * m + i] = P[i * m + j]
        sparse_product(m, m, m, power, power, X)
        put(m * m, power, 1, X)
        size = dot(m * m, power, power)
        if not VANISHED < size < EXPLODED:
            break
        heed(&done, 3.0 * m * m * m)
    return size <= VANISHED


cdef void select_noise(
    Py_ssize_t m, Py_ssize_t r, const double* R, const double* Q, double* out, double* work
) noexcept nogil:
    """out = R Q R', exactly symmetric, for R of m rows and r columns."""
    cdef Py_ssize_t i, j
    cdef bint noisy
    for i in range(m):
        clear(r, work)
        noisy = False
        for j in range(r):
            if R[i * r + j] != 0:
                add(r, work, R[i * r + j], Q + j * r)
                noisy = True
        for j in range(i + 1):
            out[i * m + j] = dot(r, work, R + j * r) if noisy else 0
            out[j * m + i] = out[i * m + j]


cdef bint is_covariance(Py_ssize_t n, const double* S, double* work) noexcept nogil:
    """Whether S is finite, symmetric and semi-definite, whatever its rows' units."""
    cdef double* L = work  # Cholesky's factor of the correlations
    cdef double bound, rest
    cdef Py_ssize_t i, j, first
    for i in range(n):
        if not 0 <= S[i * n + i] < INFINITY:
            return False
        # A row's leading zeros stay zeros in the factor.
        first = 0
        while first < i and S[i * n + first] == 0 and S[first * n + i] == 0:
            L[i * n + first] = 0
            first += 1
        for j in range(first, i):
            bound = sqrt(S[i * n + i]) * sqrt(S[j * n + j])
            if not fabs(S[i * n + j] - S[j * n + i]) <= SLACK * bound:
                return False
            if bound > 0:
                rest = S[i * n + j] / bound - dot(j, L + i * n, L + j * n)
                L[i * n + j] = rest / L[j * n + j]
            elif S[i * n + j] == 0:
                L[i * n + j] = 0
            else:
                return False
        rest = 1 + SLACK - dot(i - first, L + i * n + first, L + i * n + first)
        if not rest > 0:
            return False
        L[i * n + i] = sqrt(rest)
    return True


cdef inline double squares(Py_ssize_t n, const double* x) noexcept nogil:
    return dot(n, x, x)


def assemble(
    const double[:, ::1] d,
    const double[:, :, ::1] Z,
    const double[:, :, ::1] H,
    const double[:, ::1] c,
    const double[:, :, ::1] T,
    const double[:, :, ::1] R,
    const double[:, :, ::1] Q,
    double[:, :, ::1] out,
):
    """Fill `out` with R Q R'. Returns False if the matrices need a closer look."""
    cdef Py_ssize_t p = Z.shape[1], m = R.shape[1], r = R.shape[2], t
    cdef double[::1] work = np.empty(max(p * p, r * r))
    cdef double done = 0, total
    cdef bint sound
    with nogil:
        total = squares(d.shape[0] * p, &d[0, 0]) + squares(c.shape[0] * m, &c[0, 0])
        total += squares(Z.shape[0] * p * m, &Z[0, 0, 0])
        total += squares(T.shape[0] * m * m, &T[0, 0, 0])
        if r:
            total += squares(R.shape[0] * m * r, &R[0, 0, 0])
        sound = total < INFINITY
        for t in range(H.shape[0]):
            sound &= is_covariance(p, &H[t, 0, 0], &work[0])
            heed(&done, <double>p * p * p)
        if r == 0:
            out[...] = 0
        else:
            for t in range(Q.shape[0]):
                sound &= is_covariance(r, &Q[t, 0, 0], &work[0])
                heed(&done, <double>r * r * r)
            for t in range(out.shape[0]):
                select_noise(
                    m, r, &R[at(R.shape[0], t), 0, 0], &Q[at(Q.shape[0], t), 0, 0],
                    &out[t, 0, 0], &work[0],
                )
                heed(&done, <double>m * m * r)
    return sound


def first_seen(
    const double[:, ::1] T, const double[:, ::1] Z, const double[:, :] origin, double residue
):
    """Each row when it first reaches an observation, and after how many steps, up to m."""
    cdef Py_ssize_t m = T.shape[0], k, i, j, steps
    cdef double[::1] x = np.empty(m)
    cdef double[:, ::1] visible
    cdef long long[::1] lag
    cdef double total, size, done = 0
    cdef bint seen
    if not T.shape[1] == Z.shape[1] == origin.shape[1] == m:
        raise ValueError("The directions do not fit the model.")
    found = np.empty((origin.shape[0], m)), np.empty(origin.shape[0], np.longlong)
    visible, lag = found
    for k in range(origin.shape[0]):
        visible[k, :], seen, steps = origin[k], False, 0
        while not seen and steps < m:
            for i in range(Z.shape[0]):
                total = size = 0
                for j in range(m):
                    total += Z[i, j] * visible[k, j]
                    size += fabs(Z[i, j] * visible[k, j])
                seen |= fabs(total) > residue * size
            for j in range(0 if seen else m):
                x[j] = dot(m, &T[j, 0], &visible[k, 0])
            put(0 if seen else m, &visible[k, 0], 1, &x[0])
            steps += not seen
            heed(&done, <double>m * m)
        lag[k] = steps
    return found


cdef int clear_track(double[:, :, ::1] X, Py_ssize_t i, Py_ssize_t j) except -1 nogil:
    """Zero the entry (i, j) of a stack of matrices where it is only rounding residue."""
    cdef Py_ssize_t n = X.shape[0], t, k
    cdef double beside = 0
    for k in range(X.shape[2]):
        beside = max(beside, min(fabs(X[0, i, k]), 1))
    t = 0
    while t < n and fabs(X[t, i, j]) <= RESIDUE * (t + 1) * beside:
        t += 1
    if t == n:
        beside = INFINITY
    for k in range(n):
        if t < n and n > 1:
            beside = fabs(X[k - 1 if k else 1, i, j])
            beside = min(beside, fabs(X[k + 1 if k + 1 < n else k - 1, i, j]))
        if fabs(X[k, i, j]) < RESIDUE * (k + 1) * beside:
            X[k, i, j] = 0


cpdef int clear_residue(
    double[:, :, ::1] Z, double[:, :, ::1] T, const double[:, ::1] A
) except -1:
    """Zero what rounding left in the columns of Z and T that meet the diffuse root A.

    Ranks are decided free of units, so sin(pi) would otherwise reveal a diffuse state.
    An entry is residue beside its row at all times, or beside its own neighbours in time.
    """
    cdef Py_ssize_t i, j
    for j in range(A.shape[0] if A.shape[1] else 0):
        if dot(A.shape[1], &A[j, 0], &A[j, 0]) == 0:
            continue
        for i in range(Z.shape[1]):
            if Z.shape[0] > 1 or 0 < fabs(Z[0, i, j]) <= RESIDUE:
                clear_track(Z, i, j)
        for i in range(T.shape[1]):
            if T.shape[0] > 1 or 0 < fabs(T[0, i, j]) <= RESIDUE:
                clear_track(T, i, j)
    return 0


cpdef int balance(const double[:, :, ::1] Z, double[:, ::1] A) except -1:
    """Scale the rows of the first diffuse root A that meet regressors in extreme units.

    Any root gives the same limit, but a true entry must not look like a rounding error.
    """
    cdef Py_ssize_t t, i, j
    cdef double size
    for j in range(A.shape[0] if A.shape[1] and Z.shape[0] > 1 else 0):
        t, size = 0, 0
        while t < Z.shape[0] and size == 0:
            for i in range(Z.shape[1]):
                size = max(size, fabs(Z[t, i, j]))
            t += 1
        if size > ORDINARY or 0 < size < 1 / ORDINARY:
            put(A.shape[1], &A[j, 0], 1 / size, &A[j, 0])
    return 0


cpdef double missing_noise(
    const double[:, ::1] y, const double[:, :, ::1] Z, const double[:, :, ::1] H,
    const double[:, :, ::1] Q, Py_ssize_t i,
) except -1:
    """The variance that channel i lacks for its rounding errors to pass as noise."""
    cdef double sizes[SAMPLE]
    cdef double noise = 0, top = 0
    cdef Py_ssize_t m = Z.shape[2], count = 0, t = 0, j
    for j in range(m):
        noise += Q[0, j, j]
    noise = H[0, i, i] + noise * dot(m, &Z[0, i, 0], &Z[0, i, 0])
    while t < y.shape[0] and count < SAMPLE:
        if not isnan(y[t, i]):
            sizes[count] = RESOLUTION * fabs(y[t, i])
            top = max(top, sizes[count])
            count += 1
        t += 1
    if top * top <= noise or count < QUORUM:
        return 0
    top = min(median(sizes, count), 1e150)
    return max(top * top - noise, 0)
