"""Scores and the information matrix, by differences with steps in standard errors.

The information is Harvey's (1989, section 3.4.5): it needs only the derivatives of the
innovations and of their variances. Unlike the outer product of scores, it stays right for
a coefficient that rests on one observation. At an event it has no such form, and that
step's outer product stands in.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, Likelihood

#: The likelihood at some parameters; None where the model is undefined.
Objective = Callable[[Array], Likelihood | None]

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


class Slopes(NamedTuple):
    """Derivatives along some directions, one to a row."""

    scores: Array  # by step
    roots: Array  # by step, numbers whose outer products add up to its information

    def information(self) -> Array:
        flat = self.roots.reshape(len(self.roots), math.prod(self.roots.shape[1:]))
        return flat @ flat.T

    def mixed(self, turn: Array) -> "Slopes":
        """Along the mixes of these directions that the columns give."""
        return Slopes(turn.T @ self.scores, np.tensordot(turn, self.roots, (0, 0)))


def guarded(function: Callable[[Array], Likelihood]) -> Objective:
    """Have `function` return None at parameters where it fails."""

    def objective(x: Array) -> Likelihood | None:
        try:
            found = function(x)
        except (ValueError, ArithmeticError):
            return None
        return found if math.isfinite(found.terms.sum()) else None

    return objective


def quietly() -> np.errstate:
    """Trial parameters may overflow on the way to being rejected."""
    return np.errstate(all="ignore")


def difference(here: Likelihood, there: Likelihood) -> tuple[Array, Array]:
    """The scores and the roots of `Slopes`, along the move from here to there."""
    change = there.terms - here.terms
    ordinary = np.minimum(np.minimum(here.ordinary, there.ordinary), 1.0)[:, None]
    share = np.sqrt(ordinary * (np.minimum(here.variances, there.variances) > 0))
    variance = 0.5 * (here.variances + there.variances) + TINY
    of_means = (there.errors - here.errors) * share / np.sqrt(variance)
    of_variances = (there.variances - here.variances) * share * 0.5**0.5 / variance
    of_events = change[:, None] * np.sqrt(1 - ordinary)
    return change, np.concatenate([of_means, of_variances, of_events], axis=1)


def probe(
    at: Objective, x: Array, here: Likelihood, move: Array, size: float, band: float
) -> tuple[float, Likelihood, tuple[Array, Array]]:
    """The multiple of `move` that is `size` standard errors, within a factor of `band`.

    It is negative where only that side is allowed. Then come the likelihood there, which
    is `here` if no step is allowed, and its `difference`.
    """
    low, high, length, growth = 0.0, math.inf, 1.0, _GROW
    step, found = 1.0, None
    for _ in range(_TRIES):
        step, ratio = math.copysign(length, step), _SHRINK
        there = at(x + step * move)
        if there is None and (there := at(x - step * move)) is not None:
            step = -step
        if there is not None:
            found = step, there, difference(here, there)
            ratio = math.sqrt(np.vdot(found[2][1], found[2][1])) / size
        low, high = (length, high) if ratio < 1 else (low, length)
        if 1 / band < ratio < band or high < min(band, 3.0) * low:
            break
        length = length / min(ratio, _SHRINK) if ratio else length * growth
        growth = growth if ratio else min(growth**2, _FARTHEST)
        if low and high < math.inf and not 1.2 * low < length < high / 1.2:
            length = math.sqrt(low * high)
    return found or (1.0, here, difference(here, here))


def rough_errors(x: Array, n: int) -> Array:
    """A first guess at standard errors, from the parameters' sizes alone."""
    return np.where(x != 0, np.abs(x), 1.0) / math.sqrt(n)


def unit_slopes(
    at: Objective,
    x: Array,
    here: Likelihood,
    errors: Array,
    size: float | None = NARROW,
) -> tuple[Array, Slopes]:
    """Each parameter's standard error with the others fixed, and its slopes in that unit.

    `errors` are guesses. A parameter that the likelihood ignores keeps its guess, and has
    slopes of zero. Differences are central if they are wide, and for a `size` of None,
    which asks for narrow and accurate ones.
    """
    is_central, size = not size or size >= WIDE, size or NARROW
    band, (n, p) = 2.0 if is_central else min(_BAND, WIDE / size), here.errors.shape
    scores, roots = np.zeros((len(x), n)), np.zeros((len(x), n, 2 * p + 1))
    errors = errors.copy()
    for i, axis in enumerate(np.eye(len(x))):
        # A step that x can hold exactly, however large x is.
        step = (x[i] + size * errors[i]) - x[i] or size * errors[i]
        multiple, ahead, (change, root) = probe(at, x, here, step * axis, size, band)
        step *= multiple
        if is_central and (behind := at(x - step * axis)) is not None:
            (change, root), step = difference(behind, ahead), 2 * step
        else:  # The information stands in for the second derivative.
            change = change + 0.5 * np.einsum("ij,ij->i", root, root)
        length = math.copysign(math.sqrt(np.vdot(root, root)), step)
        if abs(length) > _ROUNDING:
            errors[i] = step / length
            scores[i], roots[i] = change / length, root / length
    return errors, Slopes(scores, roots)
