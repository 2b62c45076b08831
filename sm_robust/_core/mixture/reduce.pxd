from ..linalg cimport Sparse, Workspace
from ..predict cimport Transition
from ..update cimport Update
from .branch cimport Branching
from .component cimport Candidate, Component, Constants


cdef class Reduction(Workspace):
    cdef Branching branching
    cdef Constants constants
    cdef Py_ssize_t p, size, columns, width
    cdef Py_ssize_t recurrence, horizon

    # What `prune` finds.
    cdef int* kept
    cdef Py_ssize_t protected  # the candidate that is kept whatever its weight, or -1
    cdef double protection  # and for how long
    cdef double loglike

    # The states in which components are compared: the filter's own, or its minimal form.
    cdef Py_ssize_t compared
    cdef Transition minimal
    cdef Sparse basis, design
    cdef double* influence  # by channel and state: its largest squared effect on a forecast
    cdef double* noise  # by channel: what the noise adds up to over the horizon
    cdef double* precision
    cdef double* views  # by component: those states' means, and then their variances
    cdef double* work
    cdef int* merged  # by kept candidate: the component that it became part of

    cdef Py_ssize_t prune(self, const Component* parents, Py_ssize_t count) noexcept nogil
    cdef void protect(self, const Component* parents, int count, int best) noexcept nogil
    cdef void measure(self, Transition transition, Update update) noexcept nogil
    cdef double respond(self, Transition transition, Sparse Z, Py_ssize_t i) noexcept nogil
    cdef Py_ssize_t collapse(
        self, Component* components, Py_ssize_t count, const double* variance, bint partly
    ) noexcept nogil
    cdef void view(self, const Component* own, Py_ssize_t slot) noexcept nogil
    cdef double distance(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil
    cdef double share(self, int i, int j, double odds, double ramp) noexcept nogil


cdef void pool(
    Py_ssize_t m, double* a, double* P, const Component* other, double share, double* work
) noexcept nogil
