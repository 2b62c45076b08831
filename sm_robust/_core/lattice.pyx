"""The branches and merges of the mixture filter, and whole histories drawn from them."""

import numpy as np

from libc.math cimport exp, fmod, log
from libc.string cimport memcmp

from .interrupts cimport heed

cdef enum:
    MOST = 256  # edges in one step

cdef double GOLDEN = 0.6180339887498949


def _longer(array, least):
    """Grow an array in place, as a copy would double the peak. No view may be left."""
    array.resize((len(array) + len(array) // 8 + 4 * least, array.shape[1]), refcheck=False)
    return array


cdef class Lattice:
    """One edge for each child that the filter kept, over n steps."""

    def __init__(self, Py_ssize_t n):
        self.ends = np.zeros(n + 1, np.intc)
        self.links, self.figures = np.zeros((2 * n, 3), np.intc), np.zeros((2 * n, 2))
        self.events = np.zeros((n // 2 + 1, 4))

    cdef int reserve(self, Py_ssize_t edges, Py_ssize_t events) except -1 nogil:
        """Make room for one more step with up to so many edges and events."""
        if self.steps + 1 == self.ends.shape[0] or edges > MOST:
            with gil:
                raise ValueError("The lattice is too small for the filter.")
        if self.n_events + events > self.events.shape[0]:
            with gil:
                rows, self.events = self.events.base, None
                self.events = _longer(rows, events)
        if self.n_edges + edges > self.links.shape[0]:
            with gil:
                links, figures = self.links.base, self.figures.base
                self.links = self.figures = None
                self.links, self.figures = _longer(links, edges), _longer(figures, edges)

    def draw(self, Py_ssize_t paths):
        """Walk backwards along some histories.

        Returns their events by path and time, as rows of paths, steps and events and as rows
        of the rest of what `add_event` got. Then come the history that each path started in,
        and two rows of the scale at each step: on path 0, and as a geometric mean over all.

        Path 0 always takes the heaviest edge. The others, a prime number, spread evenly over
        the edges in proportion to their weights, so no random numbers are needed.
        """
        cdef Py_ssize_t n = self.steps, others = max(paths - 1, 1), t, k, h, edge, best
        cdef Py_ssize_t first, last, stride, place, count = 0
        cdef int[::1] origin = np.zeros(paths, np.intc)
        cdef double[:, ::1] scale = np.empty((2, n))
        cdef double offset, left, logs, ratio, done = 0
        cdef bint together = True, eventful
        # The path, step and edge wherever that has events.
        cdef int[:, ::1] met = np.empty((8 * paths + n // 4, 3), np.intc)
        # By history: its edges' weight and the heaviest. By edge: the paths that take it.
        cdef double total[MOST]
        cdef Py_ssize_t heaviest[MOST]
        cdef Py_ssize_t taken[MOST]
        for edge in range(self.ends[max(n - 1, 0)], self.ends[n]):
            self.links[edge, MERGED] = 0  # The end of the data joins all histories.
        with nogil:
            for t in range(n - 1, -1, -1):
                first, last = self.ends[t], self.ends[t + 1]
                heed(&done, 4.0 * paths * (last - first))
                if count + paths > met.shape[0]:
                    with gil:
                        rows, met = met.base, None
                        met = _longer(rows, 4 * paths)
                for h in range(last - first):
                    total[h], taken[h] = 0, 0
                for edge in range(last - 1, first - 1, -1):  # They come in order of weight.
                    total[self.links[edge, MERGED]] += self.figures[edge, ODDS]
                    heaviest[self.links[edge, MERGED]] = edge
                h, best = origin[0], heaviest[origin[0]]
                scale[0, t] = scale[1, t] = self.figures[best, NOISE]
                for edge in range(best + 1, last if together else best):
                    if self.links[edge, MERGED] == h:
                        together = not is_drawn(self, edge, total[h], others)
                        break
                if together and self.links[best, EVENTS] == events_before(self, best):
                    for k in range(paths if self.links[best, PARENT] != h else 0):
                        origin[k] = self.links[best, PARENT]
                    continue
                offset, together = fmod(0.5 + (n - 1 - t) * GOLDEN, 1.0), True
                # A shuffle that changes with t keeps different steps' choices unrelated.
                stride, place = 1 + (7 * t) % max(others - 1, 1), t * t % others
                for k in range(paths):
                    h = origin[k]
                    best, left = heaviest[h], total[h] * (place + offset) / others
                    for edge in range(best, last if k else best):
                        if self.links[edge, MERGED] == h:
                            left -= self.figures[edge, ODDS]
                            if left <= 0:
                                best = edge if is_drawn(self, edge, total[h], others) else best
                                break
                    origin[k] = self.links[best, PARENT]
                    together &= origin[k] == origin[0]
                    eventful = self.links[best, EVENTS] > events_before(self, best)
                    met[count, 0], met[count, 1], met[count, 2] = k, t, best
                    count, taken[best - first] = count + eventful, taken[best - first] + 1
                    place += stride - (others if place + stride >= others else 0)
                logs = 0
                for edge in range(first, last):
                    ratio = self.figures[edge, NOISE] / scale[0, t]
                    if taken[edge - first] and ratio != 1:
                        logs += taken[edge - first] * log(ratio)
                scale[1, t] *= exp(logs / paths) if logs else 1
        return (*listed(self, met[:count], paths), np.asarray(origin), np.asarray(scale))


cdef tuple listed(Lattice self, const int[:, ::1] met, Py_ssize_t paths):
    """The events of these paths, steps and edges, which come backwards in time."""
    cdef Py_ssize_t[::1] ends = np.zeros(paths + 1, np.intp)
    cdef Py_ssize_t i, k, row, edge
    cdef long long[:, ::1] places
    cdef double[:, ::1] figures
    for i in range(met.shape[0]):
        edge = met[i, 2]
        ends[met[i, 0] + 1] += self.links[edge, EVENTS] - events_before(self, edge)
    for k in range(paths):
        ends[k + 1] += ends[k]
    found = np.empty((3, ends[paths]), np.longlong), np.empty((3, ends[paths]))
    places, figures = found
    for i in range(met.shape[0] - 1, -1, -1):
        for k in range(events_before(self, met[i, 2]), self.links[met[i, 2], EVENTS]):
            row = ends[met[i, 0]]
            ends[met[i, 0]] += 1
            places[0, row], places[1, row] = met[i, 0], met[i, 1]
            places[2, row], figures[0, row] = <long long>self.events[k, 0], self.events[k, 1]
            figures[1, row], figures[2, row] = self.events[k, 2], self.events[k, 3]
    return found


cdef inline bint is_drawn(
    Lattice self, Py_ssize_t edge, double total, Py_ssize_t draws
) noexcept nogil:
    """One draw would overstate an edge with under half a draw's weight."""
    return 2 * draws * self.figures[edge, ODDS] > total


cdef inline Py_ssize_t events_before(Lattice self, Py_ssize_t edge) noexcept nogil:
    return self.links[edge - 1, EVENTS] if edge else 0


def first_equals(
    const Py_ssize_t[::1] ends, const long long[::1] step, const long long[::1] event,
    const int[::1] origin,
):
    """For each path, the first with the same origin and events. `ends` part their rows."""
    cdef Py_ssize_t paths = origin.shape[0], k, j, size
    cdef Py_ssize_t[::1] first
    if ends.shape[0] != paths + 1 or not ends[paths] == step.shape[0] == event.shape[0]:
        raise ValueError("The events do not fit the paths.")
    first = found = np.arange(paths)
    for k in range(paths):
        size = (ends[k + 1] - ends[k]) * sizeof(long long)
        for j in range(k):
            if origin[j] != origin[k] or ends[j + 1] - ends[j] != ends[k + 1] - ends[k]:
                continue
            if not size or not (
                memcmp(&step[ends[j]], &step[ends[k]], size)
                or memcmp(&event[ends[j]], &event[ends[k]], size)
            ):
                first[k] = j
                break
    return found
