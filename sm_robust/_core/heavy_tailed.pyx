"""The heavy-tailed likelihood, by which rLS.AO models are fitted.

Its density is normal in the centre and has tails like ``|z|**-TAIL``, so a gross error
has next to no say in any parameter. The filter that goes with it takes clean values
whole, and ignores isolated spikes.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport M_PI, copysign, exp, fabs, isnan, log, sqrt

from .filter cimport Filter, Matrices
from .linalg cimport add, at, clear, combine, row_dot
from .update cimport MISSING, REDUNDANT, Step, is_redundant, log_impossible

# The density is normal up to z² = CORE, and bends into its tail over a width of BEND.
cdef double CORE = 3.5, BEND = 5.0, TAIL = 1.25

# The filter takes an innovation whole up to TRUST standard deviations, and ignores it
# from REJECT on.
cdef double TRUST = 2.7, REJECT = 4.7

# In a run of ignored innovations on one side, the second moves the filter by FIRST_PULL
# standard deviations, and each later one by that and GROWTH times the last.
cdef double FIRST_PULL = 0.5, GROWTH = 1.5

# With less than this share of noise in a forecast's variance, a state may become known.
cdef double NOISELESS = 1e-12

# The density's constants are integrals up to FAR, on a grid of so many points, and a
# fixed point that so many iterations reach to rounding error.
cdef double FAR = 20
cdef int POINTS = 2000, ITERATIONS = 25


cdef double loss(double square) noexcept nogil:
    """Minus twice the log density at z² = square, up to a constant."""
    if square <= CORE:
        return square
    cdef double bend = BEND * (1 - TAIL / CORE) * (1 - exp((CORE - square) / BEND))
    return CORE + bend + TAIL * log((DBL_MAX if square > DBL_MAX else square) / CORE)


def _constants():
    """The factor on z² that makes normal data give back their variance, and the log norm."""
    z = (np.arange(POINTS) + 0.5) * FAR / POINTS
    normal, factor = np.exp(-0.5 * z * z) * 2 * FAR / POINTS / sqrt(2 * M_PI), 1.0
    for _ in range(ITERATIONS):
        u = factor * z * z
        beyond = TAIL + u * (1 - TAIL / CORE) * np.exp((CORE - u) / BEND)
        factor /= float(normal @ np.where(u <= CORE, u, beyond))
    body = sum([exp(-0.5 * loss(x * x)) for x in z.tolist()]) * FAR / POINTS
    tail = FAR * exp(-0.5 * loss(FAR * FAR)) / (TAIL - 1)
    return factor, 2 * log(2 * (body + tail)) - log(factor)


CONSISTENCY, LOG_NORM = _constants()
cdef double consistency = CONSISTENCY, log_norm = LOG_NORM


cdef inline double log_density(double F, double z) noexcept nogil:
    return -0.5 * (log_norm + log(F) + loss(consistency * z * z))


cdef inline double weigh(double* z, double* run) noexcept nogil:
    """Replace a standardised innovation by its effect. Returns the share that is trusted.

    An ignored value leaves the variance high, as a missing one does. Otherwise a filter
    with a high gain would reject the next good values too, and swing ever wider.
    `run` grows while innovations are ignored on one side. The filter is pulled that
    far all the same, so it catches up with a level shift of any size.
    """
    cdef double size = fabs(z[0]), x, doubt, pull
    if size <= TRUST:
        run[0] = 0
        return 1
    x = min((size - TRUST) / (REJECT - TRUST), 1)
    doubt = x * x * (3 - 2 * x)
    pull = min(fabs(run[0]), size) if run[0] * z[0] > 0 else 0
    run[0] = copysign(doubt * (FIRST_PULL + GROWTH * pull), z[0])
    z[0] = copysign((1 - doubt) * size + doubt * pull, z[0])
    return 1 - doubt


cdef class HeavyTailedFilter(Filter):
    """The filter behind the heavy-tailed likelihood. Its statistics are each channel's run,
    and then the order in which it takes the channels.

    Its standardised errors are white under a right model, unlike rLS.AO's own.
    """

    cdef Step plain

    def __init__(self, state, Py_ssize_t p, bint filtered):
        super().__init__(state, p, filtered)
        self.update.prepare(&self.plain)

    cdef Py_ssize_t skip(
        self, const double* y, Py_ssize_t t, Py_ssize_t stop, Matrices s
    ) noexcept nogil:
        """`predict` and `correct` in scalars, for one state and one channel."""
        cdef double a = self.filtered.a[0], P = self.filtered.P[0], Z = s.Z.data[0]
        cdef double T = s.T.data[0], Q = s.Q.data[0], H = s.H.data[0], ahead, F, root, z
        cdef double v, share
        if self.size * self.p > 1 or s.Z.last + s.H.last or s.spikes.data != NULL:
            return t
        while t < stop and not isnan(y[t]):
            ahead = T * P * T + Q
            F = Z * ahead * Z + H
            if is_redundant(F, F, F) or H < NOISELESS * F:
                break
            a, root = at(s.c, t - 1)[0] + T * a, 1 / sqrt(F)
            v = y[t] - (at(s.d, t)[0] + Z * a)
            z = v * root
            self.out.loglike[t] = log_density(F, z)
            share = weigh(&z, self.statistics)
            if self.out.has_innovations:
                self.out.innovations[t, 0], self.out.innovations[t, 1] = share, share * v
                self.out.innovations[t, 2] = share * F
            P = ahead - share * (Z * ahead) * (Z * ahead / F)
            a, t = a + z * root * Z * ahead, t + 1
        self.filtered.a[0], self.filtered.P[0] = a, P
        return t

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        cdef Py_ssize_t p = self.p, width = self.update.width, i, k
        cdef Step* step = &self.step
        cdef double total = 0, F, root, z, share, ordinary = 1
        cdef bint may_repeat = width > self.m
        if self.update.any_diffuse:  # Such a step is trusted.
            total = Filter.correct(self, t)
            # Only the Gaussian density is the same whichever elements are the diffuse ones.
            return total if step.regular else 0
        for i in range(1, p):
            may_repeat |= self.update.H[i * p + i] == 0
        if may_repeat:
            # Whether an element is redundant must not depend on the weights before it.
            self.update.condition(&self.plain, self.predicted.P, 1, self.filtered.P)
            self.update.forecast(&self.plain, self.predicted.a)
            total = self.update.innovate(&self.plain)
        self.update.open(step, self.predicted.P, 1, self.filtered.P)
        self.update.forecast(step, self.predicted.a)
        clear(width, step.correction)
        for k in range(p):
            i = self.update.applied = <Py_ssize_t>self.statistics[p + k]
            F, z = self.update.project(step, i), step.v[i]
            z -= row_dot(step.gain.Z, i, step.correction)
            step.e[i] = root = 0
            if may_repeat and self.plain.gain.status[i] == REDUNDANT:
                pass
            elif step.gain.status[i] == REDUNDANT:
                total += log_impossible(z, self.update.y[i], step.variance[i])
            elif step.gain.status[i] != MISSING:
                root = 1 / sqrt(F)
                step.e[i] = z = z * root
                total += log_density(F, z)
                share = weigh(&z, self.statistics + i)
                add(width, step.correction, z * root, step.gain.G + i * width)
                root = root if share == 1 else root * sqrt(share)
                ordinary *= share
            self.update.accept(step, i, root)
            self.update.flush(step, i + 1)
        self.update.applied = p
        self.update.finish(step, self.filtered.P)
        combine(self.m, self.filtered.a, 1, self.predicted.a, 1, step.correction)
        if self.out.has_innovations:
            self.add_innovations(t, step, ordinary)
        if self.out.has_record:
            self.record_forecast(t)
        return total
