"""Results that hand on their filter's largest arrays only when those are read."""

from functools import cached_property
from typing import Any

from statsmodels.tsa.statespace.mlemodel import MLEResults

from .._statespace.squares import SQUARES, held_back


def _has_known_constructor(cls: type) -> bool:
    """A user's own constructor may read any array."""
    return all(
        base.__module__.partition(".")[0] in ("statsmodels", "sm_robust", "builtins")
        for base in cls.__mro__
        if "__init__" in vars(base)
    )


class Late(MLEResults):
    """The part of robust results that leaves `SQUARES` with the filter's results."""

    def __init__(self, model: Any, params: Any, *args: Any, **kwargs: Any) -> None:
        if not (args and _has_known_constructor(type(self))):
            super().__init__(model, params, *args, **kwargs)
            return
        with held_back(args[0]) as names:
            super().__init__(model, params, *args, **kwargs)
        for name in names:
            delattr(self, name)

    @cached_property
    def forecasts_error_cov(self) -> Any:
        """As in statsmodels."""
        return self.filter_results.forecasts_error_cov

    @cached_property
    def forecasts_error_diffuse_cov(self) -> Any:
        """As in statsmodels."""
        return self.filter_results.forecasts_error_diffuse_cov

    @cached_property
    def smoothed_measurement_disturbance_cov(self) -> Any:
        """As in statsmodels."""
        return self.filter_results.smoothed_measurement_disturbance_cov

    def remove_data(self) -> None:
        """As in statsmodels."""
        self.__dict__.update(dict.fromkeys(SQUARES))  # It would read them first.
        super().remove_data()
