"""rLS.AO's likelihood, or the Gaussian one, in one call straight from statsmodels' arrays.

On a short series the Python between kernels costs more than the kernels do. This one
keeps its memory from call to call, covers the common case and declines the rest, which
then takes the general route.
"""

import numpy as np

from libc.math cimport INFINITY, NAN

from .heavy cimport HeavyFilter
from .hindsight cimport FAINT, Hindsight
from .initial cimport begin, diffuse_states
from .linalg cimport balance, clear_residue, is_covariance, missing_noise, select_noise
from .recursion cimport Filter, Matrices, Output
from .vectors cimport at, clear, dot, put

from .._arrays import State


cdef void transpose(const double[:, :, ::1] given, double[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t t, i, j
    for t in range(out.shape[0]):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[t, i, j] = given[t, j, i]


cdef inline bint is_finite(Py_ssize_t n, const double* x) noexcept nogil:
    return dot(n, x, x) < INFINITY


cdef class Direct:
    """Room for one model's likelihood."""

    cdef tuple shapes
    cdef Matrices s
    cdef bint gaussian
    cdef Filter filter
    cdef Hindsight hindsight
    cdef double[:, ::1] y
    cdef double[:, :, ::1] R
    cdef double[::1] work

    def __init__(self, bint gaussian):
        self.gaussian = gaussian

    def _make_room(self, shapes):
        n, p, m, r, rank, d, Z, H, c, T, R, Q = shapes
        self.s = None
        if not r or not {d, Z, H, c, T, R, Q} <= {1, n}:
            return
        system = (d, p), (Z, p, m), (H, p, p), (c, m), (T, m, m), (max(R, Q), m, m)
        self.s = Matrices([np.empty(shape) for shape in system])
        state = (1, m), (1, m, m), (m, rank), (1, p)
        kind = Filter if self.gaussian else HeavyFilter
        self.filter = kind(State(*map(np.zeros, state)), p)
        self.hindsight = Hindsight(p, m, rank)
        self.hindsight.s = self.s
        self.hindsight.y = self.y = np.empty((n, p))
        self.R, self.work = np.empty((R, m, r)), np.empty(7 * max(m, p, r) ** 2)

    def loglike(
        self, const double[:, ::1] y, const double[:, ::1] d, const double[:, :, ::1] Z,
        const double[:, :, ::1] H, const double[:, ::1] c, const double[:, :, ::1] T,
        const double[:, :, ::1] R, const double[:, :, ::1] Q, const double[:, ::1] start,
        Py_ssize_t burn, double[::1] out,
    ):
        """Fill `out` with the terms and return their sum, or NaN to decline.

        Matrices come transposed. `start` is the table that `initial` reads.
        """
        cdef Py_ssize_t n = y.shape[0], p = y.shape[1], m = start.shape[1], r = R.shape[1]
        cdef Py_ssize_t rank = diffuse_states(m, &start[0, 0]), t, i
        cdef double total = 0
        cdef bint sound
        shapes = (
            n, p, m, r, rank, d.shape[0], Z.shape[0], H.shape[0], c.shape[0],
            T.shape[0], R.shape[0], Q.shape[0],
        )
        if shapes != self.shapes:
            self.shapes = None
            self._make_room(shapes)
            self.shapes = shapes
        if self.s is None or not n or out.shape[0] != n or not (
            d.shape[1] == Z.shape[2] == H.shape[1] == H.shape[2] == p
            and c.shape[1] == Z.shape[1] == T.shape[1] == T.shape[2] == R.shape[2] == m
            and Q.shape[1] == Q.shape[2] == r
        ):
            return NAN
        with nogil:
            put(n * p, &self.y[0, 0], 1, &y[0, 0])
            put(d.shape[0] * p, &self.s.d[0, 0], 1, &d[0, 0])
            put(H.shape[0] * p * p, &self.s.H[0, 0, 0], 1, &H[0, 0, 0])
            put(c.shape[0] * m, &self.s.c[0, 0], 1, &c[0, 0])
            transpose(Z, self.s.Z)
            transpose(T, self.s.T)
            transpose(R, self.R)
            sound = self.assemble(Q) and self.set_out(start)
        if not sound:
            return NAN
        for i in range(p):
            if missing_noise(self.y, self.s.Z, self.s.H, self.s.Q, i):
                return NAN
        found = ()
        if rank:
            clear_residue(self.s.Z, self.s.T, self.filter.A)
            balance(self.s.Z, self.filter.A)
            if self.gaussian and self.may_turn():
                return NAN
        if rank and not self.gaussian:
            self.hindsight.examine(
                &self.filter.ahead[0, 0], &self.filter.ahead_cov[0, 0, 0], &self.filter.A[0, 0]
            )
            if self.hindsight.faintness < FAINT and self.may_turn():
                return NAN
            found = self.hindsight.found
        for t, i, value, _ in found:
            self.y[t, i] = value
        self.filter.t, self.filter.loaded = 0, None
        if self.gaussian:
            self.filter.run(self.y, self.s, Output(out))
        else:
            (<HeavyFilter>self.filter).fill(self.y, self.s, out)
        if found:
            t = found[0][0]
            out[min(max(burn, t), n - 1)] -= self.hindsight.penalty
        for t in range(n):
            if t < burn:
                out[t] = 0
            total += out[t]
        return total

    cdef bint assemble(self, const double[:, :, ::1] Q) except -1 nogil:
        """Select the state noise. Returns False if the matrices need a closer look."""
        cdef Py_ssize_t p = self.s.p, m = self.s.m, r = Q.shape[1], t
        cdef bint sound = (
            is_finite(self.s.d.shape[0] * p, &self.s.d[0, 0])
            and is_finite(self.s.Z.shape[0] * p * m, &self.s.Z[0, 0, 0])
            and is_finite(self.s.c.shape[0] * m, &self.s.c[0, 0])
            and is_finite(self.s.T.shape[0] * m * m, &self.s.T[0, 0, 0])
            and is_finite(self.R.shape[0] * m * r, &self.R[0, 0, 0])
        )
        for t in range(self.s.H.shape[0]):
            sound &= is_covariance(p, &self.s.H[t, 0, 0], &self.work[0])
        for t in range(Q.shape[0]):
            sound &= is_covariance(r, &Q[t, 0, 0], &self.work[0])
        for t in range(self.s.Q.shape[0]):
            select_noise(
                m, r, &self.R[at(self.R.shape[0], t), 0, 0], &Q[at(Q.shape[0], t), 0, 0],
                &self.s.Q[t, 0, 0], &self.work[0],
            )
        return sound

    cdef bint set_out(self, const double[:, ::1] start) except -1 nogil:
        """Put the filter at its start. Returns False if a stationary block is not."""
        cdef bint diffuse = self.filter.A.shape[1] > 0
        clear(self.s.p, &self.filter.memo[0, 0])
        self.filter.is_filtered, self.filter.diffuse = False, diffuse
        return begin(
            self.s.m, &start[0, 0], &self.s.c[0, 0], &self.s.T[0, 0, 0], &self.s.Q[0, 0, 0],
            &self.filter.ahead[0, 0], &self.filter.ahead_cov[0, 0, 0],
            &self.filter.A[0, 0] if diffuse else NULL, &self.work[0],
        )

    cdef bint may_turn(self) except -1:
        """Whether two states rotate into each other, as those of a harmonic do."""
        cdef Py_ssize_t j
        for j in range(self.s.m - 1):
            if self.s.T[0, j, j + 1] == -self.s.T[0, j + 1, j] != 0:
                if self.s.T[0, j, j] == self.s.T[0, j + 1, j + 1]:
                    return True
        return False
