"""The smoothed means of a single channel under several paths of events, and their spread.

Each path needs a filter of its own, covariances included. They all take the same
operations, so every number here is a short vector with one entry per path.

The states come from Durbin and Koopman's fast smoother, x = c + T x + Q r. Its rounding
errors would grow, so a filter's gain feeds back the gap between Z x and the smoothed signal.
"""

import numpy as np

from libc.math cimport INFINITY, isnan

from ..linalg cimport Sparse, Workspace, add, add_product, add_row_outer, at, clear, copy
from ..linalg cimport dot, put, row_product
from ..signals cimport check_signals
from ..smoother cimport Smoother
from ..update cimport DIFFUSE, is_redundant

cdef enum:
    L = 8  # Fewer paths at a time were slower, and more outgrow the processor's cache.

BATCH = L


cdef inline double* entry(double* P, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Of a symmetric matrix that is packed by its lower triangle."""
    return P + L * ((i * (i + 1) >> 1) + j if i >= j else (j * (j + 1) >> 1) + i)


cdef inline void add_times(
    double* out, double sign, const double* x, const double* y
) noexcept nogil:
    """out += sign x y, path by path."""
    cdef double total[L]
    cdef Py_ssize_t k
    for k in range(L):
        total[k] = out[k] + sign * (x[k] * y[k])
    put(L, out, 1, total)


cdef inline void row_times(Sparse S, int i, double* P, int j, double* out) noexcept nogil:
    """out = S[i] @ P[:, j]"""
    cdef double total[L]
    cdef Py_ssize_t k
    clear(L, total)
    for k in range(S.start[i], S.start[i + 1]):
        add(L, total, S.value[k], entry(P, S.column[k], j))
    put(L, out, 1, total)


cdef class PathSmoother(Workspace):
    """Paths over the data y, of which one has made the pass that `shared` smooths.

    `starts` are each path's first mean and covariance. `spikes` are rows of paths, steps and
    variances. `shifts` are paths, rising steps, and what those steps add to c and to Q.
    """

    cdef Smoother shared
    cdef const double[:, ::1] y, start, moves
    cdef const double[:, :, ::1] start_cov, spreads
    cdef const Py_ssize_t[::1] spike_path, spike_step, shift_path, shift_step
    cdef const double[::1] variances
    cdef Py_ssize_t[::1] place  # by path: its place in the batch, or -1
    cdef Py_ssize_t m, shift  # the next one
    cdef double* work
    # By step: the gain, which gives way to r and that to the state. Then the innovation
    # over its variance, and then the noise's variance; later the error and the residual.
    cdef double[:, :, ::1] steps

    def __init__(self, Smoother shared not None, y, starts, spikes, shifts):
        self.shared, self.y, self.m = shared, y, shared.m
        self.start, self.start_cov = starts
        self.spike_path, self.spike_step, self.variances = spikes
        self.shift_path, self.shift_step, self.moves, self.spreads = shifts
        if y.shape != (shared.n, 1) or not self.start.shape[1] == self.moves.shape[1] == self.m:
            raise ValueError("The paths do not fit the model.")
        self.place = np.empty(len(self.start), np.intp)
        self.steps = np.empty((len(y), self.m + 2, L))
        self.work = self.doubles(L * self.m * (self.m + 5))

    def smooth(
        self, const Py_ssize_t[::1] paths, const double[::1] shares, double[:, ::1] r,
        double[:, ::1] error,
    ):
        """Smooth up to `BATCH` paths, and add these shares of their r and their errors.

        Returns the states, which lack what `Smoother.add_diffuse` adds, and its residual.
        """
        cdef Py_ssize_t n = self.shared.n, m = self.m, count = len(paths), t, j, k
        self.place[:] = -1
        for k in range(count):
            self.place[paths[k]] = k
        with nogil:
            self.filter()
            self.go_back()
            for t in range(n):
                error[t, 0] += dot(count, &shares[0], &self.steps[t, m, 0])
                for j in range(r.shape[1]):
                    r[t, j] += dot(count, &shares[0], &self.steps[t, j, 0])
            self.go_forward()
        return self.steps.base[:, :m, :count], self.steps.base[:, m + 1 :, :count]

    cdef int begin(self, double* a, double* P) except -1 nogil:
        """Each path's first state. A place without a path holds zeros."""
        cdef Py_ssize_t m = self.m, path, i, j
        clear(m * L, a)
        clear(m * (m + 1) // 2 * L, P)
        for path in range(self.place.shape[0]):
            for i in range(m if self.place[path] >= 0 else 0):
                a[i * L + self.place[path]] = self.start[path, i]
                for j in range(i + 1):
                    entry(P, i, j)[self.place[path]] = self.start_cov[path, i, j]
        self.shift = 0
        self.add_shifts(-1, a, P, NULL)

    cdef int add_shifts(self, Py_ssize_t t, double* a, double* P, double* r) except -1 nogil:
        """Add step t's moves to a. Add its spreads to P, or else their products with r to a."""
        cdef Py_ssize_t place, i, j
        while self.shift < self.shift_step.shape[0] and self.shift_step[self.shift] == t:
            place = self.place[self.shift_path[self.shift]]
            for i in range(self.m if place >= 0 else 0):
                a[i * L + place] += self.moves[self.shift, i]
                for j in range(i + 1 if P != NULL else 0):
                    entry(P, i, j)[place] += self.spreads[self.shift, i, j]
                for j in range(0 if P != NULL else self.m):
                    a[i * L + place] += self.spreads[self.shift, i, j] * r[j * L + place]
            self.shift += 1

    cdef int filter(self) except -1 nogil:
        cdef Py_ssize_t m = self.m, t, i, k
        cdef double* a = self.work
        cdef double* later = a + m * L
        cdef double* P = self.work + 4 * m * L
        cdef double* ahead = P + m * (m + 1) // 2 * L
        for t in range(self.shared.n):
            for k in range(L):
                self.steps[t, m + 1, k] = (
                    INFINITY if isnan(self.y[t, 0]) else at(self.shared.s.H, t)[0]
                )
        for i in range(self.spike_path.shape[0]):
            k = self.place[self.spike_path[i]]
            if k >= 0:
                self.steps[self.spike_step[i], m + 1, k] += self.variances[i]
        self.begin(a, P)
        for t in range(self.shared.n):
            self.seek(t)
            self.update(t, a, P)
            self.predict(t, a, later)
            self.predict_cov(P, ahead)
            a, later, P, ahead = later, a, ahead, P
            self.add_shifts(t, a, P, NULL)

    cdef inline int seek(self, Py_ssize_t t) except -1 nogil:
        self.shared.seek(t, L)
        if t == 0 or self.shared.s.T.last or self.shared.s.Q.last:
            self.shared.transition.load(at(self.shared.s.T, t), at(self.shared.s.Q, t), False)

    cdef inline int update(self, Py_ssize_t t, double* a, double* P) except -1 nogil:
        cdef Py_ssize_t m = self.m, i, j, k
        cdef Sparse Z = self.shared.gain.Z
        cdef double* K = &self.steps[t, 0, 0]
        cdef double* noise = K + (m + 1) * L
        cdef double* g = self.work + 2 * m * L
        cdef double y = self.y[t, 0] - at(self.shared.s.d, t)[0]
        cdef bint is_diffuse = self.shared.gain.status[0] == DIFFUSE, is_used
        cdef double F[L]
        cdef double v[L]
        cdef double terms[L]
        for j in range(m):
            row_times(Z, 0, P, j, g + j * L)
        row_product(Z, 0, L, g, F)
        row_product(Z, 0, L, a, v)
        clear(L, terms)
        for k in range(Z.start[1]):
            add(L, terms, Z.value[k] * Z.value[k], entry(P, Z.column[k], Z.column[k]))
        for k in range(L):
            F[k], v[k] = F[k] + noise[k], y - v[k] if noise[k] < INFINITY else 0
            is_used = not (is_diffuse or is_redundant(F[k], terms[k], 0))
            terms[k] = 1 / F[k] if is_used else 0
            K[m * L + k] = v[k] * terms[k]
        for i in range(m):
            for k in range(L):
                K[i * L + k] = g[i * L + k] * terms[k]
            for k in range(L if is_diffuse else 0):
                K[i * L + k] = self.shared.gain.G[i] * self.shared.gain.root[0]
                g[i * L + k] -= 0.5 * F[k] * K[i * L + k]
            add_times(a + i * L, 1, K + i * L, v)
            for j in range(i + 1):
                add_times(entry(P, i, j), -1, K + i * L, g + j * L)
            for j in range(i + 1 if is_diffuse else 0):
                add_times(entry(P, i, j), -1, g + i * L, K + j * L)

    cdef inline void predict(self, Py_ssize_t t, const double* a, double* out) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const double* c = at(self.shared.s.c, t)
        for i in range(self.m):
            row_product(self.shared.transition.T, i, L, a, out + i * L)
            for k in range(L if c[i] else 0):
                out[i * L + k] += c[i]

    cdef inline void predict_cov(self, double* P, double* out) noexcept nogil:
        cdef Py_ssize_t m = self.m, i, j, k, run
        cdef Sparse T = self.shared.transition.T, Q = self.shared.transition.Q
        cdef const int* source = self.shared.transition.source
        cdef double* row = self.work + 2 * m * L  # of T P
        for i in range(m):
            for j in range(m if source[i] < 0 else 0):
                row_times(T, i, P, j, row + j * L)
            j = 0
            while j <= i:
                run = 1
                if source[i] < 0:
                    row_product(T, j, L, row, entry(out, i, j))
                elif source[j] < 0:
                    row_times(T, j, P, source[i], entry(out, i, j))
                else:
                    run = min(self.shared.transition.run[j], i + 1 - j)
                    run = max(min(run, source[i] + 1 - source[j]), 1)
                    copy(run * L, entry(out, i, j), entry(P, source[i], source[j]))
                j += run
            for j in range(Q.start[i], Q.start[i + 1]):
                for k in range(L if Q.column[j] <= i else 0):
                    entry(out, i, Q.column[j])[k] += Q.value[j]

    cdef int go_back(self) except -1 nogil:
        cdef Py_ssize_t m = self.m, t, j
        cdef double* r = self.work + m * L
        cdef double* later = self.work
        cdef double* K
        clear(m * L, later)
        for t in range(self.shared.n - 1, -1, -1):
            self.shared.seek(t, L)
            K = &self.steps[t, 0, 0]
            for j in range(m):
                row_product(self.shared.transposed.T, j, L, later, r + j * L)
                add_times(K + m * L, -1, K + j * L, r + j * L)
            add_row_outer(self.shared.gain.Z, 0, L, r, 1, K + m * L)
            put(m * L, K, 1, r)
            later = K

    cdef int go_forward(self) except -1 nogil:
        cdef Py_ssize_t m = self.m, n = self.shared.n, t, i, j, k
        cdef double* x = self.work
        cdef double* later = x + m * L
        cdef double* P = self.work + 4 * m * L
        cdef double* r = &self.steps[0, 0, 0]
        cdef double* rest
        cdef double signal[L]
        cdef double y
        cdef Sparse Q = self.shared.transition.Q
        self.begin(x, P)
        for i in range(m):
            for j in range(m):
                add_times(x + i * L, 1, entry(P, i, j), r + j * L)
        for t in range(n):
            self.seek(t)
            put(m * L, &self.steps[t, 0, 0], 1, x)
            row_product(self.shared.gain.Z, 0, L, x, signal)
            y, rest = self.y[t, 0] - at(self.shared.s.d, t)[0], &self.steps[t, m + 1, 0]
            for k in range(L):
                rest[k] = y - signal[k] - rest[k] * rest[k - L] if rest[k] < INFINITY else 0
            if t + 1 == n:
                break
            for i in range(m):
                add(L, x + i * L, self.shared.gain.G[i] * self.shared.gain.root[0], rest)
            self.predict(t, x, later)
            x, later, r = later, x, &self.steps[t + 1, 0, 0]
            for i in range(m):
                for k in range(Q.start[i], Q.start[i + 1]):
                    add(L, x + i * L, Q.value[k], r + Q.column[k] * L)
            self.add_shifts(t, x, NULL, r)


def add_spread(
    const double[:, :, :] states, const double[::1] shares, double sign,
    const double[:, :] centre, double[:, ::1] mean, double[:, :, ::1] cov,
    double[:, :, ::1] autocov,
):
    """Add these shares of the states' gaps from `centre`, and of the gaps' products.

    The states come by step, state and path. An empty `autocov` is left out.
    """
    cdef Py_ssize_t m = centre.shape[1], count = shares.shape[0], t, i, k
    cdef double[:, :, ::1] gaps = np.empty((2, m, count))
    cdef double[::1] roots = np.sqrt(shares)
    cdef double* gap
    cdef double done = 0
    with nogil:
        for t in range(centre.shape[0]):
            gap = &gaps[t & 1, 0, 0]
            for i in range(m):
                for k in range(count):
                    gap[i * count + k] = roots[k] * (states[t, i, k] - centre[t, i])
                mean[t, i] += dot(count, &roots[0], gap + i * count)
            add_product(m, count, m, &cov[t, 0, 0], sign, gap, gap, True)
            if t and autocov.shape[0]:
                add_product(
                    m, count, m, &autocov[t - 1, 0, 0], sign, gap, &gaps[~t & 1, 0, 0], True
                )
            check_signals(&done, <double>m * m * count)
