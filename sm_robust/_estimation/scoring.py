"""The default optimiser: the method of scoring, within bounds and a trust region.

Each iteration maximises a quadratic model of the log likelihood, whose curvature is the
information matrix with BFGS corrections. A step that gains too little is shortened by
Levenberg's ridge. Lengths are in standard errors, which keeps every step free of the data's
units. The constants were set on every 37th series of the scorecard.
"""

import math
from collections import deque
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._arrays import Array, Likelihood
from .coordinates import Coordinates
from .differences import WIDE, Objective, unit_slopes

# The gain in log likelihood that is not worth a step, for a smooth likelihood and for a
# mixture's, which pruning makes rough. That peak is then a tenth of a standard error away.
_TOLERANCES = 1e-4, 0.01

# The width of a difference, likewise. A narrower one would blow the rounding errors of
# data with a large offset up into a different path.
_WIDTHS = 0.003, 0.02

# On a rough likelihood, each step would magnify rounding errors tenfold, until the data's
# units showed in the estimates. So steps there are whole multiples of about this length.
_GRAIN = 1 / 128

# A step that gains what the model promised, and fewer tolerances than this, is the last.
_LAST = 10

# A step is accepted if it gains the first share of the promise, and doubled while it gains
# the second. Any other is shortened by the factor `_SHRINK`.
_ENOUGH, _PLENTY, _SHRINK, _LEAST_RIDGE = 0.2, 1.4, 3.0, 1e-6

# Any step is accepted that gains this much. So far from a peak, no quadratic model holds.
_FAR = 5.0

# From more than this distance, one step divides the distance to a bound by at most
# `_DROP`: a longer one would pass over the peaks on the way.
_NEAR, _DROP = 1.5, 20.0

# How near to a bound a step may go. A variance of all but zero keeps its shock among the
# directions in which the state can shift; at an interval's end, a transition may lose rank.
_CLOSEST_VARIANCE, _CLOSEST = 1e-9, 1e-4

# Powell's damping keeps this share of the curvature. A secant is ignored beyond this
# squared length or this ratio of curvatures, as it says little about the place at hand.
_KEPT, _DISTANT = 0.2, 25.0

# After so many iterations, the coordinates are centred anew.
_STALE = 12

# An ascent gives up within this distance of a rival's peak, or once its steps promise less
# than the second share of what it lacks.
_SAME, _HOPELESS = 1.5, 0.1

# Along a ridge all points are within that distance, but not half their interval apart.
_ACROSS = 1.0

# Variances that are too large take spikes for real, which leaves local peaks on the way
# down. A variance within `_DOUBTFUL` of zero may have a peak there, with a few events.
_RESCALINGS, _DOUBTFUL = (0.7, 0.45, 0.27, 0.13), 3.0

# The share of its value at which a coordinate is tried when it is at an interval's end.
_INSIDE = 0.85


class Point(NamedTuple):
    u: Array
    found: Likelihood
    total: float


class Ascent:
    """A search for the maximum from the unconstrained x, which `run` makes."""

    def __init__(self, at: Objective, coordinates: Coordinates, x: Array, rough: bool):
        self.rough, self._objective, self.calls, self.iterations = rough, at, 0, 0
        self.tolerance, self.converged = _TOLERANCES[rough], False
        self._width, self._ridge = _WIDTHS[rough], 0.0
        #: An unconstrained point at which smaller variances have shown a second peak.
        self.second: Array | None = None
        self._begin(coordinates, x)

    def _begin(self, coordinates: Coordinates, x: Array) -> None:
        inner, u = coordinates.objective(self._objective), coordinates.of(x)
        if (found := inner(u)) is None:
            raise ValueError(
                "The likelihood is not finite at `start_params`. Pass values at which "
                "the model is defined."
            )
        self.coordinates, self._inner = coordinates, inner
        self.here = self._best = Point(u, found, found.terms.sum())
        #: Each coordinate's standard error with the others held fixed, and in those
        #: units the gradient and the information matrix.
        self.errors = self._units = coordinates.guess(u, len(found.terms))
        self.gradient, self.information = np.full(len(x), np.nan), np.eye(len(x))
        self._path: deque[tuple[Array, Array]] = deque(maxlen=len(x) + 2)

    @property
    def x(self) -> Array:
        """The point reached, in statsmodels' unconstrained parameters."""
        return self.coordinates.unconstrained(self.here.u)

    def _at(self, u: Array) -> Likelihood | None:
        self.calls += 1
        found = self._inner(u)
        if found is not None and found.terms.sum() > self._best.total:
            self._best = Point(u, found, found.terms.sum())
        return found

    def _point(self, u: Array) -> Point:
        found = self._at(u)
        return Point(u, found, found.terms.sum()) if found else self.here

    def _measure(self) -> None:
        (u, here, _), guess = self.here, self.errors
        self.errors, slopes = unit_slopes(self._at, u, here, guess, self._width)
        self.gradient = slopes.scores.sum(axis=1)
        self.information = slopes.information()
        np.fill_diagonal(self.information, 1 + _LEAST_RIDGE)
        self._path.append((u, self.gradient / self.errors))

    def _curvature(self) -> Array:
        """The information, corrected by damped BFGS updates for the last few steps."""
        B = self.information.copy()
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

    def _limits(self) -> tuple[Array, Array]:
        """How far one step may go down and up."""
        u, ends = self.here.u, self.coordinates
        slack = np.array([u - ends.low, ends.high - u]) / self.errors
        margin = np.where(ends.squared, _CLOSEST_VARIANCE, _CLOSEST)
        most = np.maximum(slack - margin, 0) * (1 - (slack > _NEAR) / _DROP)
        return -most[0], most[1]

    def _moved(self, z: Array, low: Array, high: Array) -> Point:
        octaves = np.log2(self.errors / self._units).round()
        grain = self._units * np.exp2(octaves) * _GRAIN
        step = z.clip(low, high) * self.errors
        is_free = self.rough & (np.minimum(z - low, high - z) > 8 * _GRAIN)
        step = np.where(is_free, (step / grain).round() * grain, step)
        return self._point(self.here.u + step)

    def _step(self, tolerance: float) -> tuple[float, bool]:
        """Move uphill. Returns the model's promise, and whether its first step kept it."""
        B, g, limits = self._curvature(), self.gradient, self._limits()
        z = bounded_step(B, g, *limits)
        most, before = g @ z - z @ B @ z / 2, self.here.total
        is_whole = not (ridge := self._ridge * (most > _LAST * tolerance))
        # A start that is as near a peak as any fit gets stays there, so a restart is idle.
        least = _LAST**0.5 * tolerance if self.iterations == 1 else tolerance / _LAST
        while most > least:
            z = bounded_step(B + ridge * np.eye(len(g)), g, *limits) if ridge else z
            promise, best = g @ z - z @ B @ z / 2, self._moved(z, *limits)
            share = (best.total - before) / promise
            if share > min(_ENOUGH, _FAR / promise) or not promise > tolerance:
                while best.total - before > max(_PLENTY * promise, tolerance):
                    z, promise = 2 * z, best.total - before
                    best = max(best, self._moved(z, *limits), key=lambda x: x.total)
                self.here = max(self.here, best, key=lambda x: x.total)
                self._ridge = ridge / _SHRINK**2 * (share > _ENOUGH)
                return most, is_whole and abs(share - 1) < 0.5
            ridge = _SHRINK * ridge + (_SHRINK - 1) * (z @ B @ z) / (z @ z)
            is_whole = False
        return most, is_whole

    def _poll(self) -> None:
        """Try the points that a gradient cannot see.

        All variances shrink, or one vanishes, or a moving average leaves its unit root,
        where every likelihood is flat.
        """
        u, squared = self.here.u, self.coordinates.squared
        at_end = (self.coordinates.high < np.inf) & (np.abs(u) > _INSIDE**0.25)
        if at_end.any():
            self._at(np.where(at_end, _INSIDE * u, u))
        last, highest, self.second = self.here.total, -math.inf, None
        for factor in _RESCALINGS if squared.any() else ():
            found = self._at(smaller := np.where(squared, factor * u, u))
            before, last = last, found.terms.sum() if found else -math.inf
            if last > max(before, highest):
                highest, self.second = last, self.coordinates.unconstrained(smaller)
        gap = abs(u / self.errors - _DOUBTFUL / 2 - _GRAIN)
        doubtful = squared & (gap < _DOUBTFUL / 2)
        for axis in np.eye(len(u), dtype=bool)[doubtful & (squared.sum() > 1)]:
            self._at(np.where(axis, _CLOSEST_VARIANCE * self.errors, u))

    def is_near(self, x: Array) -> bool:
        """Whether an ascent from the unconstrained x would end at this one's point."""
        move = self.coordinates.of(x) - self.here.u
        z, is_far = move / self.errors, abs(move) > _ACROSS * self.coordinates.high
        return bool(z @ self.information @ z < _SAME**2 and not is_far.any())

    def run(
        self, maxiter: int, loose: float = 0, callback: Any = None, rival: Any = None
    ) -> "Ascent":
        """Go on until `maxiter` iterations are spent, or nothing is left to gain.

        A `loose` tolerance is for a start. It gives up near a `rival`, or far behind it.
        """
        tolerance, done, stalls = loose or self.tolerance, False, 0
        while not done and self.iterations < maxiter:
            if rival and rival.is_near(self.x):
                break
            self.iterations += 1
            if self.iterations % _STALE == 0:
                fresh = self.coordinates.centred(self._objective, self.x)
                with suppress(ValueError):
                    if fresh is not self.coordinates:
                        self._begin(fresh, self.x)
            self._measure()
            before, (promise, is_kept) = self.here.total, self._step(tolerance)
            gain = self.here.total - before
            if rival and max(gain, promise) < _HOPELESS * (rival.here.total - before):
                break
            done = promise < _LAST * tolerance and (is_kept or gain < tolerance)
            is_stalled = gain < (tolerance if is_kept else _LAST * tolerance)
            stalls = stalls + 1 if is_stalled else 0
            if stalls and not done:
                # A slope that gains nothing may be a kink's, which wide differences span.
                done = stalls > 1 or bool(loose)
                self._width = _WIDTHS[self.rough] if self._width == WIDE else WIDE
                self._path.clear()
            if done and not loose:
                self._poll()
            if done and self._best.total > self.here.total + _LAST * tolerance:
                self.here, done, stalls = self._best, False, 0
                self._path.clear()
            if callback is not None:
                callback(self.x)
        self.converged = bool(done) and not loose and math.isfinite(promise)
        return self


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
