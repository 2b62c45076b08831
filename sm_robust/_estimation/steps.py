"""Natural step sizes, which make derivatives and optimisers free of units."""

import math
from collections.abc import Callable

import numpy as np

from .._arrays import Array

#: Parameters to each observation's log likelihood; None where the model is undefined.
Terms = Callable[[Array], Array | None]

#: The width of a difference, in standard errors: narrow enough for a slope, and wide
#: enough for data with an offset of 1e9 times their noise.
NARROW = 1e-4

#: The width of one that sees through the ripples of a mixture likelihood.
WIDE = 0.3

# Any width within this factor will do, so that a guess is seldom tried twice.
_BAND, _TRIES = 30.0, 12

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
    terms: Terms,
    x: Array,
    here: Array,
    direction: Array,
    step: float = 1.0,
    size: float = NARROW,
    band: float = _BAND,
) -> tuple[float, Array]:
    """A step along `direction` of `size` standard errors, within a factor of `band`.

    Returns it with the change that it makes to the terms. The step is negative where
    only that side is allowed. The change is zero if no step makes any.
    """
    low, high, length = 0.0, math.inf, abs(step)
    leap = 1e6
    found = step, np.zeros(len(here))
    for _ in range(_TRIES):
        step = math.copysign(length, step)
        there = terms(x + step * direction)
        if there is None and (there := terms(x - step * direction)) is not None:
            step = -step
        ratio = 1e3
        if there is not None:
            change = there - here
            found, ratio = (step, change), math.sqrt(change @ change) / size
        low, high = (length, high) if ratio < 1 else (low, length)
        if 1 / band < ratio < band or high < min(band, 3.0) * low:
            break
        # A step without any effect may be short by any number of digits.
        length, leap = (
            (length / min(ratio, 1e3), leap)
            if ratio
            else (length * leap, min(leap**2, 1e48))
        )
        if low and high < math.inf and not 1.2 * low < length < high / 1.2:
            length = math.sqrt(low * high)
    return found


def _first_order(change: Array) -> Array:
    """A one-sided difference less its bend, by the identity of Hessian and outer product."""
    return change + change**2 / 2 if change @ change < 1 else change


def rough_errors(x: Array, n: int) -> Array:
    """A first guess at standard errors, from the parameters' sizes alone."""
    return np.where(x != 0, np.abs(x), 1.0) / math.sqrt(n)


def unit_scores(
    terms: Terms, x: Array, here: Array, errors: Array, size: float = NARROW
) -> tuple[Array, Array]:
    """Each parameter's standard error with the others fixed, and its scores in that unit.

    `errors` are guesses; their signs say on which side to look first. A parameter that
    the likelihood ignores keeps its guess, and has a row of zeros.
    """
    errors, scores = errors.copy(), np.zeros((len(x), len(here)))
    for i, axis in enumerate(np.eye(len(x))):
        # A step that x can hold exactly, however large x is.
        step = (x[i] + size * errors[i]) - x[i] or size * errors[i]
        step, change = probe(terms, x, here, axis, step, size, min(_BAND, WIDE / size))
        change = _first_order(change)
        length = math.copysign(math.sqrt(change @ change), step)
        if abs(length) > _ROUNDING:
            errors[i], scores[i] = step / length, change / length
    return np.abs(errors), scores


def wide_scores(
    terms: Terms, x: Array, here: Array, moves: Array
) -> tuple[Array, Array]:
    """Like `unit_scores`, along the rows of `moves`, and wide enough to span ripples."""
    errors, scores = np.ones(len(moves)), np.zeros((len(moves), len(here)))
    for i, move in enumerate(moves):
        step, change = probe(terms, x, here, move, WIDE, WIDE, 2.0)
        behind = terms(x - step * move)
        if behind is None:
            change = _first_order(change)
        else:
            change = (change + here - behind) / 2
        length = math.copysign(math.sqrt(change @ change), step)
        if abs(length) > _ROUNDING:
            errors[i], scores[i] = step / length, change / length
    return np.abs(errors), scores
