from libc.math cimport sqrt


cdef class Noise:
    cdef Py_ssize_t size, column
    cdef const double[:, ::1] table
    cdef double doubt
    cdef double[:, ::1] peak  # by account and number of cells: the log density at zero
    cdef double[:, ::1] gain  # likewise
    cdef double[::1] height  # by account: that density itself, for one cell
    cdef double[:, ::1] precision, root  # by history: the mean scale over each account's

    cdef int begin(self, Py_ssize_t h, const double* memo) except -1 nogil
    cdef double fit(
        self, Py_ssize_t h, const double* memo, double square, Py_ssize_t cells,
        double* belief,
    ) except? -1 nogil
    cdef double fit_cell(
        self, Py_ssize_t h, const double* memo, double square, double* belief
    ) except -1 nogil
    cdef int learn(
        self, Py_ssize_t h, double* memo, const double* belief, double square,
        Py_ssize_t cells, double wild, Py_ssize_t events, double heed,
    ) except -1 nogil


cdef inline double student(int tails, double spread, double square) noexcept nogil:
    """(1 + square / spread) ** (-(tails + 1) / 2), without logarithms."""
    cdef double fall = spread / (spread + square)
    cdef double value = 1 if tails & 1 else sqrt(fall)
    cdef int power = (tails + 1) >> 1
    while power:
        if power & 1:
            value *= fall
        fall, power = fall * fall, power >> 1
    return value
