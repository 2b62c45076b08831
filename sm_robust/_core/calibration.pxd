# How the height is chosen.
cpdef enum Method:
    FIXED, RADIUS, EFFICIENCY


cdef int sphere_rule(
    const double* spread, const double* cost, Py_ssize_t k, double[:, :, ::1] tables
) except -1 nogil
cdef double solve_height(
    Py_ssize_t rows, const double* table, int k, Method method, double target
) noexcept nogil
cdef double channel_height(
    Py_ssize_t p, const double* correlation, const double* cost, double allowed
) noexcept nogil
