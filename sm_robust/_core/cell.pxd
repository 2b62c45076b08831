# The children of a history at a step with one channel and a regular cell in it, which is
# nearly every step of most models. All is in closed form, and all shifts look alike.

from libc.math cimport sqrt

from .hypotheses cimport Candidate, Hypotheses, density, set_rates
from .memo cimport COUNTS, WEIGHT, Shape
from .noise cimport compare_scales, fit_cell
from .rows cimport mix_rows, scale_row
from .sizes cimport unrolled
from .step cimport REDUNDANT, REGULAR, Step, rounding

cdef enum:
    # Up to this squared error, a normal density is far from underflow.
    TAME = 400


cdef inline unrolled take_cell(
    Shape s, Step w, Py_ssize_t h, const double* a, const double* P, double scale
) noexcept nogil:
    """`Step.factor`, `innovate` and `whiten`, unless the cell turns out redundant."""
    cdef Py_ssize_t m = s.m, j, k
    cdef const double* Z = &w.Z[0, 0]
    cdef const int* felt = &w.felt[0, 0]
    cdef double* g = &w.G[h, 0, 0]
    cdef double F = scale * w.H[0, 0], forecast = 0, size = 0
    mix_rows(m, g, Z, felt, P)
    for k in range(1, felt[0] + 1):
        j = felt[k]
        F, forecast = F + Z[j] * g[j], forecast + Z[j] * a[j]
        size += Z[j] * Z[j] * P[j * m + j]
    w.kind[h, 0] = REGULAR if F > rounding(size, F) else REDUNDANT
    w.variance[h, 0] = w.pivot[h, 0] = F
    size = w.W[h, 0, 0] = 1 / sqrt(F)
    forecast = w.forecast[h, 0] = w.d[0] + forecast
    w.v[h, 0] = w.y[0] - forecast
    w.e[h, 0] = size * w.v[h, 0]
    scale_row(m, g, size, g)


cdef inline unrolled branch_cell(
    Shape s, Hypotheses self, Py_ssize_t h, const double* memo, bint may_shift, double unit,
    double level,
) noexcept nogil:
    """`Hypotheses.branch`, with odds at the `level` of a standard deviation of `unit`.

    The likeliest shift stands for the others, which seldom matter, until `expand`.
    """
    cdef Py_ssize_t first = self.belief.shape[0] - 2 * (h + 1), used = self.used, top = 0, k, j
    cdef double square = self.w.e[h, 0] * self.w.e[h, 0], chance, odds, spike
    cdef double weight = memo[WEIGHT] * self.w.W[h, 0, 0] * unit
    cdef double shifts = 0, most = 0, second = 0
    cdef double* prior = &self.prior[h, 0]
    cdef const double* rates = &self.rates[0]
    cdef const double* seen = &self.seen[0]
    cdef const long long* kind = &self.kind[0]
    cdef double* belief
    cdef const double* root = &self.noise.root[h, 0]
    cdef Candidate* own = self.each + self.count
    compare_scales(s, self.noise, h, memo)
    if not square * self.noise.precision[h, 0] < TAME > square:
        self.branch(s, h, memo, may_shift)
        return
    self.cells[h] = 1
    set_rates(s, self, memo)
    prior[0] = spike = rates[0]
    for k in range(1, self.events if may_shift else 0):
        prior[k] = chance = rates[kind[k]] * seen[k]
        shifts, second = shifts + chance, max(second, min(most, chance))
        top, most = k if chance > most else top, max(most, chance)
    for j in range(2):
        chance = most if j else spike
        if chance == 0:
            continue
        belief, odds = &self.belief[first + j, 0], 0
        for k in range(s.accounts):
            belief[k] = memo[COUNTS + s.kinds + k] * density(&self.laws[j], square, root[k])
            odds += weight * belief[k]
        own[0] = Candidate(chance * odds, level, 0, 0, 0, square, 0, 0, h, used, 1, first + j)
        if j:
            own.others, own.move = (shifts - most + spike * most) * odds, square
            own.next = max(second, spike * most) * odds
        self.event[used] = j * top
        self.size[used] = (self.laws[j].spread + square) / (self.laws[j].tails + 1)
        own, used = own + 1, used + 1
    j, odds = own - self.each, 0
    fit_cell(s, self.noise, h, memo, square, &self.belief[j, 0])
    for k in range(s.accounts):
        odds += self.belief[j, k]
    odds *= weight * max(1 - spike - shifts - spike * most, 1e-3)
    own[0] = Candidate(odds, level, 0, 0, square, 0, 0, 0, h, used, 0, j)
    self.count, self.used = j + 1, used
