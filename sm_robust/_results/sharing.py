"""Results that threads can share.

To predict, statsmodels writes to the model, its matrices, its data and the filter's output.
So each call works on a copy of those, which shares the large arrays with the original.
"""

import copyreg
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.tsa.statespace.mlemodel import MLEResults

from .. import _compat

_T = TypeVar("_T")


class _Dated(PandasData):
    """Data that take a forecast's dates from it, not from the model's latest forecast."""

    def attach_dates(self, result: Any) -> Any:
        plain = shallow(self)
        if isinstance(result, pd.Series | pd.DataFrame):
            plain.predict_dates = result.index
        return PandasData.attach_dates(plain, result)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        # Copies and files hold statsmodels' own class.
        blank = copyreg._reconstructor  # type: ignore[attr-defined]
        return blank, (PandasData, object, None), self.__getstate__()


def date_by_forecast(data: Any) -> None:
    """Ready a model's `data` for results that predict on copies of the model."""
    if type(data) is PandasData:
        data.__class__ = _Dated


def shallow(source: _T, arrays: bool = False) -> _T:
    """A copy that skips the hooks for pickling; with `arrays`, those are copied too."""
    twin = object.__new__(type(source))
    vars(twin).update(vars(source))
    for name, value in vars(twin).items() if arrays else ():
        if isinstance(value, np.ndarray) and name not in ("endog", "exog"):
            vars(twin)[name] = value.copy(order="K")
    return twin


def _private_start(start: Any) -> Any:
    if start is None:
        return None
    twin = shallow(start, arrays=True)
    twin.blocks = {key: _private_start(x) for key, x in start.blocks.items()}
    return twin


def _private_model(model: Any) -> Any:
    twin = shallow(model, arrays=True)
    twin.data = shallow(model.data)
    _compat.detach_cache(twin.data)
    twin.ssm = ssm = shallow(model.ssm, arrays=True)
    ssm.shapes = dict(ssm.shapes)
    ssm.initialization = _private_start(ssm.initialization)
    vars(ssm).update(_compat.without_caches(vars(ssm)))
    return twin


class Sharing(MLEResults):
    """The part of robust results that predicts without writing to them."""

    def _frozen(self, what: str) -> Any:
        if self.filter_results is None:
            raise ValueError(f"`{what}` needs the data that `remove_data` deleted.")
        return self.filter_results

    def _private(self, action: str) -> Any:
        """A copy of these results and their model, for statsmodels to write to."""
        frozen, twin = shallow(self._frozen(action)), shallow(self)
        twin.model, twin.filter_results = _private_model(self.model), frozen
        frozen.model = twin.model.ssm
        if hasattr(self, "_set_final_exog"):  # VARMAX fills in their last columns.
            frozen.predicted_state = frozen.predicted_state.copy(order="K")
            frozen.state_intercept = frozen.state_intercept.copy(order="K")
            if self.predicted_state is not None:
                twin.predicted_state = frozen.predicted_state
        return twin
