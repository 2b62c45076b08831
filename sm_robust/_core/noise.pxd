cdef class Noise:
    cdef Py_ssize_t size, column
    cdef const double[:, ::1] table
    cdef double doubt
    cdef double[:, ::1] peak  # by account and number of cells: the log density at zero
    cdef double[:, ::1] gain  # likewise
    # By history: the log of each account's scale over the mean one, and that ratio's inverse.
    cdef double[:, ::1] log_ratio, precision

    cdef int begin(self, Py_ssize_t h, const double* memo) except -1 nogil
    cdef double fit(
        self, Py_ssize_t h, const double* memo, double square, Py_ssize_t cells,
        double* belief,
    ) except? -1 nogil
    cdef int learn(
        self, Py_ssize_t h, double* memo, const double* belief, double square,
        Py_ssize_t cells, double wild, Py_ssize_t events, double heed,
    ) except -1 nogil
