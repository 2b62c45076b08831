"""The branches and merges of the mixture filter, and whole histories drawn from them."""

import numpy as np

from libc.math cimport exp, fmod, log

from .interrupts cimport heed
from .vectors cimport put

cdef enum:
    PARENT, MERGED, EVENTS

cdef enum:
    WEIGHT, SCALE

cdef enum:
    MOST = 256  # edges in one step

cdef double GOLDEN = 0.6180339887498949


def _longer(array):
    """Grow an array in place, as a copy would double the peak. No view may be left."""
    array.resize((len(array) + len(array) // 8 + 64, array.shape[1]), refcheck=False)
    return array


cdef class Lattice:
    """One edge for each child that the filter kept, over n steps."""

    def __init__(self, Py_ssize_t n):
        self.ends = np.zeros(n + 1, np.intc)
        self.links, self.figures = np.zeros((2 * n, 3), np.intc), np.zeros((2 * n, 2))
        self.events = np.zeros((n // 2 + 1, 4))

    cdef int add_event(
        self, Py_ssize_t event, double size, double unit, double effect
    ) except -1 nogil:
        """An event of the next edge, whose variance is `size` innovation variances `unit`."""
        cdef Py_ssize_t k = self.n_events
        if k == self.events.shape[0]:
            with gil:
                events, self.events = self.events.base, None
                self.events = _longer(events)
        self.events[k, 0], self.events[k, 1] = event, size
        self.events[k, 2], self.events[k, 3] = unit, effect
        self.n_events += 1

    cdef int add_edge(self, Py_ssize_t parent, double weight, double scale) except -1 nogil:
        cdef Py_ssize_t k = self.n_edges
        if k == self.links.shape[0]:
            with gil:
                links, figures = self.links.base, self.figures.base
                self.links = self.figures = None
                self.links, self.figures = _longer(links), _longer(figures)
        self.links[k, PARENT], self.links[k, EVENTS] = parent, self.n_events
        self.figures[k, WEIGHT], self.figures[k, SCALE] = weight, scale
        self.n_edges += 1

    cdef int end_step(self, const int* merged) except -1 nogil:
        """Note which history each edge of this step became part of."""
        cdef Py_ssize_t first = self.ends[self.steps], k
        if self.steps + 1 == self.ends.shape[0] or self.n_edges - first > MOST:
            with gil:
                raise ValueError("The lattice is too small for the filter.")
        for k in range(first, self.n_edges):
            self.links[k, MERGED] = merged[k - first]
        self.steps += 1
        self.ends[self.steps] = self.n_edges

    def draw(self, Py_ssize_t paths):
        """Walk backwards along some histories.

        Returns which of each step's edges each one takes, the history that it started in,
        and the scale at each step, as a geometric mean over them. History 0 always takes
        the heaviest edge. The others spread evenly over the edges in proportion to their
        weights, so no random numbers are needed. Their number must be prime.
        """
        cdef Py_ssize_t n = self.steps, others = max(paths - 1, 1), t, k, h, edge, best
        cdef Py_ssize_t first, last, stride, place
        cdef unsigned char[:, ::1] edges = np.zeros((paths, n), np.uint8)
        cdef int[::1] origin = np.zeros(paths, np.intc)
        cdef double[::1] scale = np.empty(n)
        cdef double offset, left, logs, done = 0
        # By history: its edges' weight and the heaviest. By edge: the paths that take it.
        cdef double total[MOST]
        cdef Py_ssize_t heaviest[MOST]
        cdef Py_ssize_t taken[MOST]
        with nogil:
            for t in range(n - 1, -1, -1):
                first, last = self.ends[t], self.ends[t + 1]
                heed(&done, 4.0 * paths * (last - first))
                for h in range(last - first):
                    total[h], taken[h] = 0, 0
                for edge in range(last - 1, first - 1, -1):  # They come in order of weight.
                    if t == n - 1:  # The end of the data joins all histories.
                        self.links[edge, MERGED] = 0
                    total[self.links[edge, MERGED]] += self.figures[edge, WEIGHT]
                    heaviest[self.links[edge, MERGED]] = edge
                offset = fmod(0.5 + (n - 1 - t) * GOLDEN, 1.0)
                # A shuffle that changes with t keeps different steps' choices unrelated.
                stride, place = 1 + (7 * t) % max(others - 1, 1), t * t % others
                for k in range(paths):
                    h = origin[k]
                    best, left = heaviest[h], total[h] * (place + offset) / others
                    for edge in range(best, last if k else best):
                        if self.links[edge, MERGED] == h:
                            left -= self.figures[edge, WEIGHT]
                            if left <= 0:
                                # One draw would overstate under half a draw's weight.
                                if 2 * others * self.figures[edge, WEIGHT] > total[h]:
                                    best = edge
                                break
                    edges[k, t], origin[k] = best - first, self.links[best, PARENT]
                    taken[best - first] += 1
                    place += stride - (others if place + stride >= others else 0)
                logs = 0
                for edge in range(first, last):
                    if taken[edge - first] and self.figures[edge, SCALE] != 1:
                        logs += taken[edge - first] * log(self.figures[edge, SCALE])
                scale[t] = exp(logs / paths)
        return np.asarray(edges), np.asarray(origin), np.asarray(scale)

    def along(self, const unsigned char[:, ::1] edges):
        """Events on these histories: rows of the path, step, and what `add_event` got."""
        cdef Py_ssize_t path, t, k, edge, count = 0
        cdef double[:, ::1] rows
        cdef bint filling
        for filling in (False, True):  # The first round counts them.
            rows, count = np.empty((count, 6)), 0
            for path in range(edges.shape[0]):
                for t in range(edges.shape[1]):
                    edge = self.ends[t] + edges[path, t]
                    for k in range(
                        self.links[edge - 1, EVENTS] if edge else 0, self.links[edge, EVENTS]
                    ):
                        if filling:
                            rows[count, 0], rows[count, 1] = path, t
                            put(4, &rows[count, 2], 1, &self.events[k, 0])
                        count += 1
        return np.asarray(rows)
