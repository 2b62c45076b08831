"""The default optimiser: quasi-Newton steps from the outer product of scores.

The likelihood comes observation by observation, so the differences that give its
gradient also give most of its curvature, and a few iterations are enough. Lengths are
in standard errors throughout, which keeps every step free of the data's units.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .coordinates import Coordinates
from .steps import Terms, moved, natural_step, natural_steps


class Manner(NamedTuple):
    """How closely to look at a surface."""

    width: float  # of a difference
    band: float  # the factor by which a difference may miss that width
    enough: float  # the slope below which a step is the last
    ripple: float  # the loss that a step may show and still be right


SMOOTH = Manner(3e-4, 20.0, 3e-4, 0.0)

#: Pruning leaves small jumps in the mixture likelihood. Wide differences see through
#: them, and do not amplify rounding errors into a different path.
RIPPLED = Manner(0.5, 2.0, 1e-3, 0.03)

#: For a start, on a smooth stand-in.
ROUGH = Manner(0.1, 3.0, 1.0, 0.0)

# Far from the optimum, one step divides a variance by at most this.
_DROP = 20.0

# A step that gains more than this was taken far from the optimum.
_FAR = 5.0


class Point(NamedTuple):
    u: Array
    terms: Array
    total: float


class Climb:
    """A search for the maximum of `terms`, which `run` carries out."""

    def __init__(
        self,
        terms: Terms,
        coordinates: Coordinates,
        manner: Manner,
        start: Array,
        errors: Array | None = None,
    ) -> None:
        self.coordinates, self.manner = coordinates, manner
        self._inner = coordinates.inner_terms(terms)
        self.calls = self.iterations = self._rocking = 0
        u = coordinates.inner(start)
        here = self._point(u)
        if here is None:
            raise ValueError(
                "The likelihood is not finite at `start_params`. Pass values at which "
                "the model is defined."
            )
        self.here = here
        if errors is None and manner is SMOOTH:
            errors = 2 * np.where(u != 0, np.abs(u), 1.0) / math.sqrt(len(here.terms))
        elif errors is None:
            # A wide difference depends on its step, which must not depend on an offset.
            errors = 1e3 * np.abs(natural_steps(self._terms, u, here.terms, 1e-3))
        #: Each coordinate's standard error with the others held fixed, and in those
        #: units the gradient and the outer product of scores.
        self.errors = errors.copy()
        self.gradient, self._outer = np.full(len(u), np.nan), np.eye(len(u))
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=len(u) + 1)

    @property
    def x(self) -> Array:
        """The best point so far, in statsmodels' unconstrained parameters."""
        return self.coordinates.outer(self.here.u)

    def _terms(self, u: Array) -> Array | None:
        self.calls += 1
        return self._inner(u)

    def _point(self, u: Array) -> Point | None:
        terms = self._terms(u)
        return None if terms is None else Point(u, terms, terms.sum())

    def _gain(self, trial: Point | None) -> float:
        return -math.inf if trial is None else trial.total - self.here.total

    def _measure(self, central: bool) -> None:
        """Difference the terms in each coordinate."""
        (u, here, _), (width, band, _, ripple) = self.here, self.manner
        scores, gradient = np.zeros((len(u), len(here))), np.zeros(len(u))
        for i, reach in enumerate(self.coordinates.reach(u).tolist()):
            step = width * self.errors[i]
            # A step that shrank freely could close in on one of the jumps.
            limits = step / 3 if ripple else 0.0, width * reach
            step, change = natural_step(
                self._terms, u, here, i, step, width, band, limits
            )
            if change is None:
                continue
            behind = self._terms(moved(u, i, -step)) if central else None
            if behind is None:
                slope = change.sum() + 0.5 * (change @ change)
            else:
                change, bend = (change + here - behind) / 2, change + behind - here
                # Bartlett's identity gives the third derivative, which biases the slope.
                slope = change.sum() + change @ (3 * bend + change**2) / 6
            length = math.copysign(math.sqrt(change @ change), step)
            if abs(length) > 1e-8:
                self.errors[i] = step / length
                scores[i], gradient[i] = change / length, slope / length
        self.gradient, self._outer = gradient, scores @ scores.T
        np.fill_diagonal(self._outer, 1 + 1e-6)

    def _curvature(self) -> Array:
        """The outer product, corrected by damped BFGS updates for the last few steps."""
        B = self._outer.copy()
        for move, fall in self._secants:
            s, y = move / self.errors, fall * self.errors
            Bs = B @ s
            expected, found = s @ Bs, s @ y
            # A long step says little about this place, and a short one is all ripple.
            if not 3 * self.manner.ripple < expected < 25 or found > 30 * expected:
                continue
            if found < 0.2 * expected:
                share = 0.8 * expected / (expected - found)
                y, found = share * y + (1 - share) * Bs, 0.2 * expected
            B += y[:, None] * (y / found) - Bs[:, None] * (Bs / expected)
        return B

    def _step(self, far: bool) -> tuple[Point | None, float]:
        """A better point along the Newton direction, and that direction's slope."""
        u, squared = self.here.u, self.coordinates.squared
        room, reach = u / self.errors, self.coordinates.reach(u) / self.errors
        # A variance may go straight to zero only once that is near, and all but zero
        # keeps its shock among the directions in which the state can shift.
        gradual = squared & (far | (room > 1.5))
        least = np.minimum(np.where(gradual, room / _DROP, 1e-9), room)
        saturated = reach < 1e-3
        low = np.where(
            squared, least - room, np.where(saturated & (u < 0), 0.0, -reach)
        )
        high = np.where(saturated & (u > 0), 0.0, reach)
        # Among the ripples, shorter and shorter steps average their noise away.
        B = self._curvature() * (1 + self._rocking)
        z = _boxed(B, self.gradient, low, high)
        slope = float(z @ self.gradient)
        if not slope > 0:
            return None, 0.0
        return self._along(z * self.errors, slope, gradual & (z < 0)), slope

    def _along(self, move: Array, slope: float, falling: Array) -> Point | None:
        """Search a line, on which `falling` variances move by equal ratios."""
        u, ripple = self.here.u, self.manner.ripple
        ratio = 1 + move[falling] / u[falling]

        def point(length: float) -> Point | None:
            # Variances on their way to zero, and saturating coordinates, go no further.
            stop = self.coordinates.saturating | (self.coordinates.squared & (move < 0))
            there = u + (np.where(stop, 1.0, length) if length > 1 else length) * move
            there[falling] = u[falling] * ratio**length
            return self._point(there)

        length, trial = 1.0, point(1.0)
        gain = self._gain(trial)
        if gain > 0.7 * slope + ripple:
            while length < 1e3 and self._gain(further := point(2 * length)) > gain:
                before, gain = gain, self._gain(further)
                length, trial = 2 * length, further
                if gain < 1.5 * before:
                    break
            return trial
        while gain < 0.25 * slope * length - ripple:
            length *= max(0.5 / (1 - gain / (slope * length)), 0.3)
            if slope * length < max(ripple, 1e-5):
                break
            shorter = point(length)
            if gain > max(self._gain(shorter), 0.0):
                break
            trial, gain = shorter, self._gain(shorter)
        return trial if gain > -ripple else None

    def _poll(self, least: float) -> Point | None:
        """A better point some way off, which a bump may hide from the gradient."""
        u, squared = self.here.u, self.coordinates.squared
        steps = [*enumerate(1.5 * self.errors), *enumerate(-1.5 * self.errors)]
        places = [moved(u, i, step) for i, step in steps]
        # Variances that are too large take spikes for real, which leaves bumps on the
        # way down; with far too small ones every value is an outlier, and nothing slopes.
        factors = (0.6, 0.3, 300.0) if squared.any() else ()
        places += [np.where(squared, factor * u, u) for factor in factors]
        trials = map(self._point, places)
        return next((trial for trial in trials if trial and trial.total > least), None)

    def run(self, maxiter: int, callback: Callable[[Array], object] | None) -> bool:
        """Climb for up to `maxiter` iterations. Returns whether that reached the top."""
        enough, rippled = self.manner.enough, self.manner.ripple > 0
        best, gain, stalled, central, done = self.here.total, math.inf, 0, False, False
        last: tuple[Array, Array] | None = None
        while not done and self.iterations < maxiter:
            self.iterations += 1
            self._measure(central)
            now = self.here.u, self.gradient / self.errors
            if last is not None:
                self._secants.append((now[0] - last[0], last[1] - now[1]))
            last = now
            found, slope = self._step(gain > _FAR)
            if found is None and self._secants and not 0 < slope < enough:
                self._secants.clear()
                found, slope = self._step(gain > _FAR)
            gain = 0.0 if found is None else self._gain(found)
            self._rocking = self._rocking + 1 if central and slope < 0.1 else 0
            self.here = found or self.here
            stalled = 0 if self.here.total > best + enough / 2 else stalled + 1
            best = max(best, self.here.total)
            if rippled and not central:
                central, stalled = gain < _FAR, 0
            elif found is None or slope < enough or stalled >= 3:
                better = None if self.manner is ROUGH else self._poll(best + 0.01)
                done, self.here, last = better is None, better or self.here, None
                self._secants.clear()
            if callback is not None:
                callback(self.x)
        return done


def _boxed(B: Array, g: Array, low: Array, high: Array) -> Array:
    """The z between `low` and `high` that maximises g'z - z'Bz / 2, by active sets."""
    eye = np.eye(len(g))
    B = B + 1e-7 * eye
    z = np.linalg.solve(B, g)
    down, up = z < low, z > high
    for _ in range(2 * len(g) if down.any() or up.any() else 0):
        rows = np.where((down | up)[:, None], eye, B)
        z = np.linalg.solve(rows, np.where(down, low, np.where(up, high, g)))
        wish = z + g - B @ z
        if ((wish < low) == down).all() and ((wish > high) == up).all():
            break
        down, up = (wish < low) & ~up, (wish > high) & ~down
    return np.minimum(np.maximum(z, low), high)
