"""The branches and merges of the mixture filter, and whole histories drawn from them."""

import numpy as np

from libc.math cimport fmod

from .interrupts cimport heed

cdef enum:
    PARENT, MERGED, EVENTS

cdef enum:
    WEIGHT, SCALE

cdef double GOLDEN = 0.6180339887498949


def _longer(array):
    array = np.asarray(array)
    return np.concatenate([array, array[: len(array) // 2 + 1]])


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
                self.events = _longer(self.events)
        self.events[k, 0], self.events[k, 1] = event, size
        self.events[k, 2], self.events[k, 3] = unit, effect
        self.n_events += 1

    cdef int add_edge(self, Py_ssize_t parent, double weight, double scale) except -1 nogil:
        cdef Py_ssize_t k = self.n_edges
        if k == self.links.shape[0]:
            with gil:
                self.links, self.figures = _longer(self.links), _longer(self.figures)
        self.links[k, PARENT], self.links[k, EVENTS] = parent, self.n_events
        self.figures[k, WEIGHT], self.figures[k, SCALE] = weight, scale
        self.n_edges += 1

    cdef int end_step(self, const int* merged) except -1 nogil:
        """Note which history each edge of this step became part of."""
        cdef Py_ssize_t first = self.ends[self.steps], k
        if self.steps + 1 == self.ends.shape[0]:
            with gil:
                raise ValueError("The lattice is shorter than the data.")
        for k in range(first, self.n_edges):
            self.links[k, MERGED] = merged[k - first]
        self.steps += 1
        self.ends[self.steps] = self.n_edges

    def draw(self, Py_ssize_t paths):
        """Walk backwards along some histories.

        Returns each one's edge at each step, the history that it started in, and the
        scale at each step, as a geometric mean over them. History 0 always takes the
        heaviest edge. The others spread evenly over the edges in proportion to their
        weights, so no random numbers are needed. Their number must be prime.
        """
        cdef Py_ssize_t n = self.steps, others = max(paths - 1, 1), t, k, edge, best, stride
        cdef int[:, ::1] edges = np.zeros((paths, n), np.intc)
        cdef int[::1] origin = np.full(paths, -1, np.intc)
        cdef double offset, total, least, left, done = 0
        with nogil:
            for t in range(n - 1, -1, -1):
                heed(&done, 4.0 * paths * (self.ends[t + 1] - self.ends[t]))
                offset = fmod(0.5 + (n - 1 - t) * GOLDEN, 1.0)
                # A shuffle that changes with t keeps different steps' choices unrelated.
                stride = 1 + (7 * t) % max(others - 1, 1)
                for k in range(paths):
                    best, total = -1, 0
                    for edge in range(self.ends[t], self.ends[t + 1]):
                        if origin[k] < 0 or self.links[edge, MERGED] == origin[k]:
                            total += self.figures[edge, WEIGHT]
                            if best < 0:  # Edges come in order of weight.
                                best = edge
                    # One draw would overstate an edge with under half a draw's weight.
                    least = 0.5 * total / others
                    left = total * ((k * stride + t * t) % others + offset) / others
                    for edge in range(best, self.ends[t + 1] if k else best):
                        if origin[k] < 0 or self.links[edge, MERGED] == origin[k]:
                            left -= self.figures[edge, WEIGHT]
                            if left <= 0:
                                best = edge if self.figures[edge, WEIGHT] > least else best
                                break
                    edges[k, t], origin[k] = best, self.links[best, PARENT]
        logs = np.log(np.asarray(self.figures)[: self.n_edges, SCALE])
        scale = np.exp(sum([logs[row] for row in np.asarray(edges)]) / paths)
        return np.asarray(edges), np.asarray(origin), scale

    def along(self, const int[::1] edges):
        """The events on one history: rows of the step and what `add_event` got."""
        cdef Py_ssize_t t, k
        rows = []
        for t in range(edges.shape[0]):
            for k in range(
                self.links[edges[t] - 1, EVENTS] if edges[t] else 0,
                self.links[edges[t], EVENTS],
            ):
                rows.append((t, k))
        found = np.array(rows, int).reshape(-1, 2)
        return np.column_stack([found[:, 0], np.asarray(self.events)[found[:, 1]]])
