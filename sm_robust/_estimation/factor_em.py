"""The M-step of `DynamicFactorMQ`, after Bańbura and Modugno (2014).

It gives the parameters that statsmodels' own does, but takes a weight for each step, and
forms no matrix of channels by channels.
"""

from typing import Any

import numpy as np

from .._arrays import Array
from .._kalman.problem import Problem
from .em import Expectation

# A quarter's growth, in terms of that of its last five months.
_MONTHS = 1, 2, 3, 2, 1


class FactorSteps:
    """EM for `DynamicFactorMQ`, on data whose outliers are missing."""

    allows_shifts, monotone = False, True

    def __init__(self, model: Any) -> None:
        self.model = model
        self.unconstrained = model.untransform_params
        self.constrained = model.transform_params
        # Each shock moves one state: first the factors, then the channels' own errors.
        moved = model["selection"].argmax(axis=0)
        self._factors, self._errors = np.split(moved, [model.k_factors])
        self._free = model.endog_factor_map.to_numpy(dtype=bool)

        #: Of each block: its first state, its number of factors and its order.
        self._blocks: list[tuple[int, int, int]] = []
        sizes: list[int] = []
        for names, order in model.factor_block_orders.items():
            self._blocks.append((self._factors[len(sizes)], len(names), order))
            sizes += [len(names)] * len(names)

        #: By channel, factor and factor state: what a loading of 1 puts in the design.
        count = self._errors[0] if len(self._errors) else model.k_states
        self._units = np.zeros((*self._free.shape, count))
        monthly, each = model.k_endog_M, np.arange(model.k_factors)
        self._units[:monthly, each, self._factors] = 1
        for lag, share in enumerate(_MONTHS if model.k_endog_Q else ()):
            self._units[monthly:, each, self._factors + lag * np.array(sizes)] = share
        self._units *= self._free[:, :, None]

    def problem(self, params: Array) -> Problem:
        self.model.update(params)
        return self.model.ssm._problem()[0]

    def maximize(self, params: Array, expectation: Expectation) -> Array:
        e, x = expectation, expectation.moments.state
        n, k = len(x), self._units.shape[2]
        weights = np.ones(n) if e.weights is None else e.weights
        across = np.sqrt(weights[1:] * weights[:-1])
        # The factors' rows of E x[t] x[t]' and of the sum of E x[t + 1] x[t]'.
        square = e.moments.cov[:, :k] + x[:, :k, None] * x[:, None]
        square *= weights[:, None, None]
        lagged = np.tensordot(across, e.moments.autocov[:-1, :k, :k], 1)
        lagged += x[1:, :k].T * across @ x[:-1, :k]

        slopes, roots = [], []
        before, after = square[:-1].sum(axis=0), square[1:].sum(axis=0)
        for first, size, order in self._blocks:
            now, past = slice(first, first + size), slice(first, first + size * order)
            slope = np.linalg.solve(before[past, past], lagged[now, past].T).T
            cov = (after[now, now] - slope @ lagged[now, past].T) / (n - 1)
            slopes.append(slope.ravel())
            roots.append(np.linalg.cholesky(cov)[np.tril_indices(size)])

        loadings, noise = self._observation(e, square, weights)
        own, u = self._errors, x[:, self._errors]
        power = weights[:, None] * (e.moments.cov[:, own, own] + u * u)
        if self.model.idiosyncratic_ar1:
            cross = across @ (e.moments.autocov[:-1, own, own] + u[1:] * u[:-1])
            slope = cross / power[:-1].sum(axis=0)
            errors = slope, (power[1:].sum(axis=0) - slope * cross) / (n - 1)
        else:
            errors = noise[: self.model.k_endog_M], power.mean(axis=0)
        return np.concatenate([loadings[self._free], *slopes, *roots, *errors])

    def _observation(
        self, e: Expectation, square: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Each channel's loadings, and the variance of its errors if they are white."""
        s, units, k = e.problem.system, self._units, self._units.shape[2]
        seen = ~np.isnan(e.problem.y)
        y = np.where(seen, e.problem.y, 0.0)
        moment = y.T * weights @ e.moments.state[:, :k]
        if self.model.idiosyncratic_ar1:
            moment -= np.einsum("ti,tji->ij", seen, square[:, :, k:] @ s.Z[0, :, k:].T)
        right = units @ moment[:, :, None]
        sums = np.tensordot(seen.T, square[:, :, :k], 1)
        normal = units @ sums @ units.swapaxes(1, 2)
        np.einsum("ijj->ij", normal)[~self._free] = 1.0
        loadings = np.linalg.solve(normal, right)
        squares = weights @ (y * y) - (loadings * right).sum(axis=(1, 2))
        # A missing value's error keeps the variance that it had.
        squares += (~seen).sum(axis=0) * np.diag(s.H[0])
        return loadings[:, :, 0], squares / len(y)
