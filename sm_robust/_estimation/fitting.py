"""The step of `MLEModel.fit` that finds the optimum, replaced for robust rules."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from .. import _checks, _compat
from .._arrays import Array
from .._kalman.ties import warn_of_ties
from ..rules._use import acting, best_scale, is_classical
from . import optimizer
from .coordinates import Coordinates
from .starting import (
    OUTSIDE,
    cleaned,
    floors,
    mean_factors,
    other_starts,
    prime,
    with_data,
)
from .steps import Terms, guarded, quietly

# An offset of this many times the data's range costs as many digits as a search can spare.
_LARGE = 100.0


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


def objective(model: Any, params: Array, free: Array, scaled: bool) -> Terms:
    """The likelihood by observation, of the `free` entries of `params`.

    With `scaled`, a concentrated scale follows them.
    """

    def terms(values: Array) -> Array:
        full = params.copy()
        full[free] = values[: len(free)]
        if not scaled:
            return model._loglike_terms(full)
        if not values[-1] > 0:
            raise ValueError("A scale is positive.")
        with free_scale(model, float(values[-1])):
            return model._loglike_terms(full)

    return guarded(terms)


def _offset(model: Any, points: Iterable[Array]) -> Array:
    """A large constant in the data that the likelihood ignores at these points, or zeros.

    Its rounding errors would send a search among ripples down another path.
    """
    y, none = model.endog, np.zeros(model.k_endog)
    if not (model.ssm._is_linear and acting(model.robust)._objective.settings):
        return none
    first = np.nan_to_num(y[np.isfinite(y).argmax(axis=0), np.arange(y.shape[1])])
    spread = np.nan_to_num(np.abs(y - first)).max(axis=0)
    offset = np.where(np.abs(first) > _LARGE * spread, first, 0.0)
    if not offset.any():
        return none
    raw, centred = (
        guarded(twin._loglike_terms) for twin in (model, with_data(model, y - offset))
    )
    for point in points:
        a, b = raw(point), centred(point)
        if a is None or b is None or not np.allclose(a, b, rtol=0, atol=1e-4):
            return none
    return offset


class _Setting:
    """A model's free parameters at the start of a fit. A concentrated scale follows them."""

    def __init__(self, model: Any, start_params: Array, clean: Array | None) -> None:
        self.model, self.clean, self.scaled = model, clean, concentrates(model)
        start = np.array(start_params, dtype=float)
        if not np.isfinite(start).all():
            raise ValueError(OUTSIDE)
        self.params = np.array(
            model.handle_params(start, transformed=False), dtype=float
        )
        self.free = free = _compat.free_params(model, len(self.params))
        self.start = np.append(start, np.ones(int(self.scaled)))
        least = np.append(floors(model, free), [-np.inf] * self.scaled)
        with quietly():
            self.coordinates = Coordinates(
                self._transform, self.start, least, mean_factors(model, free)
            )
        self._give_noise()
        model.update(
            self.params, transformed=True, includes_fixed=True, complex_step=False
        )
        if self.scaled:
            problem, burn = model.ssm._problem()[0], model.loglikelihood_burn
            self.start[-1] = np.sqrt(best_scale(acting(model.robust), problem, burn))
        with quietly():
            self._offset = _offset(model, self._points())

    def _transform(self, x: Array) -> Array:
        model, k = self.model, len(self.free)
        prime(model, self.params)
        if len(self.params) == len(x) == k:
            return np.array(model.transform_params(x), dtype=float)
        full = np.asarray(model.handle_params(x[:k], transformed=False))
        return np.append(full[self.free], x[k:] ** 2)

    def _unconstrained(self, full: Array) -> Array:
        own = self.model.untransform_params(full)[self.free]
        return np.append(own, self.start[len(own) :])

    def _give_noise(self) -> None:
        """With no noise at all every value is impossible, and nothing slopes."""
        model, k = self.model, len(self.free)
        variances = np.flatnonzero(self.coordinates.squared[:k])
        if len(variances) and not self.start[variances].any():
            usual = self._unconstrained(np.array(model.start_params))
            self.start[variances] = usual[variances]
            self.params[self.free] = self._transform(self.start)[:k]
            self.clean = None if is_classical(model.robust) else cleaned(model)

    def _points(self) -> Iterator[Array]:
        yield self.params
        nearby = 0.9 * self.start[: len(self.free)]
        yield np.asarray(self.model.handle_params(nearby, transformed=False))

    def terms(self) -> Terms:
        """The rule's likelihood."""
        model = self.model
        if self._offset.any():
            model = with_data(model, model.endog - self._offset)
        return objective(model, self.params, self.free, self.scaled)

    def gaussian(self, params: Array) -> Array | None:
        """The Gaussian likelihood of the data without their spikes."""
        return self._gaussian(params)

    @cached_property
    def _gaussian(self) -> Terms:
        clean = cleaned(self.model) if self.clean is None else self.clean
        twin = with_data(self.model, clean - self._offset)
        twin.ssm._is_gaussian = True
        return objective(twin, self.params, self.free, self.scaled)

    def others(self) -> list[Array]:
        """Further starts, unless the caller gave one."""
        if self.clean is None or not self.model.ssm._is_linear:
            return []
        with quietly():  # The model's bounds may rule one out.
            return list(map(self._unconstrained, other_starts(self.model, self.params)))


class Maximizer(TimeSeriesModel):
    """Sits behind `MLEModel` among the bases, so its `fit` ends up here.

    Everything around the optimisation stays statsmodels': fixed parameters,
    transformations, and whatever a subclass adds to `fit`.
    """

    #: Whether classical fits use the scaled optimiser too.
    _always_scaled = False

    #: While a fit from the default start is under way: the data without spikes, and
    #: whether that start is the peak of their Gaussian likelihood.
    _clean: Array | None = None
    _at_peak = False

    def fit(
        self, start_params: Any = None, method: str = "lbfgs", **kwargs: Any
    ) -> Any:
        if is_classical(self.robust) and not self._always_scaled:
            return super().fit(start_params, method=method, **kwargs)
        _checks.estimable(self.endog)
        if not is_classical(self.robust):
            warn_of_ties(self.endog)
        maxiter = _checks.count(kwargs.pop("maxiter"), "maxiter", 0)
        callback, disp = kwargs.pop("callback"), kwargs.pop("disp")
        for name in ("fargs", "full_output", "skip_hessian"):
            kwargs.pop(name, None)

        setting, k = _Setting(self, start_params, self._clean), len(start_params)
        # Fixed parameters and ties move the peak.
        is_plain = k == len(setting.params) and self.ssm._tie_weights is None
        search = optimizer.Search(
            maxiter,
            callback and (lambda x: callback(x[:k])),
            setting.coordinates,
            setting.gaussian if self.ssm._is_linear else None,
            setting.clean is None,
            self._at_peak and is_plain,
            setting.others(),
            acting(self.robust)._objective.settings is not None,
        )
        try:
            fit = optimizer.maximize(
                setting.terms(), setting.start, method, search, kwargs
            )
        except ValueError:
            # Invalid settings should fail with their own message, not as a rejected trial.
            self._loglike_terms(setting.params)
            raise
        fit.params = fit.params[:k]
        prime(self, setting.params)
        optimizer.report(fit, disp)
        return fit
