# What events leave in the whitened innovation of slot h. Where `Step` took the cells in one
# by one, each function costs time in proportion to the channels.

from .step cimport REGULAR, Step
from .vectors cimport add, clear, dot, put


cdef inline int signature(Step w, Py_ssize_t h, const double* load, double* g) except -1 nogil:
    """g = W load, for a load that is mostly zeros."""
    cdef Py_ssize_t p = w.p, i, r
    if w.by_cells[h]:
        return w.whiten(h, load, g)
    clear(p, g)
    for i in range(p):
        for r in range(i, p if load[i] != 0 else 0):
            if w.kind[h, r] == REGULAR:
                g[r] += load[i] * w.W[h, r, i]
    return 0


cdef inline int spike_products(
    Step w, Py_ssize_t h, const double* x, double* out
) except -1 nogil:
    """out = W' x, the product of x with each cell's signature."""
    cdef Py_ssize_t r
    if w.by_cells[h]:
        put(w.p, out, 1, x)
        return w.weigh_rows(h, 1, out)
    clear(w.p, out)
    for r in range(w.p):
        if w.kind[h, r] == REGULAR:
            add(r + 1, out, x[r], &w.W[h, r, 0])
    return 0


cdef inline void spike_lengths(Step w, Py_ssize_t h, double* out, double* N) noexcept nogil:
    """Each cell's squared signature: the diagonal of W' W. N has room for m + 1 rows of m."""
    cdef Py_ssize_t p = w.p, m = w.m, i, j, k
    cdef double* x = N + m * m
    cdef const double* z
    clear(p, out)
    clear(m * m if w.by_cells[h] else 0, N)
    for i in range(p - 1, -1, -1):
        if w.kind[h, i] != REGULAR:
            continue
        if not w.by_cells[h]:
            for j in range(i + 1):
                out[j] += w.W[h, i, j] * w.W[h, i, j]
            continue
        # The smoother's recursion for N, from cell to cell.
        z = &w.Z[i, 0]
        for j in range(m):
            x[j] = w.root[h, i] * dot(m, N + j * m, &w.G[h, i, 0])
        out[i] = w.root[h, i] * (w.root[h, i] + dot(m, x, &w.G[h, i, 0]))
        add(m, x, -0.5 * out[i], z)
        for k in range(w.felt[i, 0]):
            j = w.felt[i, k + 1]
            add(m, N + j * m, -z[j], x)
        for j in range(m):
            add(m, N + j * m, -x[j], z)
