"""`append`, `extend` and `apply`, with the rule and the filter's memory carried over."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEResults

from .. import _checks
from .._rules import is_classical


class Continuing(MLEResults):
    """The part of robust results that takes in new data."""

    @contextmanager
    def _cloning(self, action: str, data: Any) -> Iterator[None]:
        """Finish every clone that statsmodels makes of the model inside this block.

        Wrapping the instance's method reaches a user's own `clone` too.
        """
        model, frozen = self.model, self.filter_results
        if frozen is None:
            raise ValueError(f"`{action}` needs the data that `remove_data` deleted.")
        original = model.clone

        def clone(endog: Any, *args: Any, **options: Any) -> Any:
            rule = options.pop("robust", model.robust)
            options = model._clone_options(action, len(data), options)
            twin = model._adopted(original(endog, *args, **options), rule)
            if action == "extend":
                twin.ssm._continues = True
                if rule == model.robust and not model._has_complex_step:
                    twin.ssm._handover = frozen._handover
                    twin.loglikelihood_burn = max(
                        self.loglikelihood_burn - self.nobs, 0
                    )
            elif action == "append" and model.ssm._continues:
                twin.ssm.initialization = model.ssm.initialization
                twin.ssm._continues = True
                twin.ssm._handover = (
                    model.ssm._handover if rule == model.robust else None
                )
                twin.loglikelihood_burn = self.loglikelihood_burn
            return twin

        model.clone, model._new_labels = clone, getattr(data, "index", None)
        try:
            yield
        finally:
            del model.clone, model._new_labels

    def append(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """Results for the data with `endog` added, as in statsmodels."""
        endog = _checks.observations(endog)
        with self._cloning("append", endog):
            return super().append(self._like_data(endog), *args, **kwargs)

    def extend(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """Results for `endog` alone, going on from the end of these, as in statsmodels.

        The filtered states equal those of one pass over all the data. A concentrated
        scale keeps its value.
        """
        endog = _checks.observations(endog)
        with self._cloning("extend", endog):
            return super().extend(endog, *args, **kwargs)

    def apply(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """Results for other data at these parameters, as in statsmodels."""
        endog = _checks.observations(endog)
        with self._cloning("apply", endog):
            return super().apply(endog, *args, **kwargs)

    def _like_data(self, endog: Any) -> Any:
        old = self.model.data.orig_endog
        if isinstance(old, np.ndarray) and old.ndim == 2 and old.shape[1] == 1:
            return np.reshape(endog, (-1, 1))
        return endog

    def _apply(self, mod: Any, *args: Any, **kwargs: Any) -> Any:
        self._restore_diffuse(mod)
        return super()._apply(mod, *args, **kwargs)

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
        start = Initialization.from_components(
            len(problem.a), a=problem.a, Pstar=problem.P / scale, A=problem.A
        )
        for block in (start, *start.blocks.values()):
            if block.initialization_type == "diffuse":
                block.initialization_type = "approximate_diffuse"
                block.approximate_diffuse_variance = (
                    frozen._handover.diffuse_variance / scale
                )
        mod.ssm.initialization = start

    @contextmanager
    def _set_final_predicted_state(
        self, exog: Any, out_of_sample: int
    ) -> Iterator[None]:
        """For VARMAX, whose last prediction waits for future regressors.

        statsmodels refilters the last step from its mean and covariance, which would
        lose the rule's memory.
        """
        frozen, model = self.filter_results, self.model
        if is_classical(model.robust) or not (out_of_sample and model.k_exog):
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
