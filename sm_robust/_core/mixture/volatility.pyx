"""The scale of the noise, by several volatility models that each component averages over.

A model's scale s is a factor on all variances. After a standardised error z it becomes
``(s (1 - gain + gain u)) ** memory``, where u is z² tempered by the model's tails.
"""

cimport cython
from libc.math cimport INFINITY, M_PI, exp, lgamma, log, sqrt

from .component cimport SCALE


@cython.final
cdef class Volatility(Workspace):
    """For so many components, whose probabilities of the models begin at this column."""

    def __init__(self, plan, Py_ssize_t p, Py_ssize_t width, column):
        cdef Py_ssize_t count = len(plan.volatility), k, n
        cdef double dof, gain
        self.count, self.column, self.switch = count, column, plan.constants["switch"]
        self.models = <Model*>self.allocate(count, sizeof(Model))
        self.peak, self.gain = self.doubles((p + 1) * count), self.doubles((p + 1) * count)
        self.precision, self.root = self.doubles(width * count), self.doubles(width * count)
        for k, (prior, own, memory, tails, cap) in enumerate(plan.volatility):
            self.models[k] = Model(prior, own, memory, tails, cap)
            for n in range(1, p + 1):
                # More elements say more of the scale, so they renew more of it.
                gain, dof = self.models[k].gain * sqrt(n), self.models[k].tails * n
                self.gain[n * count + k] = gain / (1 + gain - self.models[k].gain)
                self.peak[n * count + k] = (
                    -0.5 * n * log(2 * M_PI) if dof == INFINITY
                    else lgamma(0.5 * (dof + n)) - lgamma(0.5 * dof)
                    - 0.5 * n * log((dof - 2) * M_PI)
                )

    cdef void compare(self, Py_ssize_t h, const double* statistics) noexcept nogil:
        """Fill component h's `precision` and `root`."""
        cdef const double* logs = statistics + self.column + self.count
        cdef Py_ssize_t k
        cdef double precision
        for k in range(self.count):
            precision = statistics[SCALE] * (exp(-logs[k]) if logs[k] else 1)
            self.precision[h * self.count + k] = precision
            self.root[h * self.count + k] = sqrt(precision)

    cdef double weigh(
        self, Py_ssize_t h, const double* statistics, double square, Py_ssize_t elements,
        double* posterior,
    ) noexcept nogil:
        """Weigh the models by so many elements of ordinary noise with this sum of squares.

        Their density is the sum of `posterior`, times e to what is returned. Several are
        Student t with as many times the degrees of freedom, so events keep heavier tails.
        """
        cdef const double* precision = self.precision + h * self.count
        cdef Py_ssize_t k
        cdef double top = -INFINITY if elements else 0, dof, u
        for k in range(self.count if elements else 0):
            dof, u = self.models[k].tails * elements, square * precision[k]
            if dof < INFINITY:
                u = (dof + elements) * log(1 + u / (dof - 2))
            posterior[k] = self.peak[elements * self.count + k] - 0.5 * u
            if elements > 1:
                posterior[k] += 0.5 * (elements - 1) * log(precision[k])
            top = max(top, posterior[k])
        for k in range(self.count):
            u = self.root[h * self.count + k] if elements else 1
            u *= exp(posterior[k] - top) if elements and posterior[k] < top else 1
            posterior[k] = statistics[self.column + k] * u
        return top

    cdef void learn(
        self, Py_ssize_t h, double* statistics, const double* posterior, double square,
        Py_ssize_t elements, double event_square, Py_ssize_t events, double trust,
    ) noexcept nogil:
        """Move the probabilities and the scales, by ordinary elements and by events."""
        cdef double* own = statistics + self.column
        cdef double* logs = own + self.count
        cdef const double* gain = self.gain + (elements + events) * self.count
        cdef const Model* model
        cdef double total = 0, mean = 0, u, dof, precision
        cdef Py_ssize_t k
        for k in range(self.count):
            total += posterior[k]
        for k in range(self.count):
            model, precision = self.models + k, self.precision[h * self.count + k]
            own[k] += trust * (posterior[k] / total - own[k])
            own[k] += self.switch * (model.prior - own[k])
            if gain[k]:
                dof, u = model.tails * elements, square * precision
                if 0 < dof < INFINITY:
                    u *= (dof + elements) / (dof - 2 + u)
                u += events * min(event_square * precision, model.cap)
                u = u / (elements + events) if elements + events > 1 else u
                logs[k] += log(1 + trust * gain[k] * (u - 1))
            logs[k] *= model.memory
            mean += own[k] * logs[k]
        statistics[SCALE] = exp(mean)
