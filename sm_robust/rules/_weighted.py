"""A rule from a user's weight function."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import cloudpickle
import numpy as np

from ._base import Rule, checked_weight

# The distances at which a new function is tried: 25 to each factor of ten.
_PROBES = np.geomspace(1e-3, 1e9, 301).tolist()


@dataclass(frozen=True, repr=False)
class Weighted(Rule):
    """Withstand spikes by a weight function of your own.

    Each Kalman correction is multiplied by ``weight(d)``, where d is the Mahalanobis length
    of the step's innovation. `Rule` says how such a model is fitted and smoothed.

    Parameters
    ----------
    weight : callable
        From one float to a number in [0, 1]. If it is 1 at all distances up to 1e9, the
        rule is the Kalman filter, with the Gaussian likelihood. Saved results hold it by
        name if it can be imported, and else by its code, for this version of Python only.

    Examples
    --------
    >>> def huber(d):
    ...     return 1.0 if d <= 2 else 2 / d
    >>> Weighted(huber)
    Weighted(huber)
    """

    weight: Callable[[float], float] = field()  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not callable(self.weight):
            raise TypeError(
                f"`weight` must be a function of the distance, not {self.weight!r}. For "
                "Huber's weight with a bound of 2, pass lambda d: min(1, 2 / d)."
            )
        _ = self._is_idle  # A faulty function fails here, not inside a fit.

    def __repr__(self) -> str:
        return f"Weighted({getattr(self.weight, '__name__', self.weight)})"

    def __deepcopy__(self, memo: dict) -> "Weighted":
        return self

    def __getstate__(self) -> dict[str, bytes]:
        return {"weight": cloudpickle.dumps(self.weight)}  # pickle takes no lambda

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self)["weight"] = cloudpickle.loads(state["weight"])

    @cached_property
    def _is_idle(self) -> bool:
        return min(checked_weight(self, distance) for distance in _PROBES) == 1
