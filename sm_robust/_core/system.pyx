"""What every evaluation of a likelihood does to the model's matrices before it filters.

The matrices are small and mostly zero, so loops that skip zeros beat LAPACK.
"""

import numpy as np

from cpython.buffer cimport PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, fabs, isnan, sqrt

from .linalg cimport Sparse, Workspace, add, add_product, clear, copy, copy_block, dot, put
from .linalg cimport load_row, row_dot, row_product
from .median cimport median
from .signals cimport check_signals

#: How a state starts. A stationary block is marked STATIONARY + its first state.
KNOWN, DIFFUSE, STATIONARY = 0, 1, 2

DOUBLE = np.dtype(np.float64)

# 2**48 steps tell a root of 1 - 1e-12 from a unit root.
cdef int DOUBLINGS = 48

# Squared norms of a power of T: below rounding, and on the way to overflow.
cdef double VANISHED = 1e-36, EXPLODED = 1e200

# How far a correlation matrix may be from symmetric and semi-definite: about the root
# of the rounding error.
cdef double SLACK = 1e-7

# What a sine or cosine leaves of an exact zero, per radian of its argument, with a margin.
cdef double SINE_RESIDUE = 4e-15

# Regressors up to this factor from 1 leave the rank decisions ample digits.
cdef double ORDINARY = 1e4

# A filter's rounding errors stay well below this share of the data's size, which is the
# median of the first SAMPLE values. With fewer than QUORUM, it could be an outlier's.
cdef double RESOLUTION = 1e-12, LARGEST = 1e150
cdef enum:
    SAMPLE = 64
    QUORUM = 8


cdef void sandwich(
    Sparse B, Py_ssize_t rows, Py_ssize_t m, const double* P, double* out, double* work
) noexcept nogil:
    """out = B P B', exactly symmetric."""
    cdef Py_ssize_t i, j
    for i in range(rows):
        row_product(B, i, m, P, work)
        for j in range(i + 1):
            out[i * rows + j] = out[j * rows + i] = row_dot(B, j, work)


def transformed(const double[:, :, ::1] B, const double[:, :, ::1] P):
    """B P B' at each step, where either may be constant."""
    cdef Py_ssize_t rows = B.shape[1], m = B.shape[2], t, i
    cdef Workspace work = Workspace()
    cdef Sparse sparse = work.sparse(rows, m)
    cdef double* x = work.doubles(m)
    cdef double done = 0
    found = np.zeros((P.shape[0] if B.shape[0] == 1 else B.shape[0], rows, rows))
    cdef double[:, :, ::1] out = found
    if P.shape[1] != m:
        raise ValueError("The matrices do not fit together.")
    for t in range(out.shape[0] if m else 0):
        for i in range(rows if t < B.shape[0] else 0):
            load_row(sparse, i, m, &B[t, i, 0], 1)
        sandwich(sparse, rows, m, &P[min(t, P.shape[0] - 1), 0, 0], &out[t, 0, 0], x)
        check_signals(&done, <double>rows * rows * m)
    return found


def time_first(given, Py_ssize_t nobs):
    """Copies of time-last arrays, if all are doubles with one slot or `nobs`, and finite."""
    cdef Py_buffer view, own
    cdef Py_ssize_t n, rows, columns, last, t, i, j
    cdef double* out
    cdef char* row
    cdef double total = 0
    found = []
    for array in given:
        shape, last = array.shape, array.ndim - 1
        n, rows, columns = shape[last], shape[0], shape[1] if last > 1 else 1
        if array.dtype.kind == "i":  # as is the design of some of statsmodels' models
            array = array.astype(DOUBLE)
        if array.dtype != DOUBLE or n != 1 and n != nobs:
            return None
        moved = np.empty((n, rows, columns)) if last > 1 else np.empty((n, rows))
        found.append(moved)
        PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
        PyObject_GetBuffer(moved, &own, PyBUF_WRITABLE)
        out = <double*>own.buf
        for t in range(n):
            for i in range(rows):
                row = <char*>view.buf + t * view.strides[last] + i * view.strides[0]
                for j in range(columns):
                    out[j] = (<double*>(row + j * view.strides[1]))[0]
                total, out = total + dot(columns, out, out), out + columns
        PyBuffer_Release(&view)
        PyBuffer_Release(&own)
    return found if total < INFINITY else None


def are_covariances(const double[:, :, ::1] S):
    """Whether each is finite, symmetric and semi-definite, whatever its rows' units."""
    cdef Py_ssize_t n = S.shape[1], t
    cdef Workspace work = Workspace()
    cdef double* L = work.doubles(n * n)
    cdef double done = 0
    for t in range(S.shape[0] if n else 0):
        if not is_covariance(n, &S[t, 0, 0], L):
            return False
        check_signals(&done, <double>n * n * n)
    return True


cdef bint is_covariance(Py_ssize_t n, const double* S, double* L) noexcept nogil:
    """L gets Cholesky's factor of the correlations."""
    cdef double bound, rest
    cdef Py_ssize_t i, j, first
    for i in range(n):
        if not 0 <= S[i * n + i] < INFINITY:
            return False
        # A row's leading zeros stay zeros in the factor.
        first = 0
        while first < i and S[i * n + first] == 0 and S[first * n + i] == 0:
            L[i * n + first], first = 0, first + 1
        for j in range(first, i):
            bound = sqrt(S[i * n + i]) * sqrt(S[j * n + j])
            if not fabs(S[i * n + j] - S[j * n + i]) <= SLACK * bound:
                return False
            if bound == 0 and S[i * n + j] != 0:
                return False
            rest = S[i * n + j] / bound - dot(j, L + i * n, L + j * n)
            L[i * n + j] = rest / L[j * n + j] if bound else 0
        rest = 1 + SLACK - dot(i - first, L + i * n + first, L + i * n + first)
        if not rest > 0:
            return False
        L[i * n + i] = sqrt(rest)
    return True


cdef bint solve_stationary(
    Py_ssize_t m, const double* T, double* a, double* P, Workspace work
) except -1:
    """Turn c and Q into the stationary mean and covariance, by doubling, if T is stable."""
    cdef Sparse power = work.sparse(m, m)
    cdef double* dense = work.doubles(m * (2 * m + 1))
    cdef double* term = dense + m * m
    cdef double* x = term + m * m
    cdef double size = 1, done = 0
    cdef Py_ssize_t i, _
    copy(m * m, dense, T)
    for _ in range(DOUBLINGS):
        for i in range(m):
            load_row(power, i, m, dense + i * m, 1)
            x[i] = row_dot(power, i, a)
        add(m, a, 1, x)
        sandwich(power, m, m, P, term, x)
        add(m * m, P, 1, term)
        for i in range(m):
            row_product(power, i, m, dense, term + i * m)
        copy(m * m, dense, term)
        size = dot(m * m, dense, dense)
        if not VANISHED < size < EXPLODED:
            break
        check_signals(&done, 3.0 * m * m * m)
    return size <= VANISHED


def first_moments(
    const double[:, ::1] table, const double[:, ::1] c, const double[:, :, ::1] T,
    const double[:, :, ::1] Q,
):
    """The first state's mean, covariance and diffuse root; None if a block is not stable.

    The table's rows are how each state starts, the known mean, and the known covariance.
    """
    cdef Py_ssize_t m = table.shape[1], rank = 0, size, i
    cdef double diffuse = DIFFUSE, stationary = STATIONARY
    cdef Workspace work = Workspace()
    cdef double* block = work.doubles(2 * m * m)
    if not table.shape[0] - 2 == c.shape[1] == T.shape[1] == Q.shape[1] == m:
        raise ValueError("The start and the matrices differ in shape.")
    for i in range(m):
        rank += table[0, i] == diffuse
    found = np.empty(m), np.empty((m, m)), np.zeros((m, rank))
    cdef double[::1] a = found[0]
    cdef double[:, ::1] P = found[1], A = found[2]
    copy(m, &a[0], &table[1, 0])
    copy(m * m, &P[0, 0], &table[2, 0])
    for i in range(m - 1, -1, -1):
        if table[0, i] == diffuse:
            rank -= 1
            A[i, rank] = 1
        elif table[0, i] == stationary + i:
            size = 1
            while i + size < m and table[0, i + size] == table[0, i]:
                size += 1
            copy(size, &a[i], &c[0, i])
            copy_block(size, block, size, &T[0, i, i], m)
            copy_block(size, block + m * m, size, &Q[0, i, i], m)
            if not solve_stationary(size, block, &a[i], block + m * m, work):
                return None
            copy_block(size, &P[i, i], m, block + m * m, size)
    return found


def first_seen(
    const double[:, ::1] T, const double[:, ::1] Z, const double[:, :] origin, double residue
):
    """Each row when it first reaches an observation, and after how many steps, up to m."""
    cdef Py_ssize_t m = T.shape[0], k, i, j
    cdef Workspace work = Workspace()
    cdef double* x = work.doubles(m)
    cdef double size, done = 0
    cdef bint seen
    if not T.shape[1] == Z.shape[1] == origin.shape[1] == m:
        raise ValueError("The directions do not fit the model.")
    found = np.empty((origin.shape[0], m)), np.zeros(origin.shape[0], np.longlong)
    cdef double[:, ::1] visible = found[0]
    cdef long long[::1] lag = found[1]
    for k in range(origin.shape[0]):
        visible[k, :], seen = origin[k], False
        while lag[k] < m:
            for i in range(Z.shape[0]):
                size = 0
                for j in range(m):
                    size += fabs(Z[i, j] * visible[k, j])
                seen |= fabs(dot(m, &Z[i, 0], &visible[k, 0])) > residue * size
            if seen:
                break
            clear(m, x)
            add_product(1, m, m, x, 1, &visible[k, 0], &T[0, 0], True)
            copy(m, &visible[k, 0], x)
            lag[k] += 1
            check_signals(&done, <double>m * m)
    return found


cdef int clear_entry(double[:, :, ::1] X, Py_ssize_t i, Py_ssize_t j) except -1:
    """Zero the entry (i, j) of a stack of matrices where it is only rounding residue."""
    cdef Py_ssize_t n = X.shape[0], t = 0, k
    cdef double beside = 0
    for k in range(X.shape[2]):
        beside = max(beside, min(fabs(X[0, i, k]), 1))
    while t < n and fabs(X[t, i, j]) <= SINE_RESIDUE * (t + 1) * beside:
        t += 1
    if t == n:
        beside = INFINITY
    for k in range(n):
        if t < n and n > 1:
            beside = fabs(X[k - 1 if k else 1, i, j])
            beside = min(beside, fabs(X[k + 1 if k + 1 < n else k - 1, i, j]))
        if fabs(X[k, i, j]) < SINE_RESIDUE * (k + 1) * beside:
            X[k, i, j] = 0


def condition_diffuse(
    double[:, :, ::1] Z, double[:, :, ::1] T, double[:, ::1] A, bint rescale
):
    """Make the rank decisions for the diffuse root A safe, in place.

    They are free of units, so sin(pi) in Z or T would reveal a diffuse state. An entry is
    zeroed if it is residue beside its row at all times, or beside its neighbours in time.
    With `rescale`, A makes up for regressors in extreme units. Any root gives the same
    limit, but a true entry must not look like a rounding error.
    """
    cdef Py_ssize_t rank = A.shape[1], t, i, j
    cdef double size
    for j in range(A.shape[0] if rank else 0):
        if dot(rank, &A[j, 0], &A[j, 0]) == 0:
            continue
        for i in range(Z.shape[1]):
            if Z.shape[0] > 1 or 0 < fabs(Z[0, i, j]) <= SINE_RESIDUE:
                clear_entry(Z, i, j)
        for i in range(T.shape[1]):
            if T.shape[0] > 1 or 0 < fabs(T[0, i, j]) <= SINE_RESIDUE:
                clear_entry(T, i, j)
        t, size = 0, 0
        while rescale and Z.shape[0] > max(t, 1) and size == 0:
            for i in range(Z.shape[1]):
                size = max(size, fabs(Z[t, i, j]))
            t += 1
        if size > ORDINARY or 0 < size < 1 / ORDINARY:
            put(rank, &A[j, 0], 1 / size, &A[j, 0])


def missing_noise(
    const double[:, ::1] y, const double[:, :, ::1] Z, const double[:, :, ::1] H,
    const double[:, :, ::1] Q,
):
    """The variance that each channel lacks for its rounding errors to pass as noise."""
    cdef double sizes[SAMPLE]
    cdef double shocks = 0, noise, top
    cdef Py_ssize_t m = Z.shape[2], count, t, i
    missing = [0.0] * y.shape[1]
    for i in range(m):
        shocks += Q[0, i, i]
    for i in range(y.shape[1]):
        noise = H[0, i, i] + shocks * dot(m, &Z[0, i, 0], &Z[0, i, 0])
        t, count, top = 0, 0, 0
        while t < y.shape[0] and count < SAMPLE:
            if not isnan(y[t, i]):
                sizes[count] = RESOLUTION * fabs(y[t, i])
                top, count = max(top, sizes[count]), count + 1
            t += 1
        if top * top > noise and count >= QUORUM:
            top = min(median(sizes, count), LARGEST)
            missing[i] = max(top * top - noise, 0)
    return missing
