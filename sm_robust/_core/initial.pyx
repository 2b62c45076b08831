"""The first state's mean, covariance and diffuse root, from a table of how states start.

The table's rows are each state's kind of start, the known mean, and the known covariance.
"""

import numpy as np

from .linalg cimport solve_stationary
from .vectors cimport put

# A stationary block is marked STATIONARY + its first state.
KNOWN, DIFFUSE, STATIONARY = 0, 1, 2
cdef double diffuse = DIFFUSE, stationary = STATIONARY


cdef Py_ssize_t diffuse_states(Py_ssize_t m, const double* table) noexcept nogil:
    cdef Py_ssize_t rank = 0, i
    for i in range(m):
        rank += table[i] == diffuse
    return rank


cdef bint begin(
    Py_ssize_t m, const double* table, const double* c, const double* T, const double* Q,
    double* a, double* P, double* A, double* work,
) except -1 nogil:
    """Fill a, P and A. Returns False if a stationary block is not."""
    cdef Py_ssize_t rank = diffuse_states(m, table), column = 0, size, i, j
    cdef double* own = work + 2 * m * m  # a block's P, after its T and Q
    put(m, a, 1, table + m)
    put(m * m, P, 1, table + 2 * m)
    for i in range(m):
        for j in range(rank):
            A[i * rank + j] = table[i] == diffuse and j == column
        column += table[i] == diffuse
        if table[i] != stationary + i:
            continue
        size = 1
        while i + size < m and table[i + size] == table[i]:
            size += 1
        put(size, a + i, 1, c + i)
        for j in range(size):
            put(size, work + j * size, 1, T + (i + j) * m + i)
            put(size, work + m * m + j * size, 1, Q + (i + j) * m + i)
        if not solve_stationary(size, work, work + m * m, a + i, own, own + m * m):
            return False
        for j in range(size):
            put(size, P + (i + j) * m + i, 1, own + j * size)
    return True


def first_moments(
    const double[:, ::1] table, const double[:, ::1] c, const double[:, :, ::1] T,
    const double[:, :, ::1] Q,
):
    """a, P and A by the first step's matrices; None if a stationary block is not."""
    cdef Py_ssize_t m = table.shape[1], rank = diffuse_states(m, &table[0, 0])
    cdef double[::1] out
    cdef double[::1] work = np.empty(6 * m * m)
    cdef bint stable
    if not table.shape[0] - 2 == c.shape[1] == T.shape[1] == Q.shape[1] == m:
        raise ValueError("The start and the matrices differ in shape.")
    out = found = np.empty(m * (1 + m + rank) + 1)
    with nogil:
        stable = begin(
            m, &table[0, 0], &c[0, 0], &T[0, 0, 0], &Q[0, 0, 0], &out[0], &out[m],
            &out[m + m * m], &work[0],
        )
    P, A = found[m : m + m * m].reshape(m, m), found[m + m * m : m * (1 + m + rank)]
    return (found[:m], P, A.reshape(m, rank)) if stable else None
