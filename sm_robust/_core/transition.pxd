from .rows cimport copy_block, mix_rows
from .sizes cimport unrolled
from .vectors cimport times


cdef class Transition:
    cdef Py_ssize_t m
    cdef Py_ssize_t used  # the states beyond these are zeros, and are left alone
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


cdef inline unrolled carry_mean(Transition self, const double* a, double* out) noexcept nogil:
    """out = c + T a"""
    cdef Py_ssize_t i, k
    cdef const double* c = &self.c[0]
    cdef const int* run
    for k in range(self.n_runs):
        run = &self.runs[k, 0]
        for i in range(run[2]):
            out[run[0] + i] = c[run[0] + i] + a[run[1] + i]
    for k in range(self.n_fresh):
        i = self.fresh[k]
        out[i] = c[i] + times(&self.T[i, 0], &self.pattern[i, 0], a)


cdef inline unrolled carry_cov(
    Py_ssize_t m, Transition self, const double* P, double scale, double* out
) noexcept nogil:
    """out = T P T' + scale Q, exactly symmetric."""
    cdef Py_ssize_t i, j, k, r
    cdef double* x = &self.X[0, 0]
    cdef double* column
    cdef const int* own
    cdef const int* other
    for r in range(self.n_runs):
        own = &self.runs[r, 0]
        for k in range(self.n_runs):
            other = &self.runs[k, 0]
            copy_block(
                own[2], other[2], m, out + own[0] * m + other[0], P + own[1] * m + other[1]
            )
    for k in range(self.n_fresh):
        i = self.fresh[k]
        mix_rows(m, x, &self.T[i, 0], &self.pattern[i, 0], P)
        for r in range(self.n_runs):
            own = &self.runs[r, 0]
            copy_block(1, own[2], m, out + i * m + own[0], x + own[1])
            column = out + own[0] * m + i
            for j in range(own[1], own[1] + own[2]):
                column[0], column = x[j], column + m
        for r in range(k + 1):
            j = self.fresh[r]
            out[i * m + j] = out[j * m + i] = times(&self.T[j, 0], &self.pattern[j, 0], x)
    for k in range(self.n_noisy):
        i, j = self.noisy[k, 0], self.noisy[k, 1]
        out[i * m + j] += scale * self.Q[i, j]
