cdef struct Line:
    double level
    double slope


cdef double median(double* values, Py_ssize_t n) noexcept nogil

cdef int fit_line(
    Line* line, const double[::1] y, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t target,
    Py_ssize_t least, double[:, ::1] work, double* done,
) except -1 nogil
