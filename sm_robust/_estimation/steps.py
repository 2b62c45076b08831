"""Natural step sizes, which make derivatives and optimisers free of units."""

import math
from collections.abc import Callable

import numpy as np

from .._arrays import Array

#: Parameters to each observation's log likelihood; None where the model is undefined.
Terms = Callable[[Array], Array | None]


def guarded(function: Callable[[Array], Array]) -> Terms:
    """Have `function` return None at parameters where it fails."""

    def terms(x: Array) -> Array | None:
        try:
            values = function(x)
        except (ValueError, ArithmeticError):
            return None
        return values if math.isfinite(values.sum()) else None

    return terms


def quietly() -> np.errstate:
    """Trial parameters may overflow on the way to being rejected."""
    return np.errstate(all="ignore")


def moved(x: Array, i: int, step: float) -> Array:
    x = x.copy()
    x[i] += step
    return x


def natural_step(
    terms: Terms,
    x: Array,
    here: Array,
    i: int,
    step: float,
    size: float,
    band: float = 1.4,
    limits: tuple[float, float] = (0.0, math.inf),
) -> tuple[float, Array | None]:
    """A step in parameter i of `size` standard errors, within a factor of `band`.

    Returns it with the change that it makes to the terms. The step is negative where
    only that side is allowed, and its length stays within `limits`.
    """
    low, high, length = 0.0, math.inf, min(abs(step), limits[1])
    for _ in range(24):
        step = math.copysign(length, step)
        there = terms(moved(x, i, step))
        if there is None and (there := terms(moved(x, i, -step))) is not None:
            step = -step
        change = None if there is None else there - here
        ratio = 1e3 if change is None else math.sqrt(change @ change) / size
        low, high = (length, high) if ratio < 1 else (low, length)
        if 1 / band < ratio < band or high < 1.1 * low:
            break
        if low >= limits[1] or (high <= limits[0] and change is not None):
            break
        length /= min(max(ratio, 1e-3), 1e3) if ratio else 1e-12
        if low and high < math.inf and not 1.2 * low < length < high / 1.2:
            length = math.sqrt(low * high)
        length = min(length if change is None else max(length, limits[0]), limits[1])
    return step, change


def natural_steps(terms: Terms, x: Array, here: Array, size: float) -> Array:
    """For each parameter, a step of about `size` standard errors, others held fixed."""
    steps = np.where(x != 0, 1e-3 * np.abs(x), 1e-3)
    for i, first in enumerate(steps):
        step, change = natural_step(terms, x, here, i, first, size)
        ratio = 0.0 if change is None else math.sqrt(change @ change) / size
        # Otherwise the likelihood hardly depends on this parameter.
        if ratio > 0.1:
            steps[i] = step / min(max(ratio, 0.7), 1.4)
    return steps
