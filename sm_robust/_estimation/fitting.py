"""The step of `MLEModel.fit` that finds the optimum, replaced for robust rules."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.tsa.base.tsa_model import TimeSeriesModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

from .. import _checks, _compat
from .._engine.likelihood import best_scale
from .._kernels.jit import Array
from .._rules import AO, is_classical
from . import optimizer
from .despiking import despiked
from .steps import Terms, guarded


def with_data(model: Any, endog: Array) -> Any:
    """A shallow copy of the model that sees other data of the same shape."""
    twin = copy.copy(model)
    twin.ssm = copy.copy(model.ssm)
    twin.endog = np.ascontiguousarray(endog)
    twin.ssm.bind(twin.endog.T)
    twin._despiked = True
    return twin


def _sarimax_start(model: Any, clean: Array) -> Array:
    """SARIMAX has absolute floors among its starting values, so take the units out."""
    steps = np.abs(np.diff(clean[~np.isnan(clean)]))
    unit = np.median(steps[steps > 0]) if steps.any() else 1.0
    start = np.array(with_data(model, clean / unit).start_params)
    for i, name in enumerate(model.param_names):
        if i < _compat.sarimax_mean_params(model):
            start[i] *= unit
        elif name.startswith(("sigma2", "var.")) and not model.concentrate_scale:
            start[i] *= unit**2
    return start


def robust_start(model: Any) -> Array:
    """The model's own starting values, computed from data without their spikes."""
    try:
        clean = despiked(model.endog)
        if isinstance(model, SARIMAX):
            return _sarimax_start(model, clean)
        return with_data(model, clean).start_params
    except (ValueError, IndexError) as error:
        _checks.estimable(model.endog)
        raise ValueError(
            f"No starting values could be computed from `endog` ({error}). It may be too "
            "short for this model; pass `start_params`, or more data."
        ) from error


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
    """The likelihood by observation. With `scaled`, the last argument is a log scale."""

    def terms(x: Array) -> Array:
        if not scaled:
            return model._loglike_terms(expand(x))
        with free_scale(model, float(np.exp(x[-1]))):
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
        maxiter, callback = kwargs.pop("maxiter"), kwargs.pop("callback")
        disp = kwargs.pop("disp")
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
        # Invalid settings should fail with their own message, not as a rejected trial.
        self._loglike_terms(expand(start))
        if scaled:
            burn = self.loglikelihood_burn
            scale = best_scale(self.ssm._problem()[0], self.robust, burn)
            start = np.append(start, np.log(scale))
        rippled = not (is_classical(self.robust) or isinstance(self.robust, AO))
        search = optimizer.Search(
            maxiter, callback and (lambda x: callback(x[:k])), rippled
        )
        fit = optimizer.maximize(
            objective(self, expand, scaled), start, method, search, kwargs
        )
        fit.params = fit.params[:k]
        optimizer.report(fit, disp)
        return fit
