"""The scale of the noise, by several accounts that each history weighs against each other.

An account is one row of `kinds.Account`. Its scale s is a factor on all variances. After
a standardised error z it becomes ``(s (1 - gain + gain e)) ** memory``, where e is z²
tempered by the account's tails. A gain of zero is the model as it was written. What runs at
every step is in the `.pxd` file.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, lgamma, log, sqrt


cdef class Noise:
    """The accounts of a `Plan`, whose beliefs start at this column of a memo."""

    def __init__(self, plan, Py_ssize_t p, Py_ssize_t width, Py_ssize_t column):
        cdef Py_ssize_t k, cells
        cdef double dof
        self.table, self.doubt, self.column = plan.accounts, plan.prior.DOUBT, column
        self.size = self.table.shape[0]
        self.peak, self.gain = np.zeros((self.size, p + 1)), np.zeros((p + 1, self.size))
        self.precision, self.root = np.ones((2, width, self.size))
        for k in range(self.size):
            for cells in range(1, p + 1):
                # More cells say more of the scale, so they renew more of it.
                self.gain[cells, k] = self.table[k, GAIN] * sqrt(cells)
                self.gain[cells, k] /= 1 + self.gain[cells, k] - self.table[k, GAIN]
                dof = self.table[k, TAILS] * cells
                self.peak[k, cells] = (
                    -0.5 * cells * log(2 * M_PI) if dof == INFINITY
                    else lgamma(0.5 * (dof + cells)) - lgamma(0.5 * dof)
                    - 0.5 * cells * log((dof - 2) * M_PI)
                )
        self.height = np.exp(self.peak[:, 1])

    cdef double fit(
        self, Py_ssize_t h, const double* memo, double square, Py_ssize_t cells,
        double* belief,
    ) except? -1 nogil:
        """Weigh the accounts by ordinary noise with this sum of squares.

        Its density is the sum of `belief`, times e to what is returned. Several cells are
        Student t with as many times the degrees of freedom, so events keep heavier tails.
        """
        cdef Py_ssize_t k
        cdef double top = -INFINITY, dof, u
        if cells == 0:
            for k in range(self.size):
                belief[k] = memo[self.column + k]
            return 0
        for k in range(self.size):
            dof, u = self.table[k, TAILS] * cells, square * self.precision[h, k]
            if dof < INFINITY:
                u = (dof + cells) * log(1 + u / (dof - 2))
            belief[k] = self.peak[k, cells] - 0.5 * u + cells * log(self.root[h, k])
            top = max(top, belief[k])
        for k in range(self.size):
            belief[k] = memo[self.column + k] * (exp(belief[k] - top) if belief[k] < top else 1)
        return top
