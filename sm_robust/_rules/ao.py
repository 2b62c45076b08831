"""rLS.AO, fitted by a heavy-tailed likelihood."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._core.heavy import HeavyFilter
from .._core.misfit import excess_errors, first_run
from .._core.recursion import Matrices, Output
from .._core.rls import SpikeFilter
from .._engine.forward import Pass
from .._engine.problem import Problem
from .._engine.settings import new_record
from .._engine.start import SPIKES_ONLY, Favour
from .clipping import ClippingRule

# This many clipped errors in a row, all on one side and this large, are no accident.
_RUN, _LARGE = 5, 2.5

# Clipping costs a noisy level under 5% of its one-step error, with or without spikes.
# From this ratio on, if it lies so many standard errors above 1, it costs too much.
_LAGGING, _SURE = 1.1, 3.0


@dataclass(frozen=True, repr=False)
class AO(ClippingRule):
    """Withstand spikes (additive outliers) with the rLS.AO filter.

    The Kalman correction is shortened whenever its norm exceeds a clipping height, so
    no observation moves the state by more than that. The price is that a true level
    shift is followed slowly, and so is any large move of a persistent series without
    observation noise. It warns when it lags; `Hybrid` does not lag.

    Parameters
    ----------
    radius : float, optional
        The share of outliers to guard against, in [0, 1). It gives the height that
        minimises the worst mean squared error. The default, 0.1, applies when neither
        `efficiency` nor `b` is given.
    efficiency : float, optional
        The classical filter's mean squared error over this filter's, for one step on
        clean data, in (0, 1]. Low values cannot be reached in every model.
    b : float, optional
        The clipping height itself, in the chosen norm. Infinity gives the classical
        filter and the Gaussian likelihood.
    norm : {"mahalanobis", "euclidean"} or array_like, default "mahalanobis"
        How the correction x is measured. The default is free of units. A weight
        matrix D, with one row per state, gives sqrt(x' D x).
    calibration : {"stepwise", "steady"}, default "stepwise"
        Whether the height follows each step's covariances or is fixed at their limit.
    per_channel : bool, default False
        Clip each channel's share by itself, so that one bad channel does not silence
        the others. `weights` then has one column per channel.

    Examples
    --------
    >>> AO(efficiency=0.95, norm="euclidean")
    AO(efficiency=0.95, norm='euclidean')
    """

    _correction = SpikeFilter
    _unit = "state"
    _objective = "heavy-tailed"
    _is_direct = _settles = _shares_gains = True

    def _favour(self, problem: Problem) -> Favour:
        return SPIKES_ONLY

    def _terms(self, problem: Problem) -> Array:
        return _heavy(problem).terms(problem.y, Matrices(problem.system))

    def _objective_pass(self, result: Pass, problem: Problem) -> Pass:
        (n, p), heavy = problem.y.shape, _heavy(problem)
        out = new_record(n, p, len(problem.a), heavy.rank, 1, False)
        steps = heavy.run(problem.y, Matrices(problem.system), Output(out.loglike, out))
        return Pass(problem, out, heavy.state, steps)

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        if (step := _lost_track(result)) is not None:
            return (
                f"rLS.AO lost track of the data at observation {step}: at least {_RUN} "
                "large errors in a row fall on one side, as after a level shift, and the "
                "states lag behind. Use robust=Hybrid(), or IO() if there are no spikes."
            )
        if (ratio := _lag(result, own)) > _LAGGING:
            return (
                f"rLS.AO lags behind these data: its one-step errors are {ratio:.2f} times "
                "those of a filter that clips no ordinary value. Clipping suits noisy "
                "readings; here large errors are real moves that last. Use robust=Hybrid()."
            )
        return None


def _heavy(problem: Problem) -> HeavyFilter:
    p = problem.y.shape[1]
    return HeavyFilter(problem.start(np.zeros((1, p)), objective=True), p)


def _lag(result: Pass, own: Pass) -> float:
    """The mean absolute error over the objective's filter's, where that is surely worse.

    Values that are wild for that filter are left out: both miss them alike.
    """
    count, sizes, excess, squares = excess_errors(
        own.problem.y, own.record.forecast, result.record.forecast,
        own.record.standardized, 2 * _LARGE,
    )  # fmt: skip
    if count < 2 * _RUN or not excess > _SURE * math.sqrt(squares):
        return 1.0
    return 1 + excess / sizes


def _lost_track(result: Pass) -> int | None:
    """The first step of a run in which the filter lags behind the data."""
    out = result.record
    return first_run(result.problem.y, out.standardized, out.weight, _LARGE, _RUN)
