"""What one event's dummy leaves in a Gaussian filter (de Jong and Penzer, 1998)."""

import numpy as np

from libc.math cimport fabs

from .interrupts cimport heed
from .transition cimport Transition
from .vectors cimport add, at, clear, dot, put

# A signature is followed until this share of it is left. Subnormal numbers are slow.
cdef double SPENT = 1e-40


cdef class Signatures:
    """The gains of one pass. Events are numbered by channel, and then by direction."""

    cdef const double[:, :, ::1] Z, T, K, precision
    cdef const double[:, ::1] directions
    cdef double[:, ::1] work
    cdef double[::1] zero
    cdef Transition forward
    cdef Py_ssize_t n, p, m, loaded
    cdef double largest

    def __init__(self, Z, T, K, precision, directions):
        self.Z, self.T, self.K, self.precision = Z, T, K, precision
        self.n, self.p, self.m = K.shape
        self.directions, self.forward, self.loaded = directions, Transition(self.m), -1
        self.work, self.zero = np.empty((2, self.m)), np.zeros(self.m * self.m)

    def trace(
        self, Py_ssize_t step, Py_ssize_t event,
        double[:, ::1] v, double[:, ::1] u, double[:, ::1] cross,
    ):
        """Fill arrays of zeros, by step: the dummy's innovations v, u = F^-1 v, and its
        generalised least squares cross product with every event's dummy.
        """
        with nogil:
            self.smooth(step, self.filter(step, event, v, u), u, cross)

    cdef Py_ssize_t filter(
        self, Py_ssize_t step, Py_ssize_t event, double[:, ::1] v, double[:, ::1] u
    ) except -1 nogil:
        """Returns the last step that the dummy reaches."""
        cdef Py_ssize_t p = self.p, m = self.m, t, i
        cdef double* x = &self.work[0, 0]
        cdef double* ahead = &self.work[1, 0]
        cdef double done = 0
        clear(m, x)
        if event < p:
            v[step, event] = 1
        else:
            put(m, x, 1, &self.directions[event - p, 0])
        self.largest = 0
        for t in range(step, self.n):
            for i in range(p):
                v[t, i] += dot(m, &self.Z[at(self.Z.shape[0], t), i, 0], x)
            for i in range(p):
                u[t, i] = dot(p, &self.precision[t, i, 0], &v[t, 0])
                add(m, x, -v[t, i], &self.K[t, i, 0])
            self.load(t)
            self.forward.mean(x, ahead)
            x, ahead = ahead, x
            if self.is_spent(x):
                return t
            heed(&done, <double>(m + p) * (m + p))
        return self.n - 1

    cdef int smooth(
        self, Py_ssize_t step, Py_ssize_t last, double[:, ::1] u, double[:, ::1] cross
    ) except -1 nogil:
        cdef Py_ssize_t p = self.p, m = self.m, t, i
        cdef double* r = &self.work[0, 0]
        cdef double* later = &self.work[1, 0]
        cdef double done = 0
        clear(m, later)
        self.largest = 0
        for t in range(last, -1, -1):
            self.load(t)
            self.forward.back(later, r)
            for i in range(p):
                cross[t, i] = u[t, i] - dot(m, &self.K[t, i, 0], r)
            for i in range(p):
                add(m, r, cross[t, i], &self.Z[at(self.Z.shape[0], t), i, 0])
            for i in range(self.directions.shape[0]):
                cross[t, p + i] = dot(m, &self.directions[i, 0], r)
            if self.is_spent(r) and t <= step:
                break
            r, later = later, r
            heed(&done, <double>(m + p) * (m + p))

    cdef int load(self, Py_ssize_t t) except -1 nogil:
        t = at(self.T.shape[0], t)
        if t != self.loaded:
            self.loaded = t
            self.forward.load(self.m, &self.zero[0], &self.T[t, 0, 0], &self.zero[0])

    cdef bint is_spent(self, double* x) noexcept nogil:
        """Clear the entries that have died away, and say whether all have."""
        cdef Py_ssize_t j
        cdef bint spent = True
        for j in range(self.m):
            if fabs(x[j]) > SPENT * self.largest:
                self.largest, spent = max(self.largest, fabs(x[j])), False
            else:
                x[j] = 0
        return spent
