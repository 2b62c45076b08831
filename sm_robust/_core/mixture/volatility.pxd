from ..linalg cimport Workspace


# The fields of `_mixture.constants.Volatility`.
cdef struct Model:
    double prior, gain, memory, tails, cap


cdef class Volatility(Workspace):
    cdef Py_ssize_t count, column
    cdef double switch
    cdef Model* models
    cdef double* peak  # by number of elements and model: the log density at zero
    cdef double* gain  # likewise
    cdef double* precision  # by component and model: the mean scale over the model's own
    cdef double* root  # of that

    cdef void compare(self, Py_ssize_t h, const double* statistics) noexcept nogil
    cdef double weigh(
        self, Py_ssize_t h, const double* statistics, double square, Py_ssize_t elements,
        double* posterior,
    ) noexcept nogil
    cdef void learn(
        self, Py_ssize_t h, double* statistics, const double* posterior, double square,
        Py_ssize_t elements, double event_square, Py_ssize_t events, double trust,
    ) noexcept nogil
