"""Keeping the Gaussian sum small: candidates are pruned, and like components collapse.

Both fade in and out, which keeps the likelihood all but continuous.
"""

cimport cython
from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt

from ..linalg cimport (
    add, add_row_outer, add_square, append, clear, combine, load_row, put, row_dot, row_form
)
from ..update cimport load_design
from .component cimport ALERT, BIAS, DISTANCE, PROTECTED, WEIGHT

# A weight that can still be divided by, a distance that can still be added to, and the
# least share of a component that is worth moving.
cdef double LIGHTEST = 1e-250, FARTHEST = 1e300, LEAST_SHARE = 5e-4


cdef void pool(
    Py_ssize_t m, double* a, double* P, const Component* other, double share, double* work
) noexcept nogil:
    """Match the moments of a mixture that gives this share to the other component."""
    combine(m, work, 1, other.a, -1, a)
    add(m, a, share, work)
    put(m, work, sqrt(share * (1 - share)), work)
    combine(m * m, P, 1 - share, P, share, other.P)
    add_square(m, P, 1, P, 1, work)


cdef inline void insert(
    int* kept, Py_ssize_t place, Py_ssize_t c, const Candidate* each, bint by_weight
) noexcept nogil:
    """Add candidate c to so many kept ones, by falling weight or priority."""
    while place and (
        each[c].weight > each[kept[place - 1]].weight if by_weight
        else each[c].priority > each[kept[place - 1]].priority
    ):
        kept[place], place = kept[place - 1], place - 1
    kept[place] = c


@cython.final
cdef class Reduction(Workspace):
    """For the candidates of a `Branching`, and components with so many statistics."""

    def __init__(self, plan, Branching branching, Py_ssize_t columns):
        cdef const double[:, ::1] basis, T
        cdef Py_ssize_t p = branching.p, size = branching.update.size, i
        self.branching, self.constants = branching, branching.constants
        self.p, self.size, self.columns, self.compared = p, size, columns, size
        self.width, self.recurrence, self.horizon = plan.width, plan.recurrence, plan.horizon
        self.kept = self.integers(self.width * (branching.n_events + 3))
        self.influence, self.noise = self.doubles(p * size), self.doubles(p)
        self.precision, self.work = self.doubles(size), self.doubles(2 * size)
        self.views, self.merged = self.doubles(2 * self.width * size), self.integers(self.width)
        if plan.form is None:
            return
        basis, T = plan.form
        if basis.shape[1] != branching.update.m or not T.shape[0] == basis.shape[0] < size:
            raise ValueError("The minimal form does not fit the model.")
        self.minimal = Transition(T.shape[0], plan.events.decay)
        self.minimal.load(&T[0, 0], NULL, False)
        self.compared, self.work[0] = self.minimal.size, 1
        self.basis, self.design = self.sparse(self.compared, size), self.sparse(1, size)
        load_design(self.design, 1, self.minimal.m, self.compared, self.work, False)
        for i in range(self.minimal.m):
            load_row(self.basis, i, basis.shape[1], &basis[i, 0], 1)
        if self.compared > self.minimal.m:
            load_row(self.basis, self.minimal.m, 0, NULL, 1)
            append(self.basis, self.minimal.m, size - 1, 1)

    cdef Py_ssize_t prune(self, const Component* parents, Py_ssize_t count) noexcept nogil:
        """List the candidates that matter, heaviest first. None is left after an overflow.

        A candidate matters by its weight and by what it adds to the variance, so the shift
        that a wild value might be is kept however wild the value.
        """
        cdef Py_ssize_t n = self.branching.count, best = 0, kept = 0, leader, c, k
        cdef Candidate* each = self.branching.candidates
        cdef double top = -INFINITY, total = 0, level = NAN, factor = 0, most = 0, far, cut
        for c in range(n):
            top = max(top, each[c].level)
        for c in range(n):
            if each[c].level != level:
                level = each[c].level
                factor = exp(level - top) if level < top else 1
            each[c].weight *= factor
            total += each[c].weight
            if each[c].weight > most:
                best, most = c, each[c].weight
        if not (0 < total < INFINITY and top > -INFINITY):
            return 0
        self.loglike, leader = top + log(total), each[best].parent
        self.protect(parents, count, best)
        if self.protected >= 0 and not each[self.protected].weight > LIGHTEST * total:
            self.protected = -1
        far = (parents[leader].statistics[BIAS] / self.constants.bias) ** 2
        cut = total * self.constants.prune / (1 + (far * far) * (far * far))
        for c in range(n):
            far = each[c].shift_square
            if each[c].parent != leader:
                far = min(far, self.constants.most_shift) + max(
                    parents[each[c].parent].statistics[DISTANCE],
                    parents[leader].statistics[DISTANCE],
                )
            each[c].priority = each[c].weight * (1 + (far + each[best].shift_square) / 4)
            if c == best or c == self.protected:
                each[c].priority = INFINITY
            if each[c].priority > cut:
                self.kept[kept], kept = c, kept + 1
        if kept > self.width:
            for k in range(1, kept):
                insert(self.kept, k, self.kept[k], each, False)
            kept, cut = self.width, each[self.kept[self.width]].priority
        n, kept, total = kept, 0, 0
        for k in range(n):
            c = self.kept[k]
            each[c].weight *= 1 - (cut / each[c].priority) ** 2
            if each[c].weight > 0:
                insert(self.kept, kept, c, each, True)
                kept, total = kept + 1, total + each[c].weight
        for k in range(kept):
            each[self.kept[k]].weight /= total
        return kept

    cdef void protect(self, const Component* parents, int count, int best) noexcept nogil:
        """Pick the candidate with a structural break that is never pruned, if any.

        A changed pattern shows as events that recur. A break pays once for all that it
        must learn anew, which takes several periods to win back. So it stays for as long
        as it needs no event itself and the best component keeps needing them.
        """
        cdef const Candidate* each = self.branching.candidates
        cdef Py_ssize_t leader = each[best].parent, own = -1, c, h
        cdef bint is_surprised = each[best].events > 0
        self.protected, self.protection = -1, self.recurrence
        for h in range(count):
            if parents[h].statistics[PROTECTED] < 1 or h == leader:
                continue
            for c in range(self.branching.count):
                if each[c].parent == h and (own < 0 or each[c].weight > each[own].weight):
                    own = c
            if each[own].events == 0:
                self.protected = own
                if not is_surprised:
                    self.protection = parents[h].statistics[PROTECTED] - 1
                return
            break
        if not (is_surprised and parents[leader].statistics[ALERT] >= 1):
            return
        for c in range(self.branching.count):
            if each[c].parent == leader and each[c].shift_square:
                if self.branching.events[self.branching.event[each[c].first]].spread >= 0:
                    self.protected = c
                    return

    cdef void measure(self, Transition transition, Update update) noexcept nogil:
        """Fill `influence` and the states' `noise` for these matrices."""
        cdef Py_ssize_t i
        for i in range(self.p):
            self.noise[i] = self.respond(transition, update.Z, i)
        if self.minimal is not None:
            self.respond(self.minimal, self.design, 0)

    cdef double respond(self, Transition transition, Sparse Z, Py_ssize_t i) noexcept nogil:
        """Follow channel i's forecasts to the horizon, and sum the state noise in them."""
        cdef Py_ssize_t m = transition.size, j, _
        cdef double* row = self.work
        cdef double* later = self.work + m
        cdef double* influence = self.influence + i * self.size
        cdef double total = 0, one = 1
        clear(m, row)
        clear(m, influence)
        add_row_outer(Z, i, 1, row, 1, &one)
        for _ in range(self.horizon):
            clear(m, later)
            for j in range(m):
                if row[j]:
                    total += row[j] * row_dot(transition.Q, j, row) if j < transition.m else 0
                    add_row_outer(transition.T, j, 1, later, 1, row + j)
            row, later = later, row
            for j in range(m):
                influence[j] = max(influence[j], row[j] * row[j])
        return total

    cdef Py_ssize_t collapse(
        self, Component* components, Py_ssize_t count, const double* variance, bint partly
    ) noexcept nogil:
        """Merge each component into the heavier ones like it, and return how many are left.

        `variance` is that of each channel's forecast.
        """
        cdef Py_ssize_t m = self.size, left = 1, c, h, i
        cdef double ramp = self.constants.ramp * partly, share, weight, distance
        cdef double* own
        cdef double* other
        self.merged[0], components[0].statistics[DISTANCE] = 0, 0
        if count == 1:
            return 1
        clear(self.compared, self.precision)
        for i in range(self.p):
            if variance[i] > 0:
                add(self.compared, self.precision, 1 / variance[i], self.influence + i * m)
        self.view(components, 0)
        for c in range(1, count):
            # Slot `left` is free: it is this component's own, or a merged one's.
            components[left], components[c] = components[c], components[left]
            other = components[left].statistics
            self.view(components + left, left)
            for h in range(0 if other[PROTECTED] else left):
                own = components[h].statistics
                share = self.share(left, h, own[WEIGHT] / other[WEIGHT], ramp)
                if share == 0:
                    continue
                weight, distance = share * other[WEIGHT], own[DISTANCE]
                other[WEIGHT], self.merged[c] = other[WEIGHT] * (1 - share), h
                share, weight = weight / (own[WEIGHT] + weight), own[WEIGHT] + weight
                pool(m, components[h].a, components[h].P, components + left, share, self.work)
                for i in range(self.columns):
                    own[i] += share * (other[i] - own[i])
                own[WEIGHT], own[DISTANCE] = weight, distance
                self.view(components + h, h)
                if other[WEIGHT] == 0:
                    break
            else:
                other[DISTANCE] = min(self.distance(left, 0), FARTHEST)
                self.merged[c], left = left, left + 1
        return left

    cdef void view(self, const Component* own, Py_ssize_t slot) noexcept nogil:
        cdef double* mean = self.views + 2 * slot * self.size
        cdef double* variance = mean + self.size
        cdef Py_ssize_t j
        for j in range(self.compared):
            if self.minimal is None:
                mean[j], variance[j] = own.a[j], own.P[j * (self.size + 1)]
            else:
                mean[j] = row_dot(self.basis, j, own.a)
                variance[j] = max(row_form(self.basis, j, self.size, own.P), 0)

    cdef double distance(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        """The largest squared effect of one state's difference, in forecast variances."""
        cdef const double* x = self.views + 2 * i * self.size
        cdef const double* y = self.views + 2 * j * self.size
        cdef double most = 0
        cdef Py_ssize_t k
        for k in range(self.compared):
            most = max(most, (x[k] - y[k]) * ((x[k] - y[k]) * self.precision[k]))
        return most

    cdef double share(self, int i, int j, double odds, double ramp) noexcept nogil:
        """The share of component i that joins j, which is `odds` times as heavy."""
        cdef const double* x = self.views + (2 * i + 1) * self.size
        cdef const double* y = self.views + (2 * j + 1) * self.size
        cdef const double* w = self.precision
        cdef double limit = self.constants.collapse * sqrt(odds), ratio = 0
        cdef double far = self.distance(i, j) / limit
        cdef Py_ssize_t k
        if not far < 1 + ramp:
            return 0
        for k in range(self.compared):
            ratio = max(ratio, fabs(x[k] - y[k]) * w[k] / (1 + min(x[k], y[k]) * w[k]))
        far = max(far, ratio / max(limit, sqrt(limit)))
        if far <= 1 - ramp:
            return 1
        far = (1 + ramp - far) / (2 * ramp)
        return far if far > LEAST_SHARE else 0
