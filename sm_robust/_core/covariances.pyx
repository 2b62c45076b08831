"""The covariances of a step's children, written out only once they have merged.

A child's is a multiple of its parent's plus the squares of a few rows, and so is that of
merged children. Merging looks at diagonals alone, so each history that is left costs
about one pass over its matrix. What runs at every step is in the `.pxd` file.
"""

import numpy as np


cdef class Covariances:
    """For the children of these parents with these gains, and so many states in use."""

    def __init__(self, double[:, :, ::1] parents, double[:, :, ::1] gain, used, breaks):
        width, m, most = parents.shape[0], parents.shape[1], gain.shape[1] + 1
        self.parents, self.gain, self.used, self.breaks = parents, gain, used, breaks
        self.left, self.diagonal = np.zeros((2, width, m))
        self.room = np.zeros(2 * width * sizeof(Recipe) // sizeof(double))
        self.recipes = <Recipe*>&self.room[0]
        self.firsts = self.recipes + <Py_ssize_t>width
        self.rows, self.gaps = np.empty((width, most, m)), np.empty((width, width, m))
        self.forgotten = np.zeros((width, len(breaks) + 1))
        self.members = np.zeros((width, width + 1), np.intc)
        self.weights, self.spans = np.zeros((2, width, width))
        self.growths, self.takings = np.zeros((2, width))
        self.signs, self.terms = np.empty(width * (most + 2)), np.empty((width * (most + 2), m))

    cdef int add_break(self, Py_ssize_t c, Py_ssize_t which, double size) except -1 nogil:
        """After `add_row`, add so much of one of the `breaks` too."""
        cdef Py_ssize_t j
        size *= self.recipes[c].growth
        self.forgotten[c, which] += size
        for j in range(self.breaks.shape[1]):
            self.diagonal[c, j] += size * self.breaks[which, j, j]
