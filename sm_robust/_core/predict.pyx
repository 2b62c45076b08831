"""The prediction step, equation (3.4) of the paper.

Most rows of a seasonal or ARIMA transition only hand a state on, so T is kept sparse.
"""

cimport cython

from .linalg cimport add, append, clear, copy, dot, load_row, put, row_dot, row_product

RESIDUE = 1e-20


@cython.final
cdef class Transition(Workspace):
    """One step's T and Q for m states. With a `decay`, one more state shrinks by that."""

    def __init__(self, Py_ssize_t m, double decay=0):
        self.m, self.size, self.decay = m, m + (decay > 0), decay
        self.T, self.Q = self.sparse(self.size, self.size), self.sparse(m, m)
        self.source, self.work = self.integers(self.size), self.doubles(self.size ** 2)
        self.run = self.integers(self.size)

    cdef void load(self, const double* T, const double* Q, bint transposed) noexcept nogil:
        """Take over T or T'. Without a Q there is no noise."""
        cdef Py_ssize_t m = self.m, i, k
        for i in range(m):
            load_row(self.T, i, m, T + (i if transposed else i * m), m if transposed else 1)
            if Q != NULL:
                load_row(self.Q, i, m, Q + i * m, 1)
        if self.size > m:
            load_row(self.T, m, 0, T, 1)
            append(self.T, m, m, self.decay)
        for i in range(self.size - 1, -1, -1):
            k, self.source[i], self.run[i] = self.T.start[i], -1, 0
            if self.T.start[i + 1] == k + 1 and self.T.value[k] == 1:
                self.source[i], self.run[i] = self.T.column[k], 1
                if i + 1 < self.size and self.source[i + 1] == self.source[i] + 1:
                    self.run[i] += self.run[i + 1]

    cdef void apply(self, Py_ssize_t columns, const double* X, double* out) noexcept nogil:
        """out = T X"""
        cdef Py_ssize_t i = 0
        while i < self.size:
            if self.run[i]:
                put(self.run[i] * columns, out + i * columns, 1, X + self.source[i] * columns)
            else:
                row_product(self.T, i, columns, X, out + i * columns)
            i += max(self.run[i], 1)

    cdef void mean(self, const double* c, const double* a, double* out) noexcept nogil:
        """out = c + T a"""
        self.apply(1, a, out)
        add(self.m, out, 1, c)

    cdef void cov(self, const double* P, double scale, double* out) noexcept nogil:
        """out = T P T' + scale Q, exactly symmetric."""
        cdef Py_ssize_t m = self.size, j = 0, i, run
        cdef const int* source = self.source
        cdef double* row = self.work  # of T P
        cdef Sparse T = self.T, Q = self.Q
        while j < m:
            run = self.run[j]
            for i in range(m if run else 0):
                if source[i] >= 0:
                    put(run, out + i * m + j, 1, P + source[i] * m + source[j])
            j += max(run, 1)
        for i in range(m):
            if source[i] >= 0:
                continue
            row_product(T, i, m, P, row)
            for j in range(m):
                if source[j] >= 0:
                    out[i * m + j] = out[j * m + i] = row[source[j]]
                elif j <= i:
                    out[i * m + j] = out[j * m + i] = row_dot(T, j, row)
        for i in range(self.m):
            for j in range(Q.start[i], Q.start[i + 1]):
                out[i * m + Q.column[j]] += scale * Q.value[j]

    cdef bint diffuse(self, Py_ssize_t rank, double* A) noexcept nogil:
        """A = T A, for the root A of the diffuse part. Returns whether any is left."""
        cdef Py_ssize_t i, k
        cdef double* row
        cdef const double* term
        cdef double size
        self.apply(rank, A, self.work)
        for i in range(self.size):
            if self.source[i] >= 0:
                continue
            row, size = self.work + i * rank, 0
            for k in range(self.T.start[i], self.T.start[i + 1]):
                term = A + self.T.column[k] * rank
                size += self.T.value[k] * self.T.value[k] * dot(rank, term, term)
            if dot(rank, row, row) <= RESIDUE * size:
                clear(rank, row)
        copy(self.size * rank, A, self.work)
        for i in range(self.size * rank):
            if A[i] != 0:
                return True
        return False
