"""The coordinates in which the default optimiser moves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .steps import Terms, quietly


@dataclass(frozen=True)
class Coordinates:
    """statsmodels' unconstrained parameters, with standard deviations squared again.

    At a variance of zero, the likelihood has no slope in the standard deviation. It has
    one in the variance, so the optimiser sees whether to stay there or to leave.
    """

    squared: Array
    saturating: Array  # mapped into an interval, at whose ends they lose all effect

    @classmethod
    def of(
        cls, expand: Callable[[Array], Array], x: Array, extra: int
    ) -> "Coordinates":
        """Read off a model's transformation; `extra` standard deviations follow its own."""

        def at(i: int, value: float) -> Array:
            point = x.copy()
            point[i] = value
            return expand(point)

        squared, saturating = np.zeros((2, len(x) + extra), dtype=bool)
        squared[len(x) :] = True
        with quietly():
            for i in range(len(x)):
                try:
                    low, high = at(i, -30.0), at(i, 30.0)
                    span = np.abs(high - low).max()
                    beyond = np.abs(at(i, 300.0) - high).max()
                except (ValueError, ArithmeticError):
                    continue
                squared[i], saturating[i] = span == 0 < beyond, beyond < 0.5 * span
        return cls(squared, saturating)

    def inner(self, x: Array) -> Array:
        return np.where(self.squared, np.maximum(x * x, 1e-200), x)

    def outer(self, u: Array) -> Array:
        return np.sqrt(u, out=u.copy(), where=self.squared)

    def inner_terms(self, terms: Terms) -> Terms:
        squared = np.flatnonzero(self.squared).tolist()

        def inner(u: Array) -> Array | None:
            return terms(self.outer(u)) if all(u[i] > 0 for i in squared) else None

        return inner

    def reach(self, u: Array) -> Array:
        """The longest move of each coordinate: one that leaps into saturation is lost."""
        return np.where(self.saturating, 1.0 + 0.5 * np.abs(u), np.inf)
