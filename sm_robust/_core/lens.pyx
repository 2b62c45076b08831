"""The children of a step as a filter in Harvey's form would see them.

Histories are merged by the gaps between their states. With this, a filter in the model's
own states merges the same ones as the quicker filter behind its likelihood.
"""

import numpy as np

from .covariances cimport Recipe
from .vectors cimport times


cdef class Lens:
    """For a `Plan` with a `form`, and so many children with rows of this length."""

    def __init__(self, plan, Py_ssize_t width, Py_ssize_t length):
        basis, T = plan.form
        cdef Py_ssize_t r = len(basis), m = basis.shape[1], size = r + (plan.fading > 0)
        cdef const double[:, ::1] moves = T
        cdef double[::1] zero = np.zeros(r * r)
        if (m + size - r, *T.shape) != (plan.directions.shape[1], r, r):
            raise ValueError("The form does not fit the model.")
        rows = np.zeros((size, m + size - r))
        rows[:r, :m], rows[r:, m:] = basis, 1
        self.size, self.rows, self.forward = size, rows, Transition(size)
        self.pattern = np.c_[
            np.count_nonzero(rows, axis=1), (rows == 0).argsort(axis=1, kind="stable")
        ].astype(np.intc)
        self.design = np.zeros(size)
        self.design[0] = 1
        if plan.fading:
            self.forward.T[r, r], self.design[r] = plan.fading, 1
        self.forward.load(r, &zero[0], &moves[0, 0], &zero[0])
        self.mean, self.diagonal = np.zeros((2, width, length))
        self.left, self.gains = np.zeros((2, width))
        own = rows[:, :m]
        self.breaks = (own @ plan.breaks.reshape(-1, m, m) * own).sum(axis=2)

    cdef int look(
        self, Py_ssize_t parents, Py_ssize_t children, double[:, ::1] a, Covariances pending,
        bint single,
    ) except -1 nogil:
        """Work out the means and variances of children with the means `a`."""
        cdef Py_ssize_t i, j, k, c
        cdef const double* row
        cdef const int* felt
        cdef const Recipe* own
        cdef double total, x
        for i in range(self.size):
            row, felt = &self.rows[i, 0], &self.pattern[i, 0]
            for c in range(parents):
                x = times(row, felt, &pending.gain[c, 0, 0]) if single else 0
                total = 0
                for k in range(1, felt[0] + 1):
                    total += row[felt[k]] * times(row, felt, &pending.parents[c, felt[k], 0])
                self.left[c], self.gains[c] = max(total - x * x, 0), x * x
            for c in range(children):
                own = pending.recipes + c
                total = self.left[own.parent]
                for j in range(own.rows):
                    x = times(row, felt, &pending.rows[c, j, 0])
                    total += x * x
                total = own.growth * total + (own.growth - own.taken) * self.gains[own.parent]
                for j in range(self.breaks.shape[0] if own.rows else 0):
                    total += pending.forgotten[c, j] * self.breaks[j, i]
                self.mean[c, i], self.diagonal[c, i] = times(row, felt, &a[c, 0]), total
