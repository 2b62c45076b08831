"""Memory for the kernels, and the linear algebra that is too long to inline."""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport copysign, fabs, hypot, sqrt
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk

# A variance that an update cuts to this share of what it takes off is zero but for
# rounding. So is one near the subnormal numbers, on which some processors crawl.
cdef double CANCELLED = 1e-14, SUBNORMAL = 1e-290

# Jacobi's method reaches rounding error well within so many sweeps, and an entry whose
# square is this share of its two diagonal entries' product needs no rotation.
cdef int SWEEPS = 40
cdef double DIAGONAL = 1e-32


cdef class Workspace:
    """The base of every kernel. It hands out zeroed memory that lives as long as it does."""

    cdef void* allocate(self, Py_ssize_t count, size_t size) except NULL:
        # Each block begins with the address of the one before, padded to keep alignment.
        cdef void** block = <void**>PyMem_Calloc(2 * sizeof(double) + count * size, 1)
        if block == NULL:
            raise MemoryError("The filter's workspace does not fit into memory.")
        block[0], self._block = self._block, block
        return <double*>block + 2

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.allocate(count, sizeof(double))

    cdef int* integers(self, Py_ssize_t count) except NULL:
        return <int*>self.allocate(count, sizeof(int))

    cdef Sparse sparse(self, Py_ssize_t rows, Py_ssize_t columns) except *:
        cdef Py_ssize_t most = rows * columns
        return Sparse(self.integers(rows + 1), self.integers(most), self.doubles(most))

    def __dealloc__(self):
        cdef void** block
        while self._block != NULL:
            block, self._block = self._block, <void**>self._block[0]
            PyMem_Free(block)


cdef void add_product(
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns, double* out, double sign,
    const double* A, const double* B, bint transpose_b,
) noexcept nogil:
    """out += sign A B, or sign A B'"""
    cdef int r = rows, n = inner, c = columns, step = 1, i, j
    cdef int width = n if transpose_b else c, height = c if transpose_b else n
    cdef char* turn = "T" if transpose_b else "N"
    cdef double one = 1
    if rows * inner * columns < BLAS_WORK:
        for i in range(r):
            for j in range(height):
                if transpose_b:
                    out[i * c + j] += sign * dot(n, A + i * n, B + j * n)
                elif A[i * n + j] != 0:
                    add(c, out + i * c, sign * A[i * n + j], B + j * c)
    # BLAS sees every matrix transposed, so the factors change places.
    elif rows == 1:
        dgemv(
            turn, &width, &height, &sign, <double*>B, &width, <double*>A, &step, &one, out,
            &step,
        )
    else:
        dgemm(turn, "N", &c, &r, &n, &sign, <double*>B, &width, <double*>A, &n, &one, out, &c)


cdef void subtract_squares(
    Py_ssize_t m, double* out, const double* P, Py_ssize_t count, const double* G
) noexcept nogil:
    """out = P - G'G for so many rows of G. A state that is left known gets exact zeros."""
    cdef int size = m, rows = count
    cdef double one = 1, minus = -1, taken
    cdef Py_ssize_t i, j
    if count == 1:
        add_square(m, out, 1, P, -1, G)
    else:
        put(m * m if out != P else 0, out, 1, P)
        dsyrk("U", "N", &size, &rows, &minus, <double*>G, &size, &one, out, &size)
        for i in range(m):
            for j in range(i):
                out[j * m + i] = out[i * m + j]
    for i in range(m):
        taken = 0
        for j in range(count):
            taken += G[j * m + i] * G[j * m + i]
        if out[i * m + i] < CANCELLED * taken + SUBNORMAL and (out[i * m + i] or taken):
            for j in range(m):
                out[i * m + j] = out[j * m + i] = 0


cdef inline void rotate(double* x, double* y, double c, double s) noexcept nogil:
    x[0], y[0] = c * x[0] - s * y[0], s * x[0] + c * y[0]


cdef int eigen(Py_ssize_t n, double* S, double* V) noexcept nogil:
    """Diagonalise the symmetric S in place; the rows of V become its eigenvectors.

    Jacobi rotations keep small eigenvalues accurate whatever the channels' units.
    """
    cdef Py_ssize_t i, j, k, _sweep
    cdef double ratio, tan, c, off
    cdef bint rotated
    clear(n * n, V)
    for i in range(n):
        V[i * n + i] = 1
    for _sweep in range(SWEEPS):
        rotated = False
        for i in range(n):
            for j in range(i):
                off = S[i * n + j]
                if off * off <= DIAGONAL * fabs(S[i * n + i] * S[j * n + j]):
                    continue
                rotated, ratio = True, (S[i * n + i] - S[j * n + j]) / (2 * off)
                tan = copysign(1, ratio) / (fabs(ratio) + hypot(1, ratio))
                c = 1 / sqrt(1 + tan * tan)
                for k in range(n):
                    rotate(S + j * n + k, S + i * n + k, c, tan * c)
                    rotate(V + j * n + k, V + i * n + k, c, tan * c)
                for k in range(n):
                    rotate(S + k * n + j, S + k * n + i, c, tan * c)
                S[i * n + j] = S[j * n + i] = 0
        if not rotated:
            break
    return 0
