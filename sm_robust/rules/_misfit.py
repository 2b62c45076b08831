"""Signs that a rule does not suit the data or the model."""

import numpy as np

from .._arrays import TINY, diagonals
from .._kalman.filter import Pass, kalman

# This many shortened errors in a row, all on one side and this large, are no accident.
_RUN, _LARGE = 5, 2.5

# Clipping costs a noisy level under 5% of its one-step error, with or without spikes.
# From this ratio on, if it lies so many standard errors above 1, it costs too much.
_LAGGING, _SURE = 1.1, 3.0


def _lost_track(result: Pass) -> int | None:
    """The first step of a run in which the filter lags behind the data."""
    out, first = result.record, []
    is_large = (np.abs(out.standardized) > _LARGE) & (out.weight < 1)
    sides = np.sign(out.standardized) * is_large
    for i in np.flatnonzero(np.count_nonzero(sides, axis=0) >= _RUN):
        steps = np.flatnonzero(~np.isnan(result.problem.y[:, i]))
        runs = np.abs(np.convolve(sides[steps, i], np.ones(_RUN), "valid")) == _RUN
        first += steps[np.flatnonzero(runs)[:1]].tolist()
    return min(first, default=None)


def _lag(result: Pass, own: Pass) -> float:
    """The mean absolute error over the objective's filter's, where that is surely worse.

    Values that are wild for that filter are left out: both miss them alike.
    """
    y, size = own.problem.y, np.abs(own.record.standardized)
    plain = np.abs(y - own.record.forecast)
    counts = (size > 0) & (size < 2 * _LARGE) & (plain > 0)
    size = size[counts]
    excess = (np.abs(y - result.record.forecast)[counts] / plain[counts] - 1) * size
    if len(size) < 2 * _RUN or not excess.sum() > _SURE * np.linalg.norm(excess):
        return 1.0
    return 1 + excess.sum() / size.sum()


def lagging(name: str, result: Pass, own: Pass) -> str | None:
    """A warning about the filter of this name, from its pass and its objective's."""
    if (step := _lost_track(result)) is not None:
        return (
            f"{name} lost track of the data at observation {step}: at least {_RUN} "
            "large errors in a row fall on one side, as after a level shift, and the "
            "states lag behind. Use robust=Hybrid(), or IO() if there are no spikes."
        )
    if (ratio := _lag(result, own)) > _LAGGING:
        return (
            f"{name} lags behind these data: its one-step errors are {ratio:.2f} times "
            "those of a filter that clips no ordinary value. Clipping suits noisy "
            "readings; here large errors are real moves that last. Use robust=Hybrid()."
        )
    return None


# Kalman's update moves no state by more standard deviations than the innovation has. In 90
# random models, rLS.IO had five times its errors only past this multiple, or when it lagged.
_OVERSHOOT = 2.0


def overshooting(result: Pass, own: Pass) -> str | None:
    """A warning, if clipped steps throw the states about, in a model short of shocks."""
    out, (m, shocks) = result.record, result.problem.shocks.shape
    steps = np.flatnonzero((out.weight.min(axis=1) < 1) & (len(out.a) > 1))
    moves = (out.filtered[steps] - out.a[steps]) ** 2 / (diagonals(out.P)[steps] + TINY)
    far = moves.max(axis=1) > _OVERSHOOT**2 * (out.standardized[steps] ** 2).sum(axis=1)
    if shocks == m or (2 * far.sum() <= len(far) and _lag(result, own) <= _LAGGING):
        return None
    return (
        "rLS.IO overshoots here: with fewer shocks than states, it pushes large errors "
        "into states that barely move. Use robust=Hybrid() or Sensor()."
    )


# Among so many errors, a median of this size, 2.5 times the normal law's, is no accident.
_ENOUGH, _TYPICAL = 20, 1.7

# The share of steps with an event from which that is worth a second pass.
_OFTEN = 0.1


def swamped(result: Pass, own: Pass) -> str | None:
    """A warning, if most errors are too large for the variances that the parameters give."""
    out = own.record
    errors, scale = out.standardized, out.scale
    if errors.shape[1] == 1 and np.mean(result.record.weight < 0.5) > _OFTEN:
        # Frequent events widen a mixture's own forecasts, so take the classical spread.
        plain, y = kalman(own.problem, keep=False).record, own.problem.y
        with np.errstate(all="ignore"):
            ratios = (y - out.forecast) / (y - plain.forecast)
            errors, scale = np.nan_to_num(ratios * plain.standardized), plain.scale
    large = (np.abs(errors) * np.sqrt(scale)[:, None] > _TYPICAL)[errors != 0]
    # Noise that has only grown with time suits the variances at first.
    if len(large) < _ENOUGH or min(large.mean(), large[:_ENOUGH].mean()) <= 0.5:
        return None
    return (
        "Most errors are far larger than the model's variances allow, and pass for "
        "outliers. A robust rule needs variances in the data's units, where the "
        "classical filter needs only their ratios, as in the Hodrick-Prescott filter. "
        "Scale them all up, or estimate them with `fit`."
    )
