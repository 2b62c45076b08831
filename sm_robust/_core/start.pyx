"""The initial outlier search, which judges a diffuse start by the data that follow it.

No filter can judge the observations that define a diffuse state. So each window of such
steps, with some that follow, goes through the stepwise search.
"""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport INFINITY, fabs, isnan, log1p, sqrt

from .filter cimport Filter, Gains, Matrices, Output
from .heavy_tailed cimport loss
from .intervention cimport Fit, Regression
from .linalg cimport Workspace, add, at, copy, dot, put
from .median cimport median
from .signals cimport check_signals
from .stepwise cimport Stepwise
from .update cimport DIFFUSE, MISSING, REGULAR

# Correction begins at SUSPECT standard errors, which clean data pass once in 2,000 values,
# and is complete RAMP further on. That keeps the likelihood continuous.
cdef double SUSPECT = 3.5, RAMP = 1.0

# A channel with k diffuse elements is followed for max(k + FOLLOWED, 2 k + 2) more, so that
# a season is seen three times and a majority can outvote one wild value. A window has at
# most MOST_ELEMENTS beyond three per diffuse state.
cdef Py_ssize_t FOLLOWED = 12, MOST_ELEMENTS = 400

#: A start is faint if an element sees less than this share of the diffuse variance in its
#: states. Forecast variances then pass a thousand times the noise's.
FAINT = 1e-3
cdef double faint = FAINT

# The gain counts as high while a forecast's variance is this many times its lowest.
cdef double HIGH = 1.25

# A value is far if it lies this many median distances from the window's median.
cdef double FAR = 10

# Of two values that the model cannot tell apart, such as those of a season seen twice, the
# one that stands out from its neighbours is blamed. This only has to beat a tie.
cdef double TIE_BREAK = 5e-3


cdef class Start(Filter):
    """The search for the events of a table, each with a factor on its penalty.

    Steps before `watch` are judged as if diffuse. With `settle`, so are the first ones of
    a high gain, whose number becomes `trusted`.
    """

    cdef object origin, table
    cdef Matrices s
    cdef const long long[::1] channel
    cdef const double[::1] factor
    cdef const double[:, ::1] y, loading
    cdef Py_ssize_t watch, first, stop, elements  # the last three of the window
    cdef bint settle
    cdef double* variance  # by step and channel of the window; NULL between windows
    cdef readonly double cost  # the log likelihood that the corrections forfeit
    cdef readonly double faintness
    cdef readonly Py_ssize_t trusted

    def __init__(self, state, Matrices s not None, watch, settle=0, table=None, factor=None):
        super().__init__(state, s.p)
        self.origin, self.s, self.table, self.factor = state, s, table, factor
        self.watch, self.settle, self.faintness = watch, settle, 1
        if table is not None:
            self.channel, self.loading = table.channel, table.loading

    def measure(self, y):
        """The least share of a diffuse variance that an element of the first window sees."""
        self.y = y
        self.find_window(0)
        return self.faintness

    cpdef list search(self, const double[:, ::1] y):
        """The (step, event, value, share) of each outlier that a filter cannot judge.

        The value replaces a spike, or is the size of a shift. It is corrected by the share.
        """
        cdef Py_ssize_t t = 0
        if y.shape[1] != self.p:
            raise ValueError("The data and the model differ in shape.")
        if self.t:
            self.start(self.origin, False)
        self.y, self.cost, self.trusted, found = y, 0, 0, []
        while t < self.y.shape[0] and (self.is_diffuse or t < self.watch):
            if not self.find_window(t):
                break
            self.out, self.variance = Output(np.empty(self.stop - t)), NULL
            if t < self.first:
                self.loop(&self.y[t, 0], t, self.first, self.s)
            found += self.judge(self.settle and t == 0)
            t = self.stop
        return found

    def search_columns(self, const double[:, :] Y):
        """`search` each column of Y, for the columns in which that finds something."""
        cdef double[:, ::1] y = np.array(Y[:, :1], order="C")
        cdef Py_ssize_t column, t
        found, self.stop = {}, 0
        for column in range(Y.shape[1]):
            for t in range(self.stop):  # The series share their gaps, and so their windows.
                y[t, 0] = Y[t, column]
            if rows := self.search(y):
                found[column] = rows
        return found

    cdef bint adjust(self, Py_ssize_t t) except -1 nogil:
        """Between windows, clip the innovation. Inside one, note its variances."""
        cdef double length = sqrt(dot(self.p, self.step.e, self.step.e))
        if self.variance != NULL:
            put(self.p, self.variance + t * self.p, 1, self.step.variance)
        elif length > SUSPECT:
            put(self.p, self.step.e, SUSPECT / length, self.step.e)
            return True
        return False

    cdef Py_ssize_t find_window(self, Py_ssize_t begin) except -1:
        """Follow the diffuse part alone from this step. Returns the window's elements."""
        cdef Py_ssize_t p = self.p, rank = self.rank, t, i
        cdef Workspace work = Workspace()
        cdef double* A = work.doubles(self.m * rank)
        cdef int* owed = work.integers(2 * p)
        cdef int* revealed = owed + p
        cdef bint diffuse = self.is_diffuse, is_open
        cdef double done = 0
        copy(self.m * rank, A, self.A)
        self.first, self.elements = -1, 0
        for t in range(begin, self.y.shape[0]):
            if diffuse and t:
                if t <= begin + 1 or self.s.T.last:
                    self.load_transition(self.s, t - 1)
                diffuse = self.transition.diffuse(rank, A)
            self.load_observation(self.s, t, t == begin)
            self.update.observe(&self.y[t, 0], rank * diffuse, A)
            is_open = t < self.watch
            for i in range(p):
                if self.update.status[i] == DIFFUSE:
                    self.faintness = min(self.faintness, self.update.faintness[i])
                if self.update.status[i] == REGULAR and t >= self.watch:
                    owed[i] -= 1
                elif self.update.status[i] != MISSING:
                    revealed[i] += 1
                    owed[i] = max(revealed[i] + FOLLOWED, 2 * revealed[i] + 2)
                is_open |= owed[i] > 0
            if is_open or self.first >= 0:
                self.first, self.stop = t if self.first < 0 else self.first, t + 1
                for i in range(p):
                    self.elements += self.update.status[i] != MISSING
                # After a faint start, the gain stays high for long.
                if self.settle and begin == 0 and (self.watch or self.faintness < faint):
                    is_open |= self.elements < MOST_ELEMENTS
            if self.elements >= MOST_ELEMENTS + 3 * rank:
                break
            if not is_open and (self.first >= 0 or not diffuse or self.is_hidden(A)):
                break
            check_signals(&done, <double>self.m * self.m * (rank + p))
        return self.elements

    cdef bint is_hidden(self, const double* A) noexcept:
        """Whether the diffuse states keep to themselves, as half the last harmonic does."""
        cdef Py_ssize_t m = self.m, rank = self.rank, i, j
        if self.s.Z.last or self.s.T.last:
            return False
        for j in range(m):
            if dot(rank, A + j * rank, A + j * rank) == 0:
                continue
            for i in range(self.p):
                if self.s.Z.data[i * m + j] != 0:
                    return False
            for i in range(m):
                if self.s.T.data[i * m + j] and not dot(rank, A + i * rank, A + i * rank):
                    return False
        return True

    cdef list judge(self, bint settle):
        """Search the window. The filter ends where it would with the corrected data."""
        cdef Py_ssize_t n = self.stop - self.first, size = n * self.p, k
        cdef Regression regression = Regression.__new__(Regression)
        cdef Stepwise search = Stepwise.__new__(Stepwise)
        cdef double* y = regression.doubles(size)
        cdef Gains gains = Gains(
            regression.doubles(size * self.s.width), regression.doubles(size),
            regression.doubles(size), regression.integers(size),
        )
        regression.attach(self.s, gains, self.first, n)
        regression.events, regression.excess = self.channel.shape[0], {}
        regression.dummies = n * regression.events
        search.attach(regression, 0)
        copy(size, y, &self.y[self.first, 0])
        for k in range(regression.events):
            if self.channel[k] >= 0:
                self.offer_spikes(search, k, y)
            else:
                self.offer_shifts(search, k)
        self.out.gains, self.variance = gains, regression.doubles(size)
        self.loop(y, self.first, self.stop, self.s)
        regression.prepare(self.table)
        for k in range(size):
            search.most += gains.status[k] == REGULAR
            search.scale[k // self.p] = 1
        search.most //= 2  # Outliers are a minority.
        self.trusted = self.high_gain_steps(gains.status) if settle else self.trusted
        return self.corrections(search, self.choose(search), y)

    cdef int offer_spikes(self, Stepwise search, Py_ssize_t event, double* y) except -1:
        """Set the penalties of a channel's spikes. Far values give way to the median."""
        cdef Py_ssize_t n = search.regression.n, i = self.channel[event], count = 0, t, j, k
        cdef double* x = search.doubles(2 * n)
        cdef double* work = x + n
        cdef int* steps = search.integers(n)
        cdef double middle, spread, gap
        for t in range(n):
            search.penalty[t * search.events + event] = INFINITY
            x[count] = work[count] = y[t * self.p + i] - at(self.s.d, self.first + t)[i]
            steps[count] = t
            count += not isnan(x[count])
        middle = median(work, count)
        for j in range(count):
            work[j] = fabs(x[j] - middle)
        spread = median(work, count)
        for j in range(count):
            t = steps[j]
            k, gap = t * search.events + event, fabs(x[j] - x[j - 1]) if j else DBL_MAX
            gap = min(gap, fabs(x[j] - x[j + 1])) if j + 1 < count else gap
            gap = log1p(gap / (spread + DBL_EPSILON * gap)) if count > 1 and gap else 0
            search.penalty[k] = self.factor[event] * SUSPECT**2 / (1 + TIE_BREAK * gap)
            search.channel[k] = i
            if fabs(x[j] - middle) > FAR * spread:
                search.regression.excess[k] = x[j] - middle
                y[t * self.p + i] = middle + at(self.s.d, self.first + t)[i]

    cdef int offer_shifts(self, Stepwise search, Py_ssize_t event) except -1:
        """Set the penalties of a shift, at the steps where an observed element shows it."""
        cdef Py_ssize_t m = self.m, t, i, k
        for t in range(self.first, self.stop):
            k = (t - self.first) * search.events + event
            search.penalty[k] = INFINITY
            for i in range(self.p if t else 0):
                if not isnan(self.y[t, i]) and dot(
                    m, at(self.s.Z, t) + i * m, &self.loading[event, 0]
                ):
                    search.penalty[k], search.channel[k] = self.factor[event] * SUSPECT**2, i
                    break

    cdef Py_ssize_t high_gain_steps(self, const int* status) noexcept:
        cdef Py_ssize_t p = self.p, n = self.stop - self.first, steps = 0, t, i
        cdef double lowest
        for i in range(p):
            lowest = INFINITY
            for t in range(n):
                if status[t * p + i] == REGULAR and self.variance[t * p + i]:
                    lowest = min(lowest, self.variance[t * p + i])
            for t in range(n):
                if status[t * p + i] == REGULAR and self.variance[t * p + i] > HIGH * lowest:
                    steps = max(steps, self.first + t + 1)
        return steps

    cdef Fit choose(self, Stepwise search):
        """The better of the searches from no dummies and from the far values.

        A crowd of equal spikes can pass for the level, and the good values for outliers.
        """
        cdef Fit fit = search.best(()), other
        far = sorted([(-abs(size), k) for k, size in search.regression.excess.items()])
        if far and (fit.count or not fit.squares < INFINITY):
            other = search.best([k for _, k in far[: search.most]])
            if not fit.squares + sum(fit.paid.values()) <= other.squares + sum(
                other.paid.values()
            ):
                return other
        return fit

    cdef list corrections(self, Stepwise search, Fit fit, const double* y):
        """Correct the doubtful dummies only in part, the weakest first, and list them."""
        cdef Py_ssize_t p = self.p, i, j, k, t, event
        cdef const int* status = search.regression.gains.status
        cdef double score, x, value, square, share
        cdef bint is_blind
        left, judged, found = set(range(fit.count)), [], []
        while left:
            ranked = []
            for i in left:
                score = fabs(fit.effect[i]) / sqrt(fit.cov[i * fit.count + i])
                ranked.append((score - sqrt(search.penalty[fit.dummies[i]]), i, score))
            x, i, score = min(ranked)
            x = min(max(x / RAMP, 0), 1)
            share = x * x * (3 - 2 * x)
            if share < 1:
                fit.shrink(i, 1 - share)
            left.remove(i)
            judged.append((fit.dummies[i], i, share, min(score * score, DBL_MAX)))
        search.regression.fill_residual(fit)
        add(self.m, self.filtered.a, 1, fit.residual + search.regression.elements)
        for k, i, share, square in sorted(judged):
            t, event = k // search.events, k % search.events
            is_blind = self.first + t < max(self.watch, self.trusted)
            for j in range(t * p, (t + 1) * p):
                is_blind |= status[j] == DIFFUSE
            if share and is_blind:
                value = fit.coefficient[i]
                if self.channel[event] >= 0:
                    value = y[t * p + self.channel[event]] - value
                found.append((self.first + t, event, value, share))
                self.cost += (loss(square) - loss((1 - share) ** 2 * square)) / 2
        return found
