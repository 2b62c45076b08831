# Operations on contiguous rows. Callers pass the address of a memoryview's element.

cdef inline Py_ssize_t at(Py_ssize_t slots, Py_ssize_t t) noexcept nogil:
    """The slot of step t in an array that may hold a single slot."""
    return t if t < slots else slots - 1


cdef inline double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    """x @ y"""
    cdef Py_ssize_t i
    cdef double even = 0, odd = 0
    for i in range(0, n - 1, 2):
        even += x[i] * y[i]
        odd += x[i + 1] * y[i + 1]
    if n & 1:
        even += x[n - 1] * y[n - 1]
    return even + odd


cdef inline void add(Py_ssize_t n, double* y, double a, const double* x) noexcept nogil:
    """y += a * x"""
    cdef Py_ssize_t i
    for i in range(n):
        y[i] += a * x[i]


cdef inline void put(Py_ssize_t n, double* y, double a, const double* x) noexcept nogil:
    """y[:] = a * x"""
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = a * x[i]


cdef inline void clear(Py_ssize_t n, double* y) noexcept nogil:
    """y[:] = 0"""
    cdef Py_ssize_t i
    for i in range(n):
        y[i] = 0


cdef inline double times(
    const double* row, const int* pattern, const double* x
) noexcept nogil:
    """row @ x, over the nonzero entries that `pattern` counts and lists."""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(1, pattern[0] + 1):
        total += row[pattern[k]] * x[pattern[k]]
    return total
