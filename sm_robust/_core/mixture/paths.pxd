# A kept candidate: from a component before the step to one after it.
cdef struct Edge:
    double weight
    double scale  # of the noise at this step
    int parent, child
    int events  # of all edges up to this one


# An event of an edge. Its variance is `size` times the `unit`, the innovation's variance.
cdef struct Mark:
    double event, size, unit, effect


cdef class Lattice:
    cdef Py_ssize_t steps, n_edges, n_marks
    cdef Py_ssize_t held[2]  # the edges and the marks that there is space for
    cdef int[::1] ends  # by step: the number of edges so far
    cdef Edge* edges
    cdef Mark* marks

    cdef int reserve(self, Py_ssize_t edges, Py_ssize_t marks) except -1 nogil
    cdef void add_mark(self, Mark mark) noexcept nogil
    cdef void add_edge(self, Py_ssize_t parent, double weight, double scale) noexcept nogil
    cdef int end_step(self, const int* children) except -1 nogil
    cdef Py_ssize_t first_mark(self, Py_ssize_t edge) noexcept nogil
