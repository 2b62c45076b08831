"""The mixed-frequency dynamic factor model, with robust EM."""

import inspect
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

from .. import _checks, _compat, _labels
from .._arrays import Array
from .._estimation import em
from .._estimation.despiking import despiked
from .._estimation.factor_em import FactorSteps
from ..rules import Rule
from ..rules._use import DEFAULT, checked, is_classical
from .base import RobustMLEModel


class RobustDynamicFactorMQ(RobustMLEModel, DynamicFactorMQ):
    """statsmodels' `DynamicFactorMQ` under a robust rule.

    `fit` runs robust EM by default, and ``standardize=True`` takes its means and
    standard deviations from the data without their spikes.

    Parameters
    ----------
    endog : array_like
        The monthly data, with NaN for missing values.
    *args, **kwargs
        As in `statsmodels.tsa.statespace.dynamic_factor_mq.DynamicFactorMQ`.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.
    """

    #: Whether the standardisation was estimated robustly, not given.
    _own_units = False

    def __init__(self, *args: Any, robust: Rule | None = DEFAULT, **kwargs: Any):
        call = inspect.signature(DynamicFactorMQ).bind(*args, **kwargs)
        given = call.arguments
        estimated = given.get("standardize", True) in (True,)
        if estimated and not is_classical(checked(robust)):
            data = _labels.rows(_checks.observations(given["endog"]), "endog")
            if (quarterly := given.get("endog_quarterly")) is not None:
                quarterly = _checks.observations(quarterly, "endog_quarterly")
                _labels.require_sorted(_labels.index(quarterly), "endog_quarterly")
                data = self.construct_endog(data, quarterly)[0]
            clean = despiked(np.reshape(np.asarray(data), (len(data), -1)))
            spread = np.nanstd(clean, 0, ddof=int(not isinstance(data, np.ndarray)))
            given["standardize"] = np.nanmean(clean, axis=0), spread
            self._own_units = True
        super().__init__(*call.args, robust=robust, **call.kwargs)

    def _get_init_kwds(self) -> dict[str, Any]:
        # A clone standardises in its constructor, so it needs the rule there.
        return {**super()._get_init_kwds(), "robust": self._robust}

    def _column_names(self, given: dict[str, Any]) -> dict[str, list | None]:
        known, monthly = _labels.names(self.data.orig_endog), self.k_endog_M
        quarterly = _labels.names(given.get("endog_quarterly"))
        if known is None or quarterly is None:
            return {"endog": known}
        if set(quarterly) & set(_labels.names(given["endog"]) or ()):
            return {"endog": None}  # statsmodels has renamed what both tables hold.
        return {"endog": known[:monthly], "endog_quarterly": known[monthly:]}

    def _units(self) -> tuple[Array, Array]:
        return _compat.factor_units(self)

    def _classical_twin(self) -> Any:
        twin = super()._classical_twin()
        if not self._own_units:
            return twin
        data = self.data.orig_endog[int(self.init_t0) :]
        return twin.clone(data, k_endog_monthly=self.k_endog_M)

    def fit_em(self, *args: Any, **kwargs: Any) -> Any:
        """Estimate the parameters by robust EM.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels. Under a rule, the initial state stays stationary and the
            objective never falls, so `em_initialization`, `mstep_method` and the
            `llf_decrease` options have no effect.

        Returns
        -------
        DynamicFactorMQResults
            With the iteration history and `converged` in `mle_retvals`.
        """
        if is_classical(self._robust):
            return DynamicFactorMQ.fit_em(self, *args, **kwargs)
        call = inspect.signature(DynamicFactorMQ.fit_em).bind(self, *args, **kwargs)
        call.apply_defaults()
        given = call.arguments
        if given["low_memory"]:
            raise ValueError("EM needs the smoother, so `low_memory` must be False.")
        start = given["start_params"]
        if start is not None and not given["transformed"]:
            start = self.transform_params(start)
        # statsmodels' tolerance is relative to the log likelihood, about one per value.
        # It ends at the first small gain, and one iteration here is three of its steps.
        tolerance = 3 * given["tolerance"] * np.count_nonzero(~np.isnan(self.endog))
        maxiter, disp = given["maxiter"], given["disp"] or None
        settings = em.Settings(maxiter, tolerance, disp, True, patience=1)
        options = {x: given[x] for x in ("return_params", "cov_type", "cov_kwds")}
        return em.fit(self, FactorSteps(self), start, settings, **options)
