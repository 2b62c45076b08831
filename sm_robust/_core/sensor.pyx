"""The filter of `Sensor`: each channel is good or bad, by a Markov chain of its own.

``docs/sensors.md`` gives the equations, and ``tests/plain_sensor.py`` the same in NumPy.
"""

import numpy as np

from libc.math cimport M_PI, exp, fabs, hypot, isnan, log, sqrt

from .filter cimport Filter, Moments, copied
from .linalg cimport add, add_row_outer, add_square, clear, combine, copy, put, row_dot
from .linalg cimport row_form
from .update cimport MISSING, REDUNDANT, REGULAR, Step, log_impossible

# A bad reading's error is Cauchy, at this many standard deviations of the noise. At 3 the
# filter gave in to simulated bursts, and at 10 it was slow to trust a channel again.
cdef double SPREAD = 5

# A channel starts as if it had shown this many bad readings, half on each side. That is two
# runs of the default length, so that one run does not settle the side.
cdef double BALANCED = 20

# A restart takes over after this many mean durations: under 1% of runs last so long.
cdef double PATIENCE = 5

# It widens the covariance by at most this factor, which leaves an update six digits.
cdef double WIDEST = 1e10

# The smoother's least weight. Its inverse is a variance from which another is subtracted.
cdef double LEAST = 1e-9


cdef struct Chain:
    double enter, leave  # the probabilities, per reading, of turning bad and of recovering


cdef struct Verdict:
    double bad, log_density
    double weight, shrink  # the shares of Kalman's changes to the mean and the covariance


cdef inline double ahead(Chain chain, double bad) noexcept nogil:
    return chain.enter + bad * (1 - chain.leave - chain.enter)


cdef Verdict judge(
    Chain chain, double prior, double side, double e, double F, double H
) noexcept nogil:
    """A reading with the error e, which if it is good has the variance F, H of it noise."""
    cdef double width = sqrt(F + SPREAD * SPREAD * H), reach = hypot(width, e)
    # The share of bad errors that stand out from the error of the prediction.
    cdef double far = prior * SPREAD * sqrt(H) / width
    cdef double normal = log((1 - far) / sqrt(2 * M_PI * F)) - 0.5 * e * e / F
    if far == 0:
        return Verdict(prior, normal, 1, 1)
    cdef double skew = 1 + side * e / hypot(sqrt(F), e)
    cdef double cauchy = log(far * skew * width / M_PI) - 2 * log(reach)
    cdef double odds = exp(-fabs(normal - cauchy))
    cdef double near = (1 if normal > cauchy else odds) / (1 + odds)
    # A run's errors are alike, so together they pull as one reading does.
    cdef double pull = min(chain.leave * 2 * F / reach / reach, 1)
    cdef double weight = near + (1 - near) * pull
    cdef double doubt = sqrt(near * (1 - near) / F) * (1 - pull) * e
    return Verdict(
        1 - near * (1 - prior) / (1 - far), max(normal, cauchy) + log(1 + odds), weight,
        weight - doubt * doubt,
    )


cdef class SensorFilter(Filter):
    """While readings are rejected, a restarted filter runs beside it, and may take over.

    Each of the two has, by channel, the probability of being bad, and the signed and the
    plain count of bad readings. The statistics hold these, then the restart's age, wins,
    log likelihood ratio and number, its mean and covariance, and the covariance of its jump.
    """

    cdef Chain chain
    cdef Step other
    cdef Moments restart, restart_predicted
    cdef double* trial  # the restart's four numbers; its age is zero if there is none
    cdef double* jump
    cdef double* sizes
    cdef int* order
    cdef Py_ssize_t first  # the place in that order at which an update begins
    cdef double ordinary  # the product of the latest weights
    cdef list jumps

    def __init__(self, state, Py_ssize_t p, bint filtered, chain, list jumps=None):
        """`jumps` gets the step, covariance and bad channels of each restart that wins."""
        cdef Py_ssize_t m = state.a.shape[1], columns = 6 * p + 4 + m + 2 * m * m
        if state.statistics.shape[1] != columns:
            state = state._replace(statistics=np.zeros((1, columns)))
        super().__init__(state, p, filtered)
        self.chain, self.jumps = Chain(chain[0], chain[1]), jumps
        self.update.prepare(&self.other)
        self.trial, self.jump = self.statistics + 6 * p, self.statistics + columns - m * m
        self.restart = Moments(self.trial + 4, self.trial + 4 + m)
        self.restart_predicted = Moments(self.doubles(m), self.doubles(m * m))
        self.sizes, self.order = self.doubles(p), self.integers(p)

    cdef void predict(self, const double* c) noexcept nogil:
        Filter.predict(self, c)
        if self.trial[0]:
            self.transition.mean(c, self.restart.a, self.restart_predicted.a)
            self.transition.cov(self.restart.P, 1, self.restart_predicted.P)

    cdef void sort(self, const Step* step, const double* P) noexcept nogil:
        """Put the readings in order of their standardised errors."""
        cdef Py_ssize_t p = self.p, i, j, k
        cdef double* size = self.sizes
        for i in range(p):
            F = row_form(self.update.Z, i, self.m, P) + self.update.H[i * p + i]
            size[i], j = fabs(step.v[i]) / sqrt(F) if F > 0 else 0, i
            while j:
                k = self.order[j - 1]
                if size[k] < size[i] or size[k] == size[i] and step.v[k] <= step.v[i]:
                    break
                self.order[j], j = k, j - 1
            self.order[j] = i

    cdef double take(self, Step* step, Moments old, Moments now, double* bad) noexcept nogil:
        """Update one of the two filters, and return its log likelihood."""
        cdef Py_ssize_t p = self.p, width = self.update.width, i, k
        cdef double* counts = bad + p  # signed, and then plain
        cdef double total = 0, F, e, side, prior, sign
        cdef Verdict found
        self.update.open(step, old.P, 1, now.P)
        self.update.forecast(step, old.a)
        self.sort(step, old.P)
        clear(width, step.correction)
        self.ordinary = 1
        for k in range(p):
            i = self.order[(k + self.first) % p]
            self.update.applied = i  # Nothing is pending, whatever the order.
            F, g = self.update.project(step, i), step.gain.G + i * width
            e = step.v[i] - row_dot(step.gain.Z, i, step.correction)
            step.pivot[i] = step.variance[i]
            step.e[i] = found.shrink = 0
            if step.gain.status[i] == REDUNDANT:
                total += log_impossible(e, self.update.y[i], step.variance[i])
            elif step.gain.status[i] == REGULAR:
                side, prior = counts[i] / (counts[p + i] + BALANCED), ahead(self.chain, bad[i])
                found = judge(self.chain, prior, side, e, F, self.update.H[i * p + i])
                bad[i], total = found.bad, total + found.log_density
                counts[p + i] += bad[i]
                counts[i] += bad[i] * e / hypot(sqrt(F), e)
                add(width, step.correction, found.weight * e / F, g)
                put(width, g, sqrt(fabs(found.shrink) / F), g)
                step.e[i] = step.v[i] / sqrt(step.variance[i])
                self.ordinary *= found.weight
            # Doubt about a reading can widen the covariance, which `accept` cannot.
            sign = (found.shrink < 0) - (found.shrink > 0)
            add_square(width, self.update.target, 1, self.update.current, sign, g)
            self.update.current = self.update.target
        self.update.applied = p
        self.update.finish(step, now.P)
        combine(self.m, now.a, 1, old.a, 1, step.correction)
        return total

    cdef double correct(self, Py_ssize_t t) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total
        if self.update.any_diffuse:  # The initial outlier search has judged this step.
            self.trial[0] = 0
            return Filter.correct(self, t)
        total = self.take(&self.step, self.predicted, self.filtered, self.statistics)
        if self.out.has_innovations:
            self.add_innovations(t, &self.step, self.ordinary)
        if self.trial[0] or self.begin_restart():
            self.try_restart(total)
        if self.out.has_record:
            self.record_forecast(t)
            for i in range(min(self.p, self.out.weight.shape[1])):
                if self.update.status[i] != MISSING:
                    self.out.weight[t, i] = 1 - self.statistics[i]
        return total

    cdef bint is_lost(self, Py_ssize_t i) noexcept nogil:
        """Whether reading i is rejected, like two in three that share a state with it."""
        cdef Py_ssize_t votes = 0, j
        cdef double one = 1
        if self.update.status[i] == MISSING or self.statistics[i] <= 0.5:
            return False
        clear(self.m, self.update.work)
        add_row_outer(self.update.Z, i, 1, self.update.work, 1, &one)
        for j in range(self.p):
            if self.update.status[j] != MISSING and row_dot(self.update.Z, j, self.update.work):
                votes += 1 if self.statistics[j] > 0.5 else -2
        return votes >= 0

    cdef bint begin_restart(self) noexcept nogil:
        """Widen the prediction until no lost reading is a standard deviation away."""
        cdef Py_ssize_t m = self.m, i
        cdef double factor = 0, signal
        for i in range(self.p):
            if self.is_lost(i):
                signal = row_form(self.update.Z, i, m, self.predicted.P)
                factor = max(factor, self.step.v[i] ** 2 / signal if signal > 0 else 0)
        if factor == 0:
            return False
        put(m * m, self.jump, min(factor, WIDEST), self.predicted.P)
        combine(m * m, self.restart_predicted.P, 1, self.predicted.P, 1, self.jump)
        copy(m, self.restart_predicted.a, self.predicted.a)
        clear(3 * self.p + 3, self.statistics + 3 * self.p)
        return True

    cdef int try_restart(self, double rival) except -1 nogil:
        """It lasts while it finds fewer channels bad, and takes over if it is likelier."""
        cdef Py_ssize_t p = self.p, m = self.m, fewer = 0, born, i
        cdef double* bad = self.statistics + 3 * p
        cdef double* trial = self.trial
        cdef bint wins = False
        # The first reading fixes a wide prediction, and may be bad, so each try takes another.
        self.first = 0 if trial[0] else <Py_ssize_t>trial[3] % p
        trial[2] += self.take(&self.other, self.restart_predicted, self.restart, bad) - rival
        trial[3], self.first = trial[3] + (trial[0] == 0), 0
        for i in range(p):
            fewer += (self.statistics[i] > 0.5) - (bad[i] > 0.5)
            wins |= bad[i] <= 0.5 and self.is_lost(i)
        trial[0], trial[1] = trial[0] + 1, trial[1] + wins
        if fewer > 0 and trial[1] + 0.5 <= PATIENCE / self.chain.leave:
            return 0
        if fewer > 0 and trial[2] > 0:
            copy(m, self.filtered.a, self.restart.a)
            copy(m * m, self.filtered.P, self.restart.P)
            copy(3 * p, self.statistics, bad)
            with gil:
                if self.jumps is not None:
                    born = self.t + 1 - <Py_ssize_t>trial[0]
                    self.jumps.append((born, copied(self.jump, (m, m)), copied(bad, p) > 0.5))
        trial[0] = 0


def smooth_chains(
    const double[:, :] e, const double[:, :] F, const double[:, :] H,
    const double[:, :] earlier, const double[:] first, probabilities,
):
    """Each reading's probability of being bad given its whole channel, and its weight.

    The arrays have a row for each step. Errors that are NaN are skipped. The `earlier`
    probabilities give each channel's side, and `first` is that before the first step.
    """
    cdef Py_ssize_t n = e.shape[0], t, i
    cdef Chain chain = Chain(probabilities[0], probabilities[1])
    cdef double[:, ::1] bad = np.zeros((n, e.shape[1])), weight = np.ones((n, e.shape[1]))
    cdef double[::1] priors = np.empty(n)
    cdef double b, later, good, worse, prior, side, count
    with nogil:
        for i in range(e.shape[1]):
            b, later, side, count = first[i], 0.5, 0, BALANCED
            for t in range(n):
                if not isnan(e[t, i]):
                    count += earlier[t, i]
                    side += earlier[t, i] * e[t, i] / hypot(sqrt(F[t, i]), e[t, i])
            side /= count
            for t in range(n):
                if not isnan(e[t, i]):
                    priors[t] = ahead(chain, b)
                    b = judge(chain, priors[t], side, e[t, i], F[t, i], H[t, i]).bad
            # `later` is the likelihood of the later readings if this one is bad, as a share.
            for t in range(n - 1, -1, -1):
                if isnan(e[t, i]):
                    continue
                prior = priors[t] * later / (priors[t] * later + (1 - priors[t]) * (1 - later))
                found = judge(chain, prior, side, e[t, i], F[t, i], H[t, i])
                bad[t, i], weight[t, i] = found.bad, max(found.weight, LEAST)
                worse, good = found.bad / priors[t], (1 - found.bad) / (1 - priors[t])
                b = (1 - chain.leave) * worse + chain.leave * good
                later = b / (b + chain.enter * worse + (1 - chain.enter) * good)
    return bad.base, weight.base
