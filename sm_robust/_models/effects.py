"""Sparse regressors whose effect differs from one date to the next, as promotions' do."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

from .._arrays import Array
from .._estimation.regression import varying_effects
from .._estimation.starting import NO_EFFECTS
from ..rules._use import is_classical

_REGRESSIONS = SARIMAX, UnobservedComponents, VARMAX, DynamicFactor


class VaryingEffects(MLEModel):
    """Adds the variance of such effects to `obs_cov`, or each one would pass for a spike."""

    #: What `varying_effects` found. New data and forecasts take it over.
    _effects: tuple[Array, Array] | None = None

    #: What `obs_cov` is without them, while it holds them.
    _plain_obs_cov: Array | None = None

    def _varying_effects(self) -> Array | None:
        """What they add to `obs_cov`, if anything."""
        if (
            self.exog is None
            or is_classical(self.robust)
            or not isinstance(self, _REGRESSIONS)
        ):
            return None
        if self._effects is None:
            self._effects = NO_EFFECTS  # for the pass that seeks them
            with suppress(
                ValueError
            ):  # Data without starting values can still be filtered.
                self._effects = varying_effects(self)
        usual, variances = self._effects
        if not variances.any():
            return None
        return (
            np.eye(self.k_endog)[:, :, None] * ((self.exog - usual) ** 2 @ variances).T
        )

    def _pass_effects_to(self, twin: Any) -> Any:
        self._varying_effects()
        twin._effects = self._effects
        return twin

    def _usual_noise(self, frozen: Any) -> Array | None:
        """The `obs_cov` of these filter results without such effects, if it holds any."""
        if self._plain_obs_cov is None or (extra := self._varying_effects()) is None:
            return None
        least = np.argmin(np.einsum("iit->t", extra))
        noise = frozen.obs_cov[..., least] - frozen.scale * extra[..., least]
        return noise[..., None]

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
        extra = self._varying_effects()
        params = super().update(*args, **kwargs)
        if extra is not None:
            self._plain_obs_cov = self.ssm.obs_cov
            self.ssm["obs_cov"] = self.ssm.obs_cov + extra
        return params
