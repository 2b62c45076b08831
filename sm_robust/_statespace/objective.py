"""The likelihood of a filter's matrices and data under a rule."""

import math
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as stock

from .. import _checks, _compat
from .._arrays import Array, Likelihood
from .._kalman.diffuse import loosened
from .._kalman.filter import overflow
from .._kalman.problem import Handover, Periods, Problem
from .._kalman.ties import tie_weights
from ..rules import Rule
from ..rules._use import (
    CLASSICAL,
    acting,
    best_scale,
    is_classical,
    likelihood,
    loglikeobs,
    surprises,
)
from .reading import above_rounding, read_problem


class RuleLikelihood(stock.KalmanFilter):
    """The part of a robust filter that a fit calls over and over."""

    _robust: Rule | None
    _is_linear = True
    _tie_weights: Array | None = None
    _periods: Periods = None
    _held = 0

    #: The order of a VAR in levels, whose stationary start gives way to `levels_start`.
    _lags = 0

    #: Set on the copy whose Gaussian likelihood leads a search to its start.
    _is_gaussian = False

    #: Whether this extends earlier results, and where a robust rule goes on from.
    _continues = False
    _handover: Handover | None = None

    #: Takes the place of the concentrated scale while an optimiser varies it.
    _trial_scale: float | None = None

    def __setitem__(self, key: Any, value: Any) -> None:
        # Writing real entries in place needs none of statsmodels' checks, which take as
        # long as a short series' likelihood.
        if type(key) is tuple and getattr(value, "dtype", None) == np.float64:
            matrix = _compat.stored_matrix(self, key[0])
            if matrix is not None and matrix.dtype == np.float64:
                constant = matrix.shape[-1] == 1 and len(key) == matrix.ndim
                matrix[key[1:] + (0,) * constant] = value
                return
        super().__setitem__(key, value)

    def bind(self, endog: Array) -> None:
        """Bind data, as in statsmodels. Infinite values are refused."""
        super().bind(endog)
        floating = self.endog.dtype.kind in "fc"
        if self._robust is not None and floating and np.isinf(self.endog).any():
            _checks.observations(self.endog.T)
        robust = not is_classical(self._robust)
        self._tie_weights = tie_weights(self.endog.T) if robust else None

    def _problem(self) -> tuple[Problem, float]:
        """The problem at unit scale, and the variance its diffuse part stands in for."""
        exact = not is_classical(self._robust)
        return read_problem(self, exact, self._handover, self._tie_weights)

    def _left_to_statsmodels(self, options: dict[str, Any]) -> bool:
        """Whether statsmodels' own filter gives the answer."""
        if not is_classical(self._robust):
            return False
        if self._robust is None or self.endog is None or self.prefix != "d":
            return True
        # A rule that clips nothing runs in the kernels too, unless the output asked
        # for is defined by one of statsmodels' algorithms.
        method = options.get("filter_method") or self.filter_method
        memory = options.get("conserve_memory") or self.conserve_memory
        if method != stock.FILTER_CONVENTIONAL or memory & ~stock.MEMORY_NO_SMOOTHING:
            return True
        if getattr(self, "smooth_method", 0) or _compat.fixed_scale(self) is not None:
            return True
        try:
            self._problem()
        except (TypeError, ValueError, RuntimeError, NotImplementedError):
            return True
        return False

    def _scaled_problem(self, burn: int) -> tuple[Problem, float, float]:
        """The problem in the data's units, its scale, and its diffuse variance."""
        problem, variance = self._problem()
        if not self.filter_method & stock.FILTER_CONCENTRATED:
            scale = _compat.fixed_scale(self) or 1.0
        elif self._handover is not None:
            scale = self._handover.scale
            problem = problem.scaled(scale)
        else:
            scale = self._trial_scale or best_scale(acting(self._robust), problem, burn)
            problem, variance = problem.scaled(scale), variance * scale
        if not is_classical(self._robust):
            problem = above_rounding(problem)
        return problem, scale, variance

    def _terms(self, options: dict[str, Any]) -> Array:
        """Each observation's part of the objective."""
        burn = options.get("loglikelihood_burn")
        burn = int(self.loglikelihood_burn if burn is None else burn)
        problem = self._scaled_problem(burn)[0]
        terms = loglikeobs(acting(self._robust), problem, burn)
        terms[:burn] = 0.0
        if math.isnan(terms.sum()):
            raise overflow(int(np.argmax(np.isnan(terms))))
        return terms

    def _likelihood(self) -> Likelihood:
        """The same for a fit."""
        burn = int(self.loglikelihood_burn)
        problem = self._scaled_problem(burn)[0]
        if self._is_gaussian:
            return likelihood(CLASSICAL, loosened(problem), burn)
        return likelihood(acting(self._robust), problem, burn)

    def _surprises(self) -> Array:
        problem = self._scaled_problem(self.loglikelihood_burn)[0]
        return surprises(acting(self._robust), problem)

    def loglike(self, **kwargs: Any) -> float:
        """The objective that the rule is fitted by; Gaussian for a classical rule."""
        if self._left_to_statsmodels(kwargs):
            return super().loglike(**kwargs)
        return self._terms(kwargs).sum()

    def loglikeobs(self, **kwargs: Any) -> Array:
        """Each observation's part of `loglike`."""
        if self._left_to_statsmodels(kwargs):
            return super().loglikeobs(**kwargs)
        return self._terms(kwargs)
