# The columns of `links` and of `figures`.
cdef enum:
    PARENT, MERGED, EVENTS

cdef enum:
    ODDS, NOISE


cdef class Lattice:
    cdef Py_ssize_t steps, n_edges, n_events
    cdef int[::1] ends  # by step: the number of edges so far
    cdef int[:, ::1] links  # by edge: its parent, its history, the number of events so far
    cdef double[:, ::1] figures  # by edge: its weight, and the noise scale at its step
    cdef double[:, ::1] events  # the arguments of `add_event`

    cdef int reserve(self, Py_ssize_t edges, Py_ssize_t events) except -1 nogil


cdef inline void add_event(
    Lattice self, Py_ssize_t event, double size, double unit, double effect
) noexcept nogil:
    """An event of the next edge, whose variance is `size` innovation variances `unit`."""
    cdef double* row = &self.events[self.n_events, 0]
    row[0], row[1], row[2], row[3] = event, size, unit, effect
    self.n_events += 1


cdef inline void add_edge(
    Lattice self, Py_ssize_t parent, double weight, double scale
) noexcept nogil:
    cdef Py_ssize_t k = self.n_edges
    self.links[k, PARENT], self.links[k, EVENTS] = parent, self.n_events
    self.figures[k, ODDS], self.figures[k, NOISE] = weight, scale
    self.n_edges += 1


cdef inline void end_step(Lattice self, const int* merged) noexcept nogil:
    """Note which history each edge of this step became part of."""
    cdef Py_ssize_t first = self.ends[self.steps], k
    for k in range(first, self.n_edges):
        self.links[k, MERGED] = merged[k - first]
    self.steps += 1
    self.ends[self.steps] = self.n_edges
