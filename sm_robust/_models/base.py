"""The base of all robust models."""

import inspect
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

from .. import _checks, _compat, _labels
from .._arrays import Array
from .._estimation.fitting import Maximizer
from .._estimation.starting import cleaned, inside, robust_start
from .._kalman.problem import Periods
from .._memory import require_memory
from .._mixing import mixed
from .._results.continuing import Sequel
from .._results.results import RobustResults
from .._results.sharing import date_by_forecast
from .._results.stream import LinearStream, Stream
from .._statespace.filters import SMOOTHER_COPIES, convert
from ..rules import Rule
from ..rules._use import DEFAULT, acting, checked, is_classical, not_linear
from .derivatives import Derivatives
from .effects import VaryingEffects

_MAXITER = 500

_NO_CLONE = """\
{0} has no `clone`, which `append`, `extend`, `apply` and forecasts with time-varying \
matrices need to build the model on other data. Add this to the class, or to a subclass, \
and pass on whatever else its constructor takes:

    def clone(self, endog, exog=None, **kwargs):
        return {0}(endog, **kwargs)"""


def _signature(method: Any) -> inspect.Signature:
    """The signature of a bound method. Working it out costs a tenth of a short fit."""
    return _without_self(method.__func__)


@cache
def _without_self(function: Any) -> inspect.Signature:
    return inspect.signature(partial(function, None))


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "sm_robust"


def _refuse_text(values: Any, name: str) -> None:
    if any(isinstance(x, str | bytes) for x in np.asarray(values, dtype=object).flat):
        raise TypeError(
            f"`{name}` must hold numbers, not the text in {values!r}. Pass one number "
            "for each of `param_names`, and options by keyword, as in method='powell'."
        )


def _with_start(start: Any, args: tuple, kwargs: dict) -> tuple[tuple, dict]:
    """The arguments of `fit`, whose first is `start_params`, with another start."""
    if args:
        return (start, *args[1:]), kwargs
    return args, {**kwargs, "start_params": start}


class RobustMLEModel(Derivatives, VaryingEffects, Maximizer):
    """statsmodels' `MLEModel` under a robust rule: the base for your own model.

    Subclass it exactly as you would `MLEModel`, and pass `robust` on to this
    constructor. Before calling it, state any seasons in the attribute `seasonal_periods`:
    a number or a list. Otherwise every undamped wave of the transition counts as a season.

    Parameters
    ----------
    endog : array_like
        The data, with NaN for missing values.
    k_states : int
        The number of states.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.
    **kwargs
        As in `statsmodels.tsa.statespace.mlemodel.MLEModel`.

    See Also
    --------
    robustify : A robust copy of an existing model.
    """

    _robust: Rule | None = DEFAULT

    #: Set on the copy that computes starting values.
    _despiked = False

    #: The index of the data that are being appended.
    _new_labels: Any = None

    #: Arguments that are known to vary with time, even if one step is all there is.
    _varying: frozenset[str] = frozenset()

    #: After `extend`, the keywords of `clone` that start a series as the fitted one began.
    _restart: dict[str, Any] | None = None

    #: How `auto_arima` was called, if it chose this model.
    _recipe: Any = None

    def __init__(self, *args: Any, robust: Rule | None = DEFAULT, **kwargs: Any):
        self._robust = checked(robust)
        call = _signature(super().__init__).bind(*args, **kwargs)
        given = call.arguments
        _labels.require_sorted(given.get("dates"), "dates")
        if "exog" in given:
            given["exog"] = _labels.regressors(given["exog"])
        for name in ("endog", "exog", "endog_quarterly"):
            if name in given and (name == "endog" or given[name] is not None):
                index = _labels.index(given.get("endog")) if name == "exog" else None
                data = _checks.observations(given[name], name)
                given[name] = _labels.rows(data, name, index)
        super().__init__(*call.args, **call.kwargs)
        _compat.restore_trend_offset(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        getattr(super(), "__setstate__", self.__dict__.update)(state)
        date_by_forecast(self.data)
        _compat.restore_trend_offset(self)
        if self.ssm is not None:  # `remove_data` drops it.
            self.ssm._periods = self._periods

    @property
    def _periods(self) -> Periods:
        """The seasonal periods, by statsmodels' names for them; None if it states none."""
        names = "seasonal_periods", "freq_seasonal_periods"
        given = [x for name in names if (x := getattr(self, name, None)) is not None]
        return tuple(float(s) for s in np.hstack(given) if s > 1) if given else None

    @property
    def robust(self) -> Rule | None:
        """The rule."""
        return self._robust

    def initialize_statespace(self, **kwargs: Any) -> None:
        """Create the state space representation, with this model's rule."""
        super().initialize_statespace(**kwargs)
        date_by_forecast(self.data)
        convert(self.ssm, self._robust, self._periods)

    def _set_rule(self, rule: Rule | None) -> None:
        self._robust = checked(rule)
        # `robustify` runs no constructor.
        _labels.require_sorted(self.data.row_labels, "endog")
        _compat.restore_trend_offset(self)
        date_by_forecast(self.data)
        convert(self.ssm, rule, self._periods)

    def _adopted(self, model: Any, rule: Rule | None) -> Any:
        """Put a fresh clone under `rule`; a user's `clone` may name any class."""
        if not isinstance(model, RobustMLEModel):
            model.__class__ = mixed(RobustMLEModel, type(model))
        model._set_rule(rule)
        return model

    def clone(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """The same model and rule on new data. Pass `robust` to change the rule."""
        if super().clone.__func__ is MLEModel.clone:
            theirs = (c for c in type(self).__mro__ if not _is_ours(c))
            raise NotImplementedError(_NO_CLONE.format(next(theirs).__name__))
        rule = kwargs.pop("robust", self._robust)
        return self._adopted(super().clone(endog, *args, **kwargs), rule)

    def _clone_from_init_kwds(self, endog: Any, **kwargs: Any) -> Any:
        rule = kwargs.pop("robust", self._robust)
        return self._adopted(super()._clone_from_init_kwds(endog, **kwargs), rule)

    def _sequel(self, action: str, data: Any) -> Sequel:
        """How results append, extend or apply `data`."""
        new = _checks.observations(data)

        def clone(endog: Any, *args: Any, **options: Any) -> Any:
            options = self._clone_options(action, len(new), options)
            return self.clone(endog, *args, **options)

        return Sequel(new, clone, is_raw=True)

    def _leading_to(self, future: dict[str, Any]) -> Any:
        """A twin whose last transition leads to the `future` times, if that differs."""
        return None

    def _clone_options(self, action: str, count: int, options: dict) -> dict:
        """The keywords for `clone` when results append, extend or apply `count` rows."""
        if action == "extend" and isinstance(self, SARIMAX) and self.k_exog:
            # statsmodels 0.14 refuses regressors that are constant over the new rows alone.
            return {"validate_specification": False, **options}
        return options

    def _column_names(self, given: dict[str, Any]) -> dict[str, list | None]:
        """The columns that each table among the `given` arguments should have."""
        tables = {"endog": self.data.orig_endog, "exog": _compat.given_exog(self)}
        return {name: _labels.names(x) for name, x in tables.items()}

    def _future_exog(self, exog: Any) -> Any:
        """Regressors for the steps after the data, in the order that the model reads."""
        known = _labels.names(_compat.given_exog(self))
        exog, index = _labels.columns(_labels.regressors(exog), "exog", known), None
        if _labels.is_pandas(exog) and not exog.index.is_monotonic_increasing:
            index = _compat.prediction_index(self, self.nobs, self.nobs + len(exog) - 1)
        return _labels.rows(exog, "exog", index)

    def _validate_out_of_sample_exog(self, exog: Any, out_of_sample: int) -> Any:
        exog = self._future_exog(exog) if out_of_sample else _labels.regressors(exog)
        return super()._validate_out_of_sample_exog(exog, out_of_sample)

    def _set_final_exog(self, exog: Any) -> Any:
        """VARMAX's `simulate` reads the first future regressors before it checks them."""
        return super()._set_final_exog(self._future_exog(exog))

    def _get_prediction_index(
        self, start: Any, end: Any, index: Any = None, silent: bool = False
    ) -> Any:
        if isinstance(end, int | np.integer):
            m, p = self.k_states, self.k_endog
            step = 5 * (m * m + m + p * p + p) + 25  # doubles, by tracemalloc
            require_memory((int(end) - self.nobs) * step, "Forecast fewer steps.")
        labels = self.data.row_labels
        counted = all(isinstance(x, int | np.integer) and x >= 0 for x in (start, end))
        is_irregular = labels is not None and _compat.index_is_generated(self)
        if index is None and is_irregular and counted:
            if self._new_labels is not None:
                labels = labels.append(self._new_labels)
            # Steps that an irregular index does not reach are numbered instead.
            labels = labels if end < len(labels) else pd.RangeIndex(end + 1)
            index = labels[start : end + 1]
        return super()._get_prediction_index(start, end, index, silent)

    def handle_params(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        return_jacobian: bool = False,
    ) -> Any:
        """Ready the parameters for `update`, as in statsmodels."""
        plain = type(params) is np.ndarray and (params.dtype, params.ndim) == ("d", 1)
        if not plain:
            _refuse_text(params, "params")
        if includes_fixed or not _compat.fixed_params(self):
            count = len(params) if plain else np.size(params)
            if count != getattr(self, "k_params", count):
                self._require_params(count)
            if plain and transformed and not return_jacobian:
                return params.copy()
        options = transformed, includes_fixed, return_jacobian
        return super().handle_params(params, *options)

    def _require_params(self, count: int) -> None:
        """Refuse too few values, and the surplus ones that statsmodels would ignore."""
        names = self.param_names
        if count != len(names) and not is_classical(self._robust):
            raise ValueError(
                f"`params` has {count} value(s), but the model has {len(names)}. Pass one "
                f"for each of {', '.join(names)}."
            )

    def _units(self) -> tuple[Array, Array]:
        """The centre and the unit that turn the filter's data back into the user's."""
        return np.zeros(self.k_endog), np.ones(self.k_endog)

    def _forecasts_alone(self) -> bool:
        """Whether a forecast needs no future regressors or matrices."""
        return self.exog is None and self.ssm.time_invariant

    def _next_forecast(self, results: Any) -> tuple[Array, Array]:
        """The mean and covariance of the observation after the last, in filter units."""
        frozen = results.filter_results
        Z, cov = frozen.design[..., -1], frozen.predicted_state_cov[..., -1]
        mean = frozen.obs_intercept[:, -1] + Z @ frozen.predicted_state[:, -1]
        return mean, Z @ cov @ Z.T + frozen.obs_cov[..., -1]

    def _classical_twin(self) -> Any:
        twin = _compat.copied(self)
        twin._set_rule(None)
        return twin

    def _fit_quietly(self) -> Any:
        parameters = _signature(super().fit).parameters
        return self.fit(**({"disp": False} if "disp" in parameters else {}))

    def _stream(self, results: Any) -> Stream:
        return LinearStream(results)

    def stream(self, params: Any = None) -> Stream:
        """An online filter that begins at the model's first state, without any data.

        Parameters
        ----------
        params : array_like, optional
            The parameters. A model that is given by its matrices needs none.

        Returns
        -------
        Stream
            Build the model on a row of NaN, which only states the number of channels.
        """
        if not np.isnan(self.endog).all():
            raise ValueError(
                "`endog` holds data, which this stream would skip. Build the model on NaN, "
                "or go on from the data by `model.filter(params).stream()`."
            )
        if params is None and not hasattr(self, "_layout"):
            raise ValueError(f"`params` is needed. Pass values for {self.param_names}.")
        results = self.filter(params, cov_type="none")
        stream = results.stream()
        stream._rewind(results._problem("stream").start())
        return stream

    @property
    def start_params(self) -> Array:
        """The model's usual starting values, from the data without their spikes."""
        if self._despiked or is_classical(self._robust):
            return super().start_params
        clean = cleaned(self) if self._clean is None else self._clean
        return robust_start(self, clean)

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """Estimate the parameters by maximising the rule's likelihood.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels' `fit`. Under a rule, `maxiter` defaults to 500 and `disp`
            to False. Under `AO`, `cov_type` defaults to the sandwich "robust_approx".

        Returns
        -------
        MLEResults
            statsmodels' results for this model, with the members of `RobustResults`.
        """
        signature = _signature(super().fit)
        given = signature.bind(*args, **kwargs).arguments
        _refuse_text(given.get("start_params"), "start_params")
        light = given.get("low_memory") or given.get("return_params")
        if not (light or self.ssm.conserve_memory):
            self.ssm._require_memory(SMOOTHER_COPIES)
        if is_classical(self._robust) and not self._always_scaled:
            return super().fit(*args, **kwargs)
        # ARIMA offers estimators that never run the filter.
        is_other = given.get("gls") or given.get("method") not in (None, "statespace")
        if is_other and "gls" in signature.parameters:
            raise not_linear("This estimator", "Use the default method, 'statespace'.")
        for name, value in (("maxiter", _MAXITER), ("disp", False)):
            if name in signature.parameters and name not in given:
                kwargs[name] = value
        if len(self.param_names) == 0 and "cov_type" in signature.parameters:
            return self._fit_nothing(given)
        start = given.get("start_params")
        if start is not None and given.get("transformed", True):
            args, kwargs = _with_start(inside(self, start), args, kwargs)
        if start is not None or is_classical(self._robust):
            return super().fit(*args, **kwargs)
        self._clean = cleaned(self)
        try:
            if "includes_fixed" in signature.parameters and len(args) < 2:
                start = inside(self, robust_start(self, self._clean))
                args, kwargs = _with_start(start, args, kwargs)
                kwargs.update(transformed=True, includes_fixed=True)
            return super().fit(*args, **kwargs)
        finally:
            self._clean = None

    def _fit_nothing(self, given: dict[str, Any]) -> Any:
        if given.get("return_params"):
            return np.empty(0)
        if given.get("low_memory"):
            return self.filter(np.empty(0), low_memory=True)
        return self.smooth(np.empty(0))

    def fit_em(self, *args: Any, **kwargs: Any) -> Any:
        """Refused: EM needs parameters that are entries of the model's matrices."""
        if hasattr(super(), "fit_em") and is_classical(self._robust):
            return super().fit_em(*args, **kwargs)
        raise NotImplementedError(
            f"`fit_em` is not available for {type(self).__name__}: it needs parameters "
            "that are plain entries of the matrices. Use `fit()`, or write the model "
            "as a LinearModel."
        )

    def _wrap_results(
        self, params: Array, result: Any, return_raw: bool, *args: Any, **given: Any
    ) -> Any:
        names = "cov_type", "cov_kwds", "results_class", "wrapper_class"
        given.update(zip(names, args, strict=False))
        base = given.get("results_class") or _compat.default_results_classes(self)[0]
        given["results_class"] = mixed(RobustResults, base)
        if not self._has_complex_step:
            kind = given.get("cov_type") or acting(self._robust)._objective.cov_type
            given["cov_type"] = "robust_approx" if kind in (None, "robust") else kind
            real = {"approx_complex_step": False, "approx_centered": True}
            given["cov_kwds"] = (given.get("cov_kwds") or {}) | real
        return super()._wrap_results(params, result, return_raw, **given)

    def filter(self, *args: Any, **kwargs: Any) -> Any:
        """Run the rule's filter. Arguments and results are as in statsmodels."""
        return RobustResults._adopt(super().filter(*args, **kwargs))

    def smooth(self, *args: Any, **kwargs: Any) -> Any:
        """Run the rule's smoother. Arguments and results are as in statsmodels."""
        return RobustResults._adopt(super().smooth(*args, **kwargs))
