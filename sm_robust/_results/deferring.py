"""Results that travel between processes without their per-step arrays.

Sending those arrays costs a third as much as a short fit, and they are a hundred times
the size of the rest. The receiver runs the smoother again when one is first read.
"""

import inspect
import math
import threading
from typing import Any

import numpy as np

from .. import _compat, _warnings
from .._arrays import SAME
from .late import Late

# Threads that read one result at once must not both run its model.
_COMPLETING = threading.RLock()


def _smooths_at_params(model: Any) -> bool:
    """Whether `smooth` takes the usual arguments, which that of RecursiveLS does not."""
    for cls in type(model).__mro__:
        if "smooth" in vars(cls):
            try:
                bind = inspect.signature(vars(cls)["smooth"]).bind
                call = bind(model, (), includes_fixed=True, cov_type="none")
            except TypeError:
                return False
            if call.arguments.keys().isdisjoint({"params", "args"}):
                return False
    return True


class Deferring(Late):
    """The part of robust results that leaves arrays out and brings them back."""

    #: The attributes that are left out.
    _deferred: tuple[str, ...] = ()

    #: Whether pickles leave them out too. Files never do, so they outlive a release.
    _in_transit = False

    def _depart(self) -> None:
        """Drop what the model and the parameters determine."""
        if self.smoother_results is None or not _smooths_at_params(self.model):
            return
        # Some estimators, such as the factor model's EM, end at a start of their own.
        if not self._has_llf(self.model.loglike(self.params, includes_fixed=True)):
            return
        self._deferred = _compat.per_step_attributes(self)
        self._in_transit = True
        for name in self._deferred:
            delattr(self, name)

    def _has_llf(self, value: float) -> bool:
        return math.isclose(self.llf, value, rel_tol=SAME, abs_tol=SAME)

    def _complete(self) -> None:
        with _COMPLETING:
            if self._deferred:
                self._rebuild()

    def _rebuild(self) -> None:
        with _warnings.collected():  # The fit has given them already.
            params = np.asarray(self.params)
            fresh = self.model.smooth(params, includes_fixed=True, cov_type="none")
        if not self._has_llf(fresh.llf):
            raise ValueError(
                "The `model` of these results was changed after `fit_many` returned "
                "them, so their states cannot be rebuilt. Change a `model.clone` instead."
            )
        arrays = vars(_compat.unwrapped(fresh))
        self.__dict__.update({name: arrays[name] for name in self._deferred})
        self._deferred = ()

    def __getattr__(self, name: str) -> Any:
        if name in self._deferred:
            self._complete()
        return super().__getattribute__(name)
