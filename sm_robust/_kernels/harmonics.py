"""Recognising seasons and cycles that are too slow for an exactly diffuse start."""

import math

from .jit import Array, entry, inline
from .vectors import clear, dot
from .views import view

# Below this, an exact start has variances of about a million times the noise's.
_CROWDED = 0.05


@inline
def _turns(T: Array, A: Array, j: int) -> bool:
    """Whether states j and j + 1 are diffuse, and rotate into each other."""
    if j + 1 >= len(T) or dot(A[j], A[j]) == 0.0:
        return False
    return T[j, j] == T[j + 1, j + 1] and T[j, j + 1] == -T[j + 1, j] != 0.0


@entry
def slow_harmonics(T: Array, A: Array, marks: Array) -> bool:
    """Mark the rotating states. Do the first observations barely tell them apart?

    That depends on the product of the distances from one root of T to all the others.
    """
    T, A, marks = view((T, A, marks))
    m, others, least = len(T), 0, math.inf
    clear(marks)
    for j in range(m):
        if _turns(T, A, j):
            marks[j] = marks[j + 1] = 1.0
        others += marks[j] == 0.0 and dot(A[j], A[j]) > 0.0
    for j in range(m):
        if not _turns(T, A, j):
            continue
        x, y = T[j, j], abs(T[j, j + 1])
        # The other diffuse states are taken for a level and a slope.
        product = 2.0 * y * math.hypot(1.0 - x, y) ** float(min(others, 2))
        for k in range(m):
            if k != j and _turns(T, A, k):
                u, v = T[k, k], abs(T[k, k + 1])
                near = math.hypot(x - u, y - v)
                # No amount of data tells equal roots apart, so they cost no digits.
                product *= (near if near > 1e-12 else 1.0) * math.hypot(x - u, y + v)
        least = min(least, product if y > 1e-12 else math.inf)
    return least < _CROWDED
