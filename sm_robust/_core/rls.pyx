"""The paper's two correction steps. In the basis of `step`, K v = G'e."""

import numpy as np

from libc.math cimport sqrt

from .calibration cimport EFFICIENCY, eigen
from .clipping cimport Clipper
from .step cimport REGULAR, SKIPPED
from .vectors cimport add, clear, dot, put

# An eigenvalue of Z P Z' is rounding error below these shares: of the largest variance
# when standardised; of it in any units; and of the variances along its own axis.
cdef double OF_TOP = 1e-13, OF_TOP_IN_UNITS = 1e-28, OF_OWN = 1e-12


cdef class SpikeFilter(Clipper):
    """rLS.AO, equation (3.6):  x[t|t] = x[t|t-1] + H_b(K v)."""

    def __init__(self, state, Py_ssize_t p, bint filtered, rule):
        super().__init__(state, p, filtered, rule, state.a.shape[1])
        self.w.sparing = not (self.per_channel and self.method == EFFICIENCY)

    cdef int adjust(self, Py_ssize_t t) except -1 nogil:
        cdef Py_ssize_t r
        cdef double* e = &self.w.e[0, 0]
        if self.t < self.first:
            return 0
        if self.per_channel:
            return self.adjust_channels(t)
        for r in range(self.p):  # K v = L'e
            put(self.m, &self.L[r, 0], self.w.kind[0, r] == REGULAR, &self.w.G[0, r, 0])
        put(self.p, e, self.weight(t, &self.P[0, 0, 0]), e)

    cdef int adjust_channels(self, Py_ssize_t t) except -1 nogil:
        """Each entry of v is clipped by itself."""
        cdef Py_ssize_t p = self.p, i, r
        cdef double* unit = &self.vectors[1, 0]
        put(p, &self.x[0], 1.0, &self.w.v[0, 0])
        put(p * p if self.method == EFFICIENCY else 0, &self.S[0, 0], 1.0, &self.w.F[0, 0])
        if self.w.by_cells[0]:
            put(p * self.m, &self.Y[0, 0], 1.0, &self.w.G[0, 0, 0])
            self.w.weigh_rows(0, self.m, &self.Y[0, 0])
        else:
            clear(p * self.m, &self.Y[0, 0])
        for i in range(p):
            self.S[i, i] = self.w.variance[0, i]
            for r in range(0 if self.w.by_cells[0] else p):
                if self.w.kind[0, r] == REGULAR:
                    add(self.m, &self.Y[i, 0], self.w.W[0, r, i], &self.w.G[0, r, 0])
            unit[i] = sqrt(self.inner(&self.Y[i, 0], &self.Y[i, 0]))
        self.clip_channels(t, unit)
        for i in range(p):
            self.x[i] *= self.out.weight[t, i]
        self.w.whiten(0, &self.x[0], &self.w.e[0, 0])

    cdef int cost_of_dropping(self) except -1 nogil:
        put(self.p * self.m, &self.Y[0, 0], 1.0, &self.L[0, 0])


cdef class ShiftFilter(Clipper):
    """rLS.IO, equation (3.13):  x[t|t] = x[t|t-1] + Z^Σ [v - H_b((I - Z K) v)].

    Without clipping this is K v, so the step adds Z^Σ times what H_b cuts off.
    Z^Σ = P Z' (Z P Z')⁺ is equation (3.12), with its misplaced transposes put right.
    """

    cdef double[:, ::1] inverse  # (Z P Z')⁺
    cdef double[:, ::1] signal, axes

    def __init__(self, state, Py_ssize_t p, bint filtered, rule):
        super().__init__(state, p, filtered, rule, p)
        self.inverse, self.signal, self.axes = np.zeros((3, p, p))

    cdef int adjust(self, Py_ssize_t t) except -1 nogil:
        cdef Py_ssize_t p = self.p, j, r
        cdef double weight
        for r in range(p):  # (I - Z K) v = H F⁻¹ v = L'e
            clear(p, &self.L[r, 0])
            for j in range(p if self.w.kind[0, r] == REGULAR else 0):
                if self.w.seen[j] != SKIPPED:
                    self.L[r, j] = dot(p, &self.w.H[j, 0], &self.w.W[0, r, 0])
        clear(p, &self.x[0])
        for r in range(p):
            add(p, &self.x[0], self.w.e[0, r], &self.L[r, 0])
        if self.per_channel:
            return self.adjust_channels(t)
        weight = self.weight(t, &self.w.H[0, 0])
        if weight < 1:
            put(p, &self.x[0], 1 - weight, &self.x[0])
            if self.method != EFFICIENCY:
                self.invert_signal()
            self.follow()

    cdef int adjust_channels(self, Py_ssize_t t) except -1 nogil:
        """Each entry of the estimated observation error is clipped by itself."""
        cdef Py_ssize_t p = self.p, i, r
        cdef double* unit = &self.vectors[1, 0]
        self.invert_signal()
        for i in range(p):
            clear(p, &self.S[i, 0])
            clear(self.m, &self.Y[i, 0])
            for r in range(p):
                add(p, &self.S[i, 0], self.L[r, i], &self.L[r, 0])
                add(self.m, &self.Y[i, 0], self.inverse[i, r], &self.w.M[r, 0])
            unit[i] = 1 if self.standardised else sqrt(self.metric[i, i])
        self.clip_channels(t, unit)
        for i in range(p):
            self.x[i] *= 1 - self.out.weight[t, i]
        self.follow()

    cdef int follow(self) except -1 nogil:
        """Add Z^Σ x = K F (Z P Z')⁺ x to the update."""
        cdef Py_ssize_t p = self.p, r
        cdef double* u = &self.vectors[0, 0]
        for r in range(p):
            u[r] = dot(p, &self.inverse[r, 0], &self.x[0])
        for r in range(p):
            if self.w.kind[0, r] == REGULAR:
                self.w.e[0, r] += dot(p, &self.w.C[r, 0], u)

    cdef int cost_of_dropping(self) except -1 nogil:
        cdef Py_ssize_t p = self.p, i, r
        self.invert_signal()
        for r in range(p):
            clear(self.m, &self.Y[r, 0])
            for i in range(p):
                add(
                    self.m, &self.Y[r, 0], dot(p, &self.inverse[i, 0], &self.L[r, 0]),
                    &self.w.M[i, 0],
                )

    cdef int invert_signal(self) except -1 nogil:
        """Invert Z P Z' where it has rank: Moore-Penrose, or its unit-free analogue."""
        cdef Py_ssize_t p = self.p, i, j, r
        cdef double* size = &self.vectors[0, 0]
        cdef double* row = &self.vectors[1, 0]
        cdef double top = 0, floor
        for i in range(p):
            for j in range(p):
                self.signal[i, j] = 0
                if self.w.seen[i] != SKIPPED and self.w.seen[j] != SKIPPED:
                    self.signal[i, j] = dot(self.m, &self.w.M[i, 0], &self.w.Z[j, 0])
        if self.standardised:
            for i in range(p):
                self.w.whiten(0, &self.signal[i, 0], &self.axes[i, 0])
            for i in range(p):
                for j in range(p):
                    size[j] = self.axes[j, i]
                self.w.whiten(0, size, &self.signal[i, 0])
        for i in range(p):
            size[i] = self.signal[i, i]
            top = max(top, size[i])
        clear(p * p, &self.inverse[0, 0])
        eigen(self.signal, self.axes)
        for r in range(p):
            floor = (OF_TOP if self.standardised else OF_TOP_IN_UNITS) * top
            clear(p, row)
            for j in range(p):
                floor += OF_OWN * self.axes[r, j] * self.axes[r, j] * size[j]
                if not self.standardised:
                    row[j] = self.axes[r, j]
                elif self.w.kind[0, j] == REGULAR:
                    add(p, row, self.axes[r, j], &self.w.W[0, j, 0])
            if self.signal[r, r] > floor:
                for i in range(p):
                    add(p, &self.inverse[i, 0], row[i] / self.signal[r, r], row)
