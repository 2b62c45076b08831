"""Finite differences with steps in standard errors, which are free of units."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array

#: Parameters to each observation's log likelihood; None where the model is undefined.
Terms = Callable[[Array], Array | None]

#: The width of a difference, in standard errors: narrow enough for a slope, and wide
#: enough for data with an offset of 1e9 times their noise.
NARROW = 1e-4

#: The width of one that spans the kinks of a mixture likelihood.
WIDE = 0.3

# Any width within this factor will do, so that a guess is seldom tried twice.
_BAND, _TRIES = 30.0, 12

# A step shrinks by at most the first factor. One without any effect may be short by any
# number of digits, so it grows by the second, and then by its squares up to the third.
_SHRINK, _GROW, _FARTHEST = 1e3, 1e6, 1e48

# A smaller change in the terms is rounding error.
_ROUNDING = 1e-11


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


def probe(
    terms: Terms, x: Array, here: Array, move: Array, size: float, band: float
) -> tuple[float, Array]:
    """The multiple of `move` that is `size` standard errors, within a factor of `band`.

    Returns it with the change that it makes to the terms. It is negative where
    only that side is allowed. The change is zero if no step makes any.
    """
    low, high, length, growth = 0.0, math.inf, 1.0, _GROW
    step, found = 1.0, (1.0, np.zeros(len(here)))
    for _ in range(_TRIES):
        step = math.copysign(length, step)
        there = terms(x + step * move)
        if there is None and (there := terms(x - step * move)) is not None:
            step = -step
        ratio = _SHRINK
        if there is not None:
            change = there - here
            found, ratio = (step, change), math.sqrt(change @ change) / size
        low, high = (length, high) if ratio < 1 else (low, length)
        if 1 / band < ratio < band or high < min(band, 3.0) * low:
            break
        length = length / min(ratio, _SHRINK) if ratio else length * growth
        growth = growth if ratio else min(growth**2, _FARTHEST)
        if low and high < math.inf and not 1.2 * low < length < high / 1.2:
            length = math.sqrt(low * high)
    return found


def rough_errors(x: Array, n: int) -> Array:
    """A first guess at standard errors, from the parameters' sizes alone."""
    return np.where(x != 0, np.abs(x), 1.0) / math.sqrt(n)


def unit_scores(
    terms: Terms, x: Array, here: Array, errors: Array, size: Any = NARROW
) -> tuple[Array, Array]:
    """Each parameter's standard error with the others fixed, and its scores in that unit.

    `errors` are guesses; their signs say on which side to look first. A parameter that
    the likelihood ignores keeps its guess, and has a row of zeros. Differences are central
    if they are wide, and for a `size` of None, which asks for narrow and accurate ones.
    """
    is_central, size = not size or size >= WIDE, size or NARROW
    band = 2.0 if is_central else min(_BAND, WIDE / size)
    errors, scores = errors.copy(), np.zeros((len(x), len(here)))
    for i, axis in enumerate(np.eye(len(x))):
        # A step that x can hold exactly, however large x is.
        step = (x[i] + size * errors[i]) - x[i] or size * errors[i]
        multiple, change = probe(terms, x, here, step * axis, size, band)
        step *= multiple
        if is_central and (behind := terms(x - step * axis)) is not None:
            change = (change + here - behind) / 2
        elif change @ change < 1:
            # The outer product stands in for the second derivative.
            change += change**2 / 2
        length = math.copysign(math.sqrt(change @ change), step)
        if abs(length) > _ROUNDING:
            errors[i], scores[i] = step / length, change / length
    return np.abs(errors), scores
