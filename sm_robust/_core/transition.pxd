cdef class Transition:
    cdef Py_ssize_t m
    cdef readonly double[:, ::1] T, Q
    cdef double[::1] c
    cdef int[:, ::1] pattern  # per row of T: how many entries are nonzero, and where
    cdef int[:, ::1] runs  # of rows that copy states: first row, first source, length
    cdef int[::1] fresh  # the other rows
    cdef int[:, ::1] noisy  # the nonzero entries of Q
    cdef Py_ssize_t n_runs, n_fresh, n_noisy
    cdef double[:, ::1] X

    cdef int load(
        self, Py_ssize_t m, const double* c, const double* T, const double* Q
    ) except -1 nogil
    cdef int mean(self, const double* a, double* out) except -1 nogil
    cdef int cov(self, const double* P, double scale, double* out) except -1 nogil
    cdef int back(self, const double* row, double* out) except -1 nogil
    cdef int diffuse(self, double[:, ::1] A) except -1 nogil
