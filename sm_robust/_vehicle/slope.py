"""Road slope from a log as it comes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Array
from .._outliers.proposal import THRESHOLD
from ..rules import Hybrid, Rule
from ..rules._use import checked, is_classical
from . import road
from .grid import Grid, resample
from .log import read
from .noise import learn
from .sensors import Sensors, split

_MODELS = {"M1": road.m1, "M2": road.m2, "M3": road.m3}
_HYBRID = Hybrid()
_TYPICAL_ACCELERATION = 0.3  # m/s²


def _from_climb(grid: Grid, climb: Array, variance: Array) -> tuple[Array, Array]:
    """M1's slope and its variance, bridged where the car hardly moves."""
    unit = road.climb_unit(grid)
    moving = np.abs(unit) > road.WALKING
    if not moving.any():
        raise ValueError(
            f"`speed` never exceeds {road.WALKING:g} m/s, and M1 divides by it. Use "
            "model='M2'."
        )
    at: Callable = partial(np.interp, grid.time, grid.time[moving])
    return at((climb / unit)[moving]), at((variance / unit**2)[moving])


class _Path(NamedTuple):
    """The smoothed states at the grid's nodes."""

    grid: Grid
    height: Array
    drift: Array
    sine: Array  # of the slope
    variance: Array  # of `sine`


def _smooth(
    sensors: Sensors, noise: road.Noise, model: str, robust: Rule | None, step: float
) -> _Path:
    grid = resample(sensors, step)
    smoothed = _MODELS[model](grid, noise, robust).ssm.smooth()
    states = road.IN_M3 if model == "M3" else np.arange(5)
    height, sine, _, _, drift = smoothed.smoothed_state[states]
    variance = smoothed.smoothed_state_cov[states[road.SLOPE], states[road.SLOPE]]
    if model == "M1":
        sine, variance = _from_climb(grid, sine, variance)
    return _Path(grid, height, drift, sine, variance.copy())


def _stray(sensors: Sensors, noise: road.Noise, path: _Path) -> Array:
    """The fixes that lie far from what the others say the receiver should show."""
    (time, value), nodes = sensors.fixes, path.grid.time
    # Their own noise, and one second's drift.
    variance = max(noise.fix, 1.0) * sensors.scatter**2
    variance += np.interp(time, nodes, road.drift_rate(path.grid, noise))
    errors = value - np.interp(time, nodes, path.height + path.drift)
    return errors**2 > THRESHOLD**2 * variance


def estimate_slope(
    time: ArrayLike,
    speed: ArrayLike,
    altitude: ArrayLike,
    pitch_rate: ArrayLike | None = None,
    *,
    model: str = "M2",
    robust: Rule | None = _HYBRID,
    step: float = 0.25,
) -> pd.DataFrame:
    """Estimate the road's slope and altitude from a vehicle log.

    Pass the log's columns as they are: sensors may run at different rates, drop out or
    repeat their last value. The paper's model is extended by a gyro bias and a drifting
    GPS error, and its slope changes with distance instead of time. The noise levels
    are estimated from the log. Every estimate uses the whole log.

    Parameters
    ----------
    time : array_like
        Seconds, timestamps or timedeltas. Times may repeat, but no sensor's samples
        may go back by more than a second.
    speed : array_like
        In m/s, negative in reverse. Here and below, NaN means no sample.
    altitude : array_like
        In metres. A value that equals the one before counts as held, not as new.
    pitch_rate : array_like, optional
        In rad/s, nose up positive.
    model : {"M2", "M3", "M1"}, default "M2"
        M2 takes the speed as known, and M3 filters it too. M1 follows the climb rate
        and divides by the speed, which is less accurate in stop-and-go traffic.
    robust : Rule or None, default Hybrid()
        The rule. The default withstands both spikes and jumps of the altitude. Its
        `volatility` is held constant, as each sensor's noise is measured from the log.
    step : float, default 0.25
        Faster samples are averaged over this many seconds.

    Returns
    -------
    DataFrame
        Indexed by `time`, with one row per row of the log and in its order: `altitude`
        in metres, `slope` and its standard error `slope_se` in radians, uphill
        positive, and `outlier`, which is True where the row's altitude is a spike or
        part of a burst of them.

    Warns
    -----
    UserWarning
        If `pitch_rate` has the wrong sign. It is then ignored.

    Examples
    --------
    >>> time = np.arange(60.0)
    >>> altitude = 100 + time + 50 * (time == 30)
    >>> road = estimate_slope(time, np.full(60, 20.0), altitude)
    >>> float(road["slope"].iloc[30].round(3)), road.index[road["outlier"]].tolist()
    (0.05, [30.0])
    """
    _checks.choice(model, "model", tuple(_MODELS))
    robust = checked(robust)
    robust = robust and robust._suited("known noise")
    if not 1e-3 <= _checks.real(step, "step") <= 60:
        raise ValueError(f"`step` must be between 0.001 and 60 seconds, not {step}.")
    log = read(time, speed, altitude, pitch_rate)
    sensors, noise = learn(split(log), robust)
    path = _smooth(sensors, noise, model, robust, step)
    stray = _stray(sensors, noise, path)
    if not is_classical(robust) and 0 < stray.mean() < 0.5:
        # A rule only weakens a spike, least of all in the last fix, where it might be a
        # jump. Spikes also make Hybrid doubt the gyro, as channels share its rates.
        path = _smooth(sensors.keeping(~stray), noise, model, robust, step)
    grid, height, _, sine, variance = path
    # Far from a speed sample the distance is a guess, and the slope with it.
    doubt = _TYPICAL_ACCELERATION * sensors.speed.age(grid.time)
    doubt = np.minimum(doubt / np.abs(road.climb_unit(grid)), 1)
    columns = {
        "altitude": height,
        "slope": np.arcsin(np.clip(sine, -1, 1)),
        "slope_se": np.sqrt(variance + (doubt * sine) ** 2),
    }
    columns = {k: np.interp(log.time, grid.time, x) for k, x in columns.items()}
    columns["outlier"] = np.append(stray, False)[sensors.fix_of_row]
    return pd.DataFrame(columns, index=log.labels)
