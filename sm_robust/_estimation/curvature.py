"""Scores, Hessians and parameter covariances by finite differences."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .steps import Terms, moved, natural_steps, quietly

# The step of second differences, in standard errors. A wide step averages over the
# ripples that single observations leave in a redescending objective.
_WIDE = 0.7


def _at(terms: Terms, x: Array) -> Array:
    here = terms(x)
    if here is None:
        raise ValueError("The likelihood is not finite at `params`.")
    return here


def scores(terms: Terms, x: Array) -> Array:
    """The derivative of each observation's log likelihood, one column per parameter."""
    with quietly():
        here = _at(terms, x)
        columns = []
        for i, step in enumerate(natural_steps(terms, x, here, 1e-4)):
            ahead, behind = terms(moved(x, i, step)), terms(moved(x, i, -step))
            sides = (ahead is not None) + (behind is not None)
            ahead, behind = (here if side is None else side for side in (ahead, behind))
            columns.append((ahead - behind) / (sides * step or np.nan))
    return np.reshape(columns, (len(x), len(here))).T


@dataclass
class Curvature:
    """The Hessian and the outer product of scores, in units of `steps`."""

    steps: Array
    hessian: Array | None
    outer: Array

    def covariance(self, kind: str) -> tuple[Array, int]:
        """The covariance of the estimates, and its rank."""
        matrix = self.outer
        if kind != "opg":
            assert self.hessian is not None
            matrix = -self.hessian
        if not np.isfinite(matrix).all():
            return np.full_like(matrix, np.nan), 0
        values, vectors = np.linalg.eigh(matrix)
        known = np.abs(values) > 1e-10 * np.abs(values).max(initial=0.0)
        cov = vectors[:, known] / values[known] @ vectors[:, known].T
        if kind == "sandwich":
            cov = cov @ self.outer @ cov
        rank = int(np.count_nonzero(np.abs(values) > 1e-10))
        # A parameter that the likelihood ignores has no standard error, not a zero one.
        ignored = np.diag(self.outer) < 1e-16
        cov[ignored] = cov[:, ignored] = np.nan
        return cov * np.outer(self.steps, self.steps), rank


def curvature(
    terms: Terms, x: Array, hessian: bool = True, size: float = _WIDE
) -> Curvature:
    """Second differences around x, moved inside where x lies at a bound."""
    k = len(x)
    with quietly():
        here = _at(terms, x)
        # Ripples add up along the series, so a long one needs a wider step.
        size *= min(max(len(here) / 500, 1.0) ** 0.75, 8.0)
        steps = natural_steps(terms, x, here, size)
        for _ in range(6):
            result = _differences(terms, x, here, steps, hessian)
            if result is not None:
                return result
            steps = steps / 4
    return Curvature(steps, np.full((k, k), np.nan), np.full((k, k), np.nan))


def _differences(
    terms: Terms, x: Array, here: Array, steps: Array, crossed: bool
) -> Curvature | None:
    k = len(x)
    units = np.diag(steps)
    behind = [terms(x - unit) for unit in units]
    bounded = np.array([side is None for side in behind], dtype=bool)
    centre: Array | None = here
    if bounded.any():
        x = x + 1.001 * steps * bounded
        centre, behind = terms(x), [terms(x - unit) for unit in units]
    ahead = [terms(x + unit) for unit in units]
    if centre is None or any(side is None for side in ahead + behind):
        return None
    up, down = (
        np.array(side).reshape(k, len(here)) - centre for side in (ahead, behind)
    )
    slopes, bends = (up - down) / 2, (up + down).sum(axis=1)
    if not crossed:
        return Curvature(steps, None, slopes @ slopes.T)
    hessian = np.diag(bends)
    for i in range(k):
        for j in range(i):
            both = units[i] + units[j]
            one, other = terms(x + both), terms(x - both)
            if one is None or other is None:
                return None
            bend = (one + other - 2 * centre).sum()
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return Curvature(steps, hessian, slopes @ slopes.T)
