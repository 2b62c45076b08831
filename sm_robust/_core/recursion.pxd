from .linearizing cimport Function
from .step cimport Step
from .transition cimport Transition


cdef class Matrices:
    cdef double[:, ::1] d, c
    cdef double[:, :, ::1] Z, H, T, Q
    cdef const double[:, ::1] spikes
    cdef bint spiked
    cdef Function transition, observation
    cdef Py_ssize_t p, m


cdef class Output:
    cdef bint states, gains
    cdef double[::1] loglike, lowest, scale
    cdef double[:, ::1] a, filtered, forecast, standardized, weight, height, u
    cdef double[:, :, ::1] P, A, filtered_cov, filtered_diffuse, F
    cdef double[:, :, ::1] K, precision, diffuse_precision, information


cdef class Filter:
    cdef Py_ssize_t p, m  # of the model
    cdef Py_ssize_t size  # m, and the states that the filter adds
    cdef Py_ssize_t count  # of histories
    cdef Py_ssize_t t  # the steps taken
    cdef Py_ssize_t final  # the last row of the current `run`
    cdef Step w
    cdef Transition forward
    cdef Matrices loaded
    cdef Output out
    cdef bint diffuse, is_filtered, was_led
    cdef bint plain  # set by a filter that neither overrides `predict` nor reads `forward`
    cdef bint changed  # set whenever Z, T or Q may be new
    cdef double[:, ::1] a, ahead, A, memo  # `ahead` is predicted, `a` filtered
    cdef double[:, :, ::1] P, ahead_cov
    cdef double[:, ::1] columns  # of W Z, and one of Z

    cdef int start_at(self, const double* a, const double* P, const double* A) except -1
    cdef int load_transition(self, Matrices s, Py_ssize_t t) except -1 nogil
    cdef int predict(self) except -1 nogil
    cdef int linearize(
        self, Function f, Py_ssize_t t, bint filtered,
        double[:, ::1] offsets, double[:, :, ::1] slopes, double[:, :, ::1] covs,
    ) except -1 nogil
    cdef double correct(self, Py_ssize_t t) except? -1 nogil
    cdef int adjust(self, Py_ssize_t t) except -1 nogil
    cdef int moments(self, bint filtered, double* a, double* P) except -1 nogil
    cdef int note_forecast(self, Py_ssize_t h, Py_ssize_t t) except -1 nogil
    cdef int note_gains(self, Py_ssize_t t) except -1 nogil
    cdef int note_information(self, Py_ssize_t t) except -1 nogil
