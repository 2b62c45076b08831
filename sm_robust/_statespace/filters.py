"""statsmodels' Kalman filter and smoother under a robust rule."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.statespace import kalman_filter as stock
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from .. import _checks, _compat
from .._kalman.filter import Keep, Pass
from .._kalman.problem import Handover, Periods, Problem, last_step
from .._memory import require_memory
from .._mixing import mixed
from .._mixture.directions import directions_of
from .._outliers.start import Screened
from ..rules import Rule, _use
from ..rules._misfit import swamped
from ..rules._use import DEFAULT, acting, is_classical, not_linear, require_paths
from .objective import RuleLikelihood
from .results import Outcome, RobustFilterResults, RobustSmootherResults
from .simulating import PathSimulationSmoother

_NO_STATES = stock.MEMORY_NO_PREDICTED | stock.MEMORY_NO_FILTERED
_LOW_MEMORY = _NO_STATES | stock.MEMORY_NO_FORECAST_COV | stock.MEMORY_NO_GAIN

#: How many means and covariances per step each pass holds at its peak, by tracemalloc.
FILTER_COPIES, SMOOTHER_COPIES = 4, 9

# By the same measure: statsmodels' own passes over ours.
_STOCK_EXCESS = 1.7

# And what a smoother over paths of events adds: such copies, and doubles per step.
_PATH_COPIES, _PATH_DOUBLES = 2, 20


class RobustKalmanFilter(RuleLikelihood):
    """statsmodels' `KalmanFilter` under a robust rule.

    Parameters
    ----------
    k_endog : int or ndarray
        The number of channels, or the data.
    k_states : int
        The number of states.
    k_posdef : int, optional
        The number of state disturbances.
    robust : Rule or None, default AO()
        The rule. None is statsmodels' own filter.
    **kwargs
        As in `statsmodels.tsa.statespace.kalman_filter.KalmanFilter`.

    Notes
    -----
    Results carry `weights` and `clipping_height`, with time as the last axis. Options
    that choose among statsmodels' algorithms, such as `filter_univariate`, have no
    effect under a rule.
    """

    _results_mixin: type = RobustFilterResults

    #: Whether `extend` made this, as statsmodels does to forecast.
    _is_extension = False

    #: Whether the kernels ran last, leaving statsmodels' compiled objects behind.
    _is_ahead = False

    def __init__(
        self,
        k_endog: Any,
        k_states: int,
        k_posdef: int | None = None,
        *args: Any,
        robust: Rule | None = DEFAULT,
        **kwargs: Any,
    ) -> None:
        self._robust = _use.checked(robust)
        super().__init__(k_endog, k_states, k_posdef, *args, **kwargs)

    @property
    def robust(self) -> Rule | None:
        """The rule."""
        return self._robust

    def __getstate__(self) -> dict[str, Any]:
        return _compat.without_caches(self.__dict__)

    def _clone_kwargs(self, endog: Any, **kwargs: Any) -> dict[str, Any]:
        return {"robust": self._robust, **super()._clone_kwargs(endog, **kwargs)}

    def extend(self, *args: Any, **kwargs: Any) -> Any:
        """A filter for part of these steps and further ones, as in statsmodels."""
        twin = super().extend(*args, **kwargs)
        twin._is_extension = True
        return twin

    def _filter(self, *args: Any, **kwargs: Any) -> Any:
        # Whatever else in statsmodels comes this way would ignore the rule.
        if not (is_classical(self._robust) or self._is_empty()):
            raise not_linear("This method of statsmodels")
        if self.prefix == "d":  # each precision has compiled objects of its own
            self._is_ahead = False
        return super()._filter(*args, **kwargs)

    def _catch_up(self) -> None:
        """Run statsmodels' compiled objects, which `news` and decompositions read."""
        linear = self._is_linear and is_classical(self._robust)
        if self._is_ahead and linear and self.prefix == "d":
            self._filter(conserve_memory=stock.MEMORY_STORE_ALL)
            if isinstance(self, KalmanSmoother):
                self._smooth(conserve_memory=stock.MEMORY_STORE_ALL)

    @property
    def _kalman_filter(self) -> Any:
        self._catch_up()
        return super()._kalman_filter

    def _is_empty(self) -> bool:
        """Whether this is a forecast, without data, which no rule can change."""
        return self._is_extension and bool(np.isnan(self.endog).all())

    def _forward(self, keep: Keep) -> tuple[Problem, Screened, Pass, float, float]:
        problem, scale, variance = self._scaled_problem(self.loglikelihood_burn)
        problem = problem._replace(y=problem.y.copy())
        rule = acting(self._robust)
        start = _use.start_of(rule, problem)
        return problem, start, _use.filtered(rule, start, keep), scale, variance

    def _require_memory(self, copies: int) -> None:
        rule, m, p = self._robust, self.k_states, self.k_endog
        # Only statsmodels, and noise that may be correlated, need squares of channels.
        H = self.obs_cov
        off_diagonal = np.count_nonzero(H) > np.count_nonzero(H.diagonal())
        squares = rule is None or off_diagonal or not self._is_linear
        step = copies * (m * m + m + p * (p if squares else m) + p)
        step *= _STOCK_EXCESS if rule is None else 1
        step += 2 * p + 4  # the errors of the filter behind the objective
        if copies == SMOOTHER_COPIES and acting(rule)._objective.settings:
            step += _PATH_COPIES * (m * m + m) + _PATH_DOUBLES
        cure = "Pass low_memory=True to `fit` or `filter`, or feed a `stream()`."
        require_memory(int(self.nobs * step), cure)

    def _run(self, keep: Keep) -> Outcome:
        rule, burn = acting(self._robust), self.loglikelihood_burn
        problem, start, result, scale, variance = self._forward(keep)
        self._is_ahead = True
        own = rule._objective.run(start.problem, result)
        terms = start.charged(own.record.loglike.copy(), burn)
        text = not rule._is_idle and (swamped(result, own) or rule._misfit(result, own))
        if text:
            warnings.warn(text, SpecificationWarning, stacklevel=4)
        is_mixture = rule._objective.settings is not None
        directions = directions_of(problem) if is_mixture else problem.directions
        handover = Handover(
            result.state, own.state, last_step(problem.system), directions,
            result.heights, scale, variance, problem.has_ties, problem.periods, problem.held,
            result.checkpoint,
        )  # fmt: skip
        errors = start.raw_errors(own)
        gains_wait = keep == "states" and not (rule._mixture or rule._judges_readings)
        return Outcome(problem, result, terms, errors, handover, gains_wait)

    @contextmanager
    def _options(self, **options: Any) -> Iterator[None]:
        """Set the options that are given, for the length of one call."""
        before = {name: getattr(self, name) for name in options}
        try:
            for name, value in options.items():
                if value is not None:
                    setattr(self, name, value)
            yield
        finally:
            for name, value in before.items():
                setattr(self, name, value)

    def _new_results(self, outcome: Outcome) -> Any:
        _compat.prepare_representation(self)
        return mixed(self._results_mixin, self.results_class)(self)

    def _adopt(self, results: Any) -> Any:
        """Give statsmodels' own results the members that ours have."""
        results.__class__ = mixed(self._results_mixin, self.results_class)
        columns = self.k_endog if acting(self._robust)._per_channel else 1
        ones = np.ones((self.nobs, columns))
        results._fill_weights(self._robust, ones, np.inf * ones)
        if self.prefix in "sd":
            # statsmodels accepts models that the outlier report and streams do not.
            with suppress(ValueError, NotImplementedError):
                problem = self._problem()[0]
                if self.filter_method & stock.FILTER_CONCENTRATED and results.scale:
                    problem = problem.scaled(results.scale)
                results._problem = problem._replace(y=problem.y.copy())
        return results

    def filter(
        self,
        filter_method: int | None = None,
        inversion_method: int | None = None,
        stability_method: int | None = None,
        conserve_memory: int | None = None,
        filter_timing: int | None = None,
        tolerance: float | None = None,
        loglikelihood_burn: int | None = None,
        complex_step: bool = False,
    ) -> Any:
        """Run the rule's filter. The arguments are those of statsmodels.

        Returns
        -------
        FilterResults
            With `weights` and `clipping_height` added.
        """
        keep = (conserve_memory or self.conserve_memory) & _LOW_MEMORY != _LOW_MEMORY
        self._require_memory(FILTER_COPIES * keep)
        options = {"filter_method": filter_method, "conserve_memory": conserve_memory}
        if self._is_empty() or self._left_to_statsmodels(options):
            results = super().filter(
                filter_method, inversion_method, stability_method, conserve_memory,
                filter_timing, tolerance, loglikelihood_burn, complex_step,
            )  # fmt: skip
            return self._adopt(results)
        if conserve_memory is None:
            memory = self.conserve_memory | stock.MEMORY_NO_SMOOTHING
            options["conserve_memory"] = memory
        options.update(loglikelihood_burn=loglikelihood_burn)
        with self._options(**options, filter_timing=filter_timing):
            outcome = self._run("states" if keep else False)
            results = self._new_results(outcome)
            results._fill_filter(self, outcome)
        return results


class RobustKalmanSmoother(RobustKalmanFilter, KalmanSmoother):
    """statsmodels' `KalmanSmoother` under a robust rule.

    Parameters
    ----------
    k_endog : int or ndarray
        The number of channels, or the data.
    k_states : int
        The number of states.
    k_posdef : int, optional
        The number of state disturbances.
    robust : Rule or None, default AO()
        The rule. None is statsmodels' own smoother.
    **kwargs
        As in `statsmodels.tsa.statespace.kalman_smoother.KalmanSmoother`.
    """

    _results_mixin = RobustSmootherResults

    @property
    def _kalman_smoother(self) -> Any:
        if self._is_ahead and not (self._is_linear and is_classical(self._robust)):
            raise not_linear("This tool of statsmodels")
        self._catch_up()
        return super()._kalman_smoother

    def smooth(
        self,
        smoother_output: int | None = None,
        smooth_method: int | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Run the rule's filter and smoother. The arguments are those of statsmodels.

        Returns
        -------
        SmootherResults
            With `weights` and `clipping_height` added.
        """
        self._require_memory(SMOOTHER_COPIES)
        partial = bool(args) or not kwargs.get("update_filter", True)
        classical = partial and self._is_linear and is_classical(self._robust)
        if classical or self._is_empty() or self._left_to_statsmodels(kwargs):
            results = super().smooth(smoother_output, smooth_method, *args, **kwargs)
            return self._adopt(results)
        names = "filter_method", "filter_timing", "loglikelihood_burn"
        options = {name: kwargs.get(name) for name in names}
        options["conserve_memory"] = stock.MEMORY_STORE_ALL
        with self._options(**options, smoother_output=smoother_output):
            outcome = self._run(True)
            moments = acting(self._robust)._smooth(outcome.problem, outcome.result)
            results = self._new_results(outcome)
            results._fill_filter(self, outcome)
            results._fill_smoother(self.smoother_output, outcome, moments)
        return results


class RobustSimulationSmoother(RobustKalmanSmoother, SimulationSmoother):
    """The class behind a robust model's `ssm`."""

    def simulation_smoother(
        self,
        simulation_output: int | None = None,
        method: str = "kfs",
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """As in statsmodels. Under `Hybrid` both methods are one; `AO` and `IO` refuse."""
        # An output of zero is how `simulate` asks for draws that ignore the data.
        if simulation_output == 0 or is_classical(self._robust):
            args = simulation_output, method, *args
            return super().simulation_smoother(*args, **kwargs)
        require_paths(self._robust, "The simulation smoother")
        _checks.choice(method, "method", ("kfs", "cfa"))
        if args or kwargs.get("results_class") or kwargs.get("nobs", -1) != -1:
            raise NotImplementedError(
                "Under Hybrid the simulation smoother takes no `results_class` or `nobs`."
            )
        seed = kwargs.get("rng", kwargs.get("random_state"))
        return PathSimulationSmoother(self, seed)


def convert(ssm: Any, rule: Rule | None, periods: Periods) -> None:
    """Turn a model's `ssm` into a robust one, in place."""
    ssm.__class__ = mixed(RobustSimulationSmoother, type(ssm))
    if getattr(ssm, "_robust", rule) != rule:
        ssm._handover = None
    ssm._robust, ssm._periods = rule, periods
    ssm.bind(ssm.endog)
