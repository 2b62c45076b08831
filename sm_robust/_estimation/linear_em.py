"""The M-step for a model whose parameters are entries of its matrices.

Both equations are regressions with expected sufficient statistics. Coefficients are
updated first and covariances second, each exactly, so the objective cannot fall.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from .._arrays import SAME, TINY, Array, per_step, symmetric, transposed
from .._kalman.problem import Problem
from .._statespace.reading import time_first
from .em import Expectation
from .layout import Free, Layout

# A variance never falls below this share of its starting value, which keeps the filter
# defined when the data fit exactly.
_FLOOR = 1e-24

# Relatively: a singular value that counts as zero, an equation's noise that does, the
# least eigenvalue of an estimated correlation matrix, and a shock that a loading hides.
_RANK, _NO_NOISE, _DEFINITE, _HIDDEN = 1e-13, 1e-12, 1e-10, 1e-8

# The matrix, the intercept and the covariance of each equation.
_Names = tuple[str, str, str]
_OBSERVATION = "design", "obs_intercept", "obs_cov"
_STATE = "transition", "state_intercept", "state_cov"
_START = "", "initial_state", "initial_state_cov"


@dataclass
class _Regression:
    """target = matrix regressor + intercept + noise, by step, in smoothed moments.

    The residual is taken at the current coefficients, so a large level costs no digits.
    """

    residual: Array
    residual_cov: Array
    regressor: Array
    regressor_cov: Array
    cross: Array  # Cov(residual, regressor)
    weights: Array | None = None  # of each step, where they differ

    def improve(self, noise: Array, mask: Array) -> Array:
        """Change the masked coefficients, intercept last, and update the residual."""
        n, m = self.regressor.shape
        x = np.hstack([self.regressor, np.ones((n, 1))])
        # Centring is harmless where the intercept is free in every row that changes.
        centre = np.zeros(m + 1)
        if mask[mask.any(axis=1), m].all():
            centre[:m] = self.regressor.mean(axis=0)
        x -= centre
        square = x[:, :, None] * x[:, None, :]
        square[:, :m, :m] += self.regressor_cov
        cross = self.residual[:, :, None] * x[:, None, :]
        cross[:, :, :m] += self.cross

        if self.weights is not None:
            square, cross = (x * self.weights[:, None, None] for x in (square, cross))

        weight = _inverse(noise)
        if len(weight) == 1:
            square, cross = square.sum(axis=0)[None], cross.sum(axis=0)[None]
        rows, columns = np.nonzero(mask)
        products = weight[:, rows][:, :, rows] * square[:, columns][:, :, columns]
        normal = products.sum(axis=0)
        right = (weight @ cross).sum(axis=0)[rows, columns]
        size = np.sqrt(np.diag(normal)) + TINY
        change = np.zeros(mask.shape)
        solution = np.linalg.lstsq(normal / np.outer(size, size), right / size, _RANK)
        change[rows, columns] = solution[0] / size

        slope = change[:, :m]
        self.residual = self.residual - x @ change.T
        across = self.cross @ slope.T
        self.residual_cov = self.residual_cov - across - transposed(across)
        self.residual_cov += slope @ self.regressor_cov @ slope.T
        change[:, m] -= change @ centre
        return change

    def scatter(self, inverse: Array | None = None) -> Array:
        """The mean square of the residual, mapped by `inverse` if given."""
        residual, cov = self.residual, self.residual_cov
        if inverse is not None:
            residual = (inverse @ residual[:, :, None])[:, :, 0]
            cov = inverse @ cov @ transposed(inverse)
        if self.weights is not None:
            residual = residual * np.sqrt(self.weights)[:, None]
            cov = cov * self.weights[:, None, None]
        return symmetric(residual.T @ residual + cov.sum(axis=0)) / len(residual)


def _inverse(covs: Array) -> Array:
    """Generalised inverses whose ranks do not depend on the variables' units."""
    sd = np.sqrt(np.einsum("tii->ti", covs))
    units = np.where(sd > 0, sd, 1.0)
    units = units[:, :, None] * units[:, None, :]
    return np.linalg.pinv(covs / units, rcond=_RANK, hermitian=True) / units


def _select(matrix: Any, steps: Array) -> Any:
    return matrix if matrix is None or len(matrix) == 1 else matrix[steps]


def _state_equation(e: Expectation, problem: Problem, steps: Array) -> _Regression:
    s, x, V = problem.system, e.moments.state, e.moments.cov
    T, lagged = _select(s.T, steps), e.moments.autocov[steps]
    residual = x[steps + 1] - _select(s.c, steps) - (T @ x[steps, :, None])[:, :, 0]
    cross = lagged - T @ V[steps]
    cov = V[steps + 1] - T @ transposed(lagged) - cross @ transposed(T)
    return _Regression(residual, cov, x[steps], V[steps], cross)


def _observation_equation(e: Expectation, steps: Array) -> _Regression:
    """Missing values are part of the complete data, so their errors are imputed."""
    s, x, V = e.problem.system, e.moments.state[steps], e.moments.cov[steps]
    Z, H = _select(s.Z, steps), _select(s.H, steps)
    if e.weights is not None:
        H = H / e.weights[steps, None, None]
    residual = e.problem.y[steps] - _select(s.d, steps) - (Z @ x[:, :, None])[:, :, 0]
    missing = np.isnan(residual)
    if not missing.any():
        cross = -Z @ V
        return _Regression(residual, -cross @ transposed(Z), x, V, cross)
    residual[missing] = 0.0
    p = residual.shape[1]
    # `carry` maps the observed errors to the expectation of all errors.
    carry = np.eye(p) * ~missing[:, None, :]
    unknown = H * (missing[:, :, None] & missing[:, None, :])
    partial = missing.any(axis=1)
    if partial.any() and np.count_nonzero(H * (1 - np.eye(p))):
        noise, seen = per_step(H, len(x))[partial], carry[partial]
        carry[partial] = noise @ _inverse(seen @ noise @ seen)
        unknown[partial] = noise - carry[partial] @ noise
        residual = (carry @ residual[:, :, None])[:, :, 0]
    loading = carry @ Z
    cross = -loading @ V
    return _Regression(residual, unknown - cross @ transposed(loading), x, V, cross)


def _best_covariance(free: Free, current: Array, scatter: Array) -> Array:
    new = current.copy()
    for block in free.blocks:
        part = np.ix_(block.members, block.members)
        if block.whole:
            new[part] = _definite(scatter[part], np.diag(free.given[part]))
        else:
            new[part] = _patterned(current[part], scatter[part], free.mask[part])
    return new


def _definite(cov: Array, start: Array) -> Array:
    """Undo what rounding does to a covariance that is on its way to singular."""
    variances = np.maximum(np.diag(cov), _FLOOR * start)
    if len(cov) == 1:
        return variances[None]
    units = np.outer(np.sqrt(variances), np.sqrt(variances))
    correlation = cov / units
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < _DEFINITE:
        correlation = symmetric((vectors * np.maximum(values, _DEFINITE)) @ vectors.T)
    return correlation * units


def _patterned(current: Array, scatter: Array, mask: Array) -> Array:
    """Raise the expected likelihood of a covariance with fixed entries, numerically."""
    units = np.outer(np.sqrt(np.diag(current)), np.sqrt(np.diag(current)))
    start, target = current / units, scatter / units
    lower = np.nonzero(np.tril(mask))

    def filled(values: Array) -> Array:
        cov = start.copy()
        cov[lower] = cov[lower[::-1]] = values
        return cov

    def cost(values: Array) -> tuple[float, Array]:
        cov = filled(values)
        if np.linalg.eigvalsh(cov)[0] <= _DEFINITE:
            return 1 / _DEFINITE, np.zeros(len(values))
        inverse = np.linalg.inv(cov)
        slope = (inverse - inverse @ target @ inverse) * (2 - np.eye(len(cov)))
        return np.linalg.slogdet(cov)[1] + np.sum(inverse * target), slope[lower]

    best = optimize.minimize(cost, start[lower], jac=True, method="BFGS", tol=SAME)
    if not best.fun < cost(start[lower])[0]:
        return current
    return np.where(mask, filled(best.x) * units, current)


class LinearSteps:
    """EM for `LinearModel`, and for the noise of a linearised model."""

    allows_shifts, monotone = True, True

    #: Whether the estimated covariances are all the noise that the equations have.
    _noise_is_whole = True

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.unconstrained, self.constrained = layout.unconstrained, layout.constrained
        problem = self.problem(layout.vector())
        self._require_noise(_STATE, problem.system.Q)
        self._require_noise(_OBSERVATION, problem.system.H)
        if "initial_state" in layout.free:
            self._require_noise(_START, problem.P[None])

    def _mask(self, matrix: str, intercept: str, rows: int) -> Array:
        mask = np.zeros((rows, self.model.k_states + 1), dtype=bool)
        if matrix in self.layout.free:
            mask[:, :-1] = self.layout.free[matrix].mask
        if intercept in self.layout.free:
            mask[:, -1] = self.layout.free[intercept].mask
        return mask

    def _require_noise(self, names: _Names, noise: Array) -> None:
        """EM cannot move a coefficient of an equation that holds exactly."""
        matrix, intercept, name = names
        rows = np.flatnonzero(self._mask(matrix, intercept, noise.shape[1]).any(axis=1))
        if len(rows) == 0:
            return
        total = noise.mean(axis=0)
        sd = np.sqrt(np.diag(total)) + TINY
        values, vectors = np.linalg.eigh(total / sd[:, None] / sd)
        noiseless = vectors[rows][:, values < _NO_NOISE]
        stuck = rows[(noiseless**2).sum(axis=1) > _NO_NOISE]
        if len(stuck):
            raise ValueError(
                f"`estimate` frees row {stuck[0]} of `{matrix or intercept}` or its "
                f"intercept, but `{name}` gives that row no noise of its own, so EM "
                "cannot move it. Mask the row out, or use `fit()`."
            )

    def problem(self, params: Array) -> Problem:
        self.model.update(params, includes_fixed=True)
        self._problem, self._params = self.model.ssm._problem()[0], params
        return self._problem

    def _noise_maps(self) -> tuple[Array | None, Array]:
        """How observation errors and state shocks enter their equations."""
        return None, time_first(self.model.ssm.selection)

    def maximize(self, params: Array, expectation: Expectation) -> Array:
        e, new = expectation, self.layout.matrices(params)
        if self._params is not params:
            self.problem(params)
        s, (obs_map, state_map) = self._problem.system, self._noise_maps()
        steps = np.flatnonzero(~np.isnan(e.problem.y).all(axis=1))
        if len(steps) and new.keys() & set(_OBSERVATION):
            equation = _observation_equation(e, steps)
            equation.weights = None if e.weights is None else e.weights[steps]
            noise = _select(s.H, steps), _select(obs_map, steps)
            self._improve(new, _OBSERVATION, equation, *noise)
        steps = np.flatnonzero(~e.jumps[:-1])
        if len(steps) and new.keys() & set(_STATE):
            equation = _state_equation(e, self._problem, steps)
            equation.weights = None if e.weights is None else e.weights[steps + 1]
            noise = _select(s.Q, steps), _select(state_map, steps)
            self._improve(new, _STATE, equation, *noise)
        if self._problem.handover is None and new.keys() & set(_START):
            P, residual = self._problem.P[None], e.moments.state[:1] - self._problem.a
            none = 0 * residual, 0 * P, 0 * P
            equation = _Regression(residual, e.moments.cov[:1], *none)
            self._improve(new, _START, equation, P, None)
        return self.layout.vector(new)

    def _improve(
        self, new: dict, names: _Names, equation: Any, noise: Array, loading: Any
    ) -> None:
        matrix, intercept, cov = names
        mask = self._mask(matrix, intercept, noise.shape[1])
        if mask.any():
            change = equation.improve(noise, mask)
            for name, part in ((matrix, change[:, :-1]), (intercept, change[:, -1])):
                if name in new:
                    new[name] = new[name] + part
        if cov not in new:
            return
        if loading is None:
            scatter = equation.scatter()
        else:
            inverse = np.linalg.pinv(loading)
            scatter = equation.scatter(inverse)
            # Shocks that the loading hides keep their conditional distribution.
            hidden = np.eye(inverse.shape[1]) - inverse @ loading
            if np.abs(hidden).max() > _HIDDEN or not self._noise_is_whole:
                spread = new[cov] @ transposed(loading)
                inverse = spread @ _inverse(noise)
                unseen = new[cov] - inverse @ transposed(spread)
                scatter = equation.scatter(inverse) + symmetric(unseen.mean(axis=0))
        new[cov] = _best_covariance(self.layout.free[cov], new[cov], scatter)


class NonlinearSteps(LinearSteps):
    """The linear M-step, on the model as linearised at the current parameters."""

    # The linearisation moves with the parameters.
    monotone = False

    def problem(self, params: Array) -> Problem:
        self.model.update(params, includes_fixed=True)
        self._problem, self._loadings = self.model.ssm._problem_and_loadings()
        self._params = params
        self._noise_is_whole = not self.model.ssm._unscented
        return self._problem

    def _noise_maps(self) -> tuple[Any, Any]:
        sizes = self.model.k_endog, self.model.k_states
        maps = zip(self._loadings[::-1], sizes, strict=True)
        first, second = (np.eye(size)[None] if B is None else B for B, size in maps)
        return first, second
