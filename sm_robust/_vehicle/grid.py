"""Sensors at different rates, averaged onto common steps."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .sensors import FINEST, Samples, Sensors

_STEEPEST = 0.3  # rad


class Grid(NamedTuple):
    """One entry per node. A step leads from its node to the next."""

    time: Array
    step: Array  # s
    travel: Array  # m, over the step
    pitch_rate: Array  # the mean over the step, or NaN
    altitude: Array  # the mean of the fixes at the node, or NaN
    fixes: Array  # how many they are
    scatter: Array  # of one fix


def _altitudes(sensors: Sensors, group: Array) -> tuple[Array, Array, Array]:
    """Each group's mean time and altitude, and its count, without stray fixes."""
    time, value = sensors.fixes
    sizes = np.bincount(group)
    middle = np.lexsort((value, group))[np.cumsum(sizes) - sizes + (sizes - 1) // 2]
    middle = middle[group]
    distance = sensors.speed.integral(time)
    reach = 5 * np.hypot(sensors.scatter, FINEST)
    reach += _STEEPEST * np.abs(distance - distance[middle])
    kept = np.abs(value - value[middle]) <= reach
    count = np.bincount(group, kept)
    time, value = (np.bincount(group, kept * x) / count for x in (time, value))
    return time, value, count


def _mean_rates(gyro: Samples | None, time: Array) -> Array:
    """Averaging keeps vibration from aliasing into the slope."""
    rates = np.full(len(time), np.nan)
    if gyro is not None:
        intervals = np.diff(gyro.time)
        bridged = intervals <= min(max(3 * np.median(intervals), 0.25), 2.5)
        covered = Samples(gyro.time, np.append(0.0, np.cumsum(intervals * bridged)))
        step = np.diff(time)
        whole = np.diff(covered.at(time)) > 0.9 * step
        rates[:-1][whole] = (np.diff(gyro.integral(time)) / step)[whole]
    return rates


def resample(sensors: Sensors, width: float) -> Grid:
    """One node for each `width` seconds that hold a row, so gaps cost nothing."""
    bins, group = np.unique(sensors.fixes.time // width, return_inverse=True)
    fixed, altitudes, counts = _altitudes(sensors, group)
    all_bins, first = np.unique(sensors.times // width, return_index=True)
    others = sensors.times[first[~np.isin(all_bins, bins)]]
    ends = sensors.times[[0, -1]]
    ends = ends[Samples(fixed, altitudes).age(ends) > 1e-6 * width]
    time = np.unique(np.concatenate([fixed, others, ends]))
    nodes = np.searchsorted(time, fixed)
    altitude, count = np.full(len(time), np.nan), np.ones(len(time))
    altitude[nodes], count[nodes] = altitudes, counts
    edges = np.append(time, time[-1] + width)
    travel = np.diff(sensors.speed.integral(edges))
    rates = _mean_rates(sensors.pitch_rate, time)
    scatter = np.interp(time, sensors.fixes.time, sensors.scatter)
    return Grid(time, np.diff(edges), travel, rates, altitude, count, scatter)
