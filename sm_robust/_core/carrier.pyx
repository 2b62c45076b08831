"""The prediction step for a few states, whose rows are padded to a multiple of four.

`transition` spends most of such a step on its loops. Here T P is formed row by row, turned
over in registers, and multiplied by T again. A row that only copies another costs nothing.
"""

import numpy as np


cdef class Carrier:
    """For a transition whose number of states is a multiple of four, up to `SHORT`."""

    def __init__(self, Transition forward not None):
        cdef Py_ssize_t m = forward.m
        if m % 4 or m > SHORT:
            raise ValueError("The rows do not fit the carrier.")
        self.forward, self.work = forward, np.zeros((2, m, m))
        self.room = np.zeros(2 * m * m * sizeof(Entry) // sizeof(double))
        self.entries = <Entry*>&self.room[0]
        self.noise = self.entries + m * m

    cdef void load(self) noexcept nogil:
        """Take over the transition as it is now."""
        cdef Py_ssize_t used = self.forward.used, count = 0, i, j, k
        self.n_fresh, self.n_noise = 0, self.forward.n_noisy
        for i in range(self.forward.m):
            self.source[i] = self.copier[i] = -1
        for i in range(used):
            j = self.forward.pattern[i, 1] if self.forward.pattern[i, 0] else 0
            if self.forward.pattern[i, 0] == self.forward.T[i, j] == 1 and self.copier[j] < 0:
                self.source[i], self.copier[j] = j, i
                continue
            self.fresh[self.n_fresh] = i
            self.n_fresh += 1
            # An empty row gets an entry of zero, so that it is written too.
            for k in range(max(self.forward.pattern[i, 0], 1)):
                j = self.forward.pattern[i, k + 1] if k else j
                self.entries[count], count = Entry(i, j, self.forward.T[i, j]), count + 1
        self.n_fresh_entries = count
        for i in range(used):
            if self.source[i] >= 0:
                self.entries[count], count = Entry(i, self.source[i], 1), count + 1
        self.n_entries = count
        for k in range(self.n_noise):
            i, j = self.forward.noisy[k, 0], self.forward.noisy[k, 1]
            self.noise[k] = Entry(i, j, self.forward.Q[i, j])
