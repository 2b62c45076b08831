"""Prediction that moves labels instead of numbers, for passes that record no states.

Most rows of a seasonal or ARIMA transition only hand one state on to the next. Here
such a state stays in its slot, and the slot changes its name. Only the other, fresh
rows are computed, so a step costs little more than its correction.
"""

import numpy as np

from .blocks cimport combine
from .transition cimport Transition
from .vectors cimport clear, put

# The rows of `labels`: each state's slot, its previous slot, and the state whose slot it
# takes over; then the list of fresh states.
cdef enum:
    SLOT, BEFORE, SOURCE, FRESH


cdef class Frame:
    """A filter's mean and covariance in the order of the slots, for one `Transition`."""

    def __init__(self, Transition forward not None):
        cdef Py_ssize_t m = forward.m, width = (m + 4) // 4 * 4
        self.m, self.width, self.forward = m, width, forward
        self.numbers = np.zeros((3 * m + 2) * width + 4)
        self.labels = np.empty((FRESH + 1, m), np.intp)
        # Blocks of four do not straddle the processor's cache lines.
        self.P = &self.numbers[-(<size_t>&self.numbers[0] // sizeof(double)) % 4]
        self.spare, self.slot = self.P + m * width, &self.labels[SLOT, 0]

    cdef int load(self, const double* a, const double* P) except -1 nogil:
        """Take over a state, and plan for the transition as it is now."""
        cdef Py_ssize_t m = self.m, i, j, k = 0
        cdef Py_ssize_t* taken = &self.labels[BEFORE, 0]
        clear(m * self.width, self.P)
        self.count = 0
        for i in range(m):
            self.slot[i], taken[i] = i, False
            put(m, self.P + i * self.width, 1, P + i * m)
            self.P[i * self.width + m] = a[i]
        for i in range(m):
            j = self.forward.pattern[i, 1] if self.forward.pattern[i, 0] == 1 else -1
            if j >= 0 and self.forward.T[i, j] == 1 and not taken[j]:
                self.labels[SOURCE, i], taken[j] = j, True
            else:
                self.labels[FRESH, self.count] = i
                self.count += 1
        for j in range(m):
            if not taken[j]:
                self.labels[SOURCE, self.labels[FRESH, k]] = j
                k += 1

    cdef int advance(self) except -1 nogil:
        """a = T a and P = T P T' + Q"""
        cdef Py_ssize_t m = self.m, width = self.width, count = self.count, i, j, k, r, e
        cdef Py_ssize_t* slot = self.slot
        cdef Py_ssize_t* before = &self.labels[BEFORE, 0]
        cdef const Py_ssize_t* source = &self.labels[SOURCE, 0]
        cdef const Py_ssize_t* fresh = &self.labels[FRESH, 0]
        cdef double* P = self.P
        cdef double* X = self.spare  # the fresh rows of T P
        cdef double* corner = X + m * width  # and their covariances with each other
        cdef const double* T
        cdef const int* pattern
        cdef double total
        for k in range(count):
            T, pattern = &self.forward.T[fresh[k], 0], &self.forward.pattern[fresh[k], 0]
            combine(width, X + k * width, T, pattern, slot, P)
            for r in range(k + 1):
                total = 0
                for e in range(1, pattern[0] + 1):
                    total += T[pattern[e]] * X[r * width + slot[pattern[e]]]
                corner[k * m + r] = corner[r * m + k] = total
        for i in range(m):
            before[i] = slot[i]
        for i in range(m):
            slot[i] = before[source[i]]
        for k in range(count):
            i = slot[fresh[k]]
            for r in range(count):
                X[k * width + slot[fresh[r]]] = corner[k * m + r]
            put(width, P + i * width, 1, X + k * width)
            for j in range(m):
                P[j * width + i] = X[k * width + j]
        for e in range(self.forward.n_noisy):
            i, j = self.forward.noisy[e, 0], self.forward.noisy[e, 1]
            P[slot[i] * width + slot[j]] += self.forward.Q[i, j]

    cdef int store(self, double* a, double* P) except -1 nogil:
        """Copy the state out, in its own order."""
        cdef Py_ssize_t m = self.m, i, j
        for i in range(m):
            a[i] = self.P[self.slot[i] * self.width + m]
            for j in range(m):
                P[i * m + j] = self.P[self.slot[i] * self.width + self.slot[j]]
