"""The backward recursions of Durbin and Koopman, which invert no state covariance.

They give the smoother of section 3.5 of the paper. Means may have a last axis of columns:
series that share the gains.
"""

import numpy as np

from .filter cimport read_gains
from .linalg cimport add_product, at, clear, copy, copy_block, dot, put
from .signals cimport check_signals
from .update cimport DIFFUSE, backward, backward_cov, forward, load_design


cdef class Smoother(Workspace):
    """For the `Matrices` and the `Gains` of a forward pass."""

    def __init__(self, Matrices s not None, gains):
        self.arrays = gains
        self.attach(s, read_gains(gains, len(gains.G), s), 0, len(gains.G))

    cdef int attach(self, Matrices s, Gains gains, Py_ssize_t first, Py_ssize_t n) except -1:
        self.s, self.gains, self.first, self.n, self.loaded = s, gains, first, n, -1
        self.p, self.m, self.width = s.p, s.m, s.width
        self.gain = Gain(s.p, s.width, self.sparse(s.p, s.m + 1), NULL, NULL, NULL)
        self.transition, self.transposed = Transition(s.m), Transition(s.m)
        self.work = self.doubles(s.width * (s.width + 2))

    cdef int seek(self, Py_ssize_t t, Py_ssize_t columns) except -1 nogil:
        """Turn to step t's gain and matrices, for work on so many columns."""
        cdef Py_ssize_t p = self.p, step = self.first + t
        self.gain.G = self.gains.G + t * p * self.width
        self.gain.root, self.gain.status = self.gains.root + t * p, self.gains.status + t * p
        if self.loaded < 0 or self.s.Z.last and self.loaded != t:
            load_design(self.gain.Z, p, self.m, self.m, at(self.s.Z, step), self.s.correlated)
        if self.loaded < 0 or self.s.T.last and self.loaded != t:
            self.transition.load(at(self.s.T, step), NULL, False)
            self.transposed.load(at(self.s.T, step), NULL, True)
        self.loaded = t
        return check_signals(&self.done, <double>columns * (self.m + 4) * (self.m + p + 4))

    cdef int step_back(
        self, Py_ssize_t t, Py_ssize_t columns, const double* later, double* e, double* r
    ) except -1 nogil:
        """From the r after step t to the one before, of `width` rows. e becomes the error."""
        self.seek(t, columns)
        self.transposed.apply(columns, later, r)
        if self.s.correlated:
            clear(self.p * columns, r + self.m * columns)
        if columns == 1:  # A constant lets the compiler drop the inner loops.
            backward(&self.gain, 1, e, r)
        else:
            backward(&self.gain, columns, e, r)

    cdef int step_back_cov(
        self, Py_ssize_t t, const double* later, double* N, double* D
    ) except -1 nogil:
        """The same for the covariance N of r, and the variances D of the errors."""
        cdef Py_ssize_t m = self.m, width = self.width
        cdef double* joint = self.work + width
        self.seek(t, m)
        self.transposed.cov(later, 0, N)
        if self.s.correlated:
            clear(width * width, joint)
            copy_block(m, joint, width, N, m)
        backward_cov(&self.gain, joint if self.s.correlated else N, D, self.work)
        if self.s.correlated:
            copy_block(m, N, m, joint, width)

    def means(self, double[:, :, ::1] e, const double[:, :, ::1] P, double[:, :, ::1] state):
        """Turn standardised innovations into smoothing errors, and add P r to `state`.

        Returns r, with the pre-sample value first, if there is a single column.
        """
        cdef Py_ssize_t n = self.n, m = self.m, columns = e.shape[2], t
        cdef double[:, :, ::1] r = np.zeros((2, self.width, columns))
        cdef double[:, ::1] kept = np.zeros((n + 1 if columns == 1 else 0, m))
        cdef double* now
        if (e.shape[0], e.shape[1]) != (n, self.p) or P.shape[0] < n or P.shape[1] != m or (
            (state.shape[0], state.shape[1], state.shape[2]) != (n, m, columns)
        ):
            raise ValueError("The arrays do not fit the pass.")
        with nogil:
            for t in range(n - 1, -1, -1):
                now = &r[t & 1, 0, 0]
                self.step_back(t, columns, &r[~t & 1, 0, 0], &e[t, 0, 0], now)
                if columns > 1:
                    add_product(m, m, columns, &state[t, 0, 0], 1, &P[t, 0, 0], now, False)
                    continue
                add_product(1, m, m, &state[t, 0, 0], 1, now, &P[t, 0, 0], True)
                put(m, &kept[t, 0], 1, now)
        return kept.base

    def covs(self, beyond):
        """From N[n] = `beyond`, the covariances N of r and the variances D of the errors."""
        cdef Py_ssize_t t
        found = np.empty((self.n + 1, self.m, self.m)), np.empty((self.n, self.p))
        found[0][self.n] = beyond
        cdef double[:, :, ::1] N = found[0]
        cdef double[:, ::1] D = found[1]
        with nogil:
            for t in range(self.n - 1, -1, -1):
                self.step_back_cov(t, &N[t + 1, 0, 0], &N[t, 0, 0], &D[t, 0])
        return found

    def state_covs(
        self, const double[:, :, ::1] P, const double[:, :, ::1] filtered,
        const double[:, :, ::1] N,
    ):
        """The smoothed and lag-one covariances, from predicted and filtered ones."""
        cdef Py_ssize_t n = self.n, m = self.m, t, i, j
        found = np.empty((n, m, m)), np.empty((n, m, m))
        cdef double[:, :, ::1] cov = found[0], autocov = found[1]
        cdef double* pulled = self.doubles(2 * m * m)
        cdef double* turned = pulled + m * m
        cdef double* moved
        if min(P.shape[0], filtered.shape[0], N.shape[0] - 1) < n or N.shape[1] != m:
            raise ValueError("The arrays do not fit the pass.")
        with nogil:
            for t in range(n):
                # Starting from the filtered covariance cancels less than from P.
                self.seek(t, m)
                moved = &autocov[t, 0, 0]
                self.transition.apply(m, &filtered[t, 0, 0], moved)
                for i in range(m):
                    for j in range(m):
                        turned[j * m + i], pulled[i * m + j] = moved[i * m + j], 0
                add_product(m, m, m, pulled, 1, &N[t + 1, 0, 0], moved, False)
                copy(m * m, &cov[t, 0, 0], &filtered[t, 0, 0])
                add_product(m, m, m, &cov[t, 0, 0], -1, turned, pulled, False)
                for i in range(m):
                    for j in range(i):
                        cov[t, i, j] = cov[t, j, i] = 0.5 * (cov[t, i, j] + cov[t, j, i])
                if t + 1 < n:
                    add_product(m, m, m, moved, -1, &P[t + 1, 0, 0], pulled, False)
        return found

    def add_diffuse(
        self, const double[:, :, ::1] A, const double[:, :, :] residual, double[:, :, :] state
    ):
        """Add the part of the first states that lies along their diffuse roots A.

        It is what explains the `residual`: the data, less the smoothed noise and less the
        signal of `state`.
        """
        cdef Py_ssize_t steps = residual.shape[0], p = self.p, m = self.m, rank = A.shape[2]
        cdef Py_ssize_t k, t, i
        cdef double[:, ::1] r = np.empty((2, self.width))
        cdef double[::1] e = np.empty(max(p, rank))
        if min(A.shape[0], state.shape[0], self.n) < steps or A.shape[1] != m or (
            (residual.shape[1], residual.shape[2], state.shape[1]) != (p, state.shape[2], m)
        ):
            raise ValueError("The arrays do not fit the pass.")
        with nogil:
            for k in range(state.shape[2]):
                clear(m, &r[steps & 1, 0])
                for t in range(steps - 1, -1, -1):
                    self.seek(t, 1)
                    clear(self.width, self.work)
                    for i in range(p):
                        e[i] = residual[t, i, k]
                    forward(&self.gain, &e[0], &e[0], self.work)
                    for i in range(p):
                        e[i] = e[i] if self.gain.status[i] == DIFFUSE else 0
                    self.step_back(t, 1, &r[~t & 1, 0], &e[0], &r[t & 1, 0])
                    clear(rank, &e[0])
                    add_product(1, m, rank, &e[0], 1, &r[t & 1, 0], &A[t, 0, 0], False)
                    for i in range(m):
                        state[t, i, k] += dot(rank, &A[t, i, 0], &e[0])

    def unwhiten(self, const double[:, :, ::1] X):
        """W'X at each step, where W standardises the innovation. W'G is the gain K'."""
        cdef Py_ssize_t columns = X.shape[2], t
        cdef double[:, :, ::1] out = np.empty((X.shape[0], self.p, columns))
        cdef double[::1] r = np.empty(self.width * columns)
        if X.shape[0] > self.n or X.shape[1] != self.p:
            raise ValueError("The array does not fit the pass.")
        with nogil:
            for t in range(X.shape[0]):
                self.seek(t, columns)
                clear(r.shape[0], &r[0])
                copy(self.p * columns, &out[t, 0, 0], &X[t, 0, 0])
                backward(&self.gain, columns, &out[t, 0, 0], &r[0])
        return out.base
