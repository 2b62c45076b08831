"""The paper's models, extended by what real sensors and roads need.

The pitch rate's variance grows with the distance travelled, so a standing car keeps its
slope. Two more states hold the gyro's bias and the slowly drifting part of GPS error.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._models.linear import LinearModel
from ..rules import Rule
from . import climbing
from .grid import Grid
from .sensors import FINEST

HEIGHT, SLOPE, RATE, BIAS, DRIFT = range(5)

_SLOPE_SD = 0.1  # rad; few roads are steeper
_LEAST_BEND = 4e-6  # rad² per m: a motorway's grade may change by 2% in 100 m
_BIAS_SD = 0.01  # rad/s, about the log's median rate
_BIAS_WALK = 1e-8  # (rad/s)² per s: a consumer gyro warming up
_DRIFT_TIME = 300.0  # s; satellites and reflections change over minutes
_LEAST_DRIFT = 0.05  # m² per s, which is a standard deviation of 2.7 m
_CREEP = 0.01  # m/s; keeps variances positive while standing
_SPEED_VARIANCE = 0.1  # (m/s)²
_SPEED_WALK = 2.0  # (m/s)² per s
WALKING = 2.0  # m/s; below it a climb rate says little about the slope


class Noise(NamedTuple):
    """The levels that differ from log to log. The defaults are typical."""

    road: float = 5e-6  # rad² per m, beyond the least
    gyro: float = 2e-5  # rad² per s, the body's pitching on its springs included
    drift: float = 0.05  # m² per s, beyond the least
    wander: float = 0.1  # further drift per s, over the fixes' squared scatter
    fix: float = 1.0  # a fix's variance over its squared scatter


def drift_rate(grid: Grid, noise: Noise) -> Array:
    """GPS error drifts faster where the fixes scatter more."""
    return _LEAST_DRIFT + noise.drift + noise.wander * grid.scatter**2


def _diagonal(*entries: Any) -> Array:
    columns = np.array(np.broadcast_arrays(*entries))
    return np.eye(len(entries))[:, :, None] * columns


def _next(values: Array) -> Array:
    return np.append(values[1:], values[-1])


def _start(grid: Grid) -> tuple[float, float]:
    """The first altitude and its variance, from enough fixes to outvote wild ones."""
    seen = np.flatnonzero(~np.isnan(grid.altitude))
    count = max(13, int(np.searchsorted(grid.time[seen], grid.time[seen[0]] + 10)))
    seen = seen[:count]
    away = np.abs(grid.travel[: seen[len(seen) // 2]]).sum()
    variance = 4 + grid.scatter[0] ** 2 + (_SLOPE_SD * away) ** 2
    return float(np.median(grid.altitude[seen])), variance


def _matrices(grid: Grid, noise: Noise) -> dict[str, Any]:
    """M2 with the two further states, as the keywords of a LinearModel."""
    step, travel = grid.step, grid.travel
    bend = (_LEAST_BEND + noise.road) * (np.abs(travel) + _CREEP * step)
    bend = np.minimum(bend, _SLOPE_SD**2)
    rate = bend / step**2
    memory = np.exp(-step / _DRIFT_TIME)
    drift = drift_rate(grid, noise) * _DRIFT_TIME / 2
    transition = _diagonal(1, 1, 0, 1, memory)
    transition[HEIGHT, SLOPE], transition[SLOPE, RATE] = travel, step
    # These second-order terms matter across dropouts, where one step is long.
    transition[HEIGHT, RATE] = travel * step / 2
    detour = bend * travel**2 / 12
    rates = grid.pitch_rate[~np.isnan(grid.pitch_rate)]
    altitude, variance = _start(grid)
    start_cov = np.diag([variance, _SLOPE_SD**2, rate[0], _BIAS_SD**2, 0])
    # The first fixes tell only the sum of altitude and drift.
    hidden = np.eye(5)[HEIGHT] - np.eye(5)[DRIFT]
    start_cov += drift[0] * np.outer(hidden, hidden)
    of_fixes = (FINEST**2 + noise.fix * grid.scatter**2) / grid.fixes
    bias, renewed = np.median(rates) if len(rates) else 0, drift * (1 - memory**2)
    return {
        "endog": np.column_stack([grid.altitude, grid.pitch_rate]),
        "design": np.array([[1.0, 0, 0, 0, 1], [0, 0, 1, 1, 0]]),
        "obs_cov": _diagonal(of_fixes, noise.gyro / step),
        "transition": transition,
        "state_cov": _diagonal(detour, 0, _next(rate), _BIAS_WALK * step, renewed),
        "initial_state": np.array([altitude, 0, 0, bias, 0]),
        "initial_state_cov": start_cov,
    }


def m2(grid: Grid, noise: Noise, robust: Rule | None) -> Any:
    """The speed is known, and enters the transition."""
    return LinearModel(**_matrices(grid, noise), robust=robust)


def climb_unit(grid: Grid) -> Array:
    """What turns M2's slope into M1's climb rate."""
    speed = grid.travel / grid.step
    return np.copysign(np.maximum(np.abs(speed), WALKING), speed)


def m1(grid: Grid, noise: Noise, robust: Rule | None) -> Any:
    """The climb rate stands in for the slope, and speed times pitch rate drives it."""
    k, unit = _matrices(grid, noise), climb_unit(grid)
    k["transition"][HEIGHT, [SLOPE, RATE]] = grid.step, grid.step**2 / 2
    k["design"] = np.repeat(k["design"][..., None], len(unit), axis=2)
    k["design"][1, RATE] = 1 / unit
    k["state_cov"][RATE, RATE] *= _next(unit) ** 2
    # M1 ignores that a change of speed changes the climb rate, so that is noise here.
    change = np.abs(_next(grid.travel / grid.step) - grid.travel / grid.step)
    k["state_cov"][SLOPE, SLOPE] = _SLOPE_SD**2 * WALKING * change
    k["initial_state_cov"][[SLOPE, RATE], [SLOPE, RATE]] *= unit[0] ** 2
    return LinearModel(**k, robust=robust)


#: Where M2's states sit among M3's.
IN_M3 = np.array([climbing.ALTITUDE, climbing.SLOPE, climbing.RATE, 5, 6])


def m3(grid: Grid, noise: Noise, robust: Rule | None) -> Any:
    """The speed is a state, measured with error."""
    k, n = _matrices(grid, noise), len(grid.time)
    speed, push = grid.travel / grid.step, _SPEED_WALK / grid.step
    v, a = climbing.SPEED, climbing.ACCELERATION
    # ClimbingModel adds these two itself.
    k["transition"][HEIGHT, SLOPE] = k["transition"][SLOPE, RATE] = 0
    for name in ("transition", "state_cov", "initial_state_cov"):
        wide = np.zeros((7, 7, *k[name].shape[2:]))
        wide[np.ix_(IN_M3, IN_M3)] = k[name]
        k[name] = wide
    k["transition"][v, v], k["state_cov"][a, a] = 1, _next(push)
    k["initial_state_cov"][[v, a], [v, a]] = _SPEED_WALK, push[0]
    k["initial_state"] = np.insert(k["initial_state"], v, [speed[0], 0])
    design = np.insert(k["design"], [v, v], 0, axis=1)
    k["design"] = np.vstack([design, np.eye(7)[v]])
    k["obs_cov"] = _diagonal(*np.diagonal(k["obs_cov"]).T, np.full(n, _SPEED_VARIANCE))
    k["endog"] = np.column_stack([k["endog"], speed])
    return climbing.ClimbingModel(**k, step=grid.step, robust=robust)
