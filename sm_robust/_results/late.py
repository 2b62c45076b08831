"""Results that hand on their filter's `LATE` outputs only when those are read."""

from functools import cached_property
from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEResults

from .._compat import is_known
from .._statespace.late import LATE, held_back


def _handed_on(name: str) -> Any:
    def read(self: Any) -> Any:
        return getattr(self.filter_results, name, None)

    read.__doc__ = "As in statsmodels."
    return cached_property(read)


class Late(MLEResults):
    """The part of robust results that leaves those with the filter's results."""

    forecasts_error_cov = _handed_on("forecasts_error_cov")
    forecasts_error_diffuse_cov = _handed_on("forecasts_error_diffuse_cov")
    smoothed_measurement_disturbance_cov = _handed_on(
        "smoothed_measurement_disturbance_cov"
    )
    smoothed_state_disturbance = _handed_on("smoothed_state_disturbance")
    smoothed_state_disturbance_cov = _handed_on("smoothed_state_disturbance_cov")

    def __init__(self, model: Any, params: Any, *args: Any, **kwargs: Any) -> None:
        # A user's own constructor may read any array.
        makers = (base for base in type(self).__mro__ if "__init__" in vars(base))
        if not (args and all(map(is_known, makers))):
            super().__init__(model, params, *args, **kwargs)
            return
        with held_back(args[0]) as names:
            super().__init__(model, params, *args, **kwargs)
        for name in names:
            delattr(self, name)

    def remove_data(self) -> None:
        """As in statsmodels."""
        self.__dict__.update(dict.fromkeys(LATE))  # It would read them first.
        super().remove_data()
