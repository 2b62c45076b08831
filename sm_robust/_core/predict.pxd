from .linalg cimport Sparse, Workspace

# A row of the diffuse root that is this much smaller, in squares, than the terms that it
# sums is what cancellation left of them.
cdef double RESIDUE


cdef class Transition(Workspace):
    cdef Py_ssize_t m, size
    cdef double decay
    cdef Sparse T, Q
    cdef int* source  # by state: the one that it copies, or -1
    cdef int* run  # and how many states from it on copy successive ones
    cdef double* work

    cdef void load(self, const double* T, const double* Q, bint transposed) noexcept nogil
    cdef void apply(self, Py_ssize_t columns, const double* X, double* out) noexcept nogil
    cdef void mean(self, const double* c, const double* a, double* out) noexcept nogil
    cdef void cov(self, const double* P, double scale, double* out) noexcept nogil
    cdef bint diffuse(self, Py_ssize_t rank, double* A) noexcept nogil
