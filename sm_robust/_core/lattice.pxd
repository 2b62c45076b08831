cdef class Lattice:
    cdef Py_ssize_t steps, n_edges, n_events
    cdef int[::1] ends  # by step: the number of edges so far
    cdef int[:, ::1] links  # by edge: its parent, its history, the number of events so far
    cdef double[:, ::1] figures  # by edge: its weight, and the noise scale at its step
    cdef double[:, ::1] events  # the arguments of `add_event`

    cdef int add_event(
        self, Py_ssize_t event, double size, double unit, double effect
    ) except -1 nogil
    cdef int add_edge(self, Py_ssize_t parent, double weight, double scale) except -1 nogil
    cdef int end_step(self, const int* merged) except -1 nogil
