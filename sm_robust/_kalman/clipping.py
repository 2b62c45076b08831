"""The clipping heights of the rLS filters, as the kernels read them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._arrays import Array, State, System
from .._core.calibration import Method, chi_height
from .._core.filter import Filter, Matrices, Output
from .._core.rls import ShiftFilter, SpikeFilter
from .filter import new_record
from .problem import Problem

FIXED, RADIUS, EFFICIENCY = Method.FIXED, Method.RADIUS, Method.EFFICIENCY

# A height is steady once a round of so many steps moves it by less than this share.
_SETTLING_STEPS, _SETTLING_ROUNDS, _SETTLED = 250, 400, 1e-9


class Clipping(NamedTuple):
    """An rLS rule as the kernels read it."""

    correction: type[SpikeFilter | ShiftFilter]
    per_channel: bool
    method: int
    target: float  # the radius or the efficiency
    heights: Array  # by rank for a Mahalanobis radius; by channel when fixed
    metric: Array  # the norm's weight matrix; empty for the Mahalanobis norm
    first: int = 0  # the first step that may be clipped

    def kernel(self, state: State, p: int, filtered: bool) -> Filter:
        return self.correction(state, p, filtered, self)


@lru_cache(maxsize=64)
def chi_heights(radius: float, most: int) -> Array:
    """The Mahalanobis height for each rank up to `most`."""
    return np.array([np.inf, *(chi_height(k, radius) for k in range(1, most + 1))])


def steady(settings: Clipping, problem: Problem) -> Clipping:
    """These settings with their heights fixed at the limit."""
    if problem.handover is not None and problem.handover.heights is not None:
        heights = problem.handover.heights
    else:
        heights = np.append(_steady_heights(settings, problem), np.inf)
    return settings._replace(method=FIXED, heights=heights)


def _steady_heights(settings: Clipping, problem: Problem) -> Array:
    """The stepwise heights in the limit of a long series without gaps."""
    s = problem.system
    if any((matrix != matrix[0]).any() for matrix in (s.Z, s.H, s.T, s.Q)):
        raise ValueError(
            "`calibration='steady'` needs a steady state, and this model's matrices "
            "vary with time. Use calibration='stepwise', or give the height `b`."
        )
    p, m = s.Z.shape[1:]
    s = System(0 * s.d[:1], s.Z[:1], s.H[:1], np.zeros((1, m)), s.T[:1], s.Q[:1])
    state = problem._replace(a=np.zeros(m)).start()
    y = np.zeros((_SETTLING_STEPS, p))
    settings, columns = settings._replace(first=0), p if settings.per_channel else 1
    out = new_record(len(y), p, m, state.A.shape[1], columns, False)
    plain, matrices, output = Filter(state, p), Matrices(s), Output(out.loglike, out)
    previous = np.nan
    for _ in range(_SETTLING_ROUNDS):
        plain.run(y, matrices, output)
        settings.kernel(plain.state, p, True).run(y[:1], matrices, output)
        if np.allclose(out.height[0], previous, rtol=_SETTLED, atol=0):
            check_efficiency(settings.target, out.lowest[:1])
            return out.height[0].copy()
        previous = out.height[0].copy()
    raise ValueError(
        "`calibration='steady'` needs a steady state, and this model's covariances do "
        "not settle, as happens when a state has no noise. Use calibration='stepwise'."
    )


def check_efficiency(efficiency: float, lowest: Array) -> None:
    """Refuse an efficiency that most of the calibrated steps cannot reach."""
    lowest = lowest[lowest != 0]
    if 2 * np.isnan(lowest).sum() > len(lowest):
        raise ValueError(
            f"`efficiency={efficiency}` cannot be reached: the classical filter knows "
            "this model's state exactly, so any clipping has efficiency 0 and the "
            "reachable range is 1 alone. Give a `radius` or `b` instead."
        )
    if 2 * (lowest >= efficiency).sum() > len(lowest):
        raise ValueError(
            f"`efficiency={efficiency}` cannot be reached: in this model even total "
            f"clipping costs less. The reachable range is ({np.nanmedian(lowest):.4g}, 1]."
            " Choose a value in it, or give a `radius`."
        )
