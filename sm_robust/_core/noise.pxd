from libc.math cimport INFINITY, exp, log, sqrt

from .memo cimport COUNTS, SCALE, Shape
from .sizes cimport unrolled

# The columns of an account.
cdef enum:
    PRIOR, GAIN, MEMORY, TAILS, CAP


cdef class Noise:
    cdef Py_ssize_t size, column
    cdef const double[:, ::1] table
    cdef double doubt
    cdef double[:, ::1] peak  # by account and number of cells: the log density at zero
    cdef double[:, ::1] gain  # by number of cells and account
    cdef double[::1] height  # by account: that density itself, for one cell
    cdef double[:, ::1] precision, root  # by history: the mean scale over each account's

    cdef double fit(
        self, Py_ssize_t h, const double* memo, double square, Py_ssize_t cells,
        double* belief,
    ) except? -1 nogil


cdef inline double student(int tails, double spread, double square) noexcept nogil:
    """(1 + square / spread) ** (-(tails + 1) / 2), without logarithms."""
    cdef double fall = spread / (spread + square)
    if tails == 1 or tails == 3:
        return fall if tails == 1 else fall * fall
    cdef int power = (tails + 1) >> 1
    cdef double value = 1 if tails & 1 else sqrt(fall)
    while power > 1:
        if power & 1:
            value *= fall
        fall, power = fall * fall, power >> 1
    return value * fall


cdef inline unrolled compare_scales(
    Shape s, Noise noise, Py_ssize_t h, const double* memo
) noexcept nogil:
    """Fill history h's `precision` and `root`."""
    cdef Py_ssize_t k
    cdef const double* logs = memo + COUNTS + s.kinds + s.accounts
    cdef double* precision = &noise.precision[h, 0]
    cdef double* root = &noise.root[h, 0]
    for k in range(s.accounts if s.accounts > 1 else 0):
        precision[k] = memo[SCALE] * exp(-logs[k]) if logs[k] else memo[SCALE]
        root[k] = sqrt(precision[k])


cdef inline unrolled fit_cell(
    Shape s, Noise noise, Py_ssize_t h, const double* memo, double square, double* belief
) noexcept nogil:
    """`fit` for one cell whose density, the sum of `belief`, cannot underflow."""
    cdef Py_ssize_t k
    cdef double dof, u
    for k in range(s.accounts):
        dof, u = noise.table[k, TAILS], square * noise.precision[h, k]
        u = exp(-0.5 * u) if dof == INFINITY else student(<int>dof, dof - 2, u)
        belief[k] = memo[COUNTS + s.kinds + k] * noise.height[k] * noise.root[h, k] * u


cdef inline unrolled learn(
    Shape s, Noise noise, Py_ssize_t h, double* memo, const double* belief, double square,
    Py_ssize_t cells, double wild, Py_ssize_t events, double heed,
) noexcept nogil:
    """Move the scales by ordinary cells, and by events of the squared size `wild`.

    `belief` adds up to 1.
    """
    cdef Py_ssize_t k
    cdef double* own = memo + COUNTS + s.kinds
    cdef double* logs = own + s.accounts
    cdef const double* account
    cdef const double* gain = &noise.gain[cells + events, 0]
    cdef double mean = 0, e, dof, precision
    for k in range(s.accounts):
        account, precision = &noise.table[k, 0], noise.precision[h, k]
        own[k] += heed * (belief[k] - own[k])
        own[k] += noise.doubt * (account[PRIOR] - own[k])
        if gain[k]:
            dof, e = account[TAILS] * cells, square * precision
            if 0 < dof < INFINITY:
                e *= (dof + cells) / (dof - 2 + e)
            e += events * min(wild * precision, account[CAP])
            if cells + events > 1:
                e /= cells + events
            logs[k] += log(1 + heed * gain[k] * (e - 1))
        logs[k] *= account[MEMORY]
        mean += own[k] * logs[k]
    memo[SCALE] = exp(mean)
