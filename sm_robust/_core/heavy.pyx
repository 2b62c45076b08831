"""The heavy-tailed likelihood, by which rLS.AO models are fitted.

Its density is normal in the centre and has tails like ``|z|**-TAIL``, so a gross error
has next to no say in any parameter. The filter that goes with it is gentler than rLS.AO
on clean points, and deaf to isolated spikes.
"""

import numpy as np

from libc.math cimport copysign, exp, fabs, isnan, log, sqrt

from .blocks cimport combine, subtract_outer
from .frame cimport Frame
from .interrupts cimport heed
from .recursion cimport Filter, Matrices, Output
from .sizes cimport sized, unrolled
from .step cimport DIFFUSE, REGULAR, SKIPPED, covary, downdate, impossible, rounding
from .vectors cimport add, at, clear, dot, put, times

# The density is normal up to z² = CORE, and bends into its tail over a width of BEND.
cdef double CORE = 3.5, BEND = 5.0, TAIL = 1.25

# The filter takes an innovation whole up to TRUST standard deviations, and ignores it
# from REJECT on.
cdef double TRUST = 2.7, REJECT = 4.7


cdef double loss(double square) noexcept nogil:
    """Minus twice the log density at z² = square, up to a constant."""
    if square <= CORE:
        return square
    cdef double bend = BEND * (1 - TAIL / CORE) * (1 - exp((CORE - square) / BEND))
    return CORE + bend + TAIL * log((1e300 if square > 1e300 else square) / CORE)


def _constants():
    """The stretch that makes normal data give back their variance, and the log norm."""
    z = (np.arange(2000) + 0.5) / 100
    normal = np.exp(-0.5 * z * z) / (50 * sqrt(2 * np.pi))
    factor = 1.0
    for _ in range(25):
        u = factor * z * z
        beyond = TAIL + u * (1 - TAIL / CORE) * np.exp((CORE - u) / BEND)
        factor /= float(normal @ np.where(u <= CORE, u, beyond))
    body = sum([exp(-0.5 * loss(x * x)) for x in z.tolist()]) / 100
    tail = 20 * exp(-0.5 * loss(400.0)) / (TAIL - 1)
    return factor, 2 * log(2 * (body + tail)) - log(factor)


STRETCH, LOG_NORM = _constants()
cdef double stretch = STRETCH, log_norm = LOG_NORM, LOG_2PI = log(2 * np.pi)


cdef inline double log_density(double F, double square, bint gaussian) noexcept nogil:
    """Of an innovation of variance F and this squared size."""
    if gaussian:
        return -0.5 * (LOG_2PI + log(F) + square)
    return -0.5 * (log_norm + log(F) + loss(stretch * square))


cdef struct Verdict:
    double loglike
    double pull  # a += pull M
    double share  # P -= share M M'


cdef inline Verdict weigh(double v, double F, double* run, bint gaussian) noexcept nogil:
    """What the filter makes of one cell's innovation v, of variance F.

    A rejected value leaves the variance high, as a missing one does. Otherwise a filter
    with a high gain would reject the next good values too, and swing ever wider.
    `run` grows while innovations are rejected on one side. The filter is pulled that
    far all the same, so it catches up with a level shift of any size.
    """
    cdef double precision = 1 / F, square = v * v * precision, size, x, doubt, pull
    cdef double loglike = log_density(F, square, gaussian)
    if square <= TRUST * TRUST or gaussian:
        run[0] = 0
        return Verdict(loglike, v * precision, precision)
    size = fabs(v) * sqrt(precision)
    x = min((size - TRUST) / (REJECT - TRUST), 1)
    doubt = x * x * (3 - 2 * x)
    pull = min(fabs(run[0]), size) if run[0] * v > 0 else 0
    run[0] = copysign(doubt * (0.5 + 1.5 * pull), v)
    pull = copysign((1 - doubt) * size + doubt * pull, v)
    return Verdict(loglike, pull * sqrt(precision), (1 - doubt) * precision)


cdef bint is_hidden(Matrices s, double[:, ::1] A) except -1 nogil:
    """Whether the diffuse states keep to themselves, as half the last harmonic does."""
    cdef Py_ssize_t rank = A.shape[1], i, j
    if s.Z.shape[0] > 1 or s.T.shape[0] > 1:
        return False
    for j in range(s.m):
        if dot(rank, &A[j, 0], &A[j, 0]) == 0:
            continue
        for i in range(s.p):
            if s.Z[0, i, j] != 0:
                return False
        for i in range(s.m):
            if s.T[0, i, j] != 0 and dot(rank, &A[i, 0], &A[i, 0]) == 0:
                return False
    return True


cdef class HeavyFilter(Filter):
    """The filter behind the heavy-tailed likelihood. `memo` holds each channel's run.

    With a record in its `Output`, `run` stores the forecasts, their covariances and the
    standardised errors. Those are white under a right model, unlike rLS.AO's own. If
    `gaussian`, it trusts every value, and is a quick way to the classical likelihood.
    """

    def __init__(self, state, Py_ssize_t p):
        super().__init__(state, p)
        self.error, self.plain = np.empty(p), True
        self.frame = Frame(self.forward) if p == 1 and self.m > 1 else None

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        cdef Py_ssize_t m = self.m, i
        cdef double total = 0, e
        put(m, &self.a[0, 0], 1, &self.ahead[0, 0])
        put(m * m, &self.P[0, 0, 0], 1, &self.ahead_cov[0, 0, 0])
        self.w.innovate(0, &self.a[0, 0])
        if not self.w.mixed:
            return self.cells(t)
        # A step with a diffuse cell is trusted.
        self.w.factor(0, &self.P[0, 0, 0], 1)
        self.w.whiten(0, &self.w.v[0, 0], &self.w.e[0, 0])
        if self.out.states:
            self.note_forecast(0, t)
        for i in range(self.p):
            if self.w.kind[0, i] == REGULAR:
                e = self.w.e[0, i]
                total += log_density(self.w.pivot[0, i], e * e, self.gaussian)
            elif self.w.kind[0, i] == DIFFUSE and self.gaussian:
                total += log_density(self.w.pivot[0, i], 0, True)
        self.w.move(0, &self.a[0, 0], 1, &self.w.v[0, 0], &self.w.e[0, 0])
        self.w.condition(0, &self.P[0, 0, 0])
        return total

    cdef double cells(self, Py_ssize_t t) except? -1 nogil:
        """Take in the channels one after the other, each with a weight of its own."""
        cdef Py_ssize_t p = self.p, m = self.m, i, j
        cdef double* v = &self.w.v[0, 0]
        cdef double* F = &self.w.F[0, 0]
        cdef double* plain = &self.w.C[0, 0]
        cdef double total = 0, size
        cdef Verdict verdict
        cdef bint apart = self.w.independent
        self.w.survey(0, &self.P[0, 0, 0], 1)
        if self.out.states:
            clear(p, &self.w.e[0, 0])
            self.note_forecast(0, t)
        for i in range(p):
            apart &= self.w.H[i, i] > self.w.floor[i]
        if apart:
            sized(independent_cells, m, <void*>self, t, &total)
            return total
        self.w.fill_covs()
        # Whether a cell is redundant must not depend on the weights, so a plain
        # elimination runs alongside.
        put(p * p, plain, 1, F)
        put(p, &self.error[0], 1, v)
        for i in range(p):
            if self.w.seen[i] == SKIPPED:
                continue
            if plain[i * p + i] <= self.w.floor[i]:
                total += impossible(self.error[i], self.w.y[i], self.w.variance[0, i])
                continue
            verdict = weigh(v[i], F[i * p + i], &self.memo[0, i], self.gaussian)
            total += verdict.loglike
            if self.out.states:
                self.out.standardized[t, i] = v[i] / sqrt(F[i * p + i])
            add(m, &self.a[0, 0], verdict.pull, &self.w.M[i, 0])
            for j in range(i + 1, p):
                if self.w.seen[j] == SKIPPED:
                    continue
                size = verdict.share * F[i * p + j]
                v[j] -= F[i * p + j] * verdict.pull
                add(m, &self.w.M[j, 0], -size, &self.w.M[i, 0])
                add(p, F + j * p, -size, F + i * p)
                size = plain[i * p + j] / plain[i * p + i]
                self.error[j] -= size * self.error[i]
                add(p, plain + j * p, -size, plain + i * p)
            put(m, &self.w.x[0], sqrt(verdict.share), &self.w.M[i, 0])
            downdate(m, &self.P[0, 0, 0], &self.w.x[0])
        return total

    def terms(self, const double[:, ::1] y, Matrices s not None):
        """Each step's log likelihood, as from `run`, but faster for one channel."""
        out = np.empty(y.shape[0])
        self.fill(y, s, out)
        return out

    cdef int fill(self, const double[:, ::1] y, Matrices s, double[::1] out) except -1:
        cdef Py_ssize_t t = 0, m = self.m
        cdef double done = 0
        if self.p > 1 or s.T.shape[0] > 1 or s.Q.shape[0] > 1 or self.is_filtered:
            self.run(y, s, Output(out))
            return 0
        if y.shape[1] != 1 or (s.p, s.m) != (1, m):
            raise ValueError("The data, the matrices and the filter differ in shape.")
        self.out, self.loaded = NOWHERE, None
        with nogil:
            while t < y.shape[0] and (t == 0 or self.diffuse):
                if t == 0 or s.c.shape[0] > 1:
                    self.load_transition(s, max(t - 1, 0))
                if t:
                    self.predict()
                self.w.load(
                    m, &s.d[at(s.d.shape[0], t), 0], &s.Z[at(s.Z.shape[0], t), 0, 0],
                    &s.H[at(s.H.shape[0], t), 0, 0],
                )
                self.w.observe(&y[t, 0], self.A, self.diffuse)
                out[t], self.is_filtered = self.correct(t), True
                t += 1
                heed(&done, <double>m * m * m)
                if self.diffuse and not self.w.mixed and is_hidden(s, self.A):
                    break
            if m == 1:
                self.one_state(y, t, s, out)
            elif t < y.shape[0]:
                self.one_channel(y, t, s, out)
        return 0

    cdef int one_state(
        self, const double[:, ::1] y, Py_ssize_t first, Matrices s, double[::1] out
    ) except -1 nogil:
        """The steps from `first` on for a single state, which stays in a register."""
        cdef double a = self.a[0, 0], P = self.P[0, 0, 0], run = self.memo[0, 0]
        cdef double T = s.T[0, 0, 0], Q = s.Q[0, 0, 0], done = 0, z, v, F, fall
        cdef Py_ssize_t t
        cdef Verdict verdict
        for t in range(first, y.shape[0]):
            a, P = s.c[at(s.c.shape[0], t - 1), 0] + T * a, Q + T * T * P
            z = s.Z[at(s.Z.shape[0], t), 0, 0]
            v = y[t, 0] - s.d[at(s.d.shape[0], t), 0] - z * a
            F = s.H[at(s.H.shape[0], t), 0, 0] + z * z * P
            if isnan(y[t, 0]):
                out[t] = 0
            elif F <= rounding(F, F):
                out[t] = impossible(v, y[t, 0], F)
            else:
                verdict = weigh(v, F, &run, self.gaussian)
                out[t], a = verdict.loglike, a + verdict.pull * (z * P)
                fall = verdict.share * ((z * P) * (z * P))
                if P - fall < 1e-14 * fall:
                    fall = P
                P -= fall
            heed(&done, 30)
        self.a[0, 0], self.P[0, 0, 0], self.memo[0, 0] = a, P, run

    cdef int one_channel(
        self, const double[:, ::1] y, Py_ssize_t first, Matrices s, double[::1] out
    ) except -1 nogil:
        """The steps from `first` on for one channel and a constant transition."""
        cdef Py_ssize_t m = self.m, width = self.frame.width, t, i, j, k
        cdef const Py_ssize_t* slot = self.frame.slot
        cdef double* P = self.frame.P  # column m is the mean
        cdef double* M = self.frame.spare
        cdef double* g = M + width
        cdef const double* Z = &self.w.Z[0, 0]
        cdef const int* felt = &self.w.felt[0, 0]
        cdef bint drifts = dot(s.c.shape[0] * m, &s.c[0, 0], &s.c[0, 0]) != 0
        cdef double done = 0, v, F, size
        cdef Verdict verdict
        cdef double noise = s.H[0, 0, 0]
        for i in range(m):
            noise += Z[i] * dot(m, &s.Q[0, i, 0], Z)
        noise *= s.Z.shape[0] == s.H.shape[0] == 1
        self.frame.load(&self.a[0, 0], &self.P[0, 0, 0])
        for t in range(first, y.shape[0]):
            heed(&done, <double>m * m * (self.frame.count + 1) + 30)
            self.frame.advance()
            for i in range(m if drifts else 0):
                P[slot[i] * width + m] += s.c[at(s.c.shape[0], t - 1), i]
            out[t] = 0
            if isnan(y[t, 0]):
                continue
            if s.Z.shape[0] > 1:
                self.w.load(m, &s.d[0, 0], &s.Z[t, 0, 0], &s.H[0, 0, 0])
            combine(width, M, Z, felt, slot, P)
            v = y[t, 0] - s.d[at(s.d.shape[0], t), 0] - M[m]
            F, size = s.H[at(s.H.shape[0], t), 0, 0], 0
            for k in range(1, felt[0] + 1):
                i, j = felt[k], slot[felt[k]]
                F, size = F + Z[i] * M[j], size + Z[i] * Z[i] * P[j * width + j]
            if F <= rounding(size, F):
                out[t] = impossible(v, y[t, 0], F)
                continue
            verdict = weigh(v, F, &self.memo[0, 0], self.gaussian)
            out[t] = verdict.loglike
            if verdict.share == 0:
                for j in range(m):
                    P[j * width + m] += verdict.pull * M[j]
                continue
            size = sqrt(verdict.share)
            put(width, g, size, M)
            g[m] = -verdict.pull / size
            subtract_outer(m, width, P, g, g)
            # As in `downdate`, a state that is now known gets exact zeros. Residue can
            # pass for a variance only where the next F has no noise of its own.
            for j in range(0 if t % 32 and noise > 1e-6 * F else m):
                if P[j * width + j] < 1e-14 * g[j] * g[j] + 1e-290:
                    for k in range(m if P[j * width + j] != 0 or g[j] != 0 else 0):
                        P[j * width + k] = P[k * width + j] = 0
        self.frame.store(&self.a[0, 0], &self.P[0, 0, 0])


cdef inline unrolled independent_cells(
    Py_ssize_t m, HeavyFilter f, Py_ssize_t t, double* total
) noexcept nogil:
    """`cells`, where each has noise of its own: none is redundant, and F is not needed."""
    cdef Py_ssize_t i
    cdef double* a = &f.a[0, 0]
    cdef double* P = &f.P[0, 0, 0]
    cdef double* M = &f.w.x[0]
    cdef const double* z
    cdef const int* felt
    cdef double v, F
    cdef Verdict verdict
    for i in range(f.p):
        if f.w.seen[i] == SKIPPED:
            continue
        z, felt = &f.w.Z[i, 0], &f.w.felt[i, 0]
        covary(m, M, z, felt, P)
        v = f.w.y[i] - (f.w.d[i] + times(z, felt, a))
        F = f.w.H[i, i] + times(z, felt, M)
        verdict = weigh(v, F, &f.memo[0, i], f.gaussian)
        total[0] += verdict.loglike
        if f.out.states:
            f.out.standardized[t, i] = v / sqrt(F)
        add(m, a, verdict.pull, M)
        put(m, M, sqrt(verdict.share), M)
        downdate(m, P, M)


cdef Output NOWHERE = Output(np.empty(0))
