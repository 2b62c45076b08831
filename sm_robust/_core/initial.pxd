# Matrices are contiguous and row-major, and `work` holds 6 m m values.
cdef bint begin(
    Py_ssize_t m, const double* table, const double* c, const double* T, const double* Q,
    double* a, double* P, double* A, double* work,
) except -1 nogil

cdef Py_ssize_t diffuse_states(Py_ssize_t m, const double* table) noexcept nogil
