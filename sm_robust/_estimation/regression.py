"""What a fit must know of its regressors: which are redundant, and whose effects vary."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .. import _compat
from .._arrays import QUARTILE, TINY, Array
from .._kalman.filter import kalman
from .._mixture.events import KINDS, SPIKE
from .differences import quietly
from .starting import cleaned, gaussian_twin, robust_start

# The share of a column that must be left once the model and earlier columns are taken out.
_INDEPENDENT = 1e-9

# A variance of its effect must gain this much log likelihood. Under a constant effect,
# that happens about once in 200 regressors.
_CONVINCING = 3.3

# The effect's mean and variance are each sought among this many values.
_GRID = 41


def _moves_means(twin: Any, params: Array) -> Array:
    """Which parameters leave all but the intercepts and the first state's mean alone."""

    def rest(point: Array) -> list[Array]:
        twin.update(point, includes_fixed=True)
        s = (problem := twin.ssm._problem()[0]).system
        return [s.Z, s.H, s.T, s.Q, problem.P]

    here, found = rest(params), np.zeros(len(params), dtype=bool)
    for j, point in enumerate(params + np.diag(1 + np.abs(params))):
        with suppress(ValueError, ArithmeticError):
            found[j] = all(map(np.array_equal, here, rest(point)))
    return found


def _whitened(model: Any, params: Array) -> tuple[Array, Array, Array]:
    """The parameters that move the means linearly, their whitened columns, and a size for each.

    Without data, the Gaussian filter turns a coefficient of 1 into its whitened column. The
    size is that of the column before the filter took out what the states explain.
    """
    twin = gaussian_twin(model, 0 * model.endog)
    twin.ssm._trial_scale = 1.0
    with _compat.unfixed(twin), quietly():
        is_mean, here = _moves_means(twin, params), twin._likelihood(params)
        counts = here.ordinary[:, None] * here.variances > 0
        root = counts / np.sqrt(here.variances + TINY)
        columns, sizes = np.empty((is_mean.sum(), root.size)), np.empty(is_mean.sum())
        for k, axis in enumerate(np.eye(len(params))[is_mean]):
            errors = twin._likelihood(params * ~is_mean + axis).errors
            columns[k] = (errors * root).ravel()
            intercepts = twin.ssm.obs_intercept, twin.ssm.state_intercept
            largest = max(np.nanmax(np.abs(x)) for x in intercepts)
            sizes[k] = np.linalg.norm(root) * largest
    miss = np.linalg.norm((here.errors * root).ravel() - params[is_mean] @ columns)
    is_linear = miss <= _INDEPENDENT * np.abs(params[is_mean]) @ sizes
    # A parameter without any effect here is redundant only if a column of zeros says so.
    known = is_linear & ((sizes > 0) | (~model.exog.any(axis=0)).any())
    return np.flatnonzero(is_mean)[known], columns[known], sizes[known]


def redundant(model: Any, params: Array, free: Array) -> tuple[list[int], Array]:
    """The free coefficients whose columns add nothing to the states and the earlier ones.

    Then come parameters with the same forecasts in which those are zero.
    """
    if model.exog is None or not model.ssm._is_linear:
        return [], params
    linear, columns, sizes = _whitened(model, params)
    kept: list[int] = []
    lost, basis = [], columns[:0]
    for k in np.flatnonzero(np.isin(linear, free)).tolist():
        # The second projection removes the first one's rounding errors.
        rest = columns[k] - basis @ columns[k] @ basis
        rest -= basis @ rest @ basis
        if (length := np.linalg.norm(rest)) > _INDEPENDENT * sizes[k]:
            kept, basis = [*kept, k], np.vstack([basis, rest / length])
        else:
            lost.append(k)
    same, effect = params.copy(), params[linear[lost]] @ columns[lost]
    same[linear[kept]] += np.linalg.solve(basis @ columns[kept].T, basis @ effect)
    same[linear[lost]] = 0.0
    return linear[lost].tolist(), same


def warn_of_redundant(model: Any, params: Array, lost: list[int]) -> None:
    """Name these parameters, and any coefficients among the states that stay diffuse."""
    names = [model.param_names[j] for j in lost]
    outcome = "Such a coefficient is set to zero, and has no standard error."
    if model.exog is not None and not getattr(model, "mle_regression", True):
        model.update(params, includes_fixed=True)
        problem, k = model.ssm._problem()[0], model.exog.shape[1]
        left, first = (
            np.abs(x.A[-k:]).sum(1) for x in (kalman(problem, False).state, problem)
        )
        names += np.array(model.state_names[-k:])[
            left > _INDEPENDENT**0.5 * first
        ].tolist()
        outcome = "Such a coefficient's state means nothing."
    if names:
        warnings.warn(
            f"The data cannot identify {', '.join(names)}: the model's trend, seasons or "
            f"differences, or other columns of `exog`, already hold the same. {outcome} "
            "Drop the column.",
            SpecificationWarning,
            stacklevel=6,
        )


def _effect_variance(effects: Array, noise: Array) -> float:
    """The variance of effects, beyond that of their noise, if spikes cannot explain it."""
    means = np.quantile(effects, np.linspace(0, 1, _GRID))
    means = np.append(means, [effects.mean(), np.average(effects, weights=1 / noise)])
    squares, spike = (effects - means[:, None]) ** 2, KINDS[SPIKE]
    variances = np.append(0, np.geomspace(noise.min() / 4, squares.max() + TINY, _GRID))
    total = noise + variances[:, None, None]
    cauchy = spike.scale / np.pi / (spike.scale**2 + squares / total)
    normal = np.exp(-0.5 * squares / total) / np.sqrt(2 * np.pi)
    density = ((1 - spike.rate) * normal + spike.rate * cauchy) / np.sqrt(total)
    # Restricted likelihood: the mean is integrated out.
    precision = (1 / total).sum(axis=(1, 2))
    fits = np.log(density).sum(axis=2).max(axis=1) - 0.5 * np.log(precision)
    if fits.max() < fits[0] + _CONVINCING:
        return 0.0
    # Few dates give an uncertain variance. This turns normal intervals into Student's.
    widening = special.stdtrit(max(len(effects) - 1, 2), 0.975) / special.ndtri(0.975)
    return float(variances[fits.argmax()] * widening**2)


def varying_effects(model: Any) -> tuple[Array, Array]:
    """Each regressor's usual value, and by channel the variance of its effect elsewhere.

    That is sought for sparse ones, which have one value at most steps. A filter that skips
    their other dates forecasts those, so each shows its own effect. It runs at the starting
    values, which makes the result a function of the data alone.
    """
    y, usual = model.endog, np.median(model.exog, axis=0)
    X, variances = model.exog - usual, np.zeros((len(usual), y.shape[1]))
    marks = X != 0
    spells = (marks[1:] > marks[:-1]).sum(axis=0) + marks[0]
    if not len(sparse := np.flatnonzero((spells > 1) & (marks.mean(axis=0) < 0.5))):
        return usual, variances
    twin = gaussian_twin(model, clean := cleaned(model))
    twin.ssm._trial_scale = 1.0
    with _compat.unfixed(twin), quietly():
        params = np.asarray(robust_start(twin, clean), dtype=float)
        lost = redundant(twin, params, np.arange(len(params)))[0]
        twin.update(params)
    problem, columns = twin.ssm._problem()[0], model.data.xnames[-len(usual) :]
    names = " ".join(f".{twin.param_names[j]}." for j in lost)
    for j in (j for j in sparse if f".{columns[j]}." not in names):
        skipped = problem._replace(y=np.where(marks[:, [j]], np.nan, clean))
        record = kalman(skipped, False).record
        for i, errors in enumerate(record.standardized.T):
            # Dates inside the diffuse start have no forecast.
            at = marks[:, j] & np.isfinite(y[:, i]) & ((errors != 0).cumsum() > 0)
            if np.count_nonzero(at) > 1:
                scale = (np.median(np.abs(errors[errors != 0])) / QUARTILE) ** 2
                effects = (y - record.forecast)[at, i] / X[at, j]
                noise = scale * record.variance[at, i] / X[at, j] ** 2
                unit = scale if model.ssm.filter_concentrated else 1.0
                variances[j, i] = _effect_variance(effects, noise) / unit
    return usual, variances
