"""The default optimiser: BHHH steps within bounds, with BFGS corrections.

The likelihood comes observation by observation, so the differences that give its gradient
also give the outer product of scores, which stands in for the Hessian. Lengths are in
standard errors throughout, which keeps every step free of the data's units. The constants
were set on every 30th series of the scorecard.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._arrays import TINY, Array
from .coordinates import Coordinates
from .differences import WIDE, Terms, unit_scores

#: The gain in log likelihood below which a step is the last, if the likelihood is smooth.
TOLERANCE = 3e-4

# The same under a mixture, whose pruning makes the likelihood rough. The peak is then about
# a tenth of a standard error away.
_ROUGH_TOLERANCE = 0.01

# The width of a difference, for a smooth and for a rough likelihood. A narrower one would
# blow the rounding errors of data with a large offset up into a different path.
_WIDTHS = 0.003, 0.02

# On a rough likelihood, each step would magnify rounding errors tenfold, until the data's
# units showed in the estimates. So steps there are whole multiples of about this length.
_GRAIN = 1 / 128

# In tolerances: a slope below the first ends the ascent if it gains what a parabola would,
# and one below the second if two steps in a row gain nothing.
_LAST, _STEEP = 20, 100

# A step that gains more than this was taken far from the peak.
_FAR = 5.0

# From there, or from more than this distance, one step divides the distance to a bound by
# at most `_DROP`: a longer one would pass over the peaks on the way.
_NEAR, _DROP = 1.5, 20.0

# How near to a bound a step may go. A variance of all but zero keeps its shock among the
# directions in which the state can shift; at an interval's end, a transition may lose rank.
_CLOSEST_VARIANCE, _CLOSEST = 1e-9, 1e-4

# A line search shortens a step that gains less than the first share of its slope, and
# doubles one that gains more than the second, within these limits on its length.
_TOO_LONG, _TOO_SHORT, _SHORTEST, _LONGEST = 0.25, 0.7, 0.02, 1e3

# Powell's damping keeps this share of the curvature. A secant is ignored beyond this
# squared length or this ratio of curvatures, as it says little about the place at hand.
_KEPT, _DISTANT = 0.2, 25.0

# After a step that gains less than this share of its slope, the curvature gets a ridge
# (Levenberg's), which a good step multiplies by `_KEPT` and a poor one divides.
_POOR, _RIDGE, _LEAST_RIDGE = 0.02, 0.3, 1e-6

# After so many iterations, the coordinates are centred anew.
_STALE = 12

# Rival peaks are rare where estimates are this far from all bounds.
_INTERIOR = 3.0

#: An ascent within this distance of a known peak would end there.
SAME = 1.0

# And one whose steps promise less than this share of what it lacks would end below it.
_HOPELESS = 0.1

# Variances that are too large take spikes for real, which leaves local peaks on the way
# down; with far too small ones every value is an outlier, and the likelihood is flat.
_RESCALINGS = 0.6, 0.3, 300.0


class Point(NamedTuple):
    u: Array
    terms: Array
    total: float


class Ascent:
    """A search for the maximum of `terms` from the unconstrained x, which `run` makes."""

    def __init__(self, terms: Terms, coordinates: Coordinates, x: Array, rough: bool):
        self.rough, self._objective, self.calls, self.iterations = rough, terms, 0, 0
        self.tolerance = _ROUGH_TOLERANCE if rough else TOLERANCE
        self._width, self._damping = _WIDTHS[rough], 0.0
        self._begin(coordinates, x)

    def _begin(self, coordinates: Coordinates, x: Array) -> None:
        inner, u = coordinates.terms(self._objective), coordinates.of(x)
        if (here := inner(u)) is None:
            raise ValueError(
                "The likelihood is not finite at `start_params`. Pass values at which "
                "the model is defined."
            )
        self.coordinates, self._inner = coordinates, inner
        self.here = Point(u, here, here.sum())
        #: Each coordinate's standard error with the others held fixed, and in those
        #: units the gradient and the outer product of scores.
        self.errors = self._units = coordinates.guess(u, len(here))
        self.gradient, self._outer = np.full(len(x), np.nan), np.eye(len(x))
        self._path: deque[tuple[Array, Array]] = deque(maxlen=len(x) + 2)

    @property
    def x(self) -> Array:
        """The best point so far, in statsmodels' unconstrained parameters."""
        return self.coordinates.unconstrained(self.here.u)

    def _terms(self, u: Array) -> Array | None:
        self.calls += 1
        return self._inner(u)

    def _point(self, u: Array) -> Point:
        terms = self._terms(u)
        return Point(u, u, -math.inf) if terms is None else Point(u, terms, terms.sum())

    def _measure(self) -> None:
        (u, here, _), guess = self.here, self.errors
        self.errors, scores = unit_scores(self._terms, u, here, guess, self._width)
        self.gradient, self._outer = scores.sum(axis=1), scores @ scores.T
        np.fill_diagonal(self._outer, 1 + _LEAST_RIDGE)
        self._path.append((u, self.gradient / self.errors))

    def _curvature(self) -> Array:
        """The outer product, corrected by damped BFGS updates for the last few steps."""
        B = self._outer + self._damping * np.eye(len(self._outer))
        for (u, slopes), (later, later_slopes) in pairwise(self._path):
            s, y = (later - u) / self.errors, (slopes - later_slopes) * self.errors
            Bs = B @ s
            expected, found = s @ Bs, s @ y
            if not (0 < expected < _DISTANT and found < _DISTANT * expected):
                continue
            if found < _KEPT * expected:
                share = (1 - _KEPT) * expected / (expected - found)
                y, found = share * y + (1 - share) * Bs, _KEPT * expected
            B += y[:, None] * (y / found) - Bs[:, None] * (Bs / expected)
        return B

    def _slack(self) -> Array:
        """The distances to the lower and to the upper bounds."""
        u, ends = self.here.u, self.coordinates
        return np.array([u - ends.low, ends.high - u]) / self.errors

    def _step(self, far: bool) -> tuple[Point, float]:
        """The best point found along the Newton direction, and that direction's slope."""
        ends, slack = self.coordinates, self._slack()
        gradual = far | (slack > _NEAR)
        margin = np.where(ends.squared, _CLOSEST_VARIANCE, _CLOSEST)
        slack = np.maximum(slack - margin, 0)
        most = slack * (1 - gradual / _DROP)
        z = bounded_step(self._curvature(), self.gradient, -most[0], most[1])
        if not (slope := float(z @ self.gradient)) > 0:
            return self.here, 0.0 if slope <= 0 else math.inf
        # The line bends, so as to near the `gradual` bounds by equal ratios.
        slack, gradual = (np.where(z < 0, x[0], x[1]) for x in (slack, gradual))
        share = np.maximum(np.abs(z) / (slack + TINY), _CLOSEST_VARIANCE)
        doublings = np.log2(self.errors / self._units).round()
        grain = self._units * np.exp2(doublings) * _GRAIN

        def point(length: float) -> Point:
            bent = (1 - np.maximum(1 - share, 0) ** length) / share
            straight = np.minimum(length, np.maximum(0.5 / share, 1))
            step = np.where(gradual, bent, straight) * z * self.errors
            is_free = self.rough & (slack * self.errors - np.abs(step) > 8 * grain)
            step = np.where(is_free, (step / grain).round() * grain, step)
            return self._point((self.here.u + step).clip(ends.low, ends.high))

        return self._line_search(point, slope), slope

    def _line_search(self, point: Callable[[float], Point], slope: float) -> Point:
        length, best = 1.0, point(1.0)
        gain = best.total - self.here.total
        while gain > max(_TOO_SHORT * slope * length**0.5, self.tolerance):
            if length > _LONGEST or not (trial := point(2 * length)).total > best.total:
                return best
            length, best, gain = 2 * length, trial, trial.total - self.here.total
        while gain < _TOO_LONG * slope * length <= _TOO_LONG * slope:
            length *= max(0.5 / (1 - gain / (slope * length)), _KEPT)  # by a parabola
            if slope * length < self.tolerance or length < _SHORTEST:
                break
            if (trial := point(length)).total < best.total > self.here.total:
                break
            best, gain = trial, trial.total - self.here.total
        return best if gain > 0 else self.here

    def _poll(self) -> bool:
        """Move to a better point that the gradient cannot see, if there is one.

        All variances are scaled, or one vanishes: a few events may stand in for it.
        """
        u, squared, slack = self.here.u, self.coordinates.squared, self._slack()[0]
        places = [np.where(squared, x * u, u) for x in _RESCALINGS if squared.any()]
        doubtful = squared & (_ROUGH_TOLERANCE < slack) & (slack < _INTERIOR)
        for axis in np.eye(len(u), dtype=bool)[doubtful & (squared.sum() > 1)]:
            places.append(np.where(axis, _CLOSEST_VARIANCE * self.errors, u))
        for trial in map(self._point, places):
            if (gain := trial.total - self.here.total) > _ROUGH_TOLERANCE:
                self.here = trial
                return gain > _LAST * self.tolerance
        return False

    def is_interior(self) -> bool:
        """Whether the data keep every coordinate well away from its bounds."""
        errors = np.linalg.inv(self._outer).diagonal() ** 0.5
        return bool((self._slack() > _INTERIOR * errors).all())

    def distance(self, one: "Ascent", other: "Ascent") -> float:
        """From one ascent to another, in this one's standard errors."""
        own = self.coordinates
        u, v = (x.here.u if x.coordinates is own else own.of(x.x) for x in (one, other))
        z = (u - v) / self.errors
        return math.sqrt(abs(z @ self._outer @ z))

    def run(
        self, maxiter: int, loose: float = 0, callback: Any = None, rival: Any = None
    ) -> bool:
        """Go on for up to `maxiter` iterations. Returns whether that reached a peak.

        A `loose` tolerance is for a start. It gives up near a `rival`, or far behind it.
        """
        gain, tolerance, done, failures = math.inf, loose or self.tolerance, False, 0
        while not done and self.iterations < maxiter:
            if rival and rival.distance(self, rival) < SAME * (1 + self.rough):
                return False
            self.iterations += 1
            if self.iterations % _STALE == 0:
                fresh = self.coordinates.centred(self._objective, self.x)
                with suppress(ValueError):
                    if fresh is not self.coordinates:
                        self._begin(fresh, self.x)
            if gain or not self._path:
                self._measure()
            found, slope = self._step(gain > _FAR)
            gain, self.here = found.total - self.here.total, found
            lacking = rival.here.total - found.total if rival else -math.inf
            if max(gain, slope) < _HOPELESS * lacking:
                return False
            is_poor = gain < _POOR * min(slope, 1.0)
            ridge = max(self._damping / _KEPT, _RIDGE)
            self._damping = ridge if is_poor else self._damping * _KEPT
            is_parabola = abs(2 * gain - slope) < slope / 2
            done = max(slope, gain) < tolerance
            done |= slope < _LAST * self.tolerance and is_parabola
            failures = (failures + 1) * (gain < tolerance)
            if failures > 1 and not done:
                # A steep slope that gains nothing is a kink's, which wide differences span.
                done = self._width == WIDE or slope < _STEEP * tolerance
                self._width, failures = self._width if done else WIDE, 0
                self._path.clear()
            if done and not loose and self._poll():
                done = False
                self._path.clear()
            if callback is not None:
                callback(self.x)
        return done and slope < _FAR


def bounded_step(B: Array, g: Array, low: Array, high: Array) -> Array:
    """The z between `low` and `high` that maximises g'z - z'Bz / 2, by active sets."""
    z, held = np.zeros(len(g)), np.zeros(len(g), dtype=bool)
    for turn in range(4 * len(g)):
        rows = np.where(held[:, None], np.eye(len(g)), B) if turn else B
        *_, move, failed = lapack.dgesv(rows, (g - B.dot(z)) * ~held)
        if failed:
            return z * math.nan
        ahead = z + move * ~held
        if np.count_nonzero(beyond := (ahead < low) | (ahead > high)):
            # Go as far as the first bound on the way, and hold that coordinate there.
            ends = np.where(move < 0, low, high)
            shares = np.where(beyond, (ends - z) / np.where(beyond, move, 1.0), np.inf)
            first = shares.argmin()
            z = (z + shares[first] * (ahead - z)).clip(low, high)
            z[first], held[first] = ends[first], True
            continue
        z, inward = ahead, (g - B @ ahead) * np.where(ahead <= low, 1, -1) * held
        if not inward.max() > _CLOSEST_VARIANCE:
            break
        held[inward.argmax()] = False
    return z
