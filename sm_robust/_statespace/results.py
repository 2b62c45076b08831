"""statsmodels' filter and smoother results, filled from the kernels' output."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import SmootherResults

from .. import _compat
from .._arrays import Array, diagonals, per_step, transposed
from .._kalman.filter import Pass, kalman
from .._kalman.problem import Handover, Problem
from .._kalman.smoother import Smoothed
from .._mixture.paths import Draws
from ..rules import Rule
from ..rules._use import acting, is_classical, not_linear, require_paths
from . import attributing
from .late import DISTURBANCES, LateDisturbances, LateOutputs, padded
from .predicting import use_mixture
from .reading import time_first, time_last

_OPTIONS = "filter_method", "inversion_method", "stability_method", "conserve_memory"
_SETTINGS = *_OPTIONS, "filter_timing", "tolerance", "loglikelihood_burn"

# Each smoothed attribute, and the options of `smoother_output` that ask for it.
_SMOOTHER_OUTPUT = {
    "scaled_smoothed_estimator": ("state", "disturbance"),
    "scaled_smoothed_estimator_presample": ("state", "disturbance"),
    "scaled_smoothed_estimator_cov": ("state_cov", "disturbance_cov"),
    "scaled_smoothed_estimator_cov_presample": ("state_cov", "disturbance_cov"),
    "smoothing_error": ("disturbance",),
    **{f"smoothed_{x}": (x,) for x in ("state", "state_cov", "state_autocov")},
    **{
        f"smoothed_{equation}_{x}": (x,)
        for equation in ("measurement", "state")
        for x in ("disturbance", "disturbance_cov")
    },
}

# What each smoother has left for the report. Copies and pickles do without.
_LIKELIEST: WeakKeyDictionary[Any, Draws | None] = WeakKeyDictionary()


def _predicting_gains(result: Pass) -> Array:
    """T K, which moves the next prediction, with time last."""
    return time_last(result.problem.system.T @ transposed(result.kalman_gains()))


@dataclass
class Outcome:
    """A forward pass with all that results report about it."""

    problem: Problem  # as given, before screening
    result: Pass
    terms: Array
    errors: Array  # standardised, by the filter behind the objective
    handover: Handover
    gains_wait: bool  # whether they are the classical filter's, and were left for later


class RobustFilterResults(LateOutputs):
    """statsmodels' `FilterResults`, with `weights` and `clipping_height`."""

    robust: Rule | None = None
    obs_cov: Array
    state_cov: Array
    weights: Any = None
    clipping_height: Any = None
    _scales: Array | None = None  # the factor on the noise's variances, if it moves
    _bad: Array | None = None  # the smoother's probabilities of bad readings
    _is_linear = True
    _handover: Handover | None = None
    _gains_from: Problem | None = None  # what was filtered, until they are read

    @property
    def kalman_gain(self) -> Array:
        """The gains, which `filter` leaves to be worked out when they are first read."""
        if (problem := self._gains_from) is not None:
            _compat.set_gain(self, _predicting_gains(kalman(problem)))
            self._gains_from = None
        return super().kalman_gain

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """In-sample predictions and forecasts, as in statsmodels."""
        raw = super().predict(*args, **kwargs)
        if acting(self.robust)._mixture:
            use_mixture(raw)
        if "forecasts_error_cov" not in vars(self):
            # statsmodels would work out every step's square of channels, to keep a few.
            later = [raw.oos_results.forecasts_error_cov] if raw.oos_results else []
            own = self._forecast_covs(
                raw.start, raw.end - sum(x.shape[2] for x in later)
            )
            covs = np.concatenate([own, *later], axis=2) if later else own
            raw.forecasts_error_cov = covs[..., raw.start - raw.end :]
        return raw

    def _likeliest(self) -> Draws | None:
        return _LIKELIEST.get(self)

    def _require_paths(self, what: str) -> None:
        if not self._is_linear:
            raise not_linear(what)
        require_paths(self.robust, what)

    def _fill_filter(self, ssm: Any, outcome: Outcome) -> None:
        result, scale = outcome.result, outcome.handover.scale
        out, y = result.record, outcome.problem.y
        self._problem, self._handover = outcome.problem, outcome.handover
        for name in _SETTINGS:
            setattr(self, name, getattr(ssm, name))
        self.converged, self.period_converged = False, 0
        self.univariate_filter = np.zeros(len(y), dtype=np.int32)
        self.missing = np.isnan(y).T.astype(np.int32)
        self.nmissing = np.einsum("it->t", self.missing)
        self.missing_forecasts = self.missing_forecasts_error = None
        self.missing_forecasts_error_cov = self.collapsed_forecasts = None
        self.collapsed_forecasts_error = self.collapsed_forecasts_error_cov = None

        self.scale = scale
        if _compat.fixed_scale(ssm) is not None:
            self.filter_concentrated = True
        elif scale != 1:
            self.obs_cov, self.state_cov = self.obs_cov * scale, self.state_cov * scale

        self.forecasts, self.forecasts_error = out.forecast.T, (y - out.forecast).T
        self.predicted_state, self.filtered_state = out.a.T, out.filtered.T
        self.predicted_state_cov = time_last(out.P)
        self.filtered_state_cov = time_last(out.filtered_cov)
        self._fill_diffuse(outcome)
        self._filter_scales = out.scale
        if len(out.a) == 1:
            self.forecasts_error_cov = out.F[:, :, None]
        elif y.shape[1] == 1:
            self.forecasts_error_cov = out.variance.T[None]
        else:
            self._leave_out("forecasts_error_cov")

        if result.kept_gains is not None:
            _compat.set_gain(self, _predicting_gains(result))
        elif outcome.gains_wait:
            self._gains_from = result.problem
        standardized = outcome.errors.T
        if self.invert_lu or self.solve_lu:
            # statsmodels marks gaps with NaN under these options, else with zero.
            standardized = np.where(self.missing, np.nan, standardized)
        _compat.set_standardized_errors(self, standardized)
        self.llf = outcome.terms[self.loglikelihood_burn :].sum()
        self.llf_obs = None if self.memory_no_likelihood else outcome.terms
        self._fill_weights(ssm.robust, out.weight, out.height)
        self._scales = out.scale

    def _fill_weights(self, rule: Rule | None, weight: Array, height: Array) -> None:
        self.robust = rule
        per_channel = acting(rule)._per_channel
        self.weights = weight.T if per_channel else weight[:, 0]
        self.clipping_height = height.T if per_channel else height[:, 0]

    def _fill_diffuse(self, outcome: Outcome) -> None:
        """Report the diffuse part apart, or folded in if it was given as approximate."""
        result, problem = outcome.result, outcome.problem
        out, variance = result.record, outcome.handover.diffuse_variance
        self.initial_state, self.initial_state_cov = problem.a, problem.P
        self.nobs_diffuse = 0 if variance else result.diffuse_steps
        self.initial_diffuse_state_cov = None
        self.predicted_diffuse_state_cov = self.forecasts_error_diffuse_cov = None
        if not problem.A.any():
            return
        initial = problem.A @ problem.A.T
        # Only the last prediction is kept when memory is conserved.
        steps = result.diffuse_steps + 1 if len(out.A) > 1 else 1
        infinite = out.A[:steps] @ transposed(out.A[:steps])
        Z = per_step(problem.system.Z, self.nobs)[: min(steps, len(out.filtered))]
        seen = Z @ infinite[: len(Z)] @ transposed(Z)
        if not variance:
            observed = ~np.isnan(problem.y[-1:] if len(out.A) == 1 else problem.y)
            observed = observed[: len(seen)]
            seen *= observed[:, :, None] & observed[:, None, :]
            self.initial_diffuse_state_cov = initial
            self.predicted_diffuse_state_cov = padded(infinite, len(out.P))
            self.forecasts_error_diffuse_cov = time_last(seen)
            if len(out.A) > 1:
                self._diffuse_squares = seen
                self._leave_out("forecasts_error_diffuse_cov")
            return
        self.initial_state_cov = problem.P + variance * initial
        # These views share the record's memory, so the smoother must have run by now.
        out.P[:steps] += variance * infinite
        if len(out.A) > 1:
            out.variance[: len(Z)] += variance * diagonals(seen)
            left = out.filtered_diffuse[:steps]
        else:
            out.F[:] += variance * seen[0]
            left = result.state.A[None, : len(problem.a)]
        out.filtered_cov[:steps] += variance * left @ transposed(left)


class RobustSmootherResults(RobustFilterResults, LateDisturbances, SmootherResults):
    """statsmodels' `SmootherResults`, with `weights` and `clipping_height`."""

    _diffuse_steps = 0

    def _fill_smoother(self, output: int, outcome: Outcome, moments: Smoothed) -> None:
        system = outcome.problem.system
        self.smoother_output, self._jumps = output, moments.jumps
        self._diffuse_steps = outcome.result.diffuse_steps
        _LIKELIEST[self] = moments.likeliest
        if moments.scale is not None:
            self._scales = moments.scale
        self._bad = moments.bad
        if variance := outcome.handover.diffuse_variance:
            moments.cov[: len(moments.unresolved)] += variance * moments.unresolved
        self.scaled_smoothed_diffuse_estimator = None
        self.scaled_smoothed_diffuse1_estimator_cov = None
        self.scaled_smoothed_diffuse2_estimator_cov = None
        _compat.reset_autocovariance_cache(self)
        if outcome.result.kept_gains is not None:
            moved = time_first(self.kalman_gain) @ system.Z
            np.subtract(system.T, moved, out=moved)
            self.innovations_transition = time_last(moved)

        self.scaled_smoothed_estimator_presample = moments.r[0]
        self.scaled_smoothed_estimator = moments.r[1:].T
        self.scaled_smoothed_estimator_cov_presample = moments.N[0]
        self.scaled_smoothed_estimator_cov = time_last(moments.N[1:])
        self.smoothed_state, self.smoothing_error = moments.state.T, moments.error.T
        self.smoothed_state_cov = time_last(moments.cov)
        self.smoothed_state_autocov = time_last(moments.autocov)
        y = outcome.problem.y
        noise = y - system.d - np.einsum("...ij,...j->...i", system.Z, moments.state)
        noise[np.isnan(y)] = 0.0
        if is_classical(self.robust):
            noise *= diagonals(system.H) > 0
        self.smoothed_measurement_disturbance = noise.T
        self._leave_out(*DISTURBANCES)
        self._keep_what_was_asked_for()

    def _keep_what_was_asked_for(self) -> None:
        unasked = set(_SMOOTHER_OUTPUT)
        for name, options in _SMOOTHER_OUTPUT.items():
            if any(getattr(self, f"smoother_{option}") for option in options):
                unasked.remove(name)
        for name in set(DISTURBANCES) - unasked if unasked else ():
            getattr(self, name)  # while what it rests on is still there
        self.__dict__.update(dict.fromkeys(unasked))

    def _smoothed_state_autocovariance(
        self, shift: int, start: int, end: int, extend_kwargs: Any = None
    ) -> Array:
        early = max(start, 0) < self._diffuse_steps and not is_classical(self.robust)
        if shift and (self._jumps or early):
            raise NotImplementedError(
                "Under this rule, smoothed autocovariances beyond lag one are not "
                "available across jumps or inside the diffuse start. Use "
                "`smoothed_state_autocov`, or a later `start` with AO()."
            )
        return super()._smoothed_state_autocovariance(shift, start, end, extend_kwargs)

    def news(
        self,
        previous: Any,
        t: int | None = None,
        start: int | None = None,
        end: int | None = None,
        revisions_details_start: bool | int = True,
        design: Array | None = None,
        state_index: Any = None,
    ) -> Any:
        """As in statsmodels. `Hybrid` adds `rereading_impacts`; `AO` and `IO` refuse."""
        self._require_paths("`news`")
        details = revisions_details_start
        if is_classical(self.robust):
            return super().news(previous, t, start, end, details, design, state_index)
        if t is not None or design is not None:
            raise NotImplementedError("Under Hybrid, `news` takes no `t` or `design`.")
        start = self.nobs - 1 if start is None else start
        end = self.nobs if end is None else end
        if isinstance(details, bool):
            details = 0 if details else previous.nobs
        details += previous.nobs * (details < 0)
        return attributing.news(self, previous, start, end, details, state_index)

    def smoothed_state_gain(self, *args: Any, **kwargs: Any) -> Any:
        """Refused under a robust rule; otherwise as in statsmodels."""
        if not (self._is_linear and is_classical(self.robust)):
            raise not_linear("`smoothed_state_gain`")
        return super().smoothed_state_gain(*args, **kwargs)

    def get_smoothed_decomposition(
        self, decomposition_of: str = "smoothed_state", state_index: Any = None
    ) -> Any:
        """As in statsmodels. `Hybrid` adds a last column to the prior's part."""
        self._require_paths("The smoothed decomposition")
        if is_classical(self.robust):
            return super().get_smoothed_decomposition(decomposition_of, state_index)
        return attributing.decomposition(self, decomposition_of, state_index)
