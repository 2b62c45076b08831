"""The step of `MLEModel.fit` that finds the optimum, replaced for robust rules."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from .. import _checks, _compat
from .._arrays import Array
from .._engine.ties import warn_of_ties
from .._rules import acting, is_classical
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
    if not (model.ssm._is_linear and acting(model.robust)._is_rippled):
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


class Maximizer(TimeSeriesModel):
    """Sits behind `MLEModel` among the bases, so its `fit` ends up here.

    Everything around the optimisation stays statsmodels': fixed parameters,
    transformations, and whatever a subclass adds to `fit`.
    """

    #: Whether classical fits use the scaled optimiser too.
    _always_scaled = False

    #: The data without spikes, while a fit from the default start is under way.
    _clean: Array | None = None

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

        clean, k, scaled = self._clean, len(start_params), concentrates(self)
        start = np.array(start_params, dtype=float)
        if not np.isfinite(start).all():
            raise ValueError(OUTSIDE)
        params = np.array(self.handle_params(start, transformed=False), dtype=float)
        free = _compat.free_params(self, len(params))

        def transform(x: Array) -> Array:
            prime(self, params)
            if len(params) == len(x) == k:
                return np.array(self.transform_params(x), dtype=float)
            full = np.asarray(self.handle_params(x[:k], transformed=False))
            return np.append(full[free], x[k:] ** 2)

        def unconstrained(full: Array) -> Array:
            return np.append(self.untransform_params(full)[free], start[k:])

        start = np.append(start, np.ones(int(scaled)))
        least = np.append(floors(self, free), [-np.inf] * scaled)
        with quietly():
            coordinates = Coordinates(transform, start, least, mean_factors(self, free))
        variances = np.flatnonzero(coordinates.squared[:k])
        if len(variances) and not start[variances].any():
            # With no noise at all every value is impossible, and nothing slopes.
            start[variances] = unconstrained(np.array(self.start_params))[variances]
            params[free] = transform(start)[:k]
            clean = None if is_classical(self.robust) else cleaned(self)
        self.update(params, transformed=True, includes_fixed=True, complex_step=False)
        if scaled:
            burn = self.loglikelihood_burn
            scale = acting(self.robust)._best_scale(self.ssm._problem()[0], burn)
            start[k] = np.sqrt(scale)

        def points() -> Iterator[Array]:
            yield params
            yield np.asarray(self.handle_params(0.9 * start[:k], transformed=False))

        with quietly():
            offset = _offset(self, points())
        model = with_data(self, self.endog - offset) if offset.any() else self

        def gaussian() -> Terms:
            twin = with_data(self, (cleaned(self) if clean is None else clean) - offset)
            twin.ssm._is_gaussian, twin.ssm._is_direct = (
                True,
                twin.ssm._tie_weights is None,
            )
            return objective(twin, params, free, scaled)

        others = []
        if clean is not None and self.ssm._is_linear:
            with quietly():  # The model's bounds may rule one out.
                others = [unconstrained(other) for other in other_starts(self, params)]
        search = optimizer.Search(
            maxiter,
            callback and (lambda x: callback(x[:k])),
            coordinates,
            gaussian if self.ssm._is_linear else None,
            clean is None,
            others,
            acting(self.robust)._is_rippled,
        )
        terms = objective(model, params, free, scaled)
        try:
            fit = optimizer.maximize(terms, start, method, search, kwargs)
        except ValueError:
            # Invalid settings should fail with their own message, not as a rejected trial.
            self._loglike_terms(params)
            raise
        fit.params = fit.params[:k]
        prime(self, params)
        optimizer.report(fit, disp)
        return fit
