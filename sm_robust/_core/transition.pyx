"""The prediction step, equation (3.4) of the paper, for transitions that are mostly empty.

Most rows of a seasonal or ARIMA transition only hand a state on to the next one. Whole
blocks of the covariance are then copied, and only the other, fresh rows are computed.
"""

import numpy as np

from libc.string cimport memcpy

from .sizes cimport wide
from .vectors cimport add, clear, dot, put

# A row of the diffuse root this much smaller, in squares, than the terms that it sums is
# what cancellation left of them.
cdef double RESIDUE = 1e-20


cdef class Transition:
    """One step's c, T and Q, for m states."""

    def __init__(self, Py_ssize_t m):
        self.m = self.used = m
        self.T, self.Q = np.zeros((m, m)), np.zeros((m, m))
        self.c, self.X = np.zeros(m), np.empty((m + 1, m))
        self.pattern = np.empty((m, m + 1), np.intc)
        self.runs, self.fresh = np.empty((m, 3), np.intc), np.empty(m, np.intc)
        self.noisy = np.empty((m * m, 2), np.intc)

    cdef int load(
        self, Py_ssize_t m, const double* c, const double* T, const double* Q
    ) except -1 nogil:
        """Take over the matrices of the first m states; the others' stay as they are."""
        cdef Py_ssize_t i, j, count, last = -2
        put(m, &self.c[0], 1.0, c)
        for i in range(m):
            put(m, &self.T[i, 0], 1.0, T + i * m)
            put(m, &self.Q[i, 0], 1.0, Q + i * m)
        self.n_runs = self.n_fresh = self.n_noisy = 0
        for i in range(self.used):
            count = 0
            for j in range(self.used):
                if self.T[i, j] != 0:
                    count += 1
                    self.pattern[i, count] = j
                if self.Q[i, j] != 0:
                    self.noisy[self.n_noisy, 0], self.noisy[self.n_noisy, 1] = i, j
                    self.n_noisy += 1
            self.pattern[i, 0] = count
            if count != 1 or self.T[i, self.pattern[i, 1]] != 1:
                self.fresh[self.n_fresh], last = i, -2
                self.n_fresh += 1
                continue
            j = self.pattern[i, 1]
            if j != last + 1:
                self.runs[self.n_runs, 0], self.runs[self.n_runs, 1] = i, j
                self.runs[self.n_runs, 2] = 0
                self.n_runs += 1
            self.runs[self.n_runs - 1, 2] += 1
            last = j

    cdef int mean(self, const double* a, double* out) except -1 nogil:
        carry_mean(self, a, out)

    cdef int cov(self, const double* P, double scale, double* out) except -1 nogil:
        carry_any_cov(self, P, scale, out)

    cdef int back(self, const double* row, double* out) except -1 nogil:
        """out = row T"""
        cdef Py_ssize_t i, j, k
        clear(self.m, out)
        for i in range(self.used):
            for k in range(self.pattern[i, 0] if row[i] != 0 else 0):
                j = self.pattern[i, k + 1]
                out[j] += row[i] * self.T[i, j]

    cdef int diffuse(self, double[:, ::1] A) except -1 nogil:
        """A = T A. Returns whether any diffuse part is left."""
        cdef Py_ssize_t m = self.used, rank = A.shape[1], i, j, k, r
        cdef double* X = &self.X[0, 0]
        cdef double* row
        cdef double size
        if not rank:
            return False
        for i in range(self.n_runs):
            memcpy(
                X + self.runs[i, 0] * rank, &A[self.runs[i, 1], 0],
                self.runs[i, 2] * rank * sizeof(double),
            )
        for k in range(self.n_fresh):
            i = self.fresh[k]
            row, size = X + i * rank, 0
            clear(rank, row)
            for r in range(self.pattern[i, 0]):
                j = self.pattern[i, r + 1]
                size += self.T[i, j] * self.T[i, j] * dot(rank, &A[j, 0], &A[j, 0])
                add(rank, row, self.T[i, j], &A[j, 0])
            if dot(rank, row, row) <= RESIDUE * size:
                clear(rank, row)
        memcpy(&A[0, 0], X, m * rank * sizeof(double))
        for i in range(m * rank):
            if X[i] != 0:
                return True
        return False


cdef wide carry_any_cov(
    Transition self, const double* P, double scale, double* out
) noexcept nogil:
    carry_cov(self.m, self, P, scale, out)
