ctypedef long long (*Compiled)(
    long long, double*, const double*, double*, double*
) noexcept nogil


cdef class Function:
    cdef object source
    cdef Compiled compiled[2]  # the function and its Jacobian, where numba made them
    cdef bint is_polynomial, has_jacobian, has_diagonal_noise, general, unscented
    cdef bint is_constant  # whether it is linear, and the same at every step
    cdef Py_ssize_t size, m, r
    cdef const double[:, ::1] controls, factors
    cdef const double[:, :, ::1] linear, cov
    cdef const long long[:, ::1] terms
    cdef const long long[::1] angles
    cdef double[:, :, ::1] loading
    cdef double[::1] x, noise, result
    cdef double[:, ::1] P, root, values

    cdef int evaluate(self, Py_ssize_t t, bint derivative, double* out) except -1 nogil
    cdef int expand(self, Py_ssize_t t, bint derivative, double* out) except -1 nogil
    cdef int differentiate(
        self, Py_ssize_t t, Py_ssize_t count, double* point, const double* cov,
        double spread, double* slope, double* bend,
    ) except -1 nogil
    cdef void face(self, const double* y, double* offset, const double* slope) noexcept nogil
    cdef int linearize(
        self, Py_ssize_t t, const double* a, const double* P, Py_ssize_t width,
        double* offset, double* slope, double* cov,
    ) except -1 nogil
