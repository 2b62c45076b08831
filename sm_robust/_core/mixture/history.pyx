"""The events that the filter has seen, with their sizes, for forecasts to draw on.

Later data decide whether an event happened, so each component has its own probability of
the recent ones, among its statistics. An older one keeps their mean.
"""

import numpy as np

cimport cython

from ..linalg cimport copy
from .component cimport WEIGHT


@cython.final
cdef class History:
    """For so many recent and settled events. One less probable than `least` is dropped."""

    def __init__(self, recent, settled, least, column):
        self.recent = np.empty((recent, PROBABILITY))
        self.settled = np.empty((settled, PROBABILITY + 1))
        self.least, self.column = least, column

    cdef int load(self, const double[:, ::1] rows, Component* each, int count) except -1:
        """Go on from what `rows` gave."""
        cdef Py_ssize_t k, h
        self.n_recent = min(rows.shape[0], self.recent.shape[0])
        self.n_settled = rows.shape[0] - self.n_recent
        if self.n_settled > self.settled.shape[0] or (
            self.n_recent and rows.shape[1] != PROBABILITY + count
        ):
            raise ValueError("The filter's memory does not fit its rule.")
        for k in range(self.n_settled):
            copy(PROBABILITY + 1, &self.settled[k, 0], &rows[k, 0])
        for k in range(self.n_recent):
            copy(PROBABILITY, &self.recent[k, 0], &rows[self.n_settled + k, 0])
            for h in range(count):
                each[h].statistics[self.column + k] = rows[self.n_settled + k, PROBABILITY + h]

    cdef object rows(self, const Component* each, int count, Py_ssize_t now):
        """In order of time, with a probability for each component, and steps from `now`."""
        cdef Py_ssize_t old = min(self.n_settled, self.settled.shape[0]), k, h, slot
        cdef Py_ssize_t new = min(self.n_recent, self.recent.shape[0])
        cdef double[:, ::1] out = np.empty((old + new, PROBABILITY + count))
        for k in range(old):
            slot = (self.n_settled - old + k) % self.settled.shape[0]
            copy(PROBABILITY, &out[k, 0], &self.settled[slot, 0])
            out[k, PROBABILITY:] = self.settled[slot, PROBABILITY]
        for k in range(new):
            slot = (self.n_recent - new + k) % self.recent.shape[0]
            copy(PROBABILITY, &out[old + k, 0], &self.recent[slot, 0])
            for h in range(count):
                out[old + k, PROBABILITY + h] = each[h].statistics[self.column + slot]
        for k in range(old + new):
            out[k, STEP] -= now
        return out.base

    cdef void settle(self, Py_ssize_t events, Component* each, int count) noexcept nogil:
        """Make room for so many events, under the components that they will follow."""
        cdef Py_ssize_t size = self.recent.shape[0], k, h
        cdef double probability
        cdef double* row
        for k in range(max(self.n_recent, size), self.n_recent + events):
            probability = 0
            for h in range(count):
                row = each[h].statistics + self.column + k % size
                probability += each[h].statistics[WEIGHT] * row[0]
                row[0] = 0
            if probability > self.least:
                row = &self.settled[self.n_settled % self.settled.shape[0], 0]
                copy(PROBABILITY, row, &self.recent[k % size, 0])
                row[PROBABILITY], self.n_settled = probability, self.n_settled + 1

    cdef double* add(self, double* statistics) noexcept nogil:
        """The row to fill in for an event of the component with these statistics."""
        cdef Py_ssize_t slot = self.n_recent % self.recent.shape[0]
        statistics[self.column + slot], self.n_recent = 1, self.n_recent + 1
        return &self.recent[slot, 0]
