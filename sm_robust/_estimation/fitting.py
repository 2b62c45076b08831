"""The step of `MLEModel.fit` that finds the optimum, replaced for robust rules."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

from .. import _checks, _compat
from .._arrays import Array
from .._kalman.ties import repeats, warn_of_ties
from ..rules._use import acting, is_classical
from . import levels, multistart, starting
from .coordinates import Coordinates
from .differences import Objective, guarded, quietly
from .regression import redundant, warn_of_redundant
from .safety import SafetyNet
from .starting import OUTSIDE, cleaned, gaussian_twin, prime, with_data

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


def _of_free(
    model: Any, params: Array, free: Array, call: Callable, values: Array
) -> Any:
    """`call` on `params` with these values for the `free` ones, and then any scale."""
    full = params.copy()
    full[free] = values[: len(free)]
    if len(values) == len(free):
        return call(full)
    if not values[-1] > 0:
        raise ValueError("A scale is positive.")
    model.ssm._trial_scale = float(values[-1])
    try:
        return call(full)
    finally:
        model.ssm._trial_scale = None


def objective(model: Any, params: Array, free: Array) -> Objective:
    """The likelihood of the `free` entries of `params`, and of any concentrated scale."""
    return guarded(partial(_of_free, model, params, free, model._likelihood))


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
    raw = guarded(model._likelihood)
    centred = guarded(with_data(model, y - offset)._likelihood)
    for point in points:
        a, b = raw(point), centred(point)
        if (
            a is None
            or b is None
            or not np.allclose(a.terms, b.terms, rtol=0, atol=_UNCHANGED)
        ):
            return none
    return offset


class _Setting:
    """The parameters that a fit moves. A concentrated scale follows them."""

    def __init__(
        self, model: Any, start_params: Array, clean: Array | None, held: Any = ()
    ) -> None:
        self.model, self.scaled = model, concentrates(model)
        self.is_local = clean is None
        self.clean = cleaned(model) if clean is None else clean
        if not np.isfinite(given := np.array(start_params, dtype=float)).all():
            raise ValueError(OUTSIDE)
        params = np.array(model.handle_params(given, transformed=False), float)
        free = _compat.free_params(model, len(params))
        lost, self.params = redundant(model, params, free)
        warn_of_redundant(model, self.params, lost)
        if lost:
            given = model.untransform_params(self.params)[free]
        self._given, self._moves = given, ~np.isin(free, [*lost, *held])
        self.free = free[self._moves]
        self.start = np.append(given[self._moves], [1.0] * self.scaled)
        least = np.append(starting.floors(model, self.free), [-np.inf] * self.scaled)
        with quietly():
            factors = starting.mean_factors(model, self.free)
            self.coordinates = Coordinates(self._transform, self.start, least, factors)
        self._give_noise()
        if self.scaled:
            self.start[-1] = self._scale() ** 0.5
        with quietly():
            points = (self._full(share * self.start) for share in (1, _NEARBY))
            self._offset = _offset(model, points)

    def for_statsmodels(self, x: Array) -> Array:
        """With the redundant coefficients, and without the scale."""
        given = self._given.copy()
        given[self._moves] = x[: len(self.free)]
        return given

    def _full(self, x: Array) -> Array:
        return np.asarray(
            self.model.handle_params(self.for_statsmodels(x), transformed=False)
        )

    def _transform(self, x: Array) -> Array:
        prime(self.model, self.params)
        if len(self.params) == len(x) == len(self.free):
            return np.array(self.model.transform_params(x), dtype=float)
        return np.append(self._full(x)[self.free], x[len(self.free) :] ** 2)

    def _unconstrained(self, full: Array, like: Array) -> Array:
        own = self.model.untransform_params(full)[self.free]
        return np.append(own, like[len(own) :])

    def _scale(self) -> float:
        """The Gaussian estimate, from the data without their spikes."""
        twin = gaussian_twin(self.model, self.clean)
        twin.ssm._trial_scale = 1.0
        _, ordinary, errors, variances = twin._likelihood(self.params)
        counted = ordinary[:, None] * variances > 0
        squares = errors[counted] ** 2 / variances[counted]
        return squares.mean() if squares.any() else 1.0

    def _give_noise(self) -> None:
        """With no noise at all every value is impossible, and nothing slopes."""
        model, k = self.model, len(self.free)
        variances = np.flatnonzero(self.coordinates.squared[:k])
        if len(variances) and not self.start[variances].any():
            usual = self._unconstrained(np.array(model.start_params), self.start)
            self.start[variances] = usual[variances]
            self.params[self.free] = self._transform(self.start)[:k]
            self.is_local = is_classical(model.robust)

    def objective(self) -> Objective:
        """The rule's likelihood."""
        model = self.model
        if self._offset.any():
            model = with_data(model, model.endog - self._offset)
        return objective(model, self.params, self.free)

    def surprises(self, values: Array) -> Array:
        def at(params: Array) -> Array:
            self.model.update(params, transformed=True, includes_fixed=True)
            return self.model.ssm._surprises()

        return _of_free(self.model, self.params, self.free, at, values)

    def gaussian(self) -> tuple[Objective | None, Objective | None]:
        """The Gaussian likelihood without the spikes, and with them if there are any."""
        model, clean = self.model, self.clean
        if not model.ssm._is_linear or is_classical(model.robust):
            return None, None
        twins = (gaussian_twin(model, y - self._offset) for y in (clean, model.endog))
        both = [objective(x, self.params, self.free) for x in twins]
        return both[0], None if np.array_equal(clean, model.endog, True) else both[1]

    def others(self) -> list[Array]:
        """Further starts, unless the caller gave one."""
        if self.is_local or not self.model.ssm._is_linear:
            return []
        with quietly():  # The model's bounds may rule one out.
            others = starting.other_starts(self.model, self.params)
            return [self._unconstrained(x, self.start) for x in others]

    def cancelling(self, x: Array) -> list[Array]:
        points = starting.cancelling(self.model, self._full(x))
        return [self._unconstrained(point, x) for point in points]


class Maximizer(TimeSeriesModel):
    """Sits behind `MLEModel` among the bases, so its `fit` ends up here.

    Everything around the optimisation stays statsmodels': fixed parameters,
    transformations, and whatever a subclass adds to `fit`.
    """

    #: Whether classical fits use the scaled optimiser too.
    _always_scaled = False

    #: While a fit from the default start is under way: the data without spikes.
    _clean: Array | None = None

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
        moving = (seen := ~np.isnan(self.endog)) & ~repeats(self.endog)

        def run(setting: _Setting) -> Any:
            despiked, classical = setting.gaussian()
            search = multistart.Search(
                objective=setting.objective(),
                rough=acting(self.robust)._objective.is_rough,
                coordinates=setting.coordinates,
                starts=[setting.start, *setting.others()],
                cancelling=setting.cancelling,
                local=setting.is_local,
                despiked=despiked,
                classical=classical,
                safety=SafetyNet(moving, seen.sum(), setting.surprises),
                maxiter=maxiter,
                callback=callback and (lambda x: callback(setting.for_statsmodels(x))),
            )
            try:
                fit = multistart.maximize(search, method, given, disp)
            except ValueError:
                # Invalid settings should fail with their own message, not as a rejected trial.
                self._likelihood(setting.params)
                raise
            fit.params = setting.for_statsmodels(fit.params)
            prime(self, setting.params)
            return fit

        fit = run(first := _Setting(self, start_params, self._clean))
        if not (self.ssm._lags and self.enforce_stationarity):
            return fit
        # The lags were free. If they are unstable, hold the nearest stable ones.
        params = self.handle_params(fit.params, transformed=False)
        lags = levels.places(self, "ar")
        if levels.roots(params[lags])[-1] < 1 or not np.isin(lags, first.free).all():
            return fit
        stable = levels.stabilised(self, first.clean, params, first.free)
        x = self.untransform_params(stable)[_compat.free_params(self, len(params))]
        return run(_Setting(self, x, None, lags.ravel()))
