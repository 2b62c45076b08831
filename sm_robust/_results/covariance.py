"""The covariance of estimates that maximise a robust likelihood."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from .. import _compat
from .._arrays import Array
from .._estimation.curvature import Curvature
from .._estimation.fitting import concentrates, objective
from .._estimation.regression import redundant
from .._estimation.starting import with_data


def _by_differences(name: str, kind: str) -> Any:
    def method(self: Any, *args: Any, **kwargs: Any) -> Array:
        if self.model._has_complex_step:
            return getattr(super(Covariances, self), name)(*args, **kwargs)
        return self._covariance(kind)

    return method


class Covariances(MLEResults):
    """The part of robust results that gives standard errors."""

    _rank: Any

    def _covariance(self, kind: str) -> Array:
        model, params = self.model, np.asarray(self.params, dtype=float)
        free = _compat.free_params(self, len(params))
        free = np.setdiff1d(free, redundant(model, params, free)[0])
        scaled = concentrates(model)
        x = np.append(params[free], self.scale) if scaled else params[free]
        found = Curvature(objective(self._as_found(), params, free), x)
        part = found.covariance(kind)
        model.update(params, transformed=True, includes_fixed=True)
        if self._rank is None:
            self._rank = found.rank - scaled
        cov = np.full((len(params), len(params)), np.nan)
        cov[np.ix_(free, free)] = part[: len(free), : len(free)]
        return cov

    def _as_found(self) -> MLEModel:
        """The model, with its noise held constant if the smoother found it so.

        Doubt about a moving scale would otherwise widen a variance's standard error.
        """
        rule, scales = self.model.robust, getattr(self.filter_results, "_scales", None)
        steady = rule and rule._suited("known noise")
        if steady == rule or scales is None or (scales != 1).any():
            return self.model
        twin = with_data(self.model, self.model.endog)
        twin._robust = twin.ssm._robust = steady
        return twin

    _cov_params_approx = _by_differences("_cov_params_approx", "hessian")
    _cov_params_opg = _by_differences("_cov_params_opg", "opg")
    _cov_params_robust_approx = _by_differences("_cov_params_robust_approx", "sandwich")

    @property
    def cov_params_robust(self) -> Array:
        """The sandwich estimator of the parameters' covariance."""
        if self.model._has_complex_step:
            return self.cov_params_robust_oim
        return self.cov_params_robust_approx
