"""Scores and Hessians of a robust likelihood, in place of statsmodels' complex steps."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

from .._arrays import SAME, Array, Likelihood
from .._compat import is_known
from .._estimation.curvature import Curvature, scores
from .._estimation.differences import guarded
from ..rules._use import is_classical


class Derivatives(MLEModel):
    """The part of a robust model that differentiates its likelihood."""

    @property
    def _has_complex_step(self) -> bool:
        """Whether statsmodels' own derivatives of the likelihood apply."""
        return is_classical(self._robust)

    def _likelihood(self, params: Array) -> Likelihood:
        """At full, constrained parameters. Its terms add up to `loglike`."""
        self.update(params, transformed=True, includes_fixed=True, complex_step=False)
        found = self.ssm._likelihood()
        if not is_known(type(self).loglike):
            # A subclass may add a penalty or a prior, of which innovations know nothing.
            extra = self.loglike(params, includes_fixed=True) - found.terms.sum()
            found.terms[:] += extra / self.nobs
            found.ordinary[:] *= abs(extra) <= SAME * np.abs(found.terms).sum()
        return found

    def _derivative(self, how: Any, params: Array, transformed: bool = True) -> Any:
        def expand(x: Array) -> Array:
            return self.handle_params(x, transformed=transformed, includes_fixed=True)

        params = np.array(params, dtype=float, ndmin=1)
        try:
            return how(guarded(lambda x: self._likelihood(expand(x))), params)
        finally:
            self.update(expand(params), transformed=True, includes_fixed=True)

    def score_obs(
        self,
        params: Array,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        *args: Any,
        **kwargs: Any,
    ) -> Array:
        """Each observation's score; by central differences under a robust rule."""
        if self._has_complex_step or method != "approx":
            args = params, method, transformed, includes_fixed, *args
            return super().score_obs(*args, **kwargs)
        params = self.handle_params(params, includes_fixed=includes_fixed)
        return self._derivative(scores, params, transformed)

    def _score_complex_step(self, params: Array, **kwargs: Any) -> Array:
        if self._has_complex_step:
            return super()._score_complex_step(params, **kwargs)
        return self._derivative(scores, params).sum(axis=0)

    def _hessian_complex_step(self, params: Array, **kwargs: Any) -> Array:
        if self._has_complex_step:
            return super()._hessian_complex_step(params, **kwargs)
        is_full = len(params) == len(self.param_names)
        params = self.handle_params(params, includes_fixed=is_full)
        hessian = self._derivative(lambda *at: Curvature(*at).hessian(), params)
        return hessian / (self.nobs - self.loglikelihood_burn)

    def _score_obs_harvey(self, *args: Any, **kwargs: Any) -> Any:
        self._require_gaussian()
        return super()._score_obs_harvey(*args, **kwargs)

    def observed_information_matrix(self, *args: Any, **kwargs: Any) -> Array:
        """Refused under a robust rule; otherwise as in statsmodels."""
        self._require_gaussian()
        return super().observed_information_matrix(*args, **kwargs)

    def _require_gaussian(self) -> None:
        if not self._has_complex_step:
            raise NotImplementedError(
                "Harvey's score and the 'oim' information matrix hold for the linear "
                "Gaussian likelihood only. Use the method 'approx', or the cov_type "
                "'robust_approx', 'approx' or 'opg'."
            )
