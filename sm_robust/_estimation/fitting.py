"""The step of `MLEModel.fit` that finds the optimum, replaced for robust rules."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from .. import _checks, _compat
from .._arrays import Array
from .._kalman.ties import warn_of_ties
from ..rules._use import acting, best_scale, is_classical
from . import multistart, starting
from .coordinates import Coordinates
from .differences import Terms, guarded, quietly
from .starting import OUTSIDE, cleaned, prime, with_data

# An offset of this many times the data's range costs as many digits as a search can spare.
_LARGE = 100.0

# A likelihood ignores it if no term changes by more than this, at the start and at this
# multiple of it.
_UNCHANGED, _NEARBY = 1e-4, 0.9


def concentrates(model: Any) -> bool:
    """Whether the scale is one more parameter of the robust likelihood."""
    ssm = model.ssm
    is_free = ssm.filter_concentrated and ssm._handover is None
    return is_free and not is_classical(ssm.robust)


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
        model.ssm._trial_scale = float(values[-1])
        try:
            return model._loglike_terms(full)
        finally:
            model.ssm._trial_scale = None

    return guarded(terms)


def _offset(model: Any, points: Iterable[Array]) -> Array:
    """A large constant in the data that the likelihood ignores at these points, or zeros.

    Its rounding errors would send a search on a rough likelihood down another path.
    """
    y, none = model.endog, np.zeros(model.k_endog)
    if not (model.ssm._is_linear and acting(model.robust)._objective.settings):
        return none
    first = np.nan_to_num(y[np.isfinite(y).argmax(axis=0), np.arange(y.shape[1])])
    spread = np.nan_to_num(np.abs(y - first)).max(axis=0)
    offset = np.where(np.abs(first) > _LARGE * spread, first, 0.0)
    if not offset.any():
        return none
    raw = guarded(model._loglike_terms)
    centred = guarded(with_data(model, y - offset)._loglike_terms)
    for point in points:
        a, b = raw(point), centred(point)
        if a is None or b is None or not np.allclose(a, b, rtol=0, atol=_UNCHANGED):
            return none
    return offset


class _Setting:
    """A model's free parameters at the start of a fit. A concentrated scale follows them."""

    def __init__(self, model: Any, start_params: Array, clean: Array | None) -> None:
        self.model, self.clean, self.scaled = model, clean, concentrates(model)
        start = np.array(start_params, dtype=float)
        if not np.isfinite(start).all():
            raise ValueError(OUTSIDE)
        self.params = np.array(model.handle_params(start, transformed=False), float)
        self.free = free = _compat.free_params(model, len(self.params))
        self.start = np.append(start, np.ones(int(self.scaled)))
        least = np.append(starting.floors(model, free), [-np.inf] * self.scaled)
        with quietly():
            factors = starting.mean_factors(model, free)
            self.coordinates = Coordinates(self._transform, self.start, least, factors)
        self._give_noise()
        model.update(self.params, includes_fixed=True, complex_step=False)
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
        nearby = _NEARBY * self.start[: len(self.free)]
        yield np.asarray(self.model.handle_params(nearby, transformed=False))

    def terms(self) -> Terms:
        """The rule's likelihood."""
        model = self.model
        if self._offset.any():
            model = with_data(model, model.endog - self._offset)
        return objective(model, self.params, self.free, self.scaled)

    @cached_property
    def gaussian(self) -> Terms:
        """The Gaussian likelihood of the data without their spikes."""
        clean = cleaned(self.model) if self.clean is None else self.clean
        twin = with_data(self.model, clean - self._offset)
        twin.ssm._is_gaussian = True
        return objective(twin, self.params, self.free, self.scaled)

    def others(self) -> list[Array]:
        """Further starts, unless the caller gave one."""
        if self.clean is None or not self.model.ssm._is_linear:
            return []
        with quietly():  # The model's bounds may rule one out.
            others = starting.other_starts(self.model, self.params)
            return [self._unconstrained(x) for x in others]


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

    def fit(self, start_params: Any = None, method: str = "lbfgs", **given: Any) -> Any:
        if is_classical(self.robust) and not self._always_scaled:
            return super().fit(start_params, method=method, **given)
        _checks.estimable(self.endog)
        if not is_classical(self.robust):
            warn_of_ties(self.endog)
        maxiter = _checks.count(given.pop("maxiter"), "maxiter", 0)
        callback, disp = given.pop("callback"), given.pop("disp")
        for name in ("fargs", "full_output", "skip_hessian"):
            given.pop(name, None)

        setting, k = _Setting(self, start_params, self._clean), len(start_params)
        # Fixed parameters and ties move the peak.
        is_plain = k == len(setting.params) and self.ssm._tie_weights is None
        is_linear = self.ssm._is_linear
        search = multistart.Search(
            terms=setting.terms(),
            rough=acting(self.robust)._objective.settings is not None,
            coordinates=setting.coordinates,
            starts=[setting.start, *setting.others()],
            local=setting.clean is None,
            gaussian=(lambda x: setting.gaussian(x)) if is_linear else None,
            at_peak=self._at_peak and is_plain,
            maxiter=maxiter,
            callback=callback and (lambda x: callback(x[:k])),
        )
        try:
            fit = multistart.maximize(search, method, given, disp)
        except ValueError:
            # Invalid settings should fail with their own message, not as a rejected trial.
            self._loglike_terms(setting.params)
            raise
        fit.params = fit.params[:k]
        prime(self, setting.params)
        return fit
