from libc.math cimport copysign, fabs, sqrt

from .memo cimport Shape
from .rows cimport add_squares, blend, blend_squares, copy_row, pool, scale_row
from .sizes cimport unrolled
from .vectors cimport add, clear


# The covariance of a child: growth times its parent's, less `taken` times the square of
# the parent's gain, plus the squares of some rows. Without rows, its mean is `step` times
# that gain from the parent's.
cdef struct Recipe:
    int parent, rows
    double growth, taken, step


cdef class Covariances:
    cdef Py_ssize_t used  # the states; the rest of a row is zeros
    cdef double[:, :, ::1] parents, gain
    cdef const double[:, :, ::1] breaks
    cdef double[:, ::1] left  # by parent: the diagonal after its correction

    # By child.
    cdef double[::1] room
    cdef Recipe* recipes
    cdef double[:, :, ::1] rows
    cdef double[:, ::1] forgotten  # the weight of each of `breaks`
    cdef double[:, ::1] diagonal  # a history takes over the slot of its own number

    # By history: its children and their weights, and the gaps between their means.
    cdef int[:, ::1] members
    cdef Recipe* firsts  # a copy, since part of that child may be in another history
    cdef double[:, ::1] weights, spans
    cdef double[:, :, ::1] gaps

    cdef double[::1] growths, takings, signs
    cdef double[:, ::1] terms

    cdef int add_break(self, Py_ssize_t c, Py_ssize_t which, double size) except -1 nogil


cdef inline unrolled corrected(Shape s, Covariances self, Py_ssize_t parent) noexcept nogil:
    """Note a parent's filtered variances. A single cell's gain has yet to be taken off."""
    cdef Py_ssize_t j
    cdef const double* P = &self.parents[parent, 0, 0]
    cdef const double* g = &self.gain[parent, 0, 0]
    cdef double* left = &self.left[parent, 0]
    cdef double taken, rest
    for j in range(self.used):
        taken = g[j] * g[j] if s.single else 0
        rest = P[j * (s.m + 1)] - taken
        # As in `downdate`, a state that is now known exactly gets an exact zero.
        left[j] = 0 if s.single and not rest >= 1e-14 * taken + 1e-290 else rest


cdef inline unrolled begin(
    Shape s, Covariances self, Py_ssize_t c, Py_ssize_t parent, double growth, double step,
    double ignored,
) noexcept nogil:
    """Start child c, which ignores this share of a single cell."""
    cdef double* diagonal = &self.diagonal[c, 0]
    cdef const double* left = &self.left[parent, 0]
    self.recipes[c] = Recipe(parent, 0, growth, growth * (1 - ignored) * s.single, step)
    if ignored:
        blend_squares(s.m, diagonal, growth, left, growth * ignored, &self.gain[parent, 0, 0])
    else:
        scale_row(s.m, diagonal, growth, left)


cdef inline unrolled add_row(Py_ssize_t m, Covariances self, Py_ssize_t c) noexcept nogil:
    """Count the next of child c's `rows`, which grows with the rest."""
    cdef Recipe* own = self.recipes + c
    cdef double* diagonal = &self.diagonal[c, 0]
    if own.rows == 0:
        clear(self.breaks.shape[0], &self.forgotten[c, 0])
    blend_squares(m, diagonal, 1, diagonal, own.growth, &self.rows[c, own.rows, 0])
    own.rows += 1


cdef inline unrolled open_history(
    Shape s, Covariances self, Py_ssize_t h, Py_ssize_t c, double weight
) noexcept nogil:
    """Make child c history h."""
    self.members[h, 0], self.members[h, 1], self.weights[h, 0] = 1, c, weight
    self.firsts[h] = self.recipes[c]
    if h < c:
        copy_row(s.m, &self.diagonal[h, 0], &self.diagonal[c, 0])


cdef inline unrolled add_member(
    Shape s, Covariances self, Py_ssize_t h, Py_ssize_t c, double weight, double share,
    double* a, const double* other,
) noexcept nogil:
    """Add this weight of child c to history h, whose mean `a` moves towards the child's."""
    cdef Py_ssize_t k = self.members[h, 0]
    cdef Recipe* first = self.firsts + h
    cdef const Recipe* own = self.recipes + c
    cdef double gap = own.step - first.step
    pool(s.m, a, &self.diagonal[h, 0], &self.gaps[h, k, 0], share, other, &self.diagonal[c, 0])
    if s.single and k == 1 and first.parent == own.parent and not (first.rows or own.rows):
        # A clean step and a spike differ along the gain alone, so one recipe holds both.
        first.growth += share * (own.growth - first.growth)
        first.taken += share * (own.taken - first.taken - (1 - share) * (gap * gap))
        first.step += share * gap
        self.weights[h, 0] += weight
        return
    self.members[h, 0], self.members[h, k + 1] = k + 1, c
    self.weights[h, k], self.spans[h, k] = weight, weight * (1 - share)


cdef inline unrolled note_term(
    Shape s, Covariances self, Py_ssize_t n, double weight, const double* x
) noexcept nogil:
    """Make x the n-th term. The root of its weight keeps the sum exactly symmetric."""
    self.signs[n] = copysign(1, weight)
    scale_row(s.m, &self.terms[n, 0], sqrt(fabs(weight)), x)


cdef inline unrolled settle(
    Shape s, Covariances self, Py_ssize_t h, double total, double* P
) noexcept nogil:
    """Write out the covariance of history h, whose children weigh `total`."""
    cdef Py_ssize_t m = s.m, count = self.members[h, 0], n = 0, k, j, c, parent
    cdef const int* members = &self.members[h, 1]
    cdef const double* source = NULL
    cdef const double* diagonal = &self.diagonal[h, 0]
    cdef double* weights = &self.weights[h, 0]
    cdef double* growths = &self.growths[0]
    cdef double* takings = &self.takings[0]
    cdef double factor = 1
    cdef Recipe* own
    cdef bint any_rows = False
    for k in range(count):
        own = self.recipes + members[k] if k else self.firsts + h
        weights[k] = weights[k] / total if count > 1 else 1
        growths[own.parent] += weights[k] * own.growth
        takings[own.parent] += weights[k] * own.taken
        for j in range(own.rows):
            note_term(s, self, n, weights[k] * own.growth, &self.rows[members[k], j, 0])
            n, any_rows = n + 1, True
        if k:
            note_term(s, self, n, self.spans[h, k] / total, &self.gaps[h, k, 0])
            n += 1
    for k in range(count):
        parent = self.recipes[members[k]].parent
        if source == NULL:
            source, factor = &self.parents[parent, 0, 0], growths[parent]
        elif growths[parent]:
            blend(
                self.used * m, P, factor, source, growths[parent], &self.parents[parent, 0, 0]
            )
            source, factor = P, 1
        if takings[parent]:
            note_term(s, self, n, -takings[parent], &self.gain[parent, 0, 0])
            n += 1
        growths[parent] = takings[parent] = 0
    if n == 0:
        scale_row(self.used * m, P, factor, source)
    for k in range(0, n, 3):
        add_squares(self.used, m, P, factor, source, n - k, &self.signs[k], &self.terms[k, 0])
        source, factor = P, 1
    for k in range(count if any_rows else 0):
        c = members[k]
        for j in range(self.breaks.shape[0] if self.recipes[c].rows else 0):
            if self.forgotten[c, j]:
                add_broken(m, self, P, j, self.forgotten[c, j] * weights[k])
    for j in range(self.used):
        P[j * (m + 1)] = diagonal[j]
        if diagonal[j] == 0:
            clear(m, P + j * m)
            for c in range(m):
                P[c * m + j] = 0


cdef inline void add_broken(
    Py_ssize_t m, Covariances self, double* P, Py_ssize_t which, double size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(self.breaks.shape[1]):
        add(self.breaks.shape[1], P + i * m, size, &self.breaks[which, i, 0])
