"""The default optimiser: quasi-Newton steps from the outer product of scores.

The likelihood comes observation by observation, so the differences that give its
gradient also give most of its curvature, and a few iterations are enough. Lengths are
in standard errors throughout, which keeps every step free of the data's units.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._arrays import Array
from .coordinates import Coordinates
from .steps import Terms, unit_scores, wide_scores

#: The slope, in log likelihood per Newton step, below which a step is the last: for an
#: estimate, and for a start.
FINE, ROUGH = 3e-4, 0.1

# The width of a difference, in standard errors. A narrower one would blow the rounding
# errors of data with a large offset up into a different path.
_WIDTH = 0.003

# Under a rule whose likelihood has small jumps: a width that spans them, and the slope
# that ends a climb. The top is then about a tenth of a standard error away.
_COARSE_WIDTH, COARSE = 0.02, 0.01

# Each step among ripples would magnify rounding errors tenfold, until the data's units or the
# machine showed in the estimates. So those steps are whole multiples of about this share of
# a standard error.
_GRAIN = 1 / 128

# It also ends with a step along less than this slope that gains what a parabola would, give
# or take half: that step has all but reached the top.
_LAST = 0.2

# A step that gains more than this was taken far from the optimum.
_FAR = 5.0

# From there, or from more than so many standard errors away, one step divides the
# distance to a bound by at most `_DROP`: a leap would pass over the peaks on the way.
_NEAR, _DROP = 1.5, 20.0

# How near to a bound a step may go, in standard errors. A variance of all but zero keeps
# its shock among the directions in which the state can shift; at the very end of an
# interval, a transition may lose rank.
_CLOSEST_VARIANCE, _CLOSEST = 1e-9, 1e-4

# A step is poor if it gains less than this share of its promise. The curvature is then
# damped by so much, and by a fifth as much after each good step.
_POOR, _DAMPING = 0.02, 0.3

# A second poor step along more than this slope has met ripples, which hide any smaller gain.
_RIPPLE = 0.02

# The least share of a step that is worth trying.
_SHORTEST = 0.003

# A climb that takes this many iterations has come far from where it was centred.
_STALE = 12

# Rival peaks are rare where estimates are this many standard errors from all bounds.
_FIRM = 3.0

# A climb within this many standard errors of a known top would end there. Ripples keep it
# from heading straight for the top, so they double that.
_SAME = 1.0

# And one whose steps promise less than this share of what it lacks would end below it.
_HOPELESS = 0.1

# Variances that are too large take spikes for real, which leaves bumps on the way down;
# with far too small ones every value is an outlier, and nothing slopes.
_RESCALINGS = (0.6, 0.3), (300.0,)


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
        start: Array,
        errors: Array | None = None,
        coarse: bool = False,
        from_peak: bool = False,
    ) -> None:
        self.coarse, self._before = coarse, math.inf
        self._objective, self.calls, self.iterations = terms, 0, 0
        self._rippled, self._damping = False, 0.0
        # At another likelihood's peak, the variances cannot be far too small.
        self._may_be_lost = not from_peak
        self._begin(coordinates, start, errors)

    def _begin(self, coordinates: Coordinates, x: Array, errors: Array | None) -> None:
        inner, u, k = coordinates.terms(self._objective), coordinates.of(x), len(x)
        here = inner(u)
        if here is None:
            raise ValueError(
                "The likelihood is not finite at `start_params`. Pass values at which "
                "the model is defined."
            )
        self.coordinates, self._inner = coordinates, inner
        self.here = Point(u, here, here.sum())
        #: Each coordinate's standard error with the others held fixed, and in those
        #: units the gradient and the outer product of scores.
        self.errors = coordinates.guess(u, len(here)) if errors is None else errors
        self._units = self.errors
        self.gradient, self._outer = np.full(k, np.nan), np.eye(k)
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=k + 1)
        self._last: tuple[Array, Array] | None = None
        self._poor = False

    @property
    def x(self) -> Array:
        """The best point so far, in statsmodels' unconstrained parameters."""
        return self.coordinates.unconstrained(self.here.u)

    def _recentre(self) -> None:
        """Renew the centring, which fades as the parameters move."""
        x = self.x
        fresh = self.coordinates.centred(self._objective, x)
        if fresh is not self.coordinates:
            with suppress(ValueError):
                self._begin(fresh, x, None)

    def _terms(self, u: Array) -> Array | None:
        self.calls += 1
        return self._inner(u)

    def _point(self, u: Array) -> Point | None:
        terms = self._terms(u)
        return None if terms is None else Point(u, terms, terms.sum())

    def _gain(self, trial: Point | None) -> float:
        return -math.inf if trial is None else trial.total - self.here.total

    def _measure(self) -> None:
        u, here, _ = self.here
        if self._last is not None and self._last[0] is u:
            return  # A failed step has changed only the damping.
        if self._rippled:
            factors, scores = wide_scores(self._terms, u, here, np.diag(self.errors))
            self.errors = factors * self.errors
        else:
            width = _COARSE_WIDTH if self.coarse else _WIDTH
            self.errors, scores = unit_scores(self._terms, u, here, self.errors, width)
        self.gradient = scores.sum(axis=1)
        self._outer = scores @ scores.T
        np.fill_diagonal(self._outer, 1 + 1e-6)
        slopes = self.gradient / self.errors
        if self._last is not None:
            self._secants.append((u - self._last[0], self._last[1] - slopes))
        self._last = u, slopes

    def _curvature(self) -> Array:
        """The outer product, corrected by damped BFGS updates for the last few steps."""
        B = self._outer + self._damping * np.eye(len(self._outer))
        for move, fall in self._secants:
            s, y = move / self.errors, fall * self.errors
            Bs = B @ s
            expected, found = s @ Bs, s @ y
            # A long step says little about this place.
            if not (0 < expected < 25 and found < 30 * expected):
                continue
            if found < 0.2 * expected:
                share = 0.8 * expected / (expected - found)
                y, found = share * y + (1 - share) * Bs, 0.2 * expected
            B += y[:, None] * (y / found) - Bs[:, None] * (Bs / expected)
        return B

    def _step(self, far: bool) -> tuple[Point | None, float]:
        """A better point along the Newton direction, and that direction's slope."""
        u, ends = self.here.u, self.coordinates
        room = np.array([u - ends.low, ends.high - u]) / self.errors
        gradual = far | (room > _NEAR)
        closest = np.where(ends.squared, _CLOSEST_VARIANCE, _CLOSEST)
        room = np.maximum(room - closest, 0.0)
        most = room * (1 - gradual / _DROP)
        try:
            z = _boxed(self._curvature(), self.gradient, -most[0], most[1])
        except np.linalg.LinAlgError:
            return None, math.inf
        slope = float(z @ self.gradient)
        if not slope > 0:
            return None, 0.0 if slope <= 0 else math.inf
        return self._along(
            z, slope, np.where(z < 0, *room), np.where(z < 0, *gradual)
        ), slope

    def _along(
        self, z: Array, slope: float, room: Array, gradual: Array
    ) -> Point | None:
        """Search a line, which bends so as to near `gradual` bounds by equal ratios."""
        u, move, ends = self.here.u, z * self.errors, self.coordinates
        share = np.abs(z) / np.maximum(room, 1e-300)  # of the way to the bound ahead
        curved = gradual & (share > 1e-9)
        ratio, part = 1 - share[curved], share[curved]
        longest = np.where(share > 0.5, 1.0, 0.5 / np.maximum(share, 1e-9))

        def point(length: float) -> Point | None:
            lengths = np.minimum(length, longest)
            lengths[curved] = (1 - np.maximum(ratio**length, 1e-6)) / part
            step = (
                self._rounded(lengths * move, room) if self.coarse else lengths * move
            )
            return self._point((u + step).clip(ends.low, ends.high))

        length, trial = 1.0, point(1.0)
        gain = self._gain(trial)
        # Among ripples, neither a small gain nor a short step is worth another trial.
        least, shortest = (
            (2 * COARSE, 10 * _SHORTEST) if self.coarse else (FINE / 10, _SHORTEST)
        )
        if gain > 0.7 * slope:
            if self.coarse and gain < least:
                return trial
            while length < 1e3 and self._gain(further := point(2 * length)) > gain:
                before, gain = gain, self._gain(further)
                length, trial = 2 * length, further
                if gain < 1.5 * before:
                    break
            return trial
        while gain < 0.25 * slope * length:
            length *= max(0.5 / (1 - gain / (slope * length)), 0.2)
            if slope * length < least or length < shortest:
                break
            shorter = point(length)
            if gain > max(self._gain(shorter), 0.0):
                break
            trial, gain = shorter, self._gain(shorter)
        return trial if gain > 0 else None

    def _rounded(self, step: Array, room: Array) -> Array:
        """A step in whole grains, but for coordinates that come close to their bounds."""
        grain = (
            _GRAIN * self._units * np.exp2(np.log2(self.errors / self._units).round())
        )
        is_free = room * self.errors - np.abs(step) > 8 * grain
        return np.where(is_free, (step / grain).round() * grain, step)

    def _rescaled(self) -> Point | None:
        """A better point that the gradient cannot see.

        All variances are scaled, or one vanishes: a few events may stand in for it.
        """
        u, squared = self.here.u, self.coordinates.squared
        if not squared.any():
            return None
        for factors in _RESCALINGS[: 1 + self._may_be_lost]:
            for factor in factors:
                trial = self._point(np.where(squared, factor * u, u))
                if self._gain(trial) > 0.01:
                    return trial
                if self.coarse and self._gain(trial) < -_FAR:
                    break
        places = []
        for i in np.flatnonzero(squared & (u > 0.01 * self.errors)):
            if u[i] < _FIRM * self.errors[i] and squared.sum() > 1:
                places.append(u.copy())
                places[-1][i] = _CLOSEST_VARIANCE * self.errors[i]
        for trial in map(self._point, places):
            if self._gain(trial) > 0.01:
                return trial
        return None

    def _forget(self) -> None:
        self._secants.clear()
        self._last, self._poor, self._before = None, False, math.inf

    def _is_over(self, gain: float, slope: float, enough: float) -> bool:
        """Learn from how a step went, and say whether it was the last."""
        again, self._poor = self._poor, gain < _POOR * min(slope, 1.0)
        both, self._before = gain + self._before, gain
        if self.coarse and slope < _LAST and abs(2 * gain - slope) < slope / 2:
            return True
        if self.coarse and (both < 2 * COARSE or max(slope, gain) < COARSE):
            if slope < _FAR or self._rippled:
                return True
            # So steep a slope that gains nothing is a jump's, which wide scores span.
            self._rippled = True
            self._forget()
            return False
        if not self._poor:
            self._damping /= 5 if gain > 0.2 * slope else 1
            return max(slope, gain) < enough or (
                self._rippled and gain < max(enough, _RIPPLE)
            )
        self._damping = max(10 * self._damping, _DAMPING)
        if again and slope > _RIPPLE and not (self._rippled or self.coarse):
            self._rippled = True
            self._forget()
            return False
        return again or slope < (max(enough, _RIPPLE) if self._rippled else enough)

    def is_firm(self) -> bool:
        """Whether the data keep every coordinate well away from its bounds."""
        u, ends = self.here.u, self.coordinates
        room = np.minimum(u - ends.low, ends.high - u) / self.errors
        return bool((room > _FIRM * np.linalg.inv(self._outer).diagonal() ** 0.5).all())

    def is_near(self, one: "Climb", other: "Climb | None" = None) -> bool:
        """Whether the data can hardly tell one climb from another, or from this one."""
        return self.distance(one, other) < _SAME

    def distance(self, one: "Climb", other: "Climb | None" = None) -> float:
        """From one climb to another or to this one, in this one's standard errors."""
        u, v = (
            x.here.u if x.coordinates is self.coordinates else self.coordinates.of(x.x)
            for x in (one, other or self)
        )
        z = (u - v) / self.errors
        return math.sqrt(abs(z @ self._outer @ z))

    def run(
        self,
        maxiter: int,
        enough: float = FINE,
        callback: Callable[[Array], object] | None = None,
        top: "Climb | None" = None,
    ) -> bool:
        """Climb for up to `maxiter` iterations. Returns whether that reached the top.

        It ends early on coming near `top`, an earlier climb, or on falling behind it.
        """
        gain, slope, done = math.inf, math.inf, False
        while not done and self.iterations < maxiter:
            if top is not None and top.distance(self) < _SAME * (1 + self.coarse):
                return False
            self.iterations += 1
            if self.iterations % _STALE == 0:
                self._recentre()
            self._measure()
            found, slope = self._step(gain > _FAR)
            gain = 0.0 if found is None else self._gain(found)
            self.here = found or self.here
            behind = top.here.total - self.here.total if top and self.coarse else 0.0
            if max(gain, slope) < _HOPELESS * behind:
                return False
            if self._is_over(gain, slope, enough):
                better = self._rescaled() if enough == FINE else None
                done = self._gain(better) < (_LAST if self.coarse else 0.0)
                self.here = better or self.here
                self._forget()
            if callback is not None:
                callback(self.x)
        # A kink may end a climb, but not one that still promises this much.
        return done and slope < _FAR


def _boxed(B: Array, g: Array, low: Array, high: Array) -> Array:
    """The z between `low` and `high` that maximises g'z - z'Bz / 2, by active sets."""
    z, held = np.zeros(len(g)), np.zeros(len(g), dtype=bool)
    for turn in range(4 * len(g)):
        rows = np.where(held[:, None], np.eye(len(g)), B) if turn else B
        *_, move, failed = lapack.dgesv(rows, (g - B.dot(z)) * ~held)
        if failed:
            raise np.linalg.LinAlgError("The curvature is singular.")
        move *= ~held
        ahead = z + move
        beyond = (ahead < low) | (ahead > high)
        if np.count_nonzero(beyond):
            # Go as far as the first bound on the way, and hold that coordinate there.
            ends = np.where(move < 0, low, high)
            shares = np.where(beyond, (ends - z) / np.where(beyond, move, 1.0), np.inf)
            first = shares.argmin()
            z = (z + shares[first] * move).clip(low, high)
            z[first], held[first] = ends[first], True
            continue
        z = ahead
        if not np.count_nonzero(held):
            break
        inward = (g - B @ z) * np.where(z <= low, 1, -1) * held
        if not inward.max() > 1e-9:
            break
        held[inward.argmax()] = False
    return z
