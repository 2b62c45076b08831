"""Natural step sizes, which make derivatives and optimisers free of units."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from .._kernels.jit import Array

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


class quietly(warnings.catch_warnings):
    """Trial parameters may overflow on the way to being rejected."""

    def __enter__(self) -> None:
        super().__enter__()
        warnings.simplefilter("ignore", RuntimeWarning)


def moved(x: Array, i: int, step: float) -> Array:
    x = x.copy()
    x[i] += step
    return x


def natural_steps(
    terms: Terms, x: Array, here: Array, size: float, guess: Array | None = None
) -> Array:
    """For each parameter, a step of about `size` standard errors, others held fixed.

    A step is negative where only that side is allowed.
    """
    steps = np.where(x != 0, 1e-3 * np.abs(x), 1e-3) if guess is None else guess.copy()
    for i in range(len(x)):
        step = first = steps[i]
        low, high = 0.0, np.inf
        for _ in range(24):
            there = terms(moved(x, i, step))
            if there is None:
                step = -step
                there = terms(moved(x, i, step))
            ratio = 1e3 if there is None else np.linalg.norm(there - here) / size
            if 0.7 < ratio < 1.4:
                steps[i] = step / ratio
                break
            if ratio < 1:
                low = abs(step)
            else:
                high = abs(step)
            length = abs(step) / min(max(ratio, 1e-3), 1e3)
            if low and high < np.inf and not 1.2 * low < length < high / 1.2:
                length = np.sqrt(low * high)
            step = np.copysign(length, step)
            if high < 1.1 * low:
                steps[i] = np.copysign(low, step)
                break
        else:
            # The likelihood hardly depends on this parameter.
            steps[i] = first
    return steps
