"""The covariances of a step's children, written out only once they have merged.

A child's is a multiple of its parent's plus the squares of a few rows, and so is that of
merged children. Merging looks at diagonals alone, so each history that is left costs
about one pass over its matrix.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy

from .blocks cimport scale
from .rows cimport add_long, add_squares
from .vectors cimport add, clear, put


cdef class Covariances:
    """For the children of these parents, with up to `most` rows each."""

    def __init__(self, double[:, :, ::1] parents, Py_ssize_t most):
        width, m = self.width, self.m = parents.shape[0], parents.shape[1]
        self.parents, self.owing = parents, np.zeros(width, np.intc)
        self.left, self.gain, self.diagonal = np.zeros((3, width, m))
        self.room = np.zeros(width * sizeof(Recipe) // sizeof(double))
        self.recipes = <Recipe*>&self.room[0]
        self.rows, self.gaps = np.empty((width, most, m)), np.empty((width, width, m))
        self.members = np.zeros((width, width + 1), np.intc)
        self.weights, self.spans = np.zeros((2, width, width))
        self.sums, self.signs = np.zeros(width), np.empty(width * (most + 2))
        self.terms = np.empty((width * (most + 2), m))

    cdef int use_breaks(self, const double[:, :, ::1] breaks) except -1:
        self.breaks, self.forgotten = breaks, np.zeros((self.width, breaks.shape[0] + 1))

    cdef int corrected(self, Py_ssize_t parent, bint owing) except -1 nogil:
        """Note that a parent's matrix is the filtered one, or is so less its `gain` squared."""
        cdef Py_ssize_t m = self.m, j
        cdef const double* P = &self.parents[parent, 0, 0]
        cdef const double* g = &self.gain[parent, 0]
        cdef double* left = &self.left[parent, 0]
        cdef double taken
        self.owing[parent] = owing
        for j in range(m):
            left[j] = P[j * (m + 1)]
        for j in range(m if owing else 0):
            # As in `downdate`, a state that is now known exactly gets an exact zero.
            taken = g[j] * g[j]
            left[j] = left[j] - taken if left[j] - taken >= 1e-14 * taken + 1e-290 else 0

    cdef int begin(self, Py_ssize_t c, Py_ssize_t parent, double growth) except -1 nogil:
        self.recipes[c] = Recipe(parent, 0, growth)
        put(self.m, &self.diagonal[c, 0], growth, &self.left[parent, 0])

    cdef int add_row(self, Py_ssize_t c) except -1 nogil:
        """Count the next of child c's `rows`, which grows with the rest."""
        cdef Recipe* own = self.recipes + c
        cdef const double* x = &self.rows[c, own.rows, 0]
        cdef double* diagonal = &self.diagonal[c, 0]
        cdef double growth = own.growth
        cdef Py_ssize_t j
        if own.rows == 0:
            clear(self.breaks.shape[0], &self.forgotten[c, 0])
        own.rows += 1
        for j in range(self.m):
            diagonal[j] += growth * x[j] * x[j]

    cdef int add_break(self, Py_ssize_t c, Py_ssize_t which, double size) except -1 nogil:
        """After `add_row`, add so much of one of the `breaks` too."""
        cdef Py_ssize_t j
        size *= self.recipes[c].growth
        self.forgotten[c, which] += size
        for j in range(self.breaks.shape[1]):
            self.diagonal[c, j] += size * self.breaks[which, j, j]

    cdef int open(self, Py_ssize_t h, Py_ssize_t c, double weight) except -1 nogil:
        """Make child c history h."""
        self.members[h, 0], self.members[h, 1], self.weights[h, 0] = 1, c, weight
        if h < c:
            memcpy(&self.diagonal[h, 0], &self.diagonal[c, 0], self.m * sizeof(double))

    cdef int join(
        self, Py_ssize_t h, Py_ssize_t c, double weight, double share, double* a,
        const double* other,
    ) except -1 nogil:
        """Add this weight of child c to history h, whose mean `a` moves towards the child's."""
        cdef Py_ssize_t k = self.members[h, 0], j
        cdef double* gap = &self.gaps[h, k, 0]
        cdef double* diagonal = &self.diagonal[h, 0]
        cdef const double* own = &self.diagonal[c, 0]
        self.members[h, 0], self.members[h, k + 1] = k + 1, c
        self.weights[h, k], self.spans[h, k] = weight, weight * (1 - share)
        for j in range(self.m):
            gap[j] = other[j] - a[j]
            a[j] += share * gap[j]
        for j in range(self.m):
            diagonal[j] += share * (own[j] - diagonal[j] + (1 - share) * (gap[j] * gap[j]))

    cdef int settle(self, Py_ssize_t h, double total, double* P) except -1 nogil:
        """Write out the covariance of history h, whose children weigh `total`."""
        cdef Py_ssize_t m = self.m, count = self.members[h, 0], n = 0, k, j, c, parent
        cdef const int* members = &self.members[h, 1]
        cdef const double* source = NULL
        cdef const double* diagonal = &self.diagonal[h, 0]
        cdef double* sums = &self.sums[0]
        cdef double weight, factor = 1
        cdef Recipe* own
        for k in range(count):
            own = self.recipes + members[k]
            sums[own.parent] += own.growth * (self.weights[h, k] / total)
        for k in range(count):
            parent = self.recipes[members[k]].parent
            weight, sums[parent] = sums[parent], 0
            if source == NULL:
                source, factor = &self.parents[parent, 0, 0], weight
            elif weight:
                if source != P:
                    scale(m * m, P, factor, source)
                    source, factor = P, 1
                add_long(m * m, P, weight, &self.parents[parent, 0, 0])
            if weight and self.owing[parent]:
                n = note(self, n, -1, weight, &self.gain[parent, 0])
        for k in range(count):
            c = members[k]
            weight = self.recipes[c].growth * (self.weights[h, k] / total)
            for j in range(self.recipes[c].rows):
                n = note(self, n, 1, weight, &self.rows[c, j, 0])
            if k:
                n = note(self, n, 1, self.spans[h, k] / total, &self.gaps[h, k, 0])
        if n == 0 and source != P:
            scale(m * m, P, factor, source)
        for k in range(0, n, 3):
            add_squares(m, P, factor, source, n - k, &self.signs[k], &self.terms[k, 0])
            source, factor = P, 1
        for k in range(count):
            c = members[k]
            for j in range(self.breaks.shape[0] if self.recipes[c].rows else 0):
                if self.forgotten[c, j]:
                    forget(self, P, j, self.forgotten[c, j] * (self.weights[h, k] / total))
        for j in range(m):
            for k in range(n if diagonal[j] == 0 else 0):
                if self.terms[k, j] != 0 or P[j * (m + 1)] != 0:
                    for c in range(m):
                        P[j * m + c] = P[c * m + j] = 0
                    break
            P[j * (m + 1)] = diagonal[j]


cdef inline Py_ssize_t note(
    Covariances self, Py_ssize_t n, double sign, double weight, const double* x
) noexcept nogil:
    """Make x the n-th term. The root of its weight keeps the sum exactly symmetric."""
    self.signs[n] = sign
    put(self.m, &self.terms[n, 0], sqrt(weight), x)
    return n + 1


cdef inline void forget(
    Covariances self, double* P, Py_ssize_t which, double size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(self.breaks.shape[1]):
        add(self.breaks.shape[1], P + i * self.m, size, &self.breaks[which, i, 0])
