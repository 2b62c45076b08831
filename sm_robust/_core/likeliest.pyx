"""The smoothed covariances of a single channel's Gaussian model, from its filter's.

These are the recursions of `backward`. Over a diffuse start of variance k, Koopman's (1997)
terms of N in 1/k and 1/k² go along. They need a start that the data reveal in full.
"""

import numpy as np

cimport cython
from libc.math cimport sqrt

from .interrupts cimport heed
from .products cimport MANY, add_dots, gemm
from .recursion cimport Matrices
from .rows cimport blend, mix_rows, scale_row
from .sizes cimport unrolled, wide
from .transition cimport Transition, carry_cov
from .vectors cimport add, at, clear, dot, put
from .veil cimport Veil

# The square matrices in `work`.
cdef enum:
    N0, N1, N2, AHEAD, FILTERED, MOVED, PULLED, LEFT, MOVED1, PULLED1, SPARE


@cython.final
cdef class Likeliest:
    """For the `record` of `Lanes`, and the `Veil` of the steps that are diffuse."""

    cdef Matrices s
    cdef Veil veil
    cdef Transition forward, back
    cdef const double[:, ::1] record
    cdef const double[::1] scale
    cdef double[:, :, ::1] work, cov, autocov, N
    cdef double[:, ::1] rows

    def __init__(self, Matrices s not None, record, Veil veil not None):
        self.s, self.record, self.veil = s, record, veil
        m = s.m
        if (s.p, veil.m, record.shape[1]) != (1, m, m * (m + 1) // 2 + 2):
            raise ValueError("The pass does not fit the model.")
        self.forward, self.back = Transition(m), Transition(m)
        self.work, self.rows = np.zeros((SPARE + 1, m, m)), np.zeros((5, m))

    def strain(self, Py_ssize_t steps):
        """How many times, at most, the states' variances exceed the forecast's at first."""
        cdef Py_ssize_t m = self.s.m, t, j
        cdef double most = 0, size, z, F
        for t in range(min(steps, self.record.shape[0])):
            size, F = 0, self.record[t, self.record.shape[1] - 2]
            for j in range(m):
                z = self.s.Z[at(self.s.Z.shape[0], t), 0, j]
                size += z * z * self.record[t, j * (j + 3) // 2]
            most = max(most, size / F) if F > 0 else most
        return most

    def smooth(self, scale, cov, autocov, N):
        """Fill these for the first states, at these scales. The last two may be empty."""
        cdef Py_ssize_t n = self.record.shape[0], m = self.s.m, own = cov.shape[1], t, i
        cdef double done = 0
        cdef double[::1] none = np.zeros(m * m)
        cdef const double* zero = &none[0]
        self.scale, self.cov, self.autocov, self.N = scale, cov, autocov, N
        if own > m or len(scale) != n or cov.shape != (n, own, own) or (
            (autocov.shape, N.shape) != (cov.shape, (n + 1, own, own)) and len(autocov) + len(N)
        ):
            raise ValueError("The covariances do not fit the model.")
        N[n:] = 0
        with nogil:
            for t in range(n - 1, -1, -1):
                heed(&done, <double>(m + 3) ** 3)
                if t == n - 1 or self.s.T.shape[0] > 1:
                    self.forward.load(m, zero, &self.s.T[at(self.s.T.shape[0], t), 0, 0], zero)
                    for i in range(m * m):
                        self.work[SPARE, i // m, i % m] = self.forward.T[i % m, i // m]
                    self.back.load(m, zero, &self.work[SPARE, 0, 0], zero)
                take_step(self, t)

    cdef void add_diffuse(self, Py_ssize_t t) noexcept nogil:
        """Add the terms in k of step t's covariances, whose others are under way."""
        cdef Py_ssize_t m = self.s.m, rank = self.veil.rank, i
        cdef double* left = &self.work[LEFT, 0, 0]
        cdef double* moved = &self.work[MOVED1, 0, 0]
        cdef double* pulled = &self.work[PULLED1, 0, 0]
        clear(3 * m * m, left)
        add_dots(m, rank, m, left, &self.veil.left[t, 0, 0], &self.veil.left[t, 0, 0])
        for i in range(m):
            mix_rows(m, moved + i * m, &self.forward.T[i, 0], &self.forward.pattern[i, 0], left)
        product(m, &self.work[PULLED, 0, 0], 1, &self.work[N1, 0, 0], moved)
        product(m, pulled, 1, &self.work[N1, 0, 0], &self.work[MOVED, 0, 0])
        product(m, pulled, 1, &self.work[N2, 0, 0], moved)
        product(m, &self.work[FILTERED, 0, 0], -1, moved, pulled)
        # What the prediction's diffuse part takes off the lag-one covariance.
        clear(m * m, left)
        add_dots(m, rank, m, left, &self.veil.A[t + 1, 0, 0], &self.veil.A[t + 1, 0, 0])
        clear(m * m, moved)
        product(m, moved, -1, left, pulled)

    cdef void pass_diffuse(
        self, Py_ssize_t t, const double* z, const double* K, const double* g, double F
    ) noexcept nogil:
        """Take N1 and N2 back through step t, while N0 is still that after its correction."""
        cdef Py_ssize_t m = self.s.m, order, j
        cdef double* K1 = &self.rows[3, 0]
        cdef double* x = &self.rows[4, 0]
        cdef double* N
        cdef double unveiled = self.veil.unveiled[t], size = 0
        for order in range(N1, N2 + 1):
            N = &self.work[order, 0, 0]
            self.back.cov(N, 0, &self.work[SPARE, 0, 0])
            put(m * m, N, 1, &self.work[SPARE, 0, 0])
        for j in range(m):
            K1[j] = unveiled * (g[j] - K[j] * F)
        product_with(m, x, &self.work[N0, 0, 0], K1)
        for order in range(N2, N0, -1):
            size = unveiled if order == N1 else dot(m, K1, x) - unveiled * unveiled * F
            N = &self.work[order, 0, 0]
            correct(m, N, z, K, size, &self.rows[2, 0])
            product_with(m, x, N - m * m, K1)
            add(m, x, -dot(m, x, K), z)
            for j in range(m if unveiled else 0):
                add(m, N + j * m, -z[j], x)
                add(m, N + j * m, -x[j], z)


cdef inline unrolled product(
    Py_ssize_t m, double* out, double sign, const double* A, const double* B
) noexcept nogil:
    """out += sign A' B"""
    cdef Py_ssize_t i, k
    if m >= MANY:
        gemm(True, False, m, m, m, out, sign, A, B)
        return
    for i in range(m):
        for k in range(m):
            add(m, out + i * m, sign * A[k * m + i], B + k * m)


cdef inline unrolled product_with(
    Py_ssize_t m, double* out, const double* N, const double* x
) noexcept nogil:
    """out = x N"""
    cdef Py_ssize_t i
    scale_row(m, out, x[0], N)
    for i in range(1, m):
        if x[i] != 0:
            blend(m, out, 1, out, x[i], N + i * m)


cdef inline unrolled correct(
    Py_ssize_t m, double* N, const double* z, const double* K, double precision, double* x
) noexcept nogil:
    """N = L' N L + precision z' z with L = I - K z, one side after the other."""
    cdef Py_ssize_t i, j
    product_with(m, x, N, K)
    for j in range(m):
        if z[j] != 0:
            add(m, N + j * m, -z[j], x)
    # The other rows of N are as they were, so x is N K there already.
    for j in range(m):
        if z[j] != 0:
            x[j] = dot(m, N + j * m, K) - precision * z[j]
    for j in range(m):
        for i in range(m if z[j] != 0 else 0):
            N[i * m + j] -= z[j] * x[i]
    for j in range(m):
        for i in range(m if z[j] != 0 else 0):
            N[i * m + j] = N[j * m + i] = 0.5 * (N[i * m + j] + N[j * m + i])


cdef inline unrolled step_back(Py_ssize_t m, Likeliest self, Py_ssize_t t) noexcept nogil:
    """Write step t's covariances, and go on to its N."""
    cdef Py_ssize_t own = self.cov.shape[1], size = m * (m + 1) // 2, i, j
    cdef const double* packed = &self.record[t, 0]
    cdef const double* z = &self.s.Z[at(self.s.Z.shape[0], t), 0, 0]
    cdef double* N = &self.work[N0, 0, 0]
    cdef double* P = N + SPARE * m * m
    cdef double* ahead = N + AHEAD * m * m
    cdef double* filtered = N + FILTERED * m * m
    cdef double* moved = N + MOVED * m * m
    cdef double* pulled = N + PULLED * m * m
    cdef double* g = &self.rows[0, 0]
    cdef double* K = g + m
    cdef double* x = K + m
    cdef double* out
    cdef double F = packed[size], precision = packed[size + 1], scale = self.scale[t]
    cdef bint diffuse = t < self.veil.steps, full = self.N.shape[0] > 0
    cdef bint reveals = diffuse and self.veil.unveiled[t] != 0
    for i in range(m):
        for j in range(i + 1):
            P[i * m + j] = P[j * m + i] = packed[i * (i + 1) // 2 + j]
    product_with(m, g, P, z)
    for i in range(m):
        K[i] = self.veil.K[t, i] if reveals else precision * g[i]
        x[i] = g[i] - 0.5 * K[i] * F if reveals else 0.5 * g[i]
    for i in range(m):
        blend(m, filtered + i * m, K[i], x, x[i], K)
    blend(m * m, filtered, 1, P, -1, filtered)
    for i in range(m):
        # As in `downdate`, a state that is now known exactly gets exact zeros.
        for j in range(m if not reveals and filtered[i * m + i] < 1e-14 * K[i] * g[i] else 0):
            filtered[i * m + j] = filtered[j * m + i] = 0
    # Starting from the filtered covariance cancels less than from the predicted one.
    for i in range(m):
        mix_rows(m, moved + i * m, &self.forward.T[i, 0], &self.forward.pattern[i, 0], filtered)
    clear(m * m, pulled)
    product(m, pulled, 1, N, moved)
    if t + 1 < self.veil.steps:
        self.add_diffuse(t)
    product(m, filtered, -1, moved, pulled)
    out = &self.cov[t, 0, 0]
    for i in range(own):
        for j in range(own):
            out[i * own + j] = 0.5 * scale * (filtered[i * m + j] + filtered[j * m + i])
        out[i * own + i] = max(out[i * own + i], 0)
    if full:
        product(m, moved, -1, ahead, pulled)
        add(m * m if t + 1 < self.veil.steps else 0, moved, 1, N + MOVED1 * m * m)
        put(m * m, ahead, 1, P)
        for i in range(own):
            put(
                own, &self.autocov[t, i, 0],
                sqrt(scale * self.scale[at(self.scale.shape[0], t + 1)]), moved + i * m,
            )
    carry_cov(m, self.back, N, 0, pulled)
    put(m * m, N, 1, pulled)
    if diffuse:
        self.pass_diffuse(t, z, K, g, F)
    correct(m, N, z, K, precision, x)
    for i in range(own if full else 0):
        put(own, &self.N[t, i, 0], 1 / scale, N + i * m)


cdef wide take_step(Likeliest self, Py_ssize_t t) noexcept nogil:
    if self.s.m == 1:
        step_back(1, self, t)
    elif self.s.m == 2:
        step_back(2, self, t)
    elif self.s.m == 3:
        step_back(3, self, t)
    else:
        step_back(self.s.m, self, t)
