"""The coordinates in which the default optimiser moves.

statsmodels' unconstrained parameters have no slope at a variance of zero or at the end of
an interval, so a search crawls towards such a bound and never leaves it. Here those
transformations are undone, and the bounds are plain limits.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import TINY, Array, Likelihood
from .differences import Objective, guarded, rough_errors, unit_slopes

# The least distance from the end of an interval that survives a transformation and back.
_EDGE = 1e-13

# Slopes that cancel to this share are collinear, as far as differences can tell.
_COLLINEAR = 1e-7

# A transformation is read at this argument and at ten times that. Between the two, one onto
# an interval moves by less than these shares of its span: an algebraic one, a logistic one.
_PROBE, _ALGEBRAIC, _LOGISTIC = 30.0, 0.1, 1e-6


class Coordinates:
    """A map from coordinates u to a model's free parameters, read off its `transform`."""

    def __init__(self, transform: Callable, x: Array, floors: Array, factors: Any):
        """Probe `transform` around the unconstrained x, which stays above `floors`.

        `factors` mark two AR polynomials whose product turns a mean into parameter 0.
        """
        self._transform, self._factors = transform, factors
        kinds = np.array([self._kind(x, i) for i in range(len(x))])
        self.squared, self._plain = kinds == "squared", np.flatnonzero(kinds == "plain")
        self._logistic = np.flatnonzero(kinds == "logistic")
        self._algebraic = np.flatnonzero(kinds == "algebraic")
        self._squares = np.flatnonzero(self.squared)
        interval = (kinds == "logistic") | (kinds == "algebraic")
        self.high = np.where(interval, 1 - _EDGE, np.inf)
        self.low = np.where(self.squared, 0.0, -self.high)
        held = np.flatnonzero(floors > -np.inf)
        self.low[held] = self.bounded(np.where(floors > -np.inf, floors, x))[held]
        limited = np.flatnonzero(interval | self.squared)
        self._limits = [(i, self.low[i], self.high[i]) for i in limited]
        self._centring: tuple[Array, Array, Array] | None = None

    def _kind(self, x: Array, i: int) -> str:
        def at(value: float) -> Array:
            point = x.copy()
            point[i] = value
            return self._transform(point)

        try:
            low, high, far = at(-_PROBE), at(_PROBE), at(10 * _PROBE)
        except (ValueError, ArithmeticError):
            return "other"
        span, beyond = np.abs(high - low), np.abs(far - high).max()
        if (low[i], high[i]) == (-_PROBE, _PROBE) and np.count_nonzero(far - low) == 1:
            return "plain"
        if span.max() == 0 < beyond:
            return "squared"
        if beyond < _ALGEBRAIC * span.max():
            return "logistic" if beyond < _LOGISTIC * span.max() else "algebraic"
        return "other"

    def bounded(self, x: Array) -> Array:
        """Map the whole line onto each coordinate's range, as statsmodels would."""
        u = np.where(self.squared, np.maximum(x * x, TINY**0.5), x)
        u[self._logistic] = np.tanh(x[self._logistic] / 2)
        u[self._algebraic] /= np.hypot(1, x[self._algebraic])
        return np.clip(u, self.low, self.high)

    def unbounded(self, u: Array) -> Array:
        """The inverse of `bounded`."""
        x = u.copy()
        for i in self._squares:
            x[i] = u[i] ** 0.5
        for i in self._algebraic:
            x[i] = u[i] / ((1 - u[i]) * (1 + u[i])) ** 0.5
        for i in self._logistic:
            x[i] = 2 * np.arctanh(u[i])
        return x

    def _interaction(self, origin: Array, params: Array) -> float:
        """The part of an intercept's move that is not linear in its two factors."""
        if self._factors is None:
            return 0.0
        move = params - origin
        a, b = (move[x].sum() / (1 - origin[x].sum()) for x in self._factors)
        return origin[0] * a * b

    def params(self, u: Array) -> Array:
        """The free parameters at u."""
        params = self._transform(self.unbounded(u))
        if self._centring is not None:
            origin, base, mix = self._centring
            params[self._plain] = origin[self._plain] + mix @ (params - base)
            params[0] += self._interaction(origin, params)
        return params

    def unconstrained(self, u: Array) -> Array:
        """statsmodels' unconstrained parameters at u."""
        x = self.unbounded(u)
        x[self._plain] = self.params(u)[self._plain]
        return x

    def of(self, x: Array) -> Array:
        """The coordinates of statsmodels' unconstrained parameters."""
        u = self.bounded(x)
        if self._centring is not None:
            origin, _, mix = self._centring
            params = self._transform(x)
            moved = params - origin
            moved[0] -= self._interaction(origin, params)
            own, moved[self._plain] = moved[self._plain], 0.0
            u[self._plain] = np.linalg.solve(mix[:, self._plain], own - mix @ moved)
        return u

    def guess(self, u: Array, n: int) -> Array:
        """A first guess at the coordinates' standard errors, given n observations."""
        errors = rough_errors(np.where(self.high < np.inf, 1.0, u), n)
        if self._centring is not None:
            errors[self._plain] = 1.0
        return errors

    def objective(self, at: Objective) -> Objective:
        """A likelihood of the parameters, as one of u."""

        def inner(u: Array) -> Likelihood:
            inside = all(low <= u[i] <= high for i, low, high in self._limits)
            if not inside or (found := at(self.params(u))) is None:
                raise ValueError
            return found

        return guarded(inner)

    def centred(self, at: Objective, x: Array) -> "Coordinates":
        """Coordinates in which, at x, plain parameters are uncorrelated with the others.

        This does for any model what centring its data and regressors would: an intercept
        moves along with the coefficients that it must make up for.
        """
        plain, origin = self._plain, self._transform(x)
        here = at(origin) if len(plain) and len(x) > 1 else None
        if here is None:
            return self
        guess = rough_errors(origin, len(here.terms))
        errors, slopes = unit_slopes(at, origin, here, guess)
        roots = slopes.roots.reshape(len(x), -1)
        left, values, right = np.linalg.svd(roots[plain], full_matrices=False)
        if len(values) < len(plain):
            return self
        known = values > _COLLINEAR
        whiten = errors[plain, None] * left / np.where(known, values, 1.0)
        mix = -(whiten * known) @ (right @ roots.T) / errors
        mix[:, plain] = whiten
        mix[:, self.squared] = 0.0
        base = origin.copy()
        base[plain] = 0.0
        twin = copy.copy(self)
        twin._centring = origin, base, mix
        return twin
