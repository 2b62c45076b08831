"""The outputs that are worked out from the others when they are first read.

Few users read them. With many channels, the squares of channels dwarf all the rest.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import FilterResults

from .._arrays import Array, at, per_step, transposed
from .reading import time_first, time_last

DISTURBANCES = (
    "smoothed_measurement_disturbance_cov",
    "smoothed_state_disturbance",
    "smoothed_state_disturbance_cov",
)
LATE = ("forecasts_error_cov", "forecasts_error_diffuse_cov", *DISTURBANCES)


def padded(stack: Array, length: int) -> Array:
    """With zeros for the later steps, and time last."""
    full = np.zeros((length, *stack.shape[1:]))
    full[: len(stack)] = stack
    return time_last(full)


def _steps(stack: Array) -> Array:
    """A view with time first."""
    return np.moveaxis(stack, -1, 0)


class LateOutputs(FilterResults):
    """The part of filter results that makes up for the `LATE` outputs that were left out."""

    _problem: Any = None
    _filter_scales: Array  # the factor on the noise's variances in each forecast
    _diffuse_squares: Array  # over the diffuse steps

    def _leave_out(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    @cached_property
    def forecasts_error_cov(self) -> Any:
        """As in statsmodels."""
        return self._forecast_covs(0, self.nobs)

    def _forecast_covs(self, start: int, stop: int) -> Array:
        s = self._problem.steps(start, stop).system
        found = s.Z @ _steps(self.predicted_state_cov)[start:stop] @ transposed(s.Z)
        for t, F in enumerate(found):
            F[:] = 0.5 * (F + F.T) + self._filter_scales[start + t] * at(s.H, t)
        return time_last(found)

    @cached_property
    def forecasts_error_diffuse_cov(self) -> Any:
        """As in statsmodels."""
        return padded(self._diffuse_squares, self.nobs)


class LateDisturbances(LateOutputs):
    """The disturbances that the smoothed states imply, outliers included."""

    _jumps = False  # whether those are averages over paths of events

    @cached_property
    def smoothed_measurement_disturbance_cov(self) -> Any:
        """As in statsmodels."""
        s, missing = self._problem.system, np.isnan(self._problem.y)
        found = s.Z @ _steps(self.smoothed_state_cov) @ transposed(s.Z)
        if missing.any():
            np.copyto(found, s.H, where=missing[:, :, None] | missing[:, None, :])
        return time_last(found)

    def _from_states(self) -> tuple[Array, Array]:
        """The matrices on the next and on this state whose difference is a step's shock."""
        inverse = per_step(np.linalg.pinv(time_first(self.selection)), self.nobs)[:-1]
        return inverse, inverse @ per_step(self._problem.system.T, self.nobs)[:-1]

    @cached_property
    def smoothed_state_disturbance(self) -> Any:
        """As in statsmodels."""
        QR = time_first(self.state_cov) @ transposed(time_first(self.selection))
        shock = QR @ self.scaled_smoothed_estimator.T[:, :, None]
        if self._jumps:
            (ahead, behind), x = self._from_states(), self.smoothed_state.T[:, :, None]
            c = per_step(self._problem.system.c, self.nobs)[:-1, :, None]
            shock[:-1] = ahead @ (x[1:] - c) - behind @ x[:-1]
        return shock[:, :, 0].T

    @cached_property
    def smoothed_state_disturbance_cov(self) -> Any:
        """As in statsmodels."""
        Q = time_first(self.state_cov)
        QR = Q @ transposed(time_first(self.selection))
        found = Q - QR @ _steps(self.scaled_smoothed_estimator_cov) @ transposed(QR)
        if self._jumps:
            (ahead, behind), cov = self._from_states(), _steps(self.smoothed_state_cov)
            autocov = _steps(self.smoothed_state_autocov)[:-1]
            across = ahead @ autocov @ transposed(behind)
            found[:-1] = ahead @ cov[1:] @ transposed(ahead)
            found[:-1] += behind @ cov[:-1] @ transposed(behind)
            found[:-1] -= across + transposed(across)
        return time_last(found)


@contextmanager
def held_back(frozen: Any) -> Iterator[list[str]]:
    """Have the outputs that were left out read as None, and give their names."""
    names = [x for x in LATE if x not in vars(frozen) and hasattr(type(frozen), x)]
    vars(frozen).update(dict.fromkeys(names))
    try:
        yield names
    finally:
        for name in names:
            delattr(frozen, name)
