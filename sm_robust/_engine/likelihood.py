"""What every rule's objective needs: the start's cost, and the best common scale."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from .._arrays import Array
from . import forward
from .problem import Problem, per_step
from .start import Screened
from .ties import unearned

# The median of a standard normal's size.
_QUARTILE = 0.6745

# The log of the largest factor that leaves a variance finite.
_FARTHEST = 600.0

# In the scale's log: the growth and the limit of the steps that bracket its maximum.
_GROWTH, _LONGEST = 1.5, 6.0

# About half that log's standard error, times the root of the count; and at most this.
_BLUR, _WIDEST = 0.9, 0.3


def raw_errors(result: forward.Pass, start: Screened, given: Problem) -> Array:
    """A pass's standardised errors, with all that the start took out of them put back."""
    errors = result.record.standardized
    if not start.events:
        return errors
    n = 1 + max(step for step, *_ in start.events)
    early, raw = start.problem.first(n), given.first(n)
    jumps = per_step(early.system.c - raw.system.c, n)[:-1, :, None]
    taken = np.nan_to_num(raw.y - early.y)
    taken[1:] += (per_step(early.system.Z, n)[1:] @ jumps)[:, :, 0]
    spread = np.sqrt(np.einsum("tii->ti", forward.kalman(early).record.F))
    return np.vstack(
        [errors[:n] + taken / np.where(spread > 0, spread, np.inf), errors[n:]]
    )


def charged(out: Array, start: Screened, burn: int) -> Array:
    """Discount ties, and charge the start's corrections to the first step that counts."""
    if start.problem.weights is not None:
        out -= unearned(start.problem)
    out[: start.problem.lead] = 0.0
    if start.events:
        out[min(max(burn, start.problem.lead, start.events[0][0]), len(out) - 1)] -= (
            start.penalty
        )
    return out


def _least(
    cost: Callable[[float], float], low: float, high: float, width: float
) -> float:
    """The minimum in a bracket; with a `width`, where the two sides are level."""

    def tilt(x: float) -> float:
        # A normal likelihood is symmetric in the scale's cube root.
        down, up = (cost(x + 3 * math.log(1 + side / 3)) for side in (-width, width))
        return up - down

    if width and tilt(low) < 0 < tilt(high):
        return optimize.brentq(tilt, low, high, xtol=1e-3 * width)
    return optimize.minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-7}).x


def best_scale(
    problem: Problem, terms: Callable[[Problem, int], Array], rippled: bool, burn: int
) -> float:
    """The common factor of all covariances that maximises the objective."""
    errors = forward.kalman(problem, keep=False).record.standardized[burn:]
    errors = np.abs(errors[errors != 0])
    if errors.size == 0:
        raise ValueError(
            "The scale cannot be concentrated out: `endog` leaves no prediction error "
            "to estimate it from. Use more data, or concentrate_scale=False."
        )

    def cost(x: float, origin: float = 0.0) -> float:
        return -terms(problem.scaled(math.exp(origin + x)), burn)[burn:].sum()

    # Spikes can only inflate the guess, so the first maximum below it is the right one.
    guess = min(2 * math.log(np.median(errors) / _QUARTILE), _FARTHEST)
    # Half a standard error sees through the mixture's ripples, as the optimiser does.
    width = min(_BLUR / math.sqrt(errors.size), _WIDEST) if rippled else 0.0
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
