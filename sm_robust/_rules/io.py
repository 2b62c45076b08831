"""rLS.IO, fitted by a mixture likelihood."""

import math
from dataclasses import dataclass

from .. import _checks
from .._arrays import Array
from .._core.rls import ShiftFilter
from .._engine import averaging, forward, histories, smoother
from .._engine.forward import Pass
from .._engine.plan import Mixing
from .._engine.problem import Problem
from .._engine.smoother import Smoothed
from .._engine.start import SHIFTS_FIRST, Favour
from .base import TRACE, Rule
from .clipping import ClippingRule

_OBJECTIVE = Mixing(moving=False, fades=False)
_TRACKING = Mixing(spike_rate=0.0, moving=False, fades=False)

# The copies of the state's moments that the tracking smoother adds, by tracemalloc.
_COPIES = 3


@dataclass(frozen=True, repr=False)
class IO(ClippingRule):
    """Follow level shifts (innovation outliers) with the rLS.IO filter.

    The estimated observation error is clipped, and the rest of a large innovation goes
    into the state. The price is that spikes are followed too; `Hybrid` handles both.

    Parameters
    ----------
    radius : float, optional
        As in `AO`; 0.1 by default.
    efficiency : float, optional
        As in `AO`.
    b : float, optional
        As in `AO`.
    norm : {"mahalanobis", "euclidean"} or array_like, default "mahalanobis"
        As in `AO`, but a weight matrix has one row per channel.
    calibration : {"stepwise", "steady"}, default "stepwise"
        As in `AO`.
    per_channel : bool, default False
        As in `AO`.
    smoother : {"tracking", "rts"}, default "tracking"
        "tracking" lets the state jump at clipped steps, so jumps stay jumps. "rts" is
        the classical backward pass over the robust filter, which spreads them.
    """

    smoother: str = "tracking"

    _correction = ShiftFilter
    _unit = "channel"
    _objective = "mixture"
    _cov_type = "opg"  # ripples make the Hessian noisy, and leave the scores sound
    _is_rippled = _needs_directions = _prefers_shifts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice(self.smoother, "smoother", ("tracking", "rts"))

    @property
    def _shares_gains(self) -> bool:
        return self.smoother == "rts"

    def _favour(self, problem: Problem) -> Favour | None:
        # Without observation noise, this is the classical filter.
        return SHIFTS_FIRST if problem.system.H.any() else None

    def _terms(self, problem: Problem) -> Array:
        return forward.mixture_likelihood(problem, _OBJECTIVE)

    def _objective_pass(self, result: Pass, problem: Problem) -> Pass:
        return forward.mixture(problem, _OBJECTIVE)

    def _smooth(self, result: Pass) -> Smoothed:
        clipped = result.record.weight.min(axis=1) < 1
        if self.smoother == "rts" or not clipped.any():
            return smoother.smooth(result)
        draws = histories.Draws(
            result.problem, _TRACKING, histories.HISTORIES, may_shift=clipped
        )
        return averaging.smooth(result, draws)

    def _smoother_room(self, m: int) -> int:
        return 0 if self.smoother == "rts" else _COPIES * (m * m + m) + TRACE

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        if result.problem.system.H.any():
            return None
        return (
            "rLS.IO can do nothing here: the model has no observation noise, so the "
            "classical filter already follows every observation. Use robust=Hybrid(), "
            "or add observation noise (measurement_error=True)."
        )

    def _without_shifts(self) -> tuple[Rule, bool]:
        return IO(b=math.inf), True
