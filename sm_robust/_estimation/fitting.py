"""The step of `MLEModel.fit` that finds the optimum, replaced for robust rules."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from .. import _checks, _compat
from .._arrays import Array
from .._engine.likelihood import best_scale, objective_name
from .._rules import is_classical
from . import optimizer
from .coordinates import Coordinates
from .starting import cleaned, with_data
from .steps import Terms, guarded


@contextmanager
def free_scale(model: Any, scale: float | None) -> Iterator[None]:
    """Hold a concentrated scale at `scale`, instead of searching for it."""
    model.ssm._trial_scale = scale
    try:
        yield
    finally:
        model.ssm._trial_scale = None


def concentrates(model: Any) -> bool:
    """Whether the scale is one more parameter of the robust likelihood."""
    ssm = model.ssm
    return (
        ssm.filter_concentrated
        and ssm._handover is None
        and not is_classical(ssm.robust)
    )


def objective(model: Any, expand: Any, scaled: bool) -> Terms:
    """The likelihood by observation. With `scaled`, the last argument is a scale's root."""

    def terms(x: Array) -> Array:
        if not scaled:
            return model._loglike_terms(expand(x))
        with free_scale(model, float(x[-1]) ** 2):
            return model._loglike_terms(expand(x[:-1]))

    return guarded(terms)


class Maximizer(TimeSeriesModel):
    """Sits behind `MLEModel` among the bases, so its `fit` ends up here.

    Everything around the optimisation stays statsmodels': fixed parameters,
    transformations, and whatever a subclass adds to `fit`.
    """

    #: Whether classical fits use the scaled optimiser too.
    _always_scaled = False

    def fit(
        self, start_params: Any = None, method: str = "lbfgs", **kwargs: Any
    ) -> Any:
        if is_classical(self.robust) and not self._always_scaled:
            return super().fit(start_params, method=method, **kwargs)
        _checks.estimable(self.endog)
        maxiter = _checks.count(kwargs.pop("maxiter"), "maxiter", 0)
        callback, disp = kwargs.pop("callback"), kwargs.pop("disp")
        for name in ("fargs", "full_output", "skip_hessian"):
            kwargs.pop(name, None)

        def expand(x: Array) -> Array:
            return self.handle_params(x, transformed=False)

        k, scaled = len(start_params), concentrates(self)
        start = np.array(start_params, dtype=float)
        if not np.isfinite(start).all():
            raise ValueError(
                "`start_params` are not finite, or lie outside the model's bounds. Pass "
                "valid values; a series this short or flat may have no default ones."
            )
        coordinates = Coordinates.of(expand, start, scaled)
        variances = coordinates.squared[:k]
        if variances.any() and not start[variances].any():
            # With no noise at all every value is impossible, and nothing slopes.
            usual = self.untransform_params(np.array(self.start_params, dtype=float))
            start[variances] = usual[_compat.free_params(self, len(usual))][variances]
        # Invalid settings should fail with their own message, not as a rejected trial.
        self._loglike_terms(expand(start))
        if scaled:
            burn = self.loglikelihood_burn
            scale = best_scale(self.ssm._problem()[0], self.robust, burn)
            start = np.append(start, np.sqrt(scale))
        rippled = objective_name(self.robust) == "mixture"
        stand_in = None
        if rippled and self.ssm._is_linear:
            twin = with_data(self, cleaned(self))
            twin.ssm._is_gaussian = True
            stand_in = objective(twin, expand, scaled)
        search = optimizer.Search(
            maxiter, callback and (lambda x: callback(x[:k])),
            coordinates, rippled, stand_in,
        )  # fmt: skip
        fit = optimizer.maximize(
            objective(self, expand, scaled), start, method, search, kwargs
        )
        fit.params = fit.params[:k]
        optimizer.report(fit, disp)
        return fit
