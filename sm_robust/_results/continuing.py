"""`append`, `extend` and `apply`, with the rule and the filter's memory carried over."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.initialization import Initialization

from .. import _compat, _labels
from ..rules._use import is_classical
from .sharing import Sharing


class Sequel(NamedTuple):
    """A model's reading of what a user passed to `append`, `extend` or `apply`."""

    endog: Any  # the new observations
    clone: Callable[..., Any]  # makes the next model, from the arguments of `clone`
    revised: Any = None  # the old steps' model, if the new data alter its matrices
    is_raw: bool = False  # whether `endog` is the user's table, with its labels


def start_alike(twin: Any, model: Any) -> None:
    """If `model` goes on from earlier results, have `twin` go on from the same."""
    if model.ssm._continues:
        twin.ssm.initialization = model.ssm.initialization
        twin.ssm._continues, is_same = True, twin.robust == model.robust
        twin.ssm._handover = model.ssm._handover if is_same else None
        twin.loglikelihood_burn = model.loglikelihood_burn


def _match_labels(model: Any, action: str, given: dict[str, Any]) -> None:
    """Put the `given` tables in the model's order, under labels that statsmodels joins."""
    if "exog" in given:
        given["exog"] = _labels.regressors(given["exog"])
    tables = {x: known for x, known in model._column_names(given).items() if x in given}
    for name, known in tables.items():
        same = action == "append" or (action == "extend" and name != "exog")
        data = _labels.columns(given[name], name, known, same)
        index = _labels.index(given["endog"]) if name == "exog" else None
        data = _labels.rows(data, name, index)
        given[name] = data if action == "apply" else _labels.renamed(data, known)
    old, dates = model.data.row_labels, _compat.model_dates(model)
    if action == "apply" or old is None:
        return
    if getattr(model, "simple_differencing", False) and model.nobs < len(
        model.orig_endog
    ):
        raise NotImplementedError(
            f"With `simple_differencing`, statsmodels' `{action}` loses pandas data. Use "
            "`apply` on the whole series, or simple_differencing=False."
        )
    if dates is None:
        if (new := _labels.index(given["endog"])) is not None:
            _labels.require_sorted(old[-1:].append(new), "endog")
        return
    end = model.nobs + len(given["endog"]) - 1
    due = _compat.prediction_index(model, model.nobs, end)
    for name in tables:
        # statsmodels joins by label, and knows neither text nor objects for dates.
        if _labels.stamps(due).equals(_labels.stamps(_labels.index(given[name]))):
            data = given[name].set_axis(due)
            by_position = action == "append" and old.dtype != dates.dtype
            given[name] = data.to_numpy() if by_position else data


def trend_after(model: Any, steps: int) -> dict[str, Any]:
    """The keyword for a time trend that begins `steps` after the model's, if any."""
    if not (getattr(model, "k_trend", 0) and hasattr(model, "trend_offset")):
        return {}
    return {"trend_offset": model.trend_offset + steps}


def _restart(model: Any) -> dict[str, Any]:
    """The keywords that start a new series as the fitted one, before any `extend`."""
    if model._restart is not None:
        return model._restart
    keyword = {"initialization": "stationary"}
    return trend_after(model, 0) | (
        keyword if _compat.has_stationary_keyword(model) else {}
    )


class Continuing(Sharing):
    """The part of robust results that takes in new data."""

    def _go_on(self, action: str, data: Any, args: tuple, kwargs: dict) -> Any:
        """Run statsmodels' method on a private copy, whose model finishes its clones."""
        private = self._private(action)
        model, frozen = private.model, private.filter_results
        sequel = self.model._sequel(action, data)
        if action == "extend" and (led := self.model._leading_to(kwargs)):
            sequel = sequel._replace(revised=led)
        method = getattr(super(Continuing, private), action)
        call = inspect.signature(method).bind(sequel.endog, *args, **kwargs)
        given = call.arguments
        if sequel.is_raw:
            _match_labels(model, action, given)
        is_new = action == "apply" and not given.get("copy_initialization")
        if model.ssm._lags and _compat.is_stationary(model.ssm) and action != "extend":
            given["copy_initialization"] = False  # The clone has that start anyway.
        # statsmodels loses the offset of a time trend, or counts it from 1.
        start = trend_after(model, model.nobs * (action == "extend"))
        if is_new and model._restart is not None:
            start = model._restart
        elif start.get("trend_offset") == 1:
            start = {}  # A user's `clone` need not take the keyword.
        if sequel.revised is not None:
            start_alike(sequel.revised, model)
            options = {"includes_fixed": True, "return_ssm": True, "low_memory": True}
            frozen = sequel.revised.filter(self.params, **options)
        if frozen.memory_no_predicted:
            # Only the last prediction is kept, and only it is read, by its position.
            for name in ("predicted_state", "predicted_state_cov"):
                last = getattr(frozen, name)[..., -1:]
                shape = *last.shape[:-1], self.nobs + 1
                setattr(frozen, name, np.broadcast_to(last, shape))
        private.predicted_state = frozen.predicted_state
        private.predicted_state_cov = frozen.predicted_state_cov

        def clone(endog: Any, *args: Any, **options: Any) -> Any:
            rule = options.pop("robust", model.robust)
            known, exog = _labels.names(_compat.given_exog(model)), options.get("exog")
            if known and isinstance(exog, np.ndarray) and _labels.is_pandas(endog):
                # The next model needs the names, to match its own future regressors.
                if action == "extend" and exog.size == len(endog) * len(known):
                    exog = exog.reshape(len(endog), -1)
                    options["exog"] = pd.DataFrame(exog, endog.index, known)
            twin = model._adopted(sequel.clone(endog, *args, **options), rule)
            twin._recipe = model._recipe if rule == model.robust else None
            if rule == model.robust and not given.get("refit"):
                model._pass_effects_to(twin)
            if action == "extend" or (model._restart is not None and not is_new):
                twin._restart = _restart(model)
            if action == "extend":
                twin.ssm._continues = True
                if rule == model.robust and not model._has_complex_step:
                    twin.ssm._handover = frozen._handover
                    burn = self.loglikelihood_burn - self.nobs
                    twin.loglikelihood_burn = max(burn, 0)
            elif action == "append":
                start_alike(twin, model)
            return twin

        # An attribute of the instance comes before a user's own `clone` too.
        model.clone, model._new_labels = clone, _labels.index(given["endog"])
        if action == "append":
            given["endog"] = self._like_data(given["endog"])
        return method(*call.args, **(start | call.kwargs))

    def append(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """Results for the data with `endog` added, as in statsmodels."""
        return self._go_on("append", endog, args, kwargs)

    def extend(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """Results for `endog` alone, going on from the end of these, as in statsmodels.

        The filtered states equal those of one pass over all the data. A concentrated
        scale keeps its value.
        """
        return self._go_on("extend", endog, args, kwargs)

    def apply(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """Results for other data at these parameters, as in statsmodels."""
        return self._go_on("apply", endog, args, kwargs)

    def _like_data(self, endog: Any) -> Any:
        old = self.model.data.orig_endog
        if isinstance(old, np.ndarray) and old.ndim == 2 and old.shape[1] == 1:
            return np.reshape(endog, (-1, 1))
        return endog

    def _apply(self, mod: Any, refit: bool = False, fit_kwargs: Any = None) -> Any:
        self._restore_diffuse(mod)
        options = dict(fit_kwargs or {})  # statsmodels adds to it.
        if options.get("low_memory"):
            self.smoother_results = None  # This private copy then only filters.
        return super()._apply(mod, refit=refit, fit_kwargs=options)

    def _restore_diffuse(self, mod: Any) -> None:
        """Undo `copy_initialization`'s turning a diffuse start into a large variance."""
        frozen, copied = self.filter_results, mod.ssm.initialization
        if frozen._handover is None or not frozen._handover.diffuse_variance:
            return
        if mod.ssm._continues or copied.initialization_type != "known":
            return
        if not np.array_equal(copied.stationary_cov, frozen.initial_state_cov):
            return
        problem = frozen._problem
        scale = self.scale if frozen.filter_concentrated else 1.0
        variance = frozen._handover.diffuse_variance / scale
        start = Initialization.from_components(
            len(problem.a), a=problem.a, Pstar=problem.P / scale, A=problem.A
        )
        for block in (start, *start.blocks.values()):
            if block.initialization_type == "diffuse":
                block.initialization_type = "approximate_diffuse"
                block.approximate_diffuse_variance = variance
        mod.ssm.initialization = start

    @contextmanager
    def _set_final_predicted_state(self, exog: Any, out_of_sample: int) -> Iterator:
        """For VARMAX, whose last prediction waits for future regressors.

        statsmodels refilters the last step from its mean and covariance, which would
        lose the rule's memory, and which `low_memory` does not keep.
        """
        frozen, model = self.filter_results, self.model
        refilters = is_classical(model.robust) and not frozen.memory_no_predicted
        if refilters or not (out_of_sample and model.k_exog):
            with super()._set_final_predicted_state(exog, out_of_sample):
                yield
            return
        with model._set_final_exog(exog):
            model.update(self.params, includes_fixed=True)
            moved = frozen.transition[..., -1] @ frozen.filtered_state[:, -1]
            frozen.predicted_state[:, -1] = moved + model.ssm.state_intercept[:, -1]
        try:
            yield
        finally:
            frozen.predicted_state[:, -1] = np.nan
