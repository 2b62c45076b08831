"""Sparse regressors whose effect differs from one date to the next, as promotions' do."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from .._arrays import Array
from .._estimation.regression import effect_variances
from ..rules._use import is_classical


class VaryingEffects(MLEModel):
    """Adds the variance of such effects to `obs_cov`, or each one would pass for a spike."""

    #: By regressor, once they are known. New data and forecasts take them over.
    _effect_variances: Array | None = None

    #: What `obs_cov` is without them, while it holds them.
    _plain_obs_cov: Array | None = None

    def _varying_effects(self) -> Array | None:
        is_regression = self.exog is not None and isinstance(
            self, SARIMAX | UnobservedComponents
        )
        if not is_regression or is_classical(self.robust):
            return None
        if self._effect_variances is None:
            self._effect_variances = np.zeros(self.exog.shape[1])
            with suppress(
                ValueError
            ):  # Data without starting values can still be filtered.
                self._effect_variances = effect_variances(self)
        return self._effect_variances if self._effect_variances.any() else None

    def _pass_effects_to(self, twin: Any) -> Any:
        self._varying_effects()
        twin._effect_variances = self._effect_variances
        return twin

    def _usual_noise(self, frozen: Any) -> Array | None:
        """The `obs_cov` of these filter results without such effects, if it holds any."""
        if self._plain_obs_cov is None:
            return None
        extra = frozen.scale * self.exog[-1] ** 2 @ self._effect_variances
        return np.maximum(frozen.obs_cov[..., -1:] - extra, 0.0)

    def _get_extension_time_varying_matrices(self, *args: Any, **kwargs: Any) -> Any:
        # statsmodels reads the future matrices off a clone, which has no data of its own.
        private = copy.copy(self)
        private.clone = lambda **given: self._pass_effects_to(self.clone(**given))
        own: Any = super(VaryingEffects, private)
        return own._get_extension_time_varying_matrices(*args, **kwargs)

    def update(self, *args: Any, **kwargs: Any) -> Any:
        """Write the parameters into the matrices, as in statsmodels."""
        if self._plain_obs_cov is not None:
            self.ssm["obs_cov"], self._plain_obs_cov = self._plain_obs_cov.copy(), None
        variances = self._varying_effects()
        params = super().update(*args, **kwargs)
        if variances is not None:
            self._plain_obs_cov = self.ssm.obs_cov
            self.ssm["obs_cov"] = self.ssm.obs_cov + self.exog**2 @ variances
        return params
