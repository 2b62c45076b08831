from .rows cimport blend, copy_row, scale_row, turn_rows
from .sizes cimport unrolled
from .transition cimport Transition

cdef enum:
    SHORT = 16  # the longest rows


cdef struct Entry:
    Py_ssize_t row, column
    double value


cdef class Carrier:
    cdef Transition forward
    cdef double[::1] room
    cdef double[:, :, ::1] work

    # The entries of T, with those of the rows that are no copies first; and those of Q.
    cdef Entry* entries
    cdef Entry* noise
    cdef Py_ssize_t n_fresh_entries, n_entries, n_noise

    # By state: the one that it copies, and the one that copies it, or -1. Then the others.
    cdef Py_ssize_t source[SHORT]
    cdef Py_ssize_t copier[SHORT]
    cdef Py_ssize_t fresh[SHORT]
    cdef Py_ssize_t n_fresh

    cdef void load(self) noexcept nogil


cdef inline unrolled carry_state(
    Py_ssize_t m, Carrier self, const double* a, const double* P, double scale, double* ahead,
    double* out,
) noexcept nogil:
    """ahead = c + T a and out = T P T' + scale Q, exactly symmetric."""
    cdef const double* rows[SHORT]  # of T P
    cdef double* columns[SHORT]
    cdef double* X = &self.work[0, 0, 0]
    cdef const Entry* entry
    cdef Py_ssize_t i, j, last = -1
    copy_row(m, ahead, &self.forward.c[0])
    for i in range(self.n_entries):
        entry = self.entries + i
        ahead[entry.row] += entry.value * a[entry.column]
    for i in range(self.n_fresh_entries):
        entry = self.entries + i
        add_entry(m, X, entry, P + entry.column * m, &last)
    for i in range(m):
        rows[i] = P + self.source[i] * m if self.source[i] >= 0 else <const double*>X + i * m
        columns[i] = X + (m + i) * m if self.copier[i] < 0 else out + self.copier[i] * m
    turn_rows(m, columns, rows)
    last = -1
    for i in range(self.n_fresh_entries):
        entry = self.entries + i
        add_entry(m, out, entry, columns[entry.column], &last)
    for i in range(1, self.n_fresh):
        for j in range(i):
            out[self.fresh[j] * m + self.fresh[i]] = out[self.fresh[i] * m + self.fresh[j]]
    for i in range(self.n_noise):
        entry = self.noise + i
        out[entry.row * m + entry.column] += scale * entry.value


cdef inline unrolled add_entry(
    Py_ssize_t m, double* out, const Entry* entry, const double* x, Py_ssize_t* last
) noexcept nogil:
    """Add the entry's part to its row of `out`, which begins unless it was the last one's."""
    out += entry.row * m
    if entry.row == last[0]:
        blend(m, out, 1, out, entry.value, x)
    else:
        scale_row(m, out, entry.value, x)
    last[0] = entry.row
