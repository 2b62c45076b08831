"""The branches and merges of the mixture filter, and whole histories drawn from them."""

from typing import NamedTuple

import numpy as np

from .jit import Array, entry
from .views import view

#: How many histories are kept.
WIDTH = 8


class Lattice(NamedTuple):
    """Per step and child. A single slot keeps the latest step only."""

    parent: Array
    merged: Array  # the history that the child became part of
    weight: Array
    variance: Array
    mean: Array  # of each shift


def new_lattice(n: int, p: int, kinds: int) -> Lattice:
    return Lattice(
        np.zeros((n, WIDTH), np.int64), np.zeros((n, WIDTH), np.int64),
        np.zeros((n, WIDTH)), np.zeros((n, WIDTH, kinds)),
        np.zeros((n, WIDTH, kinds - p)),
    )  # fmt: skip


@entry
def draw_histories(
    parent: Array, merged: Array, weight: Array, children: Array, origin: Array
) -> None:
    """Walk the lattice backwards; `children[k, t]` is history k's child at step t.

    History 0 always takes the heaviest child. The others spread evenly over the
    children in proportion to their weights, so no random numbers are needed. Their
    number must be prime.
    """
    parent, merged, weight = view((parent, merged, weight))
    children, origin = view((children, origin))
    paths, n = children.shape
    for t in range(n - 1, -1, -1):
        offset = (0.5 + (n - 1 - t) * 0.6180339887498949) % 1.0
        # A shuffle that changes with t keeps the choices of different steps unrelated.
        stride = 1 + (7 * t) % max(paths - 2, 1)
        for k in range(paths):
            last = t == n - 1
            total, best = 0.0, -1
            for child in range(WIDTH):
                if weight[t, child] > 0.0 and (last or merged[t, child] == origin[k]):
                    total += weight[t, child]
                    if best < 0 or weight[t, child] > weight[t, best]:
                        best = child
            if k > 0:
                left = (
                    total * ((k * stride + t * t) % (paths - 1) + offset) / (paths - 1)
                )
                for child in range(WIDTH):
                    if weight[t, child] > 0.0 and (
                        last or merged[t, child] == origin[k]
                    ):
                        left -= weight[t, child]
                        if left <= 0.0:
                            best = child
                            break
            children[k, t] = best
            origin[k] = parent[t, best]
