from .filter cimport Gains, Matrices
from .linalg cimport Workspace
from .predict cimport Transition
from .update cimport Gain


cdef class Smoother(Workspace):
    cdef Matrices s
    cdef object arrays
    cdef Gains gains
    cdef Py_ssize_t n, p, m, width
    cdef Py_ssize_t first  # the step of the matrices at which the gains begin
    cdef Py_ssize_t loaded  # the step whose matrices are loaded
    cdef Gain gain  # of the step at hand
    cdef Transition transition, transposed
    cdef double done  # for `check_signals`
    cdef double* work

    cdef int attach(self, Matrices s, Gains gains, Py_ssize_t first, Py_ssize_t n) except -1
    cdef int seek(self, Py_ssize_t t, Py_ssize_t columns) except -1 nogil
    cdef int step_back(
        self, Py_ssize_t t, Py_ssize_t columns, const double* later, double* e, double* r
    ) except -1 nogil
    cdef int step_back_cov(
        self, Py_ssize_t t, const double* later, double* N, double* D
    ) except -1 nogil
