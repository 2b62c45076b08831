"""What models that are given by their matrices share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _compat, _times
from .._arrays import Array
from .._estimation import em
from .._estimation.layout import Layout
from .base import RobustMLEModel


class MatrixModel(RobustMLEModel):
    """A model whose parameters, if it has any, are entries of its matrices.

    A subclass has `_write(params)`, the `_em_steps` of its kind, and `_future(params,
    count, keywords)`, which gives what its filter's `extend` needs for more steps.
    """

    _always_scaled = True
    _layout: Layout

    #: The constructor's checked keywords.
    _given: dict[str, Any]

    @property
    def param_names(self) -> list[str]:
        """The free entries, named like ``obs_cov[0,0]``."""
        return self._layout.names

    @property
    def start_params(self) -> Array:
        """The free entries as they were given."""
        return self._layout.vector()

    def transform_params(self, unconstrained: ArrayLike) -> Array:
        """Map the optimiser's values to parameters."""
        return self._layout.constrained(unconstrained)

    def untransform_params(self, constrained: ArrayLike) -> Array:
        """Map parameters to the optimiser's values."""
        return self._layout.unconstrained(constrained)

    def update(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
    ) -> Array:
        """Write the parameters into the matrices."""
        params = self.handle_params(params, transformed, includes_fixed)
        self._write(params)
        return params

    def _validate_can_fix_params(self, param_names: Any) -> None:
        super()._validate_can_fix_params(param_names)
        self._layout.check_fixable(param_names)

    def _or_given(self, params: Any, kwargs: dict[str, Any]) -> Any:
        if params is not None:
            return params
        kwargs.update(transformed=True, includes_fixed=True)
        return self.start_params

    def filter(self, params: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Run the rule's filter, at the given matrices unless `params` are passed."""
        if params is None:
            kwargs.setdefault("cov_type", "none")
        return super().filter(self._or_given(params, kwargs), *args, **kwargs)

    def smooth(self, params: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Run the rule's smoother, at the given matrices unless `params` are passed."""
        if params is None:
            kwargs.setdefault("cov_type", "none")
        return super().smooth(self._or_given(params, kwargs), *args, **kwargs)

    def loglike(self, params: Any = None, *args: Any, **kwargs: Any) -> float:
        """The rule's log likelihood, at the given matrices unless `params` are passed."""
        return super().loglike(self._or_given(params, kwargs), *args, **kwargs)

    def fit_em(
        self,
        start_params: Any = None,
        maxiter: int = 500,
        tolerance: float = 1e-4,
        disp: bool | None = None,
        *,
        accelerate: bool = True,
        cov_type: str | None = None,
        return_params: bool = False,
    ) -> Any:
        """Estimate the entries named in `estimate` by robust EM.

        Parameters
        ----------
        start_params : array_like, optional
            Where to start. The given matrices by default.
        maxiter : int, default 500
            The most iterations. An accelerated one takes about three EM steps.
        tolerance : float, default 1e-4
            Stop when iterations raise the log likelihood by less than this. Zero runs
            all `maxiter`.
        disp : bool, optional
            Whether to show a progress bar. By default one appears on a terminal once
            the run has lasted two seconds.
        accelerate : bool, default True
            Extrapolate by SQUAREM, keeping only steps that raise the objective.
        cov_type : str, optional
            As in `fit`.
        return_params : bool, default False
            Return the parameters instead of results.

        Returns
        -------
        MLEResults
            Its `mle_retvals` hold `converged`, `iter`, and from the start on each
            iteration's `params`, its objective `llf`, and the number of `outliers` that
            were set aside, surplus ties among them.
        """
        if any(free.is_scaled for free in self._layout.free.values()):
            raise NotImplementedError(
                "`fit_em` cannot estimate a 'scale'. Use `fit()`."
            )
        settings = em.Settings(maxiter, tolerance, disp, accelerate)
        options = {"cov_type": cov_type, "return_params": return_params}
        steps = self._em_steps(self, self._layout)
        return em.fit(self, steps, start_params, settings, **options)

    def _rebuilt(self, endog: ArrayLike, keywords: dict[str, Any]) -> Any:
        return type(self)(endog, **keywords)

    def clone(self, endog: ArrayLike, exog: None = None, **kwargs: Any) -> Any:
        """The same model on new data. Keywords replace those of the constructor."""
        if exog is not None:
            raise ValueError(
                f"{type(self).__name__} takes no `exog`. Put regressors into a "
                "time-varying matrix or into the controls."
            )
        initialization = kwargs.pop("initialization", None)
        twin = self._rebuilt(endog, {**self._given, "robust": self._robust, **kwargs})
        # One step of a time-varying matrix looks constant, but is not.
        if twin.nobs == 1:
            twin._varying |= self._varying
            if twin._varying:
                _compat.mark_time_varying(twin.ssm)
        if initialization is not None:
            twin.ssm.initialization = initialization
        return twin

    def _require_future(self, options: dict, count: int, names: Any = None) -> None:
        missing = sorted((self._varying if names is None else names) - set(options))
        if missing:
            raise ValueError(
                f"`{missing[0]}` varies with time, so its values for the {count} new "
                f"steps are needed. Pass `{missing[0]}=` as a keyword."
            )

    def _get_extension_time_varying_matrices(
        self, params: Any, exog: Any, out_of_sample: int, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        kwargs.pop("transformed", None)
        kwargs.pop("includes_fixed", None)
        return self._future(params, out_of_sample, kwargs)

    def _joined(self, name: str, new: Any, count: int) -> Any:
        """A time-varying argument, continued by `count` more steps."""
        old = self._given[name]
        if name == "times":
            stamps = old.stamps.append(_times.clock(new, count).stamps)
            return _times.clock(stamps, self.nobs + count)
        old = old if self.nobs > 1 else old[..., None]
        new = np.asarray(new, dtype=float)
        if new.size == old.size // self.nobs * count and (count == 1 or new.ndim == 1):
            new = new.reshape(*old.shape[:-1], count)
        if new.shape != (*old.shape[:-1], count):
            return new
        return np.concatenate([old, new], axis=-1)

    def _leading_to(self, future: dict[str, Any]) -> Any:
        times = {**(future.get("extend_kwargs") or {}), **future}.get("times")
        if times is None or "times" not in self._varying:
            return None
        gaps = self._joined("times", times, np.size(times)).gaps[: self.nobs]
        if gaps[-1] == self._given["times"].gaps[-1]:
            return None
        own = self._given["times"]._replace(gaps=gaps)
        return self.clone(self.data.orig_endog, times=own)

    def _of_gap(self, params: Array) -> dict[str, tuple[_times.OfGap, float]]:
        """The matrices that are functions of the time between rows, and their factors."""
        factor = dict(zip(self.param_names, params, strict=True))
        own = {k: x for k, x in self._given.items() if isinstance(x, _times.OfGap)}
        return {k: (x, factor.get(f"{k}.scale", 1.0)) for k, x in own.items()}

    def _asked_for(self) -> frozenset[str]:
        """The time-varying arguments that a user must pass along with new data."""
        return self._varying

    def _clone_options(self, action: str, count: int, options: dict) -> dict:
        names = self._asked_for()
        if action != "apply" or count != self.nobs:
            self._require_future(options, count, names)
        if action == "append":
            joined = {name: self._joined(name, options[name], count) for name in names}
            return {**options, **joined}
        return options
