"""The diffuse part of a single channel's filter, which no history of events changes."""

import numpy as np

from .vectors cimport add, at, clear, dot, put


cdef class Veil:
    """From any pass's roots over its diffuse steps, with zeros for further states up to m."""

    def __init__(
        self, const double[:, :, ::1] Z, const double[:, :, ::1] A,
        const double[:, :, ::1] left, Py_ssize_t m,
    ):
        cdef Py_ssize_t steps = A.shape[0], own = A.shape[1], rank = A.shape[2], t, i, j
        cdef double[::1] seen = np.empty(rank)
        cdef bint reveals
        if (left.shape[0], left.shape[1], left.shape[2], Z.shape[2]) != (
            steps, own, rank, own
        ) or own > m:
            raise ValueError("The pass does not fit the model.")
        self.steps, self.m, self.rank = steps, m, rank
        self.A, self.left = np.zeros((steps, m, rank)), np.zeros((steps, m, rank))
        self.K, self.unveiled = np.zeros((steps, m)), np.zeros(steps)
        for t in range(steps):
            put(own * rank, &self.A[t, 0, 0], 1, &A[t, 0, 0])
            put(own * rank, &self.left[t, 0, 0], 1, &left[t, 0, 0])
            clear(rank, &seen[0])
            reveals = False
            for i in range(own):
                add(rank, &seen[0], Z[at(Z.shape[0], t), 0, i], &A[t, i, 0])
                for j in range(rank):
                    reveals |= A[t, i, j] != left[t, i, j]
            if reveals:
                self.unveiled[t] = 1 / dot(rank, &seen[0], &seen[0])
                for i in range(own):
                    self.K[t, i] = self.unveiled[t] * dot(rank, &A[t, i, 0], &seen[0])
