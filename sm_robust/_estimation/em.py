"""The EM iteration, with outliers set aside and SQUAREM extrapolation.

Each iteration finds the likeliest path of outliers and then takes EM steps in the
Gaussian model given that path: spikes are missing values, shifts are transitions that
say nothing about the parameters, and turbulent steps weigh less. While the path stays
the same, that model's log likelihood, the objective, never falls.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tools.tools import Bunch

from .. import _checks, _compat
from .._arrays import TINY, Array, per_step
from .._kalman import smoother
from .._kalman.diffuse import loosened
from .._kalman.filter import Pass, gaussian_likelihood, kalman
from .._kalman.problem import Problem
from .._kalman.smoother import Smoothed
from .._kalman.ties import surplus_ties, warn_of_ties
from .._mixture import filter as mixture
from .._mixture import paths
from .._outliers.start import Search, screened
from .._progress import progress
from .._statespace.filters import SMOOTHER_COPIES
from ..rules import Rule
from ..rules._use import acting, is_classical
from .differences import quietly

# The path is found anew in each of the first iterations, until it has twice stayed the
# same. Later only convergence prompts a search, so borderline points cannot keep the
# iteration from settling.
_EAGER, _STEADY, _MOST_SEARCHES = 12, 2, 24

# Paths of the noise's scale whose logs differ by less, on average, count as the same.
_SAME_SCALE = 0.05

# So do sets of outliers that differ by a smaller share. Of hundreds, a few always waver.
_SAME_SET = 0.02

# EM has converged when this many iterations in a row gain less than the tolerance.
_PATIENCE = 3

# An extrapolation that is no longer than this, in double steps, is not worth a third step.
_SHORTEST = 1.2

# The longest one at first, which grows by this factor each time that it succeeds. One
# that fails is shortened by the second.
_GROWTH, _SHRINKAGE = 4.0, 3.0


# A channel counts in full if its ties and spikes would leave fewer values than this.
_FEWEST = 10


@dataclass(frozen=True)
class Settings:
    maxiter: int
    tolerance: float
    disp: Any
    accelerate: bool
    patience: int = _PATIENCE

    def __post_init__(self) -> None:
        object.__setattr__(self, "maxiter", _checks.count(self.maxiter, "maxiter"))
        if not _checks.real(self.tolerance, "tolerance") >= 0:
            raise ValueError(f"`tolerance` must be zero or more, not {self.tolerance}.")


@dataclass
class Expectation:
    """An E-step. `problem` has its spikes removed; `jumps` marks shifted transitions."""

    problem: Problem
    moments: Smoothed
    jumps: Array
    weights: Array | None  # of each step, where the noise's scale moves; they divide H


class Steps(Protocol):
    """What EM needs to know about a model."""

    allows_shifts: bool  # whether the M-step can leave out transitions
    monotone: bool  # whether a step that lowers the objective is to be taken back
    unconstrained: Callable[[Array], Array]
    constrained: Callable[[Array], Array]

    def problem(self, params: Array) -> Problem: ...
    def maximize(self, params: Array, expectation: Expectation) -> Array: ...


@dataclass
class _Outliers:
    """The observations and transitions that are set aside."""

    spikes: Array
    jumps: Array
    jumped: tuple[Array, ...] = ()  # c, T and Q of those transitions, held fixed
    scale: Array | None = None  # by step: the factor on the noise's variances

    @property
    def key(self) -> bytes:
        return self.spikes.tobytes() + self.jumps.tobytes()

    @property
    def count(self) -> int:
        return int(self.spikes.sum() + self.jumps.sum())

    def applied(self, problem: Problem) -> Problem:
        """The problem under these outliers, but for the scale's factor on H."""
        if self.spikes.any():
            problem = problem._replace(y=np.where(self.spikes, np.nan, problem.y))
        s, n = problem.system, len(self.jumps)
        if self.jumped:
            c, T, Q = (per_step(matrix, n).copy() for matrix in (s.c, s.T, s.Q))
            c[self.jumps], T[self.jumps], Q[self.jumps] = self.jumped
            s = s._replace(c=c, T=T, Q=Q)
        if self.scale is not None:
            ahead = np.append(self.scale[1:], self.scale[-1])
            s = s._replace(Q=s.Q * ahead[:, None, None])
        return problem._replace(system=s)

    def is_like(self, other: "_Outliers") -> bool:
        changed = (self.spikes ^ other.spikes).sum() + (self.jumps ^ other.jumps).sum()
        return bool(changed < _SAME_SET * self.count)

    def has_scale_of(self, other: "_Outliers") -> bool:
        one, two = (1.0 if x.scale is None else x.scale for x in (self, other))
        return bool(np.mean(np.abs(np.log(one / two))) < _SAME_SCALE)


class _Search:
    """Finds the outliers again and again, as the parameters move."""

    def __init__(self, steps: Steps, rule: Rule | None) -> None:
        self.steps = steps
        self.settings: mixture.Settings | None = None
        if not is_classical(rule):
            own = acting(rule)._mixture or mixture.Settings()
            self.settings = own = own._replace(fades=False)
            if not steps.allows_shifts:
                spike_rate = own.spike_rate or None
                self.settings = own._replace(spike_rate=spike_rate, shift_rate=0.0)
        self._ties: Array | None = None
        self._learned: dict[mixture.Settings, Array] = {}

    def at(self, params: Array) -> _Outliers:
        problem = self.steps.problem(params)
        (n, p), own = problem.y.shape, problem.system
        if (settings := self.settings) is None:
            return _Outliers(np.zeros((n, p), dtype=bool), np.zeros(n, dtype=bool))
        if self._ties is None:
            self._ties = surplus_ties(problem.y)
        # With ties the scale stays put, so a moving one needs no pass of its own.
        settings = settings._replace(moving=settings.moving and not problem.has_ties)
        y = np.where(self._ties, np.nan, problem.y)
        start = screened(loosened(problem._replace(y=y)), Search.under(settings))
        draws = paths.again(start.problem, settings, self._learned)
        # The variances themselves are EM's to estimate, so the scale averages 1.
        known, logs = draws.given(0), np.log(draws.scale)
        scale = np.exp(logs - logs.mean()) if logs.any() else None
        spikes, s = ((known.spikes != 0) | (known.y != y)) & ~np.isnan(y), known.system
        c, T, Q = (per_step(matrix, n) for matrix in (s.c, s.T, s.Q))
        jumps = (Q != own.Q).any(axis=(1, 2)) | (c != own.c).any(axis=1)
        jumped = (c[jumps], T[jumps], Q[jumps]) if jumps.any() else ()
        aside = spikes | self._ties
        # A channel that seldom moves would be left with nothing to estimate from.
        left = np.count_nonzero(~aside & ~np.isnan(y), axis=0)
        aside[:, self._ties.any(axis=0) & (left < _FEWEST)] = False
        return _Outliers(aside, jumps, jumped, scale)


class _Iteration:
    """EM steps under one path of outliers."""

    def __init__(self, steps: Steps, outliers: _Outliers) -> None:
        self.steps, self.outliers = steps, outliers
        self.longest = _GROWTH
        self._latest: tuple[Array, Problem, Pass] | None = None

    def _problems(self, params: Array) -> tuple[Problem, Problem]:
        """The problem for the M-step, and the same with the scale's factor on H."""
        own = self.outliers.applied(self.steps.problem(params))
        s, scale = own.system, self.outliers.scale
        H = s.H if scale is None else s.H * scale[:, None, None]
        return own, own._replace(system=s._replace(H=H))

    def _filter(self, params: Array) -> tuple[Problem, Pass]:
        if self._latest is None or self._latest[0] is not params:
            problem, scaled = self._problems(params)
            self._latest = params, problem, kalman(scaled)
        return self._latest[1:]

    def objective(self, params: Array) -> float:
        return float(self._filter(params)[1].record.loglike.sum())

    def step(self, params: Array) -> Array:
        problem, result = self._filter(params)
        moments, scale = smoother.smooth(result), self.outliers.scale
        weights = None if scale is None else 1 / scale
        found = Expectation(problem, moments, self.outliers.jumps, weights)
        new = self.steps.maximize(params, found)
        if not np.isfinite(new).all():
            raise ValueError(
                "EM reached parameters that are not finite. Check that the data "
                "identify everything in `estimate`, or use `fit()`."
            )
        return new

    def accelerated(self, params: Array) -> Array:
        """One SQUAREM cycle (Varadhan and Roland, 2008); never worse than two steps."""
        first = self.step(params)
        second = self.step(first)
        x0, x1, x2 = (self.steps.unconstrained(x) for x in (params, first, second))
        move, bend = x1 - x0, x2 - 2 * x1 + x0
        # Relative changes keep the step length free of the parameters' units.
        size = np.abs(x0) + np.abs(x2) + TINY
        ratio = np.linalg.norm(move / size) / (np.linalg.norm(bend / size) + TINY)
        length = min(float(ratio), self.longest)
        if length <= _SHORTEST:
            return second
        floor = gaussian_likelihood(self._problems(second)[1]).sum()
        while length > _SHORTEST:
            try:
                far = self.steps.constrained(x0 + 2 * length * move + length**2 * bend)
                far = self.step(far)
                if self.objective(far) >= floor:
                    self.longest *= _GROWTH if length == self.longest else 1
                    return far
            except ValueError:
                pass  # It left the parameter space; a shorter one may not.
            length /= _SHRINKAGE
        return second


def iterate(steps: Steps, rule: Any, params: Array, settings: Settings) -> Bunch:
    """Run EM from `params`, and return its history."""
    search = _Search(steps, rule)
    current = _Iteration(steps, search.at(params))
    seen, searches, same = {current.outliers.key}, 0, 0
    path, objective = [params], [current.objective(params)]
    set_aside = [current.outliers.count]
    value, calm, converged = objective[0], 0, False
    with progress(settings.maxiter, "EM", settings.disp) as bar, quietly():
        while len(path) <= settings.maxiter and not converged:
            new = (current.accelerated if settings.accelerate else current.step)(params)
            gain = current.objective(new) - value
            # Only rounding, or an M-step that is not exact, can lower the objective.
            if gain >= 0 or not steps.monotone:
                params, value = new, value + gain
            change = gain if steps.monotone else abs(gain)
            calm = calm + 1 if change < settings.tolerance else 0
            converged = settings.tolerance > 0 and calm >= settings.patience
            path.append(params)
            objective.append(value)
            set_aside.append(current.outliers.count)
            bar.update()
            eager = searches < _EAGER and same < _STEADY
            due = converged or (eager and len(path) <= settings.maxiter)
            if due and searches < _MOST_SEARCHES and not is_classical(rule):
                searches += 1
                outliers = search.at(params)
                known = outliers.key in seen or outliers.is_like(current.outliers)
                known = known and outliers.has_scale_of(current.outliers)
                same = same + 1 if known else 0
                if not same:
                    seen.add(outliers.key)
                    current.outliers, current._latest = outliers, None
                    value, calm, converged = current.objective(params), 0, False
    found = Bunch(iter=len(path) - 1, iterations=len(path) - 1, converged=converged)
    found.update(params=np.array(path), llf=np.array(objective))
    return Bunch(**found, outliers=np.array(set_aside))


def fit(model: Any, steps: Steps, start: Any, settings: Settings, **given: Any) -> Any:
    """Iterate, and smooth with the `given` options unless they ask for `return_params`."""
    if _compat.fixed_params(model):
        raise NotImplementedError(
            "`fit_em` does not take `fix_params`. Leave those entries out of `estimate`, "
            "or use `fit`."
        )
    if not model.param_names:
        raise ValueError(
            "The model has no free parameters. Name some in `estimate`, or call `smooth()`."
        )
    model.ssm._require_memory(SMOOTHER_COPIES)
    _checks.estimable(model.endog)
    if not is_classical(model.robust):
        warn_of_ties(model.endog)
    start = model.start_params if start is None else start
    start = _checks.finite_array(start, "start_params")
    history = iterate(steps, model.robust, start, settings)
    if not history.converged:
        warnings.warn(
            f"EM did not converge in {settings.maxiter} iterations. Raise `maxiter` or "
            "`tolerance`, or go on from these parameters with `fit`.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if given.pop("return_params"):
        return history.params[-1]
    results = model.smooth(history.params[-1], **given)
    inner = _compat.unwrapped(results)
    inner.mle_retvals = history
    limits = {"maxiter": settings.maxiter, "tolerance": settings.tolerance}
    inner.mle_settings = Bunch(method="em", optimizer="em", **limits)
    return results
