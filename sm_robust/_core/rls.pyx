"""The paper's two correction steps.

With the standardised innovation e = W v of the update, the classical correction is
K v = G'e, and F⁻¹ = W'W.
"""

import numpy as np

from libc.math cimport sqrt

from .calibration cimport EFFICIENCY
from .clipping cimport Clipper
from .linalg cimport add, clear, dot, eigen, put, row_dot, row_product
from .update cimport MISSING, REGULAR, backward, whiten

# An eigenvalue of Z P Z' is rounding error below these shares: of the largest variance
# when standardised; of it in any units; and of the variances along its own axis.
cdef double OF_TOP = 1e-13, OF_TOP_IN_UNITS = 1e-28, OF_OWN = 1e-12


cdef class SpikeFilter(Clipper):
    """rLS.AO, equation (3.6):  x[t|t] = x[t|t-1] + H_b(K v)."""

    cdef double* work

    def __init__(self, state, Py_ssize_t p, bint filtered, rule):
        super().__init__(state, p, filtered, rule, state.a.shape[1])
        self.work = self.doubles((self.m + p) * self.m)

    cdef bint adjust(self, Py_ssize_t t) except -1 nogil:
        cdef Py_ssize_t r
        cdef double weight
        if self.t < self.first:
            return False
        for r in range(self.p):  # K v = L'e
            put(self.m, &self.L[r, 0], 1, self.step.gain.G + r * self.update.width)
        if self.per_channel:
            return self.adjust_channels(t)
        weight = self.weight(t, self.predicted.P)
        put(self.p, self.step.e, weight, self.step.e)
        return weight < 1

    cdef bint adjust_channels(self, Py_ssize_t t) except -1 nogil:
        """Each entry of v is clipped by itself."""
        cdef Py_ssize_t p = self.p, i
        cdef double* unit = &self.vectors[1, 0]
        put(p, &self.x[0], 1, self.step.v)
        if self.method == EFFICIENCY:
            self.update.forecast_cov(self.predicted.P, 1, &self.S[0, 0])
        self.cost_of_dropping()
        clear(self.update.width * self.m, self.work)
        backward(&self.step.gain, self.m, &self.Y[0, 0], self.work)  # K' = W'G
        for i in range(p):
            self.S[i, i] = self.step.variance[i]
            unit[i] = sqrt(self.inner(&self.Y[i, 0], &self.Y[i, 0]))
        self.clip_channels(t, unit)
        for i in range(p):
            self.x[i] *= self.out.weight[t, i]
        whiten(&self.step.gain, &self.x[0], self.step.e, self.work)
        return True

    cdef int cost_of_dropping(self) except -1 nogil:
        put(self.p * self.m, &self.Y[0, 0], 1, &self.L[0, 0])


cdef class ShiftFilter(Clipper):
    """rLS.IO, equation (3.13):  x[t|t] = x[t|t-1] + Z^Σ [v - H_b((I - Z K) v)].

    Without clipping this is K v, so the step adds Z^Σ times what H_b cuts off.
    Z^Σ = P Z' (Z P Z')⁺ is equation (3.12), with its misplaced transposes put right.
    """

    cdef double[:, ::1] inverse  # (Z P Z')⁺
    cdef double[:, ::1] M, F, signal, axes  # M = Z P
    cdef double* work

    def __init__(self, state, Py_ssize_t p, bint filtered, rule):
        super().__init__(state, p, filtered, rule, p)
        self.inverse, self.F, self.signal, self.axes = np.zeros((4, p, p))
        self.M, self.work = np.zeros((p, self.m)), self.doubles(self.m + p)

    cdef bint adjust(self, Py_ssize_t t) except -1 nogil:
        cdef Py_ssize_t p = self.p, j, r
        cdef double* column = &self.vectors[0, 0]
        cdef double weight
        for j in range(p):  # (I - Z K) v = H F⁻¹ v = L'e, so L = W H
            whiten(&self.step.gain, self.update.H + j * p, column, self.work)
            for r in range(p):
                self.L[r, j] = column[r] if self.update.status[j] != MISSING else 0
        clear(p, &self.x[0])
        for r in range(p):
            add(p, &self.x[0], self.step.e[r], &self.L[r, 0])
        if self.per_channel:
            return self.adjust_channels(t)
        weight = self.weight(t, self.update.H)
        if weight == 1:
            return False
        put(p, &self.x[0], 1 - weight, &self.x[0])
        if self.method != EFFICIENCY:
            self.invert_signal()
        return self.follow()

    cdef bint adjust_channels(self, Py_ssize_t t) except -1 nogil:
        """Each entry of the estimated observation error is clipped by itself."""
        cdef Py_ssize_t p = self.p, i, r
        cdef double* unit = &self.vectors[1, 0]
        self.invert_signal()
        for i in range(p):
            clear(p, &self.S[i, 0])
            clear(self.m, &self.Y[i, 0])
            for r in range(p):
                add(p, &self.S[i, 0], self.L[r, i], &self.L[r, 0])
                add(self.m, &self.Y[i, 0], self.inverse[i, r], &self.M[r, 0])
            unit[i] = 1 if self.standardised else sqrt(self.metric[i, i])
        self.clip_channels(t, unit)
        for i in range(p):
            self.x[i] *= 1 - self.out.weight[t, i]
        return self.follow()

    cdef bint follow(self) except -1 nogil:
        """Add Z^Σ x = K F (Z P Z')⁺ x to the update."""
        cdef Py_ssize_t p = self.p, r
        cdef double* u = &self.vectors[0, 0]
        cdef double* v = &self.vectors[1, 0]
        self.update.forecast_cov(self.predicted.P, 1, &self.F[0, 0])
        for r in range(p):
            u[r] = dot(p, &self.inverse[r, 0], &self.x[0])
        for r in range(p):
            v[r] = dot(p, &self.F[r, 0], u)
        whiten(&self.step.gain, v, u, self.work)
        add(p, self.step.e, 1, u)
        return True

    cdef int cost_of_dropping(self) except -1 nogil:
        cdef Py_ssize_t p = self.p, i, r
        cdef double size
        self.invert_signal()
        for r in range(p):
            clear(self.m, &self.Y[r, 0])
            for i in range(p):
                size = dot(p, &self.inverse[i, 0], &self.L[r, 0])
                add(self.m, &self.Y[r, 0], size, &self.M[i, 0])

    cdef int invert_signal(self) except -1 nogil:
        """Invert Z P Z' where it has rank: Moore-Penrose, or its unit-free analogue."""
        cdef Py_ssize_t p = self.p, i, j, r
        cdef const int* status = self.step.gain.status
        cdef double* size = &self.vectors[0, 0]
        cdef double* row = &self.vectors[1, 0]
        cdef double top = 0, floor
        for i in range(p):
            row_product(self.update.Z, i, self.m, self.predicted.P, &self.M[i, 0])
            for j in range(p):
                self.signal[i, j] = row_dot(self.update.Z, j, &self.M[i, 0])
                self.signal[i, j] *= status[i] != MISSING and status[j] != MISSING
        for i in range(p if self.standardised else 0):
            whiten(&self.step.gain, &self.signal[i, 0], &self.axes[i, 0], self.work)
        for i in range(p if self.standardised else 0):
            for j in range(p):
                size[j] = self.axes[j, i]
            whiten(&self.step.gain, size, &self.signal[i, 0], self.work)
        for i in range(p):
            size[i] = self.signal[i, i]
            top = max(top, size[i])
        clear(p * p, &self.inverse[0, 0])
        eigen(p, &self.signal[0, 0], &self.axes[0, 0])
        for r in range(p):
            floor = (OF_TOP if self.standardised else OF_TOP_IN_UNITS) * top
            for j in range(p):
                floor += OF_OWN * self.axes[r, j] * self.axes[r, j] * size[j]
                row[j] = self.axes[r, j] * (status[j] == REGULAR or not self.standardised)
            if self.standardised:
                clear(self.update.width, self.work)
                backward(&self.step.gain, 1, row, self.work)
            for i in range(p if self.signal[r, r] > floor else 0):
                add(p, &self.inverse[i, 0], row[i] / self.signal[r, r], row)
