"""Predictions of the Gaussian sum filter, whose components statsmodels' forecast cannot see."""

from dataclasses import replace

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import FilterResults, PredictionResults

from .._arrays import Array, System, diagonals, symmetric, transposed
from .._compat import MATRICES
from .._kalman.problem import Handover, Problem
from .._mixture import filter as mixture
from .._mixture import forecast
from .._mixture.filter import Settings
from ..rules._use import acting, start_of
from .reading import time_first, time_last


class Prediction:
    """The mixture's side of what `FilterResults.predict` returned.

    statsmodels forecasts from one mean and covariance, at the model's own scale. Making
    this object replaces those forecasts by the mixture's.
    """

    def __init__(self, raw: PredictionResults, settings: Settings) -> None:
        self._raw, self._mixing = raw, settings
        self._ahead: forecast.Trace | None = None
        later = raw.oos_results
        if later is None:
            return
        handover, whole = self._handover(raw.end - later.nobs), raw.results._problem
        if (handover.objective if handover else whole).A.any():
            return  # Some state is still unknown, and its variance dwarfs all else.
        d, Z, H, c, T, R, Q = (time_first(getattr(later, name)) for name in MATRICES)
        problem = whole._replace(
            y=np.full((later.nobs, later.k_endog), np.nan), handover=handover,
            system=System(d, Z, H, c, T, symmetric(R @ Q @ transposed(R))),
            a=np.array(later.initial_state), vague=None, lead=0,
        )  # fmt: skip
        if handover is not None:
            # One that another release saved goes on from these moments alone.
            P = np.array(later.initial_state_cov, order="C")
            problem = problem._replace(P=P, A=whole.A[:, :0])
        self._ahead = forecast.trace(problem, settings)
        out = self._ahead.record
        F = symmetric(Z @ out.P[:-1] @ transposed(Z)) + out.scale[:, None, None] * H
        diagonals(F)[:] = out.variance  # That has the temporary change in it.
        later.forecasts, later.forecasts_error_cov = out.forecast.T, time_last(F)
        later.predicted_state_cov[..., :-1] = time_last(out.P[:-1])

    def _past(self, steps: int) -> Problem:
        frozen: FilterResults = self._raw.results
        problem = start_of(acting(frozen.robust), frozen._problem).problem
        return problem.steps(0, steps)._replace(directions=frozen._handover.directions)

    def _handover(self, steps: int) -> Handover | None:
        """What the first steps leave to the next."""
        frozen: FilterResults = self._raw.results
        if steps == frozen.nobs:
            return frozen._handover
        if steps == 0:
            return frozen._problem.handover
        past = self._past(steps)
        state = mixture.run(past, self._mixing, False).state
        step = System(*(matrix[-1:] for matrix in past.system))
        return replace(frozen._handover, filter=state, objective=state, step=step)

    def interval(self, alpha: float) -> Array:
        """The two ends less the mean, by end, step and channel; NaN where it is normal."""
        raw = self._raw
        mean, count = raw.forecasts.T, raw.end - raw.start
        ends, static = np.full((2, *mean.shape), np.nan), min(raw.nstatic, count)
        if static and not raw.results.memory_no_forecast_cov:
            stop = raw.start + static
            found = forecast.trace(self._past(stop), self._mixing)
            told = np.einsum("iit->ti", raw.results.forecasts_error_cov[..., :stop])
            excess = np.maximum(told - found.record.variance, 0.0)
            law = forecast.Distribution(found, False, excess)
            ends[:, :static] = law.interval(alpha, slice(raw.start, stop))
        if self._ahead is not None and count > static:
            law = forecast.Distribution(self._ahead, True)
            ends[:, static:] = law.interval(alpha, slice(static - count, None))
        return ends - mean
