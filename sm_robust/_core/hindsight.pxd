from .dummies cimport Dummy
from .recursion cimport Filter, Matrices


cdef double FAINT


cdef class Hindsight(Filter):
    cdef Py_ssize_t rank
    cdef Matrices s
    cdef const double[:, ::1] y
    cdef const double[:, ::1] shifts
    cdef double spike_favour, shift_favour
    cdef Py_ssize_t watch
    cdef bint settle
    cdef double[:, ::1] probe, channels
    cdef double[::1] work
    cdef char[::1] room

    # Of the current stretch.
    cdef Py_ssize_t first, stop, cells, columns
    cdef Dummy* dummies

    cdef readonly list found
    cdef readonly double penalty, faintness
    cdef readonly Py_ssize_t trusted

    cdef int examine(self, const double* a, const double* P, const double* A) except -1
    cdef int meet(self, Py_ssize_t t) except -1 nogil
    cdef int leave(self, Py_ssize_t t) except -1 nogil
    cdef int survey(self, Py_ssize_t t) except -1 nogil
    cdef int take(self, Py_ssize_t t, const double* y) except -1 nogil
    cdef bint feels(self, Py_ssize_t j, Py_ssize_t t) except -1 nogil
    cdef int list_dummies(self) except -1 nogil
    cdef int judge(self, bint settle) except -1 nogil
    cdef int report(self) except -1
