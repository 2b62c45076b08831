"""Residual tests that ask whether the model is right apart from its outliers.

One spike of 30 standard deviations would hide any autocorrelation, and pass for a change
of variance. The normality test and the plots of the errors themselves show it as it is.
"""

import inspect
from typing import Any

import numpy as np
from statsmodels.graphics.tsaplots import plot_acf
from statsmodels.tsa.statespace.mlemodel import MLEResults

from .. import _compat
from .._arrays import Array
from ..rules._use import is_classical
from .sharing import shallow

# Clean normal data pass this once in 16,000 values.
_OUTLYING = 4.0


def _tamed(errors: Array) -> Array:
    """Outliers get an ordinary size. They keep their sign, so a run of them still shows."""
    return np.where(np.abs(errors) > _OUTLYING, np.sign(errors), errors)


class Diagnostics(MLEResults):
    """The part of robust results that tests the standardised errors."""

    def _without_outliers(self) -> "Diagnostics":
        frozen = self.filter_results
        if frozen is None or is_classical(frozen.robust):
            return self
        twin = shallow(self)
        twin.filter_results = shallow(frozen)
        errors = _tamed(frozen.standardized_forecasts_error)
        _compat.set_standardized_errors(twin.filter_results, errors)
        return twin

    def test_serial_correlation(self, *args: Any, **kwargs: Any) -> Array:
        """As in statsmodels. Under a rule, errors beyond 4 count as 1, with their sign."""
        twin = self._without_outliers()
        return super(Diagnostics, twin).test_serial_correlation(*args, **kwargs)

    def test_heteroskedasticity(self, *args: Any, **kwargs: Any) -> Array:
        """As in statsmodels. Under a rule, errors beyond 4 count as 1, with their sign."""
        twin = self._without_outliers()
        return super(Diagnostics, twin).test_heteroskedasticity(*args, **kwargs)

    def plot_diagnostics(self, *args: Any, **kwargs: Any) -> Any:
        """As in statsmodels. The correlogram is that of `test_serial_correlation`."""
        figure = super().plot_diagnostics(*args, **kwargs)
        if is_classical(self.filter_results.robust):
            return figure
        signature = inspect.signature(MLEResults.plot_diagnostics)
        call = signature.bind(self, *args, **kwargs)
        call.apply_defaults()
        given, axes = call.arguments, figure.axes[-1]
        variable = given["variable"]
        if isinstance(variable, str):
            variable = self.model.endog_names.index(variable)
        first = max(self.loglikelihood_burn, self.nobs_diffuse)
        errors = self.filter_results.standardized_forecasts_error[variable, first:]
        options = {x: given[x] for x in ("lags", "auto_ylims", "bartlett_confint")}
        axes.clear()
        plot_acf(_tamed(errors), ax=axes, **options, **(given["acf_kwargs"] or {}))
        axes.set_title("Correlogram")
        return figure
