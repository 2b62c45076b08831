"""Huber's H_b(x) = x min(1, b / |x|), with the norms and heights that both rLS filters use."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, hypot, sqrt

from .calibration cimport EFFICIENCY, FIXED, RADIUS, channel_height, solve_height, sphere_rule
from .linalg cimport add, clear, dot, eigen, put
from .update cimport MISSING

from .calibration import BINS

# What rounding leaves of a variance that is zero: after an update, in a sum of squares,
# and in the square of a cancelled entry.
cdef double UPDATED = 1e-12, SUMMED = 1e-14, SQUARED = 1e-26

# Two calibrations that differ by less are the same. And a size that is safe to divide by.
cdef double SAME = 1e-13, TINY = 1e-300


cdef class Clipper(Filter):
    """A filter that clips a vector of this `width` by a `Clipping`."""

    def __init__(self, state, Py_ssize_t p, bint filtered, rule, Py_ssize_t width):
        super().__init__(state, p, filtered)
        self.per_channel, self.method, self.target = rule.per_channel, rule.method, rule.target
        self.heights, self.metric, self.first = rule.heights, rule.metric, rule.first
        self.standardised = len(rule.metric) == 0
        if len(rule.metric) not in (0, width) or len(rule.heights) < 1 + self.per_channel:
            raise ValueError("The clipping's norm or heights do not fit the model.")
        self.L, self.Y = np.zeros((p, width)), np.zeros((p, self.m))
        self.S, self.B, self.V = np.zeros((p, p)), np.zeros((p, p)), np.zeros((p, p))
        self.vectors, self.last, self.x = np.zeros((4, p)), np.zeros((2, p)), np.zeros(p)
        self.tables, self.inverse_squares = np.zeros((2, BINS, 3)), np.zeros(p)

    cdef int cost_of_dropping(self) except -1 nogil:
        """Fill Y from L."""

    cdef double weight(self, Py_ssize_t t, const double* cov) except -1 nogil:
        """min(1, b / |x|) for x = L'e, whose entries' variances are at most those in `cov`."""
        cdef Py_ssize_t p = self.p, r, s
        cdef double* e = &self.vectors[3, 0]
        cdef double norm = 0, size = TINY, height
        cdef int rank = 0
        if self.standardised:
            rank = self.span(cov)
            norm = self.length_within(rank)
        else:
            for r in range(p):
                size = max(size, fabs(self.step.e[r]))
                for s in range(r + 1):
                    self.S[r, s] = self.S[s, r] = self.inner(&self.L[r, 0], &self.L[s, 0])
                rank += self.S[r, r] > 0
            # Scaling first keeps the square of a huge value finite.
            put(p, e, 1 / size, self.step.e)
            for r in range(p):
                norm += e[r] * dot(p, &self.S[r, 0], e)
            norm = size * sqrt(max(norm, 0))
        if rank == 0:
            return 1
        if self.method == FIXED:
            height = self.heights[0]
        elif self.method == RADIUS and self.standardised:
            height = self.heights[rank]
        else:
            height = self.calibrate(t, rank)
        self.out.height[t, 0] = height
        if norm > height:
            self.out.weight[t, 0] = height / norm
        return self.out.weight[t, 0]

    cdef int clip_channels(self, Py_ssize_t t, double* unit) except -1 nogil:
        """Fill the weights of the entries of x, whose covariance is S and state effect Y.

        `unit` holds the norm of each entry's unit vector.
        """
        cdef Py_ssize_t p = self.p, i, j
        cdef double* sd = &self.vectors[2, 0]
        cdef double common = self.heights[1], error, total = 0, size
        for i in range(p):
            sd[i] = sqrt(max(self.S[i, i], 0)) if self.update.status[i] != MISSING else 0
            unit[i] = 1 if self.standardised else sd[i] * unit[i]
        if self.method == EFFICIENCY:
            error = self.classical_error()
            for i in range(p):
                for j in range(p):
                    self.B[i, j] = sd[i] * sd[j] * dot(self.m, &self.Y[i, 0], &self.Y[j, 0])
                    self.S[i, j] = self.S[i, j] / (sd[i] * sd[j]) if self.B[i, j] else 0
                    total += self.B[i, j] * self.S[i, j]
            if total == 0 or error == 0:
                self.out.lowest[t] = NAN if total else 0
                return 0
            size = (1 / self.target - 1) * error
            common = channel_height(p, &self.S[0, 0], &self.B[0, 0], size)
            self.out.lowest[t] = error / (error + total)
        for i in range(p):
            if sd[i] > 0 and unit[i] > 0:
                self.out.height[t, i] = (
                    self.heights[i] if self.method == FIXED else common * unit[i]
                )
                size = fabs(self.x[i]) / sd[i] * unit[i]
                if size > self.out.height[t, i]:
                    self.out.weight[t, i] = self.out.height[t, i] / size

    cdef double inner(self, const double* x, const double* y) except? -1 nogil:
        cdef Py_ssize_t n = self.metric.shape[0], i
        cdef double total = 0
        for i in range(n):
            total += x[i] * dot(n, &self.metric[i, 0], y)
        return total

    cdef double classical_error(self) except? -1 nogil:
        """The trace of the filtered covariance."""
        cdef Py_ssize_t i
        cdef double before = 0, after = 0
        for i in range(self.m):
            before += self.predicted.P[i * (self.m + 1)]
            after += self.filtered.P[i * (self.m + 1)]
        return after if after > UPDATED * before else 0

    cdef int span(self, const double* cov) except -1 nogil:
        """Fill V with orthogonal rows that span the columns of L, and count them."""
        cdef Py_ssize_t p = self.p, width = self.L.shape[1], rank = 0, j, r
        cdef double* V = &self.V[0, 0]
        cdef double* row
        cdef double size, rest
        for j in range(width):
            if rank == self.step.regular:
                break
            row = V + rank * p
            for r in range(p):
                row[r] = self.L[r, j]
            size = dot(p, row, row)
            for r in range(rank if size else 0):
                add(p, row, -dot(p, row, V + r * p) * self.inverse_squares[r], V + r * p)
            rest = dot(p, row, row)
            if rest > SUMMED * size + SQUARED * cov[j * width + j] and rest > TINY:
                self.inverse_squares[rank], rank = 1 / rest, rank + 1
        return rank

    cdef double length_within(self, int rank) except? -1 nogil:
        """The length of e's projection on the first rows of V: the Mahalanobis norm of L'e."""
        cdef Py_ssize_t p = self.p, r
        cdef double length = dot(p, self.step.e, self.step.e), part
        if rank == self.step.regular and TINY < length < INFINITY:
            return sqrt(length)  # Those rows span all of e.
        length = 0
        for r in range(rank):
            part = dot(p, &self.V[r, 0], self.step.e) * sqrt(self.inverse_squares[r])
            length = hypot(length, part)
        return length

    cdef double calibrate(self, Py_ssize_t t, int rank) except? -1 nogil:
        """This step's height.

        It records the lowest efficiency that clipping can give: NaN where any clipping
        at all costs infinitely much.
        """
        cdef Py_ssize_t p = self.p, r, s
        cdef double* spread = &self.vectors[0, 0]
        cdef double* cost = &self.vectors[1, 0]
        cdef double* row = &self.vectors[2, 0]
        cdef double total = 0, target = self.target, top = 0, error, change
        clear(p * p, &self.B[0, 0])
        if self.method == EFFICIENCY:
            self.cost_of_dropping()
            for r in range(p):
                for s in range(r + 1):
                    self.B[r, s] = self.B[s, r] = dot(self.m, &self.Y[r, 0], &self.Y[s, 0])
                total += self.B[r, r]
            error = self.classical_error()
            if total == 0 or error == 0:
                self.out.lowest[t] = NAN if total else 0
                return INFINITY
            target, self.out.lowest[t] = (1 / target - 1) * error, error / (error + total)
        if self.standardised:
            self.tables[0, 0, 0] = self.tables[0, 0, 1] = 1
            self.tables[0, 0, 2] = total / rank
            return solve_height(1, &self.tables[0, 0, 0], rank, self.method, target)
        eigen(p, &self.S[0, 0], &self.V[0, 0])
        rank = 0
        for r in range(p):
            top = max(top, self.S[r, r])
        for r in range(p):
            for s in range(p):
                row[s] = dot(p, &self.B[s, 0], &self.V[r, 0])
            spread[rank], cost[rank] = max(self.S[r, r], 0), dot(p, row, &self.V[r, 0])
            if spread[rank] > SUMMED * top or cost[rank] > SUMMED * total:
                rank += 1
        # Once the filter has settled, every step asks the same question.
        change = fabs(self.last_target - target) / target
        for r in range(p):
            if r >= rank:
                spread[r] = cost[r] = 0
            change += fabs(self.last[0, r] - spread[r]) / top
            change += fabs(self.last[1, r] - cost[r]) / total if total else 0
        if change > SAME:
            put(2 * p, &self.last[0, 0], 1.0, spread)
            sphere_rule(spread, cost, rank, self.tables)
            self.last_target = target
            self.last_height = solve_height(
                self.tables.shape[1], &self.tables[0, 0, 0], rank, self.method, target
            )
        return self.last_height
