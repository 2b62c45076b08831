"""Recursive least squares, whose coefficients are constant under every rule."""

import warnings
from typing import Any

import numpy as np
from statsmodels.regression.recursive_ls import RecursiveLS, RecursiveLSResults
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .. import _compat
from .._arrays import Array
from .._results.results import RobustResults
from ..rules import Rule
from ..rules._use import checked, is_classical
from .base import RobustMLEModel


class RobustRecursiveLSResults(RobustResults, RecursiveLSResults):
    """Results whose total sum of squares leaves out the spikes, as the scale does."""

    def _response(self) -> Array:
        if is_classical(self.robust):
            return self.filter_results.endog[0]
        return np.reshape(np.asarray(self.cleaned), (self.nobs, -1))[:, 0]

    @property
    def centered_tss(self) -> float:
        """The sum of squares around the mean."""
        y = self._response()
        return float(np.nansum((y - np.nanmean(y)) ** 2))

    @property
    def uncentered_tss(self) -> float:
        """The sum of squares around zero."""
        return float(np.nansum(self._response() ** 2))


class RobustRecursiveLS(RobustMLEModel, RecursiveLS):
    """What `robustify` makes of statsmodels' `RecursiveLS`."""

    def _set_rule(self, rule: Rule | None) -> None:
        if (given := checked(rule)) and not is_classical(given):
            rule, mixture = given._suited("constant states"), given._mixture
            if is_classical(rule) and not mixture or mixture and mixture.shift_rate:
                warnings.warn(
                    f"The coefficients of RecursiveLS are constant, so {given!r} has no "
                    "shifts to follow. For coefficients that may jump, use "
                    "UnobservedComponents with `exog`; against spikes, Hybrid() or AO().",
                    SpecificationWarning,
                    stacklevel=3,
                )
        super()._set_rule(rule)

    def filter(self, *args: Any, **kwargs: Any) -> Any:
        """Run the rule's filter. Arguments and results are as in statsmodels."""
        return _as_regression(super().filter(*args, **kwargs))

    def smooth(self, *args: Any, **kwargs: Any) -> Any:
        """Run the rule's smoother. Arguments and results are as in statsmodels."""
        return _as_regression(super().smooth(*args, **kwargs))


def _as_regression(results: Any) -> Any:
    if isinstance(inner := _compat.unwrapped(results), RecursiveLSResults):
        inner.__class__ = RobustRecursiveLSResults
    return results
