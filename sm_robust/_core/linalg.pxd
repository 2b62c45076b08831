# Matrices are contiguous and row-major. The caller owns `work`.

cdef void sparse_product(
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns, const double* A, const double* B,
    double* out,
) noexcept nogil

# `work` holds 3 m m values.
cdef int solve_stationary(
    Py_ssize_t m, const double* T, const double* Q, double* a, double* P, double* work
) except -1 nogil

# `work` holds r values.
cdef void select_noise(
    Py_ssize_t m, Py_ssize_t r, const double* R, const double* Q, double* out, double* work
) noexcept nogil

# `work` holds n n values.
cdef bint is_covariance(Py_ssize_t n, const double* S, double* work) noexcept nogil

cpdef int clear_residue(
    double[:, :, ::1] Z, double[:, :, ::1] T, const double[:, ::1] A
) except -1

cpdef int balance(const double[:, :, ::1] Z, double[:, ::1] A) except -1

cpdef double missing_noise(
    const double[:, ::1] y, const double[:, :, ::1] Z, const double[:, :, ::1] H,
    const double[:, :, ::1] Q, Py_ssize_t i,
) except -1
