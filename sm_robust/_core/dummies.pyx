"""Choosing spikes and shifts among regression dummies.

The whitened innovations of a stretch are ``E @ b``. A coefficient of b is either held at
its given value or set free, and the search minimises the sum of squares plus SUSPECT² for
each free one. A free cell's given value enters no sum, so it may be of any size.
"""

from libc.math cimport INFINITY, fabs, log1p, sqrt

from .interrupts cimport heed
from .median cimport median
from .products cimport gemm
from .vectors cimport add, clear, dot, put

# Correction begins at SUSPECT standard errors, which clean data pass once in 2,000
# cells, and is complete at CERTAIN. The ramp keeps the likelihood continuous.
SUSPECT, CERTAIN = 3.5, 4.5

# Shares of a column's squared length that are rounding error: what the diffuse start
# leaves of it, and what the free columns leave.
cdef double ABSORBED = 1e-14, SPANNED = 1e-8

# The relative accuracy of a sum over the held values, and of a sum of their squares.
cdef double ACCURACY = 1e-13, SQUARED_ACCURACY = 1e-15

# The second search begins with the values this many median distances from the median.
cdef double FAR = 10

# Of two values that the model cannot tell apart, such as those of a season seen twice,
# the one that stands out from its neighbours is blamed. This only has to beat rounding.
cdef double TIE_BREAK = 1e-3


cdef double centre(
    Py_ssize_t size, Dummy* dummies, Py_ssize_t channel, double* work
) noexcept nogil:
    """Take a channel's values from their median, which is returned; mark the odd ones."""
    cdef double* x = work + size
    cdef Py_ssize_t count = 0, k, j = 0
    cdef double middle, spread, gap
    for k in range(size):
        if dummies[k].event == channel:
            x[count] = work[count] = dummies[k].given
            count += 1
    if not count:
        return 0
    middle = median(work, count)
    for k in range(count):
        work[k] = fabs(x[k] - middle)
    spread = median(work, count)
    for k in range(size):
        if dummies[k].event != channel:
            continue
        dummies[k].given -= middle
        dummies[k].far = fabs(dummies[k].given) > FAR * spread
        gap = fabs(x[j] - x[j - 1]) if j else INFINITY
        gap = min(gap, fabs(x[j] - x[j + 1])) if j + 1 < count else gap
        if count > 1 and gap > 0:
            dummies[k].favour *= 1 + TIE_BREAK * log1p(gap / (spread + 1e-15 * gap))
        j += 1
    return middle


cdef void toggle(Py_ssize_t size, double* S, Dummy* dummies, Py_ssize_t k) noexcept nogil:
    """Set coefficient k free, or hold it again, by a sweep of the cross products S."""
    cdef double* row = S + k * size
    cdef double pivot = row[k], sign = -1 if dummies[k].inside else 1, ratio
    cdef Py_ssize_t i
    for i in range(size):
        if i != k and row[i] != 0:
            ratio = row[i] / pivot
            add(size, S + i * size, -ratio, row)
            S[i * size + k] = sign * ratio
    put(size, row, sign / pivot, row)
    row[k] = -1 / pivot
    dummies[k].inside = not dummies[k].inside


cdef inline bint is_open(Dummy* dummy, double left) noexcept nogil:
    """Whether a held dummy, with this much of its squared length left, can be freed."""
    return dummy.favour > 0 and left > SPANNED * dummy.length


cdef double measure(
    Py_ssize_t size, const double* S, Dummy* dummies, double* held
) noexcept nogil:
    """Give each dummy its value and score beside the free ones. Returns the cost."""
    cdef double bulk = 0, blur, cost, pull, left
    cdef Dummy* dummy
    cdef Py_ssize_t k
    for k in range(size):
        dummy = dummies + k
        held[k] = dummy.given * (dummy.ridge if dummy.inside else 1)
        if not dummy.inside:
            bulk += sqrt(dummy.length) * fabs(dummy.given)
    blur, cost = 1 + ACCURACY * bulk, SQUARED_ACCURACY * bulk * bulk
    for k in range(size):
        dummy, left = dummies + k, S[k * size + k]
        pull = dot(size, S + k * size, held)
        dummy.value = -pull if dummy.inside else dummy.given
        cost += SUSPECT * SUSPECT if dummy.inside else pull * held[k]
        if not dummy.inside:
            dummy.score = pull / sqrt(left) / blur if is_open(dummy, left) else 0
        elif dummy.ridge == 0:
            dummy.score = (dummy.given + pull) / sqrt(-left) / blur
    return cost if cost == cost else INFINITY


cdef double descend(
    Py_ssize_t rows, Py_ssize_t size, const double* G, double* S, Dummy* dummies,
    bint from_far, double* held,
) except? -1 nogil:
    """Free the worst value while one is contradicted, and take back those that fit."""
    # Outliers are a minority.
    cdef Py_ssize_t room = rows // 2, best, weakest, k, _
    cdef double cost, high, low, score, done = 0
    put(size * size, S, 1, G)
    for k in range(size):
        dummies[k].inside = False
    for k in range(size if from_far else 0):
        if room and dummies[k].far and is_open(dummies + k, S[k * size + k]):
            toggle(size, S, dummies, k)
            room -= 1
    cost = measure(size, S, dummies, held)
    for _ in range(2 * rows):
        best, weakest, high, low = 0, 0, 0, SUSPECT
        for k in range(1, size):
            score = fabs(dummies[k].score)
            if dummies[k].inside:
                if score < low:
                    weakest, low = k, score
            elif room and score > SUSPECT and score * dummies[k].favour > high:
                best, high = k, score * dummies[k].favour
        if not (best or weakest):
            break
        toggle(size, S, dummies, best if best else weakest)
        room += -1 if best else 1
        cost = measure(size, S, dummies, held)
        heed(&done, 2.0 * size * size)
    return cost


cdef void soften(Py_ssize_t size, double* S, Dummy* dummies, double* held) noexcept nogil:
    """Free the doubtful dummies only in part, the weakest first."""
    cdef Py_ssize_t weakest, k
    cdef double low, x
    cdef Dummy* dummy
    while True:
        weakest, low = 0, CERTAIN
        for k in range(1, size):
            dummy = dummies + k
            if dummy.inside and dummy.ridge == 0 and fabs(dummy.score) < low:
                weakest, low = k, fabs(dummy.score)
        if not weakest:
            return
        dummy, k = dummies + weakest, weakest * (size + 1)
        toggle(size, S, dummies, weakest)
        x = (low - SUSPECT) / (CERTAIN - SUSPECT)
        if x > 1e-6:
            dummy.share = x * x * (3 - 2 * x)
            dummy.ridge = S[k] * (1 / dummy.share - 1) + 1e-300
            S[k] += dummy.ridge
            toggle(size, S, dummies, weakest)
        measure(size, S, dummies, held)


cdef bint is_quiet(
    Py_ssize_t rows, Py_ssize_t size, const double* E, Dummy* dummies, double* work
) noexcept nogil:
    """Whether no dummy is suspect by itself, as is usual and cheap to tell."""
    cdef double* given = work
    cdef double* pull = work + size
    cdef double* length = work + 2 * size
    cdef const double* row
    cdef bint quiet = True
    cdef Py_ssize_t r, k
    clear(3 * size, work)
    for k in range(size):
        given[k] = dummies[k].given
    for r in range(rows):
        row = E + r * size
        add(size, pull, dot(size, row, given), row)
        for k in range(size):
            length[k] += row[k] * row[k]
    for k in range(size):
        dummies[k].value, dummies[k].length = given[k], length[k]
        dummies[k].inside, dummies[k].score, dummies[k].ridge = False, 0, 0
        dummies[k].share = 1
        if length[k] <= ABSORBED * dummies[k].scale:
            dummies[k].favour = 0
        if dummies[k].favour and not fabs(pull[k]) <= SUSPECT * sqrt(length[k]):
            quiet = False
    return quiet


cdef int choose(
    Py_ssize_t rows, Py_ssize_t size, const double* E, Dummy* dummies, double* work
) except -1 nogil:
    """Fill in each dummy's value, score and share."""
    cdef double* G = work + size
    cdef double* S = G + size * size
    cdef double other
    cdef Py_ssize_t r, k
    cdef bint any_far = False
    if is_quiet(rows, size, E, dummies, work):
        return 0
    clear(size * size, G)
    gemm(True, False, size, rows, size, G, 1, E, E)
    for k in range(size):
        for r in range(k):
            G[r * size + k] = G[k * size + r]
    # A crowd of equal spikes can pass for the level, and the good values for outliers.
    for k in range(size):
        any_far |= dummies[k].far
    other = descend(rows, size, G, S, dummies, True, work) if any_far else INFINITY
    if other + 1 < descend(rows, size, G, S, dummies, False, work):
        descend(rows, size, G, S, dummies, True, work)
    soften(size, S, dummies, work)
    for k in range(size):
        if not dummies[k].inside:
            dummies[k].score = 0
    return 0
