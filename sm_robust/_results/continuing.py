"""`append`, `extend` and `apply`, with the rule and the filter's memory carried over."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization

from ..rules._use import is_classical
from .sharing import Sharing


class Sequel(NamedTuple):
    """A model's reading of what a user passed to `append`, `extend` or `apply`."""

    endog: Any  # the new observations
    clone: Callable[..., Any]  # makes the next model, from the arguments of `clone`
    revised: Any = None  # the old steps' model, if the new data alter its matrices


def _start_alike(twin: Any, model: Any) -> None:
    """If `model` goes on from earlier results, have `twin` go on from the same."""
    if model.ssm._continues:
        twin.ssm.initialization = model.ssm.initialization
        twin.ssm._continues, is_same = True, twin.robust == model.robust
        twin.ssm._handover = model.ssm._handover if is_same else None
        twin.loglikelihood_burn = model.loglikelihood_burn


class Continuing(Sharing):
    """The part of robust results that takes in new data."""

    def _go_on(self, action: str, data: Any, args: tuple, kwargs: dict) -> Any:
        """Run statsmodels' method on a private copy, whose model finishes its clones."""
        private = self._private(action)
        model, frozen = private.model, private.filter_results
        sequel = self.model._sequel(action, data)
        if sequel.revised is not None:
            _start_alike(sequel.revised, model)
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
            twin = model._adopted(sequel.clone(endog, *args, **options), rule)
            if action == "extend":
                twin.ssm._continues = True
                if rule == model.robust and not model._has_complex_step:
                    twin.ssm._handover = frozen._handover
                    burn = self.loglikelihood_burn - self.nobs
                    twin.loglikelihood_burn = max(burn, 0)
            elif action == "append":
                _start_alike(twin, model)
            return twin

        # An attribute of the instance comes before a user's own `clone` too.
        model.clone, model._new_labels = clone, getattr(sequel.endog, "index", None)
        endog = self._like_data(sequel.endog) if action == "append" else sequel.endog
        return getattr(super(Continuing, private), action)(endog, *args, **kwargs)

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
