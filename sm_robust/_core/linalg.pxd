# Vectors and row-major matrices, by the address of their first entry.

from libc.string cimport memcpy, memset

cdef enum:
    # From so many multiplications on, a call of BLAS was faster than the loops here.
    BLAS_WORK = 1000


# The nonzero entries of row i are those from start[i] to start[i + 1].
cdef struct Sparse:
    int* start
    int* column
    double* value


# A matrix for each step. The last one also serves all later steps.
cdef struct Stack:
    double* data
    Py_ssize_t size, last


cdef class Workspace:
    cdef void** _block
    cdef void* allocate(self, Py_ssize_t count, size_t size) except NULL
    cdef double* doubles(self, Py_ssize_t count) except NULL
    cdef int* integers(self, Py_ssize_t count) except NULL
    cdef Sparse sparse(self, Py_ssize_t rows, Py_ssize_t columns) except *


cdef void add_product(
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns, double* out, double sign,
    const double* A, const double* B, bint transpose_b,
) noexcept nogil
cdef void subtract_squares(
    Py_ssize_t m, double* out, const double* P, Py_ssize_t count, const double* G
) noexcept nogil
cdef int eigen(Py_ssize_t n, double* S, double* V) noexcept nogil


cdef inline double* at(Stack stack, Py_ssize_t t) noexcept nogil:
    return stack.data + min(t, stack.last) * stack.size


cdef inline void clear(Py_ssize_t n, double* x) noexcept nogil:
    memset(x, 0, n * sizeof(double))


cdef inline void copy(Py_ssize_t n, double* out, const double* x) noexcept nogil:
    memcpy(out, x, n * sizeof(double))


cdef inline void copy_block(
    Py_ssize_t m, double* out, Py_ssize_t out_width, const double* P, Py_ssize_t width
) noexcept nogil:
    """out[:m, :m] = P[:m, :m], for rows of these widths."""
    cdef Py_ssize_t i
    for i in range(m):
        put(m, out + i * out_width, 1, P + i * width)


cdef inline double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    cdef double even = 0, odd = 0
    for i in range(0, n - 1, 2):
        even += x[i] * y[i]
        odd += x[i + 1] * y[i + 1]
    return even + odd + (x[n - 1] * y[n - 1] if n & 1 else 0)


cdef inline void combine(
    Py_ssize_t n, double* out, double a, const double* x, double b, const double* y
) noexcept nogil:
    """out = a x + b y. Pairs are read before they are written, so they can be vectorised."""
    cdef Py_ssize_t i
    for i in range(0, n - 1, 2):
        out[i], out[i + 1] = a * x[i] + b * y[i], a * x[i + 1] + b * y[i + 1]
    if n & 1:
        out[n - 1] = a * x[n - 1] + b * y[n - 1]


cdef inline void add(Py_ssize_t n, double* out, double a, const double* x) noexcept nogil:
    """out += a x"""
    combine(n, out, 1, out, a, x)


cdef inline void put(Py_ssize_t n, double* out, double a, const double* x) noexcept nogil:
    """out = a x"""
    cdef Py_ssize_t i
    for i in range(0, n - 1, 2):
        out[i], out[i + 1] = a * x[i], a * x[i + 1]
    if n & 1:
        out[n - 1] = a * x[n - 1]


cdef inline void add_square(
    Py_ssize_t m, double* out, double a, const double* P, double sign, const double* x
) noexcept nogil:
    """out = a P ± x x', which is exactly symmetric if P is."""
    cdef Py_ssize_t i, j, k
    cdef double u, v
    for i in range(0, m - 1, 2):  # Two rows share each load of x.
        u, v = sign * x[i], sign * x[i + 1]
        for j in range(0, m - 1, 2):
            k = i * m + j
            out[k], out[k + 1], out[k + m], out[k + m + 1] = (
                a * P[k] + u * x[j], a * P[k + 1] + u * x[j + 1],
                a * P[k + m] + v * x[j], a * P[k + m + 1] + v * x[j + 1],
            )
    for i in range(m * (m & 1)):
        k = i * m + m - 1
        out[k] = out[(m - 1) * m + i] = a * P[k] + sign * x[i] * x[m - 1]


cdef inline void load_row(
    Sparse S, Py_ssize_t i, Py_ssize_t n, const double* x, Py_ssize_t stride
) noexcept nogil:
    """Make x[::stride] row i. Rows are loaded in order."""
    cdef Py_ssize_t j
    S.start[i + 1] = S.start[i]
    for j in range(n):
        if x[j * stride] != 0:
            append(S, i, j, x[j * stride])


cdef inline void append(Sparse S, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
    """Add an entry to the row that was loaded last."""
    S.column[S.start[i + 1]], S.value[S.start[i + 1]] = j, value
    S.start[i + 1] += 1


cdef inline double row_dot(Sparse S, Py_ssize_t i, const double* x) noexcept nogil:
    """S[i] @ x"""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(S.start[i], S.start[i + 1]):
        total += S.value[k] * x[S.column[k]]
    return total


cdef inline void row_product(
    Sparse S, Py_ssize_t i, Py_ssize_t columns, const double* X, double* out
) noexcept nogil:
    """out = S[i] @ X"""
    cdef Py_ssize_t first = S.start[i], stop = S.start[i + 1], j, k
    cdef const double* x
    cdef double a, s0, s1, s2, s3
    for j in range(0, columns - 3, 4):  # Four sums at a time stay in registers.
        s0 = s1 = s2 = s3 = 0
        for k in range(first, stop):
            a, x = S.value[k], X + S.column[k] * columns + j
            s0, s1, s2, s3 = s0 + a * x[0], s1 + a * x[1], s2 + a * x[2], s3 + a * x[3]
        out[j], out[j + 1], out[j + 2], out[j + 3] = s0, s1, s2, s3
    for j in range(columns & ~3, columns):
        s0 = 0
        for k in range(first, stop):
            s0 += S.value[k] * X[S.column[k] * columns + j]
        out[j] = s0


cdef inline void add_row_outer(
    Sparse S, Py_ssize_t i, Py_ssize_t columns, double* out, double a, const double* x
) noexcept nogil:
    """out += a S[i]' x"""
    cdef Py_ssize_t k
    for k in range(S.start[i], S.start[i + 1]):
        add(columns, out + S.column[k] * columns, a * S.value[k], x)


cdef inline double row_form(
    Sparse S, Py_ssize_t i, Py_ssize_t m, const double* P
) noexcept nogil:
    """S[i] @ P @ S[i]"""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(S.start[i], S.start[i + 1]):
        total += S.value[k] * row_dot(S, i, P + S.column[k] * m)
    return total
