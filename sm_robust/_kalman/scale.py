"""The common scale of all variances that maximises an objective."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from .._arrays import QUARTILE, Array
from .filter import kalman
from .problem import Problem

# The log of the largest factor that leaves a variance finite.
_FARTHEST = 600.0

# In the scale's log: the growth and the limit of the steps that bracket its maximum.
_GROWTH, _LONGEST = 1.5, 6.0

# About half that log's standard error, times the root of the count; and at most this.
_BLUR, _WIDEST = 0.9, 0.3

# The precision of the scale's log: as a share of that width, and without one.
_OF_WIDTH, _PRECISION = 1e-3, 1e-7


def _least(cost: Callable, low: float, high: float, width: float) -> float:
    """The minimum in a bracket; with a `width`, where the two sides are level."""

    def tilt(x: float) -> float:
        # A normal likelihood is symmetric in the scale's cube root.
        down, up = (cost(x + 3 * math.log(1 + side / 3)) for side in (-width, width))
        return up - down

    if width and tilt(low) < 0 < tilt(high):
        return optimize.brentq(tilt, low, high, xtol=_OF_WIDTH * width)
    options = {"xatol": _PRECISION}
    return optimize.minimize_scalar(cost, bounds=(low, high), options=options).x


def best_scale(
    problem: Problem, terms: Callable[[Problem], Array], is_smooth: bool, burn: int
) -> float:
    """The common factor of all covariances that maximises the objective."""
    errors = kalman(problem, keep=False).record.standardized[burn:]
    errors = np.abs(errors[errors != 0])
    if errors.size == 0:
        raise ValueError(
            "The scale cannot be concentrated out: `endog` leaves no prediction error "
            "to estimate it from. Use more data, or concentrate_scale=False."
        )

    def cost(x: float, origin: float = 0.0) -> float:
        return -terms(problem.scaled(math.exp(origin + x)))[burn:].sum()

    # Spikes can only inflate the guess, so the first maximum below it is the right one.
    guess = min(2 * math.log(np.median(errors) / QUARTILE), _FARTHEST)
    # Half a standard error spans the small jumps of the mixture's likelihood too.
    width = min(_BLUR / math.sqrt(errors.size), _WIDEST) * (not is_smooth)
    step = -1.0
    here, value = guess, cost(guess)
    if cost(guess + step) > value:
        step = 1.0
    behind = here - step
    while abs(here - guess) < _FARTHEST:
        ahead = cost(here + step)
        if ahead >= value:
            low, high = sorted([behind - here, step])
            return math.exp(here + _least(partial(cost, origin=here), low, high, width))
        behind, here, value = here, here + step, ahead
        step = math.copysign(min(_GROWTH * abs(step), _LONGEST), step)
    # Most errors are exactly zero, so no scale is too small.
    return math.exp(guess)
