"""Scores, Hessians and parameter covariances by finite differences.

Differences are taken along directions in which the estimates are uncorrelated. Along the
parameters' own axes, their small errors would swamp what tells an intercept from the
coefficient of an uncentred regressor.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import linalg

from .._arrays import Array
from .differences import NARROW, Terms, probe, quietly, rough_errors, unit_scores

# Scores are measured again along a direction in which they nearly cancel, to this share.
# Each of these passes resolves three more digits.
_WEAK, _UNRESOLVED, _PASSES = 0.02, 1e-3, 3

# The step of second differences, in standard errors. A wide step averages over the
# local bends that single observations leave in a redescending objective.
_WIDE = 0.7

# Under a right model the Hessian is within this factor of the outer product of scores. In
# a short series, a larger gap is the mark of one observation, and is cut back.
_SLACK, _SHORT = 1.4, 500

# A wide step whose effect misses the scores' prediction by this share has left the
# region in which the likelihood is near quadratic.
_BENT = 0.5


def _at(terms: Terms, x: Array) -> Array:
    here = terms(x)
    if here is None:
        raise ValueError("The likelihood is not finite at `params`.")
    return here


def scores(terms: Terms, x: Array) -> Array:
    """The derivative of each observation's log likelihood, one column per parameter."""
    with quietly():
        here = _at(terms, x)
        errors, slopes = unit_scores(terms, x, here, rough_errors(x, len(here)), None)
    return slopes.T / errors


class Curvature:
    """The shape of a likelihood around x.

    The columns of `basis` are uncorrelated moves of one standard error each, by the outer
    product of scores; `slopes` has the scores along them, one row for each.
    """

    def __init__(self, terms: Terms, x: Array) -> None:
        self.terms, self.x = terms, x
        with quietly():
            self.here = _at(terms, x)
            guess = rough_errors(x, len(self.here))
            self.errors, slopes = unit_scores(terms, x, self.here, guess)
            self.felt = slopes.any(axis=1)
            self.basis = np.diag(self.errors)[:, self.felt]
            self.slopes = slopes[self.felt]
            for left in reversed(range(_PASSES)):
                weak = self._whiten()
                if not (left and len(weak) and self._measure(weak)):
                    break
        self.rank = int(np.count_nonzero((self.slopes**2).sum(axis=1) > 0.5))

    def _whiten(self) -> Array:
        """Rotate and scale the basis. Returns the directions that this left uncertain."""
        values, vectors = np.linalg.eigh(self.slopes @ self.slopes.T)
        turn = vectors / np.sqrt(np.maximum(values, _UNRESOLVED**2))
        self.basis, self.slopes = self.basis @ turn, turn.T @ self.slopes
        return np.flatnonzero(values < _WEAK**2)

    def _measure(self, directions: Iterable[int]) -> bool:
        """Difference again along these. Returns whether any could be."""
        measured = False
        for j in directions:
            move = NARROW * self.basis[:, j]
            ahead, behind = self.terms(self.x + move), self.terms(self.x - move)
            if ahead is not None and behind is not None:
                self.slopes[j], measured = (ahead - behind) / (2 * NARROW), True
        return measured

    def _inside(self, size: float) -> tuple[Array, Array]:
        """The parameters near a bound, and the mixes of `basis` that leave them alone."""
        reach = np.diag(np.minimum(linalg.norm(self.basis, axis=1), 3 * self.errors))
        moves, at = 1.5 * size * reach, self.terms
        sides = [(at(self.x - move), at(self.x + move)) for move in moves]
        bounded = np.array([low is None or high is None for low, high in sides])
        rows = self.basis[bounded & self.felt]
        rows = rows / linalg.norm(rows, axis=1, keepdims=True)
        mixes = np.linalg.svd(rows)[2][len(rows) :].T
        # Keep the well determined directions apart from the others.
        turn = np.linalg.svd(self.basis @ mixes / self.errors[:, None])[2].T
        return bounded, mixes @ turn

    def _second(self, x: Array, moves: Array, sums: Array) -> Array | None:
        """Second differences, given each move's sum of the likelihood on both sides."""
        centre = 2 * _at(self.terms, x).sum()
        own = sums - centre
        second = np.diag(own)
        for i, j in zip(*np.tril_indices(len(moves), -1), strict=True):
            both = (moves[i] + moves[j]) / 2
            one, other = self.terms(x + both), self.terms(x - both)
            if one is None or other is None:
                return None
            bend = 4 * (one.sum() + other.sum() - centre)
            second[i, j] = second[j, i] = (bend - own[i] - own[j]) / 2
        return second

    def hessian(self, size: float = 0.2) -> Array:
        """The matrix of second derivatives, taken just inside where x is at a bound."""
        k = len(self.x)
        with quietly():
            bounded, mixes = self._inside(size)
            axes = np.diag(self.errors)[bounded | ~self.felt]
            directions = np.vstack([(self.basis @ mixes).T * ~bounded, axes])
            at = self.terms, self.x, self.here
            steps = [size * probe(*at, size * d, size, 2.0)[0] for d in directions]
            for shrink in 4.0 ** np.arange(6):
                moves = directions * np.c_[steps] / shrink
                x = self.x + 1.001 * moves[mixes.shape[1] :].sum(axis=0) * bounded
                sides = [self.terms(x + move) for move in (*moves, *-moves)]
                totals = [np.nan if side is None else side.sum() for side in sides]
                sums = np.reshape(totals, (2, k)).sum(axis=0)
                is_defined = np.isfinite(sums).all()
                second = self._second(x, moves, sums) if is_defined else None
                if second is not None:
                    back = np.linalg.inv(moves / self.errors) / self.errors[:, None]
                    return back @ second @ back.T
        return np.full((k, k), np.nan)

    def _wide(self) -> tuple[Array, Array]:
        """Minus the Hessian, and the outer product of scores, in the basis.

        Towards a bound, and where the data say too little for the likelihood to be near
        quadratic, no Hessian describes the estimates. The outer product stands in there.
        """
        # Local bends add up along the series, so a long one needs a wider step.
        length = max(len(self.here) / _SHORT, 1.0)
        size, slack = _WIDE * min(length**0.75, 8.0), _SLACK * length**0.5
        bounded, mixes = self._inside(size)
        kept, moves, sums, slopes = [], [], [], []
        for mix in mixes.T:
            move = size * (self.basis @ mix) * ~bounded
            ahead, behind = self.terms(self.x + move), self.terms(self.x - move)
            if ahead is None or behind is None:
                continue
            slope = (ahead - behind) / (2 * size)
            miss = (ahead + behind - 2 * self.here) / (2 * size)
            if abs(math.sqrt(slope @ slope) - 1) < _BENT > math.sqrt(miss @ miss):
                kept.append(mix)
                moves.append(move)
                sums.append((ahead + behind).sum())
                slopes.append(slope)
        eye = np.eye(len(mixes))
        second = self._second(self.x, np.array(moves), np.array(sums)) if kept else None
        if second is None:
            return eye, eye
        part, wide = np.array(kept), np.array(slopes)
        rest = eye - part.T @ part
        outer = wide @ wide.T + _UNRESOLVED**2 * np.eye(len(wide))
        ratios, vectors = linalg.eigh(-second / size**2, outer)
        root = outer @ vectors
        second = root * np.clip(ratios, 1 / slack, slack) @ root.T
        return rest + part.T @ second @ part, rest + part.T @ outer @ part

    def covariance(self, kind: str) -> Array:
        """The covariance of the estimates, of the kind "opg", "hessian" or "sandwich"."""
        middle = np.eye(len(self.slopes))
        if kind != "opg" and len(middle):
            with quietly():
                second, outer = self._wide()
            middle = np.linalg.inv(second)
            if kind == "sandwich":
                middle = middle @ outer @ middle
        cov = self.basis @ middle @ self.basis.T
        # A parameter that the likelihood ignores has no standard error, not a zero one.
        cov[~self.felt] = cov[:, ~self.felt] = np.nan
        return cov
