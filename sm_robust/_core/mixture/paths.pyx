"""The branches and merges of the Gaussian sum filter, and paths of events drawn from them."""

import numpy as np

cimport cython
from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc
from libc.math cimport exp, fmod, log

from ..signals cimport check_signals

cdef enum:
    MOST_EDGES = 256  # in one step

# Multiples of the golden ratio spread evenly, and those of a prime shuffle the paths.
cdef double GOLDEN = 0.6180339887498949
cdef Py_ssize_t SHUFFLE = 7


cdef void* grown(void* array, Py_ssize_t* held, Py_ssize_t need, size_t size) except NULL nogil:
    """The array, with space for `need` entries. It grows by an eighth, to keep the peak low."""
    if need > held[0]:
        need += need // 8 + MOST_EDGES
        array = PyMem_RawRealloc(array, need * size)
        if array == NULL:
            with gil:
                raise MemoryError("The smoother's paths do not fit into memory.")
        held[0] = need
    return array


@cython.final
cdef class Lattice:
    """One edge for each candidate that the filter kept, over n steps."""

    def __init__(self, Py_ssize_t n):
        self.ends = np.zeros(n + 1, np.intc)

    def __dealloc__(self):
        PyMem_RawFree(self.edges)
        PyMem_RawFree(self.marks)

    cdef int reserve(self, Py_ssize_t edges, Py_ssize_t marks) except -1 nogil:
        """Make space for one more step with up to so many edges and events."""
        if self.steps + 1 == self.ends.shape[0] or edges > MOST_EDGES:
            with gil:
                raise ValueError("The lattice is too small for the filter.")
        self.edges = <Edge*>grown(self.edges, self.held, self.n_edges + edges, sizeof(Edge))
        self.marks = <Mark*>grown(self.marks, self.held + 1, self.n_marks + marks, sizeof(Mark))

    cdef void add_mark(self, Mark mark) noexcept nogil:
        """An event of the next edge."""
        self.marks[self.n_marks] = mark
        self.n_marks += 1

    cdef void add_edge(self, Py_ssize_t parent, double weight, double scale) noexcept nogil:
        self.edges[self.n_edges] = Edge(weight, scale, parent, 0, self.n_marks)
        self.n_edges += 1

    cdef int end_step(self, const int* children) except -1 nogil:
        """Note which component each edge of this step became part of."""
        cdef Py_ssize_t first = self.ends[self.steps], k
        for k in range(first, self.n_edges):
            self.edges[k].child = children[k - first]
        self.steps += 1
        self.ends[self.steps] = self.n_edges

    cdef Py_ssize_t first_mark(self, Py_ssize_t edge) noexcept nogil:
        return self.edges[edge - 1].events if edge else 0

    def draw(self, Py_ssize_t paths):
        """Walk backwards along some paths.

        Returns their events from the last on, as rows of the path, the step and the `Mark`.
        Then come the component that each path started in, and two rows of the scale at
        each step: on path 0, and as a geometric mean over all.

        Path 0 always takes the heaviest edge. The others, a prime number, spread evenly over
        the edges in proportion to their weights, so no random numbers are needed.
        """
        cdef Py_ssize_t n = self.steps, others = max(paths - 1, 1), count = 0, t, k, h, j
        cdef Py_ssize_t first, last, stride, place, edge, best
        cdef int[::1] origin = np.zeros(paths, np.intc)
        cdef double[:, ::1] scale = np.empty((2, n)), found = np.empty((8 * paths, 6))
        cdef double offset, left, logs, done = 0, each = 1.0 / others
        cdef Edge* edges = self.edges
        cdef bint together = True  # whether all paths are in one component
        # By component: its edges' weight and the heaviest. By edge: the paths that take it.
        cdef double total[MOST_EDGES]
        cdef Py_ssize_t heaviest[MOST_EDGES]
        cdef Py_ssize_t taken[MOST_EDGES]
        for edge in range(self.ends[max(n - 1, 0)], self.ends[n]):
            edges[edge].child = 0  # The end of the data joins all components.
        for t in range(n - 1, -1, -1):
            first, last = self.ends[t], self.ends[t + 1]
            check_signals(&done, 4.0 * paths * (last - first))
            for h in range(last - first):
                total[h], taken[h] = 0, 0
            for edge in range(last - 1, first - 1, -1):  # They come in order of weight.
                total[edges[edge].child] += edges[edge].weight
                heaviest[edges[edge].child] = edge
            scale[0, t] = edges[heaviest[origin[0]]].scale
            offset = fmod(0.5 + (n - 1 - t) * GOLDEN, 1.0)
            # A shuffle that changes with t keeps different steps' choices unrelated.
            stride, place = 1 + (SHUFFLE * t) % max(others - 1, 1), t * t % others
            best = heaviest[origin[0]]
            if together and edges[best].events == self.first_mark(best) and (
                total[origin[0]] * (others - 1 + offset) * each <= edges[best].weight
            ):
                scale[1, t] = scale[0, t]
                if edges[best].parent != origin[0]:
                    origin[:] = edges[best].parent
                continue
            together = True
            for k in range(paths):
                h = origin[k]
                best, left = heaviest[h], total[h] * (place + offset) * each
                for edge in range(best, last if k else best):
                    if edges[edge].child == h:
                        left -= edges[edge].weight
                        if left <= 0:
                            # One path would overstate an edge with under half its weight.
                            best = edge if 2 * others * edges[edge].weight > total[h] else best
                            break
                origin[k], taken[best - first] = edges[best].parent, taken[best - first] + 1
                together &= origin[k] == origin[0]
                place += stride - (others if place + stride >= others else 0)
                for j in range(edges[best].events - 1, self.first_mark(best) - 1, -1):
                    if count == found.shape[0]:
                        found = np.resize(found.base, (count + count // 4, 6))
                    found[count, 0], found[count, 1] = k, t
                    (<Mark*>&found[count, 2])[0], count = self.marks[j], count + 1
            logs = 0
            for edge in range(first, last):
                if taken[edge - first] and edges[edge].scale != scale[0, t]:
                    logs += taken[edge - first] * log(edges[edge].scale / scale[0, t])
            scale[1, t] = scale[0, t] * (exp(logs / paths) if logs else 1)
        return found.base[:count], origin.base, scale.base
