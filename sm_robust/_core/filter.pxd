from .linalg cimport Stack, Workspace
from .linearize cimport Function
from .predict cimport Transition
from .update cimport Step, Update


cdef struct Moments:
    double* a
    double* P


# The arrays of a `Gains`.
cdef struct Gains:
    double* G
    double* root
    double* e
    int* status


cdef class Matrices:
    cdef object arrays
    cdef Stack d, Z, H, c, T, Q
    cdef Stack spikes  # its data are NULL if there are none
    cdef Function transition, observation
    cdef Py_ssize_t p, m
    cdef bint correlated  # whether H has entries off its diagonal
    cdef readonly Py_ssize_t width  # of a row of the gain


cdef class Output:
    cdef bint has_record, has_innovations
    cdef Gains gains  # its G is NULL if they are not wanted
    cdef double[::1] loglike, lowest, scale
    cdef double[:, ::1] innovations
    cdef double[:, ::1] a, filtered, forecast, variance, F, standardized, weight, height
    cdef double[:, :, ::1] P, A, filtered_cov, filtered_diffuse


cdef Gains read_gains(gains, Py_ssize_t n, Matrices s) except *
cdef object copied(const double* x, shape)


cdef class Filter(Workspace):
    cdef Py_ssize_t p, m  # of the model
    cdef Py_ssize_t size  # m, and any state that the filter adds
    cdef readonly Py_ssize_t rank  # the columns of the diffuse root
    cdef Py_ssize_t columns  # of `statistics`
    cdef Py_ssize_t t  # the steps taken
    cdef bint is_diffuse, is_filtered, has_transition
    cdef bint changed  # set whenever Z, T or Q may be new
    cdef Transition transition
    cdef Update update
    cdef Output out
    cdef Moments predicted, filtered
    cdef Step step
    cdef double scale  # the factor on the noise's variances in the latest forecast
    cdef double* A
    cdef double* statistics

    cdef int start(self, state, bint filtered) except -1
    cdef Py_ssize_t loop(
        self, const double* y, Py_ssize_t first, Py_ssize_t stop, Matrices s
    ) except -1 nogil
    cdef Py_ssize_t skip(
        self, const double* y, Py_ssize_t t, Py_ssize_t stop, Matrices s
    ) noexcept nogil
    cdef void load_transition(self, Matrices s, Py_ssize_t t) noexcept nogil
    cdef void load_observation(self, Matrices s, Py_ssize_t t, bint anew) noexcept nogil
    cdef int linearize(self, Matrices s, Py_ssize_t t, bint filtered) except -1 nogil
    cdef void predict(self, const double* c) noexcept nogil
    cdef double correct(self, Py_ssize_t t) except? -1 nogil
    cdef bint adjust(self, Py_ssize_t t) except -1 nogil
    cdef void summarize(self, bint filtered, bint to_linearize) noexcept nogil
    cdef int add_innovations(self, Py_ssize_t t, const Step* step, double w) except -1 nogil
    cdef int record_forecast(self, Py_ssize_t t) except -1 nogil
    cdef int record_state(self, Py_ssize_t t, bint filtered, bint is_last) except -1 nogil
