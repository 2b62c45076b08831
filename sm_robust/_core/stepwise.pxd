from .intervention cimport Candidates, Fit, Regression
from .linalg cimport Workspace


cdef class Stepwise(Workspace):
    cdef readonly Regression regression
    cdef Py_ssize_t events, most
    cdef double* penalty  # by dummy, at a scale of 1; infinity rules it out
    cdef int* channel  # by dummy: the one that feels it most
    cdef double* scale  # by step: the factor on the noise's variances
    cdef readonly double tie

    cdef int attach(self, Regression regression, Py_ssize_t most) except -1
    cpdef Fit best(self, start)
    cpdef Fit pruned(self, dummies)
    cdef dict penalties(self, Fit fit)
    cdef list exchanges(self, Fit fit, Candidates others)
    cdef list runs(self, list inside)
    cdef list additions(self, Fit fit, Candidates others)
