"""Clipping heights from an efficiency or a radius: equations (3.7) and (3.8) of the paper.

The clipped vector has squared norm ``sum(spread * e**2)`` with e standard normal, and
dropping it altogether would cost ``sum(cost * e**2)`` in squared state error. Writing
e as a chi-distributed length times a direction leaves one integral in closed form and
one over the sphere, which `sphere_rule` reduces to a short table.
"""

from libc.math cimport M_PI, cos, erfc, exp, fabs, lgamma, pow, sqrt

from .linalg cimport clear, put

#: Rows in a table of (probability, mean spread, mean cost) over the sphere, and the
#: angles that feed it. They match quadrature to 0.02%.
BINS = 64
cdef int ANGLES = 32

# Newton's method reaches rounding error well within so many steps.
cdef int NEWTON_STEPS = 200

# Relatively: a step that changes nothing, and a correlation's gap from 1 that is rounding.
cdef double SETTLED = 1e-14, PERFECT = 1e-12

# The terms of Mehler's expansion that are summed.
cdef int TERMS = 120

# The normal tail underflows at this height; so many halvings of it leave 1e-12.
cdef double HIGHEST = 40
cdef int HALVINGS = 45


cdef double chi_tail(int k, double x) noexcept nogil:
    """P(R > x) for a chi variable with k degrees of freedom."""
    cdef double half = 0.5 * x * x, tail, term
    cdef int j
    if k % 2:
        tail, term = erfc(x / sqrt(2)), sqrt(2 / M_PI) * x * exp(-half)
    else:
        tail, term = exp(-half), half * exp(-half)
    for j in range(4 - k % 2, k + 1, 2):
        tail += term
        term *= x * x / j
    return tail


cdef int sphere_rule(
    const double* spread, const double* cost, Py_ssize_t k, double[:, :, ::1] tables
) except -1 nogil:
    """Tabulate the two quadratic forms over the unit sphere in k dimensions, in tables[0].

    Dimensions join one at a time: the newcomer's share is sin² of an angle whose
    density is a power of its cosine. Binning keeps the table short and its means exact.
    """
    cdef Py_ssize_t bins = tables.shape[1], i, j, node, slot
    cdef double top = 0, total, c, old, mass, value
    for j in range(k):
        top = max(top, spread[j])
    clear(3 * bins, &tables[0, 0, 0])
    tables[0, 0, 0], tables[0, 0, 1], tables[0, 0, 2] = 1, spread[0], cost[0]
    for j in range(1, k):
        clear(3 * bins, &tables[1, 0, 0])
        total = 0
        for node in range(ANGLES):
            c = cos((node + 0.5) * M_PI / (2 * ANGLES))
            old = c * c
            for i in range(bins):
                mass = tables[0, i, 0] * pow(c, j - 1) if tables[0, i, 0] else 0
                if mass > 0:
                    value = old * tables[0, i, 1] + (1 - old) * spread[j]
                    slot = max(min(<Py_ssize_t>(bins * sqrt(value / top)), bins - 1), 0)
                    tables[1, slot, 0] += mass
                    tables[1, slot, 1] += mass * value
                    tables[1, slot, 2] += mass * (old * tables[0, i, 2] + (1 - old) * cost[j])
                    total += mass
        for i in range(bins):
            if tables[1, i, 0] > 0:
                tables[1, i, 1] /= tables[1, i, 0]
                tables[1, i, 2] /= tables[1, i, 0]
                tables[1, i, 0] /= total
        put(3 * bins, &tables[0, 0, 0], 1.0, &tables[1, 0, 0])


cdef double solve_height(
    Py_ssize_t rows, const double* table, int k, Method method, double target
) noexcept nogil:
    """The height for a radius, or for an allowed increase in squared error.

    Both equations are convex and decreasing in b, so Newton's method from zero
    cannot overshoot. Zero means that even dropping the vector costs less than allowed.
    """
    cdef double mean = sqrt(2) * exp(lgamma(0.5 * (k + 1)) - lgamma(0.5 * k))
    cdef double b = 0, gap, slope, sd, x, tail, first, mass
    cdef Py_ssize_t i, _turn
    for _turn in range(NEWTON_STEPS):
        gap, slope = (-target * b, -target) if method == RADIUS else (-target, 0.0)
        for i in range(rows):
            mass = table[3 * i]
            if mass == 0 or table[3 * i + 1] <= 0:
                continue
            sd = sqrt(table[3 * i + 1])
            x = b / sd
            tail, first = chi_tail(k, x), mean * chi_tail(k + 1, x)
            if method == RADIUS:  # (1 - r) E(|K v| - b)+ = r b
                gap += (1 - target) * mass * sd * (first - x * tail)
                slope -= (1 - target) * mass * tail
            else:  # E|K v - H_b(K v)|² = the allowed increase
                mass *= table[3 * i + 2]
                gap += mass * (k * chi_tail(k + 2, x) - 2 * x * first + x * x * tail)
                slope -= 2 * mass * (first - x * tail) / sd
        if gap <= -SETTLED * b * slope:
            break
        b -= gap / slope
    return b


def chi_height(int rank, double radius):
    """The height for a radius, in the Mahalanobis norm of a vector of this rank."""
    cdef double[3] table = [1, 1, 0]
    return solve_height(1, table, rank, RADIUS, radius)


cdef double excess_moment(double x, double correlation) noexcept nogil:
    """E r(X) r(Y) for standard normals, where r is the part beyond ±x."""
    cdef double tail = erfc(x / sqrt(2)), density = exp(-0.5 * x * x) / sqrt(2 * M_PI)
    cdef double total, old = 1, new = x, power = pow(correlation, 3)
    cdef int n
    if fabs(correlation) > 1 - PERFECT:
        return correlation * ((1 + x * x) * tail - 2 * x * density)
    # Mehler's expansion; `new` is the normalised Hermite polynomial of degree n.
    total = tail * tail * correlation
    for n in range(1, TERMS):
        if n % 2:
            total += 4 * pow(density * new, 2) * power / ((n + 1) * (n + 2))
            power *= correlation * correlation
        old, new = new, (x * new - sqrt(n) * old) / sqrt(n + 1)
    return total


cdef double channel_height(
    Py_ssize_t p, const double* correlation, const double* cost, double allowed
) noexcept nogil:
    """The common height, in standard deviations, of separately clipped channels."""
    cdef double low = 0, high = HIGHEST, x, loss
    cdef Py_ssize_t step, i
    for step in range(HALVINGS):
        x, loss = 0.5 * (low + high) if step else 0, 0
        for i in range(p * p):
            if cost[i] != 0:
                loss += cost[i] * excess_moment(x, correlation[i])
        if loss > allowed:
            low = x
        else:
            high = x
    return high
