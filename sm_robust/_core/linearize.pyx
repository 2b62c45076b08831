"""Turning one step of a nonlinear equation into a linear one (section 3.4 of the paper).

The extended filter takes the tangent at the mean. The unscented filter takes the
regression line through the sigma points, and adds what that line misses to the noise.
Either way the linear filter and smoother then apply as they are.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, fabs, isnan, rint, sqrt

from .linalg cimport add, clear, copy_block, dot, put

# A central difference spans this share of the point or of its standard deviation.
cdef double OF_POINT = 6e-6, OF_SD = 2e-4

# Sigma points need a pivot above rounding: these shares of its variance and of the
# point's square.
cdef double OF_VARIANCE = 1e-12, OF_SQUARE = 1e-20

# The kurtosis of the normal law, which the sigma points match where their weights allow.
cdef Py_ssize_t KURTOSIS = 3


cdef inline double turns(double gap) noexcept nogil:
    """The multiple of 2 pi that is nearest to a difference of angles; zero if it is missing."""
    return 0 if isnan(gap) else 2 * M_PI * rint(gap / (2 * M_PI))


cdef class Function:
    """One equation, from an `equations.Bound`, whose buffers it shares."""

    def __init__(self, source, addresses, bint unscented):
        e = source.equation
        self.source, self.size, self.general = source, e.size, e.general
        self.x, self.noise, self.result = source.x, source.noise, source.result
        self.m, self.r, self.loading = len(source.x), len(source.noise), source.loading
        self.cov, self.controls = e.cov, e.controls
        self.angles = np.array(e.angles, np.longlong)
        self.is_polynomial, self.has_jacobian = e.function is None, e.jacobian is not None
        if self.is_polynomial:
            self.linear, self.factors = e.linear, e.factors
            self.terms = e.terms.astype(np.longlong, order="C")
            self.is_constant = len(e.terms) == 0 and len(e.linear) == len(e.cov) == 1
        # Sigma points add nothing to a linear equation.
        self.unscented = unscented and not (self.is_polynomial and len(e.terms) == 0)
        self.has_diagonal_noise = not (self.general or self.unscented) and (
            np.count_nonzero(e.cov) == np.count_nonzero(e.cov.diagonal(0, 1, 2))
        )
        for k in range(2):
            self.compiled[k] = <Compiled><size_t>addresses[k]
        most = max(self.m, self.r)
        self.P, self.root = np.zeros((self.m, self.m)), np.zeros((most + 1, most))
        self.values = np.zeros((4, e.size))

    cdef int evaluate(self, Py_ssize_t t, bint derivative, double* out) except -1 nogil:
        """The function, or its Jacobian row after row, at `x` and `noise`."""
        cdef Py_ssize_t n = self.size * self.m if derivative else self.size
        cdef const double* u = NULL
        if self.is_polynomial:
            self.expand(t, derivative, out)
        else:
            if self.controls.shape[1]:
                u = &self.controls[min(t, self.controls.shape[0] - 1), 0]
            # Where compiled code fails, a call from Python gives the fault in its own words.
            if self.compiled[derivative] == NULL or not self.compiled[derivative](
                t, &self.x[0], u, &self.noise[0] if self.r else NULL, &self.result[0]
            ):
                with gil:
                    self.source.call(t, derivative)
            put(n, out, 1.0, &self.result[0])
        if not dot(n, out, out) < INFINITY:
            with gil:
                raise self.source.not_finite(t, derivative)

    cdef int expand(self, Py_ssize_t t, bint derivative, double* out) except -1 nogil:
        """The polynomial: each term (i, j, k) adds a multiple of x[j] x[k] to out[i]."""
        cdef Py_ssize_t m = self.m, i, j, k, term
        cdef const double* B = &self.linear[min(t, self.linear.shape[0] - 1), 0, 0]
        cdef const double* x = &self.x[0]
        cdef double factor
        if derivative:
            put(self.size * m, out, 1, B)
        for i in range(0 if derivative else self.size):
            out[i] = dot(m, B + i * m, x)
        for term in range(self.terms.shape[0]):
            i, j, k = self.terms[term, 0], self.terms[term, 1], self.terms[term, 2]
            factor = self.factors[min(t, self.factors.shape[0] - 1), term]
            if derivative:
                out[i * m + j] += factor * x[k]
                out[i * m + k] += factor * x[j]
            else:
                out[i] += factor * x[j] * x[k]

    cdef int differentiate(
        self, Py_ssize_t t, Py_ssize_t count, double* point, const double* cov,
        double spread, double* slope, double* bend,
    ) except -1 nogil:
        """The slope in `point`, which is `x` or `noise`, by symmetric differences.

        A positive `spread` takes them between sigma points. The sum of the second
        differences then goes into `values[3]`, and their squares into `bend`.
        """
        cdef Py_ssize_t size = self.size, i, j, k, r, side
        cdef double* centre = &self.root[self.root.shape[0] - 1, 0]
        cdef double* up = &self.values[1, 0]
        cdef double* down = &self.values[2, 0]
        cdef double* L
        cdef double reach, variance
        cdef bint wide
        put(count, centre, 1.0, point)
        for j in range(count):
            # Row j of `root` is column j of the Cholesky factor.
            L, variance = &self.root[j, 0], cov[j * count + j]
            clear(count, L)
            if spread:
                put(count - j, L + j, 1.0, cov + j * count + j)
                for r in range(j):
                    add(count - j, L + j, -self.root[r, j], &self.root[r, j])
            wide = L[j] > OF_VARIANCE * variance and L[j] > OF_SQUARE * centre[j] * centre[j]
            if wide:
                put(count, L, 1 / sqrt(L[j]), L)
            else:
                clear(count, L)
                reach = max(OF_POINT * fabs(centre[j]), OF_SD * sqrt(fabs(variance)))
                L[j] = (centre[j] + reach) - centre[j] if reach > 0 else OF_POINT
            reach = spread if wide else 1.0
            for side in range(2):
                add(count, point, reach if side else -reach, L)
                self.evaluate(t, False, up if side else down)
                put(count, point, 1.0, centre)
            for k in range(self.angles.shape[0]):  # The function may wrap them.
                i = self.angles[k]
                up[i] += turns(self.values[0, i] - up[i])
                down[i] += turns(self.values[0, i] - down[i])
            for i in range(size):
                slope[i * count + j] = (up[i] - down[i]) / (2 * reach)
                up[i] = (0.5 * (up[i] + down[i]) - self.values[0, i]) / reach
            if wide:
                add(size, &self.values[3, 0], 1 / reach, up)
                for i in range(size):
                    add(size, bend + i * size, up[i], up)
        for i in range(size):
            for j in range(count - 1, -1, -1):
                for k in range(j + 1, count):
                    slope[i * count + j] -= slope[i * count + k] * self.root[j, k]
                slope[i * count + j] /= self.root[j, j]

    cdef void face(self, const double* y, double* offset, const double* slope) noexcept nogil:
        """Add whole turns to the latest intercept, so that no angle's innovation exceeds pi.

        Whatever reads the linearised model then sees the wrapped innovations.
        """
        cdef Py_ssize_t i, k
        for k in range(self.angles.shape[0]):
            i = self.angles[k]
            offset[i] += turns(y[i] - offset[i] - dot(self.m, slope + i * self.m, &self.x[0]))

    cdef int linearize(
        self, Py_ssize_t t, const double* a, const double* P, Py_ssize_t width,
        double* offset, double* slope, double* cov,
    ) except -1 nogil:
        """Step t's intercept, matrix and noise covariance around a and P, of this width."""
        cdef Py_ssize_t size = self.size, m = self.m, r = self.r, i, j, k
        cdef const double* noise = &self.cov[min(t, self.cov.shape[0] - 1), 0, 0]
        cdef double* lift = &self.values[3, 0]
        cdef double* B
        cdef double spread = sqrt(max(KURTOSIS, m + r)) if self.unscented else 0
        put(m, &self.x[0], 1, a)
        copy_block(m, &self.P[0, 0], m, P, width)
        clear(size, lift)
        self.evaluate(t, False, &self.values[0, 0])
        if self.general:
            clear(size * size, cov)
        else:
            put(size * size, cov, 1.0, noise)
        if self.unscented or not (self.is_polynomial or self.has_jacobian):
            self.differentiate(t, m, &self.x[0], &self.P[0, 0], spread, slope, cov)
        else:
            self.evaluate(t, True, slope)
        if self.general:
            B = &self.loading[min(t, self.loading.shape[0] - 1), 0, 0]
            self.differentiate(t, r, &self.noise[0], noise, spread, B, cov)
            for i in range(size):
                for k in range(r):
                    for j in range(size):
                        cov[i * size + j] += B[i * r + k] * dot(r, noise + k * r, B + j * r)
        for i in range(size):
            if not self.is_polynomial or self.terms.shape[0]:
                offset[i] = self.values[0, i] + lift[i] - dot(m, slope + i * m, &self.x[0])
            for j in range(i + 1 if self.general or self.unscented else 0):
                cov[i * size + j] = cov[j * size + i] = cov[i * size + j] - lift[i] * lift[j]
