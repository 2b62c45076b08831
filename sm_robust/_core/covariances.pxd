# The covariance of a child: growth times its parent's, plus the squares of some rows.
cdef struct Recipe:
    int parent, rows
    double growth


cdef class Covariances:
    cdef Py_ssize_t m, width
    cdef double[:, :, ::1] parents
    cdef const double[:, :, ::1] breaks
    cdef double[:, ::1] left  # by parent: the diagonal after its correction
    cdef double[:, ::1] gain  # and the row whose square that correction has yet to take off
    cdef int[::1] owing  # if it has

    # By child.
    cdef double[::1] room
    cdef Recipe* recipes
    cdef double[:, :, ::1] rows
    cdef double[:, ::1] forgotten  # the weight of each of `breaks`
    cdef double[:, ::1] diagonal  # a history takes over the slot of its own number

    # By history: its children and their weights, and the gaps between their means.
    cdef int[:, ::1] members
    cdef double[:, ::1] weights, spans
    cdef double[:, :, ::1] gaps

    cdef double[::1] sums, signs
    cdef double[:, ::1] terms

    cdef int use_breaks(self, const double[:, :, ::1] breaks) except -1
    cdef int corrected(self, Py_ssize_t parent, bint owing) except -1 nogil
    cdef int begin(self, Py_ssize_t c, Py_ssize_t parent, double growth) except -1 nogil
    cdef int add_row(self, Py_ssize_t c) except -1 nogil
    cdef int add_break(self, Py_ssize_t c, Py_ssize_t which, double size) except -1 nogil
    cdef int open(self, Py_ssize_t h, Py_ssize_t c, double weight) except -1 nogil
    cdef int join(
        self, Py_ssize_t h, Py_ssize_t c, double weight, double share, double* a,
        const double* other,
    ) except -1 nogil
    cdef int settle(self, Py_ssize_t h, double total, double* P) except -1 nogil
