"""A likelihood in a few calls, straight from statsmodels' arrays.

On a short series the Python between kernels costs more than the kernels do. This one
keeps its memory from call to call, covers the common case and declines the rest, which
then takes the general route.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN

from .heavy cimport HeavyFilter
from .hindsight cimport FAINT, Hindsight
from .initial cimport begin, diffuse_states
from .linalg cimport (
    balance, clear_residue, is_covariance, missing_noise, select_noise, sparse_product
)
from .recursion cimport Filter, Matrices, Output
from .vectors cimport at, clear, dot, put

from .._arrays import State, System


cdef void take_rows(const double[:, :] given, double[:, ::1] out) noexcept nogil:
    """From time last to time first."""
    cdef Py_ssize_t t, i
    for i in range(out.shape[1]):
        for t in range(out.shape[0]):
            out[t, i] = given[i, t]


cdef void take(const double[:, :, :] given, double[:, :, ::1] out) noexcept nogil:
    cdef Py_ssize_t t, i, j
    for t in range(out.shape[0]):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[t, i, j] = given[i, j, t]


cdef inline bint is_finite(Py_ssize_t n, const double* x) noexcept nogil:
    return dot(n, x, x) < INFINITY


@cython.final
cdef class Model:
    """Matrices and a start, and the filters that are kept for them."""

    cdef object system
    cdef Matrices s
    cdef double[::1] a
    cdef double[:, ::1] P, A
    cdef Hindsight hindsight
    cdef HeavyFilter filter

    def __init__(self, system, Py_ssize_t rank):
        self.system, self.s = system, Matrices(system)
        m = self.s.m
        self.a, self.P, self.A = np.empty(m), np.empty((m, m)), np.empty((m, rank))

    cdef double* root(self) noexcept nogil:
        return &self.A[0, 0] if self.A.shape[1] else NULL

    cdef int fill(self, const double[:, ::1] y, double[::1] out, bint gaussian) except -1:
        """With the terms of the Gaussian or of the heavy-tailed likelihood."""
        cdef Py_ssize_t p = self.s.p, m = self.s.m, rank = self.A.shape[1]
        if out.shape[0] != y.shape[0]:
            raise ValueError("The data and the terms differ in length.")
        if self.filter is None:
            shapes = (1, m), (1, m, m), (m, rank), (1, p)
            self.filter = HeavyFilter(State(*map(np.zeros, shapes)), p)
        clear(p, &self.filter.memo[0, 0])
        self.filter.gaussian = gaussian
        self.filter.start_at(&self.a[0], &self.P[0, 0], self.root())
        return self.filter.fill(y, self.s, out)


@cython.final
cdef class Direct:
    """Room for one model's likelihood. `read` comes first, and NaN declines."""

    cdef tuple shapes
    cdef Model own, small, model  # the last is the one of those two to be filtered
    cdef double[:, ::1] y
    cdef double[:, :, ::1] R, Q
    cdef double[::1] work, noise
    cdef double charge  # what the start's corrections cost
    cdef Py_ssize_t charged  # and the step of the first

    def _make_room(self, shapes):
        n, p, m, r, rank, d, Z, H, c, T, R, Q = shapes
        self.own = self.small = None
        if not r or not {d, Z, H, c, T, R, Q} <= {1, n}:
            return
        system = (d, p), (Z, p, m), (H, p, p), (c, m), (T, m, m), (max(R, Q), m, m)
        self.own = Model(System(*map(np.empty, system)), rank)
        self.y, self.noise = np.empty((n, p)), np.empty(r)
        self.R, self.Q = np.empty((R, m, r)), np.empty((Q, r, r))
        self.work = np.empty(7 * max(m, p, r) ** 2)

    def read(
        self, const double[:, ::1] start, const double[:, :] y, const double[:, :] d,
        const double[:, :, :] Z, const double[:, :, :] H, const double[:, :] c,
        const double[:, :, :] T, const double[:, :, :] R, const double[:, :, :] Q,
    ):
        """Take over a model, and return whether it is of the common kind.

        Time is the last axis. `start` is the table that `initial` reads.
        """
        cdef Py_ssize_t n = y.shape[1], p = y.shape[0], m = start.shape[1], r = R.shape[1]
        cdef Py_ssize_t rank = diffuse_states(m, &start[0, 0]), i
        cdef bint sound
        shapes = (
            n, p, m, r, rank, d.shape[1], Z.shape[2], H.shape[2], c.shape[1],
            T.shape[2], R.shape[2], Q.shape[2],
        )
        if shapes != self.shapes:
            self.shapes = None
            self._make_room(shapes)
            self.shapes = shapes
        self.model, self.charge = None, 0
        if self.own is None or not n or not (
            d.shape[0] == Z.shape[0] == H.shape[0] == H.shape[1] == p
            and c.shape[0] == Z.shape[1] == T.shape[0] == T.shape[1] == R.shape[0] == m
            and Q.shape[0] == Q.shape[1] == r
        ):
            return False
        cdef Model own = self.own
        cdef Matrices s = own.s
        with nogil:
            take_rows(y, self.y)
            take_rows(d, s.d)
            take_rows(c, s.c)
            take(Z, s.Z)
            take(H, s.H)
            take(T, s.T)
            take(R, self.R)
            take(Q, self.Q)
            sound = self.assemble(s, self.Q) and begin(
                m, &start[0, 0], &s.c[0, 0], &s.T[0, 0, 0], &s.Q[0, 0, 0], &own.a[0],
                &own.P[0, 0], own.root(), &self.work[0],
            )
        for i in range(p if sound else 0):
            sound &= not missing_noise(self.y, s.Z, s.H, s.Q, i)
        if sound:
            clear_residue(s.Z, s.T, own.A)
            balance(s.Z, own.A)
            self.model = own
        return sound

    cdef bint assemble(self, Matrices s, const double[:, :, ::1] Q) except -1 nogil:
        """Select the state noise. Returns False if the matrices need a closer look."""
        cdef Py_ssize_t p = s.p, m = s.m, r = Q.shape[1], t, i
        cdef bint sound = (
            is_finite(s.d.shape[0] * p, &s.d[0, 0])
            and is_finite(s.Z.shape[0] * p * m, &s.Z[0, 0, 0])
            and is_finite(s.c.shape[0] * m, &s.c[0, 0])
            and is_finite(s.T.shape[0] * m * m, &s.T[0, 0, 0])
            and is_finite(self.R.shape[0] * m * r, &self.R[0, 0, 0])
        )
        clear(r, &self.noise[0])
        for t in range(s.H.shape[0]):
            sound &= is_covariance(p, &s.H[t, 0, 0], &self.work[0])
        for t in range(Q.shape[0]):
            sound &= is_covariance(r, &Q[t, 0, 0], &self.work[0])
            for i in range(r):
                self.noise[i] += Q[t, i, i]
        for t in range(s.Q.shape[0]):
            select_noise(
                m, r, &self.R[at(self.R.shape[0], t), 0, 0], &Q[at(Q.shape[0], t), 0, 0],
                &s.Q[t, 0, 0], &self.work[0],
            )
        return sound

    def structure(self):
        """The `System`, and the columns of the selection matrix that carry noise."""
        cdef Py_ssize_t i, j
        noisy = [j for j in range(self.noise.shape[0]) if self.noise[j] > 0]
        cdef double[:, ::1] shocks
        shocks = found = np.empty((self.R.shape[1], len(noisy)))
        for j in range(shocks.shape[1]):
            for i in range(shocks.shape[0]):
                shocks[i, j] = self.R[0, i, <Py_ssize_t>noisy[j]]
        return self.model.system, found

    @property
    def sizes(self):
        """The channels, states and diffuse directions of what is to be filtered."""
        return self.model.s.p, self.model.s.m, self.model.A.shape[1]

    def recast(
        self, const double[:, ::1] B, const double[:, ::1] T, const double[:, ::1] visible,
        const double[:, :, ::1] breaks,
    ):
        """Go over to Harvey's form. Returns the directions and breaks in it, or None."""
        cdef Model own = self.own
        cdef Py_ssize_t r = B.shape[0], m = own.s.m, rank = own.A.shape[1], k
        cdef double[:, ::1] rows
        cdef double[:, :, ::1] covs
        if not B.shape[1] == visible.shape[1] == m or (T.shape[0], T.shape[1]) != (r, r) or (
            breaks.shape[0] and (breaks.shape[1], breaks.shape[2]) != (m, m)
        ):
            raise ValueError("The form does not fit the model.")
        if own.s.Q.shape[0] > 1 or not rank <= r < m or self.may_turn():
            return None
        if self.small is None or self.small.s.m != r:
            d, _, H, c, *_ = own.system
            Z, squares = np.eye(1, r).reshape(1, 1, r), np.empty((2, 1, r, r))
            self.small = Model(System(d, Z, H, np.empty((len(c), r)), *squares), rank)
        cdef Model small = self.small
        rows, covs = found = np.empty((len(visible), r)), np.empty((len(breaks), r, r))
        put(r * r, &small.s.T[0, 0, 0], 1, &T[0, 0])
        sparse_product(r, m, 1, &B[0, 0], &own.a[0], &small.a[0])
        sparse_product(r, m, rank, &B[0, 0], own.root(), small.root())
        self.project(B, &own.P[0, 0], &small.P[0, 0])
        self.project(B, &own.s.Q[0, 0, 0], &small.s.Q[0, 0, 0])
        for k in range(own.s.c.shape[0]):
            sparse_product(r, m, 1, &B[0, 0], &own.s.c[k, 0], &small.s.c[k, 0])
        for k in range(rows.shape[0]):
            sparse_product(r, m, 1, &B[0, 0], &visible[k, 0], &rows[k, 0])
        for k in range(covs.shape[0]):
            self.project(B, &breaks[k, 0, 0], &covs[k, 0, 0])
        self.model = small
        return found

    cdef void project(self, const double[:, ::1] B, const double* P, double* out) noexcept:
        """out = B P B', exactly symmetric."""
        cdef Py_ssize_t r = B.shape[0], m = B.shape[1], i, j
        cdef double* X = &self.work[0]
        sparse_product(r, m, m, &B[0, 0], P, X)
        for i in range(r):
            for j in range(m):
                X[(m + j) * r + i] = X[i * m + j]
        sparse_product(r, m, r, &B[0, 0], X + m * r, out)
        for i in range(r):
            for j in range(i):
                out[j * r + i] = out[i * r + j]

    def gaussian(self, Py_ssize_t burn, double[::1] out):
        """Fill `out` with the terms, and return their sum."""
        if self.may_turn():
            return NAN
        self.model.fill(self.y, out, True)
        return self.total(burn, out)

    def heavy(self, Py_ssize_t burn, double[::1] out):
        """The same for rLS.AO's likelihood."""
        if self.screened(self.model.P[:0], 1, 0) is None:
            return NAN
        self.model.fill(self.y, out, False)
        return self.total(burn, out)

    def mixture(self, Filter kernel not None, shifts, favour, Py_ssize_t burn, out):
        """The same for a mixture filter, with the start judged by these shifts."""
        cdef Model model = self.model
        if (kernel.p, kernel.m, kernel.A.shape[1]) != self.sizes:
            raise ValueError("The model and the filter differ in shape.")
        matrices = self.screened(shifts, favour[0], favour[1])
        if matrices is None:
            return NAN
        kernel.start_at(&model.a[0], &model.P[0, 0], model.root())
        kernel.run(self.y, matrices, Output(out))
        return self.total(burn, out)

    cdef Matrices screened(self, const double[:, ::1] shifts, double spikes, double jumps):
        """Correct the start's spikes. Returns the matrices with its shifts, or None."""
        cdef Model model = self.model
        cdef Py_ssize_t p = model.s.p, rank = model.A.shape[1], t, i
        if not rank:
            return model.s
        if shifts.shape[1] != model.s.m:
            raise ValueError("The directions of shifts do not fit the model.")
        if model.hindsight is None:
            model.hindsight = Hindsight(p, model.s.m, rank)
        cdef Hindsight judge = model.hindsight
        judge.s, judge.y, judge.shifts = model.s, self.y, shifts
        judge.spike_favour, judge.shift_favour = spikes, jumps
        judge.examine(&model.a[0], &model.P[0, 0], model.root())
        if judge.faintness < FAINT and self.may_turn():
            return None
        c = None
        if judge.found:
            self.charge, self.charged = judge.penalty, judge.found[0][0]
        for t, i, value, _ in judge.found:
            if i < p:
                self.y[t, i] = value
                continue
            if c is None:
                c = model.system.c + np.zeros((self.y.shape[0], 1))
            c[t - 1] += value * np.asarray(shifts[i - p])
        return model.s if c is None else Matrices(model.system._replace(c=c))

    cdef double total(self, Py_ssize_t burn, double[::1] out) except? -1:
        """Charge the start's corrections to the first step that counts, and add up."""
        cdef Py_ssize_t n = self.y.shape[0], t
        cdef double total = 0
        out[min(max(burn, self.charged), n - 1)] -= self.charge
        for t in range(n):
            if t < burn:
                out[t] = 0
            total += out[t]
        return total

    cdef bint may_turn(self) except -1:
        """Whether a diffuse start may hold two states that rotate into each other."""
        cdef double[:, :, ::1] T = self.own.s.T
        cdef Py_ssize_t j
        for j in range(T.shape[1] - 1 if self.own.A.shape[1] else 0):
            if T[0, j, j + 1] == -T[0, j + 1, j] != 0 and T[0, j, j] == T[0, j + 1, j + 1]:
                return True
        return False
