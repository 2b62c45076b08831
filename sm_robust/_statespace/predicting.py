"""The distributions behind what statsmodels' `FilterResults.predict` returns.

statsmodels forecasts from one mean and covariance, at the model's own scale, and cannot see
the components of a Gaussian sum or the events to come.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import PredictionResults

from .._arrays import Array, State, System, diagonals, per_step, symmetric, transposed
from .._compat import MATRICES
from .._core.mixture.filter import GaussianSum
from .._kalman.filter import loglikeobs
from .._kalman.problem import Problem
from .._mixture import filter as mixture
from .._mixture import one_step
from .._mixture.constants import RECENT
from .._mixture.filter import Plan
from .._mixture.forecast import Forecast
from ..rules._use import acting, start_of
from .reading import time_first, time_last

# Copies and pickles work theirs out again.
_FORECASTS: WeakKeyDictionary[PredictionResults, Forecast] = WeakKeyDictionary()


def _resumed(frozen: Any, step: int) -> tuple[Problem, Plan, State]:
    """The problem from one of its steps on, and the state that is predicted for that."""
    rule, handover = acting(frozen.robust), frozen._handover
    assert rule._mixture is not None
    problem = start_of(rule, frozen._problem).problem
    problem = problem._replace(directions=handover.directions)
    plan, first = mixture.plan_for(problem, rule._mixture), frozen.nobs - RECENT
    if handover.checkpoint is not None and step >= first:
        p = problem.y.shape[1]
        kernel = GaussianSum(handover.checkpoint, p, False, plan, pause=step - first)
    else:
        kernel, first = mixture.kernel(problem, plan, seen=True, pause=step), 0
    loglikeobs(problem.steps(first, step + 1), kernel)
    return problem.steps(step, frozen.nobs), plan, kernel.checkpoint


def origin(raw: PredictionResults) -> int:
    """The step from which the predictions have no new data."""
    stop = raw.end - (0 if raw.oos_results is None else raw.oos_results.nobs)
    seen = np.flatnonzero(raw.results.nmissing[:stop] < raw.results.k_endog)
    return int(seen[-1]) + 1 if len(seen) else 0


def _system(raw: PredictionResults, first: int) -> System:
    """The matrices from that step to the last prediction."""
    later, matrices = raw.oos_results, []
    stop = raw.end - (0 if later is None else later.nobs)
    for name in MATRICES:
        parts = [] if later is None else [(getattr(later, name), later.nobs)]
        if first < stop:
            own = getattr(raw.results, name)
            parts.insert(
                0, (own[..., first:stop] if own.shape[-1] > 1 else own, stop - first)
            )
        stacks = [(time_first(x), count) for x, count in parts]
        is_constant = all(np.array_equal(x, stacks[0][0][:1]) for x, _ in stacks)
        each = (per_step(*stack) for stack in stacks)
        matrices.append(stacks[0][0] if is_constant else np.concatenate(list(each)))
    d, Z, H, c, T, R, Q = matrices
    return System(d, Z, H, c, T, symmetric(R @ Q @ transposed(R)))


def _made(raw: PredictionResults) -> Forecast:
    frozen, later, first = raw.results, raw.oos_results, origin(raw)
    if later is not None and first + later.nobs == raw.end:
        a, P = later.initial_state, later.initial_state_cov
    else:
        a, P = frozen.predicted_state[:, first], frozen.predicted_state_cov[..., first]
    none, y = np.empty((len(a), 0)), np.full((raw.end - first, frozen.k_endog), np.nan)
    problem = Problem(
        y, _system(raw, first), np.array(a), np.array(P, order="C"), none, none
    )
    settings, handover = acting(frozen.robust)._mixture, frozen._handover
    if settings is None:
        return Forecast(problem)
    problem = problem._replace(periods=handover.periods)
    if first < frozen.nobs:
        _, plan, state = _resumed(frozen, first)
    else:
        problem = problem._replace(handover=handover, shocks=frozen._problem.shocks)
        plan = mixture.plan_for(problem, settings)
        state = mixture.kernel(problem, plan, seen=True).state
        if handover.objective.history is None:
            state = state._replace(history=None)
    problem = problem._replace(handover=None)
    # While some state is still unknown, its variance dwarfs all else.
    is_vague = (handover.objective if first == frozen.nobs else state).A.any()
    return Forecast(problem) if is_vague else Forecast(problem, plan, state)


def forecast_of(raw: PredictionResults) -> Forecast:
    """The distribution of the steps from `origin` on, of which there must be some."""
    if raw not in _FORECASTS:
        _FORECASTS[raw] = _made(raw)
    return _FORECASTS[raw]


def use_mixture(raw: PredictionResults) -> None:
    """Replace statsmodels' forecasts by the mixture's."""
    first, later = origin(raw), raw.oos_results
    if first == raw.end or (later is None and raw.results.memory_no_predicted):
        return
    if (found := forecast_of(raw)).plan is None:
        return
    if later is not None:
        out, (_, Z, H, *_) = found.record, found.problem.system
        P, Z = out.P[:-1], Z[:, :, : out.P.shape[1]]
        F = symmetric(Z @ P @ transposed(Z)) + out.scale[:, None, None] * H
        diagonals(F)[:] = out.variance  # That has the temporary change in it.
        later.forecasts_error_cov = time_last(F[-later.nobs :])
        later.predicted_state_cov[..., :-1] = time_last(P[-later.nobs :])
    count = raw.end - max(first, raw.start)
    raw.forecasts[:, -count:] = found.typical[-count:].T


def interval(raw: PredictionResults, alpha: float) -> Array:
    """The mixture's two ends by end, step and channel; NaN where they are normal ones."""
    frozen, first = raw.results, max(origin(raw), raw.start)
    ends, count = np.full((2, *raw.forecasts.T.shape), np.nan), first - raw.start
    if count and not frozen.memory_no_forecast_cov:
        problem, plan, state = _resumed(frozen, raw.start)
        told = np.einsum("iit->ti", raw.forecasts_error_cov[..., :count])
        laws = one_step.laws(problem.steps(0, count), plan, state, told)
        inside = np.hstack([one_step.ends(alpha, *law) for law in laws])
        ends[:, :count] = inside.reshape(2, count, -1)
    if first < raw.end and (found := forecast_of(raw)).plan:
        ends[:, count:] = found.interval(alpha, first - origin(raw))
    return ends
