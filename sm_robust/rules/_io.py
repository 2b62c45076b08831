"""rLS.IO, fitted by a mixture likelihood."""

import math
from dataclasses import dataclass

from .. import _checks
from .._core.rls import ShiftFilter
from .._kalman.filter import Pass
from .._kalman.problem import Problem
from .._kalman.smoother import Smoothed
from .._mixture import paths, smoother
from .._mixture.events import COMMON
from .._mixture.filter import Settings
from .._outliers.start import Search
from ._base import Rule, Trait
from ._clipping import ClippingRule
from ._misfit import overshooting
from ._objectives import Mixture

_TRACKING = Settings(spike_rate=0.0, moving=False, fades=False, unseen=(COMMON,))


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

    _correction, _unit = ShiftFilter, "channel"
    _objective = Mixture(_TRACKING._replace(spike_rate=None), False)
    # Without observation noise, this is the classical filter.
    _search = Search(shifts=True, prefers_shifts=True, needs_noise=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.choice(self.smoother, "smoother", ("tracking", "rts"))

    @property
    def _shares_gains(self) -> bool:
        return self.smoother == "rts"

    def _smooth(self, problem: Problem, result: Pass) -> Smoothed:
        clipped = result.record.weight.min(axis=1) < 1
        if self.smoother == "rts" or not clipped.any():
            return super()._smooth(problem, result)
        may_shift = clipped.view("u1")
        draws = paths.Draws(result.problem, _TRACKING, paths.PATHS, may_shift=may_shift)
        return smoother.smooth(result, draws)

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        if result.problem.system.H.any():
            return overshooting(result, own)
        return (
            "rLS.IO can do nothing here: the model has no observation noise, so the "
            "classical filter already follows every observation. Use robust=Hybrid(), "
            "or add observation noise (measurement_error=True)."
        )

    def _suited(self, trait: Trait) -> Rule:
        return IO(b=math.inf) if trait == "constant states" else super()._suited(trait)
