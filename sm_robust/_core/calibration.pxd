# How the height is chosen.
cpdef enum Method:
    FIXED, RADIUS, EFFICIENCY


cdef int eigen(double[:, ::1] S, double[:, ::1] V) except -1 nogil
cdef int sphere_rule(
    const double* spread, const double* cost, Py_ssize_t k, double[:, :, ::1] tables
) except -1 nogil
cdef double solve_height(
    Py_ssize_t rows, const double* table, int k, Method method, double target
) noexcept nogil
cdef double channel_height(
    double[:, ::1] correlation, double[:, ::1] cost, double allowed
) except -1 nogil
