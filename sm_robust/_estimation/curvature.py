"""Scores, Hessians and parameter covariances by finite differences.

Differences are taken along directions in which the estimates are uncorrelated. Along the
parameters' own axes, their small errors would swamp what tells an intercept from the
coefficient of an uncentred regressor.
"""

import numpy as np
from scipy import linalg

from .._arrays import Array, Likelihood
from .differences import (
    NARROW,
    Objective,
    Slopes,
    difference,
    probe,
    quietly,
    rough_errors,
    unit_slopes,
)

# Slopes are measured again along a direction in which they nearly cancel, to this share.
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

# From about this leverage on, a step counts by its information, not by its squared score.
# The estimates shrink that score: to zero for a coefficient that rests on this step alone.
_LEVERAGE = 0.1


def _at(at: Objective, x: Array) -> Likelihood:
    if (here := at(x)) is None:
        raise ValueError("The likelihood is not finite at `params`.")
    return here


def scores(at: Objective, x: Array) -> Array:
    """The derivative of each observation's log likelihood, one column per parameter."""
    with quietly():
        here = _at(at, x)
        errors, slopes = unit_slopes(
            at, x, here, rough_errors(x, len(here.terms)), None
        )
    return slopes.scores.T / errors


def _whitening(information: Array) -> tuple[Array, Array]:
    """Uncorrelated mixes of one standard error each, and their eigenvalues."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, _UNRESOLVED**2)), values


class Curvature:
    """The shape of a likelihood around x.

    The columns of `basis` are uncorrelated moves of one standard error each, by `_outer`.
    """

    def __init__(self, at: Objective, x: Array) -> None:
        self.at, self.x = at, x
        with quietly():
            self.here = _at(at, x)
            guess = rough_errors(x, len(self.here.terms))
            self.errors, slopes = unit_slopes(at, x, self.here, guess)
            self.felt = slopes.roots.any(axis=(1, 2))
            self.basis = np.diag(self.errors)[:, self.felt]
            slopes = slopes.mixed(np.eye(len(x))[:, self.felt])
            for left in reversed(range(_PASSES)) if self.felt.any() else ():
                turn, values = _whitening(slopes.information())
                self.basis, slopes = self.basis @ turn, slopes.mixed(turn)
                if not (left and len(weak := np.flatnonzero(values < _WEAK**2))):
                    break
                for j in weak:
                    if sides := self._sides(NARROW * self.basis[:, j]):
                        both = (x / (2 * NARROW) for x in difference(*sides))
                        slopes.scores[j], slopes.roots[j] = both
        squares = (slopes.roots**2).sum(axis=2)
        self.rank = int(np.count_nonzero(squares.sum(axis=1) > 0.5))
        self._trust = 1 / (1 + (squares.sum(axis=0) / _LEVERAGE) ** 2)
        # A direction that is still unresolved keeps its length.
        unresolved = np.diag(np.maximum(1 - squares.sum(axis=1), 0))
        self.basis = self.basis @ _whitening(self._outer(slopes) + unresolved)[0]

    def _sides(self, move: Array) -> tuple[Likelihood, Likelihood] | None:
        behind, ahead = self.at(self.x - move), self.at(self.x + move)
        return (behind, ahead) if behind and ahead else None

    def _expected(self, slopes: Slopes) -> Array:
        """The information at the steps of high leverage."""
        roots = slopes.roots * (1 - self._trust[:, None]) ** 0.5
        return slopes._replace(roots=roots).information()

    def _outer(self, slopes: Slopes) -> Array:
        """That, and the outer product of scores at the others."""
        return slopes.scores * self._trust @ slopes.scores.T + self._expected(slopes)

    def _inside(self, size: float) -> tuple[Array, Array]:
        """The parameters near a bound, and the mixes of `basis` that leave them alone."""
        reach = np.diag(np.minimum(linalg.norm(self.basis, axis=1), 3 * self.errors))
        bounded = np.array([not self._sides(1.5 * size * move) for move in reach])
        rows = self.basis[bounded & self.felt]
        rows = rows / linalg.norm(rows, axis=1, keepdims=True)
        mixes = np.linalg.svd(rows)[2][len(rows) :].T
        # Keep the well determined directions apart from the others.
        turn = np.linalg.svd(self.basis @ mixes / self.errors[:, None])[2].T
        return bounded, mixes @ turn

    def _second(
        self, x: Array, moves: Array, sums: Array, weights: Array
    ) -> Array | None:
        """Of the weighted likelihood, given each move's sum of it on both sides."""
        centre = 2 * _at(self.at, x).terms @ weights
        own = sums - centre
        second = np.diag(own)
        for i, j in zip(*np.tril_indices(len(moves), -1), strict=True):
            both = (moves[i] + moves[j]) / 2
            one, other = self.at(x + both), self.at(x - both)
            if one is None or other is None:
                return None
            bend = 4 * ((one.terms + other.terms) @ weights - centre)
            second[i, j] = second[j, i] = (bend - own[i] - own[j]) / 2
        return second

    def hessian(self, size: float = 0.2) -> Array:
        """The matrix of second derivatives, taken just inside where x is at a bound."""
        k, ones = len(self.x), np.ones(len(self._trust))
        with quietly():
            bounded, mixes = self._inside(size)
            axes = np.diag(self.errors)[bounded | ~self.felt]
            directions = np.vstack([(self.basis @ mixes).T * ~bounded, axes])
            at = self.at, self.x, self.here
            steps = [size * probe(*at, size * d, size, 2.0)[0] for d in directions]
            for shrink in 4.0 ** np.arange(6):
                moves = directions * np.c_[steps] / shrink
                x = self.x + 1.001 * moves[mixes.shape[1] :].sum(axis=0) * bounded
                sides = [self.at(x + move) for move in (*moves, *-moves)]
                totals = [side.terms.sum() if side else np.nan for side in sides]
                sums = np.reshape(totals, (2, k)).sum(axis=0)
                is_defined = np.isfinite(sums).all()
                second = self._second(x, moves, sums, ones) if is_defined else None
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
        length = max(len(self.here.terms) / _SHORT, 1.0)
        size, slack = _WIDE * min(length**0.75, 8.0), _SLACK * length**0.5
        bounded, mixes = self._inside(size)
        kept, moves, sums, slopes = [], [], [], []
        for mix in mixes.T:
            move = size * (self.basis @ mix) * ~bounded
            if not (sides := self._sides(move)):
                continue
            slope = Slopes(*(x[None] / (2 * size) for x in difference(*sides)))
            both = sides[0].terms + sides[1].terms
            miss = linalg.norm(both - 2 * self.here.terms) / (2 * size)
            if abs(self._outer(slope).item() ** 0.5 - 1) < _BENT > miss:
                kept.append(mix)
                moves.append(move)
                sums.append(both @ self._trust)
                slopes.append(slope)
        eye = np.eye(len(mixes))
        at = self.x, np.array(moves), np.array(sums), self._trust
        if not kept or (second := self._second(*at)) is None:
            return eye, eye
        part = np.array(kept)
        wide = Slopes(*map(np.concatenate, zip(*slopes, strict=True)))
        rest = eye - part.T @ part
        outer = self._outer(wide) + _UNRESOLVED**2 * np.eye(len(part))
        ratios, vectors = linalg.eigh(self._expected(wide) - second / size**2, outer)
        root = outer @ vectors
        second = root * np.clip(ratios, 1 / slack, slack) @ root.T
        return rest + part.T @ second @ part, rest + part.T @ outer @ part

    def covariance(self, kind: str) -> Array:
        """The covariance of the estimates, of the kind "opg", "hessian" or "sandwich"."""
        middle = np.eye(self.basis.shape[1])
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
