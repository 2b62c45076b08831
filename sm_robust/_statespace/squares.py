"""The outputs that hold a matrix of channels by channels for every step.

With many channels they dwarf all the others, and few users read them. So they are worked
out when they are first read.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import FilterResults

from .._arrays import Array
from .._engine.problem import Problem, transposed
from .reading import time_last

SQUARES = (
    "forecasts_error_cov",
    "forecasts_error_diffuse_cov",
    "smoothed_measurement_disturbance_cov",
)


def padded(stack: Array, length: int) -> Array:
    """With zeros for the later steps, and time last."""
    full = np.zeros((length, *stack.shape[1:]))
    full[: len(stack)] = stack
    return time_last(full)


def noise_covs(problem: Problem, cov: Array) -> Array:
    """The covariances of the observations' noise, from those of the smoothed states."""
    s, missing = problem.system, np.isnan(problem.y)
    found = s.Z @ cov @ transposed(s.Z)
    if missing.any():
        np.copyto(found, s.H, where=missing[:, :, None] | missing[:, None, :])
    return time_last(found)


class LateSquares(FilterResults):
    """The part of filter results that makes up for `SQUARES` that were left out."""

    _problem: Problem | None = None
    _filter_scales: Array  # the factor on the noise's variances in each forecast
    _diffuse_squares: Array  # over the diffuse steps

    def _leave_out(self, name: str) -> None:
        self.__dict__.pop(name, None)

    @cached_property
    def forecasts_error_cov(self) -> Any:
        """As in statsmodels."""
        assert self._problem is not None
        s, P = self._problem.system, np.moveaxis(self.predicted_state_cov, -1, 0)[:-1]
        found = s.Z @ P @ transposed(s.Z)
        for t, (F, scale) in enumerate(zip(found, self._filter_scales, strict=True)):
            F[:] = 0.5 * (F + F.T) + scale * s.H[min(t, len(s.H) - 1)]
        return time_last(found)

    @cached_property
    def forecasts_error_diffuse_cov(self) -> Any:
        """As in statsmodels."""
        return padded(self._diffuse_squares, self.nobs)

    @cached_property
    def smoothed_measurement_disturbance_cov(self) -> Any:
        """As in statsmodels."""
        cov = getattr(self, "smoothed_state_cov", None)
        if cov is None or self._problem is None:
            return None
        return noise_covs(self._problem, np.moveaxis(cov, -1, 0))


@contextmanager
def held_back(frozen: Any) -> Iterator[list[str]]:
    """Have the squares that were left out read as None, and give their names."""
    late = isinstance(frozen, LateSquares)
    names = [name for name in SQUARES if late and name not in vars(frozen)]
    vars(frozen).update(dict.fromkeys(names))
    try:
        yield names
    finally:
        for name in names:
            delattr(frozen, name)
