# Products of contiguous matrices: by BLAS where that repays its call, else by rows.

from scipy.linalg.cython_blas cimport dgemm

from .vectors cimport add, dot

cdef enum:
    # From this many rows on, BLAS was faster than the loops.
    MANY = 12


cdef inline void gemm(
    bint turn_a, bint turn_b, int rows, int inner, int columns,
    double* out, double sign, const double* A, const double* B,
) noexcept nogil:
    cdef double one = 1
    cdef int lda = rows if turn_a else inner, ldb = inner if turn_b else columns
    # BLAS sees every matrix transposed, so the factors change places.
    dgemm(
        "T" if turn_b else "N", "T" if turn_a else "N", &columns, &rows, &inner, &sign,
        <double*>B, &ldb, <double*>A, &lda, &one, out, &columns,
    )


cdef inline void add_product(
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
    double* out, double sign, const double* A, const double* B,
) noexcept nogil:
    """out += sign A B"""
    cdef Py_ssize_t i, k
    if rows >= MANY:
        gemm(False, False, rows, inner, columns, out, sign, A, B)
        return
    for i in range(rows):
        for k in range(inner):
            if A[i * inner + k] != 0:
                add(columns, out + i * columns, sign * A[i * inner + k], B + k * columns)


cdef inline void add_dots(
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
    double* out, const double* A, const double* B,
) noexcept nogil:
    """out += A B'"""
    cdef Py_ssize_t i, j
    if rows >= MANY:
        gemm(False, True, rows, inner, columns, out, 1, A, B)
        return
    for i in range(rows):
        for j in range(columns):
            out[i * columns + j] += dot(inner, A + i * inner, B + j * inner)
