"""Each sensor's own samples, sorted and without those that are no measurement."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, percentile_filter

from .._arrays import QUARTILE, Array
from .log import Log

_JITTER = 1.0  # s; a clock that goes back further was reset
_SPARSEST = 60.0  # s between fixes; by then the road has changed altogether
_FASTEST = 150.0  # m/s
_HARDEST = 15.0  # m/s², beyond the grip of tyres
_WILDEST_RATE = 10.0  # rad/s
_TYPICAL_RATE = 0.5  # rad/s; no car pitches like this half of the time
_HIGHEST = 1e5  # m; caps sentinel values before they enter any sum
FINEST = 0.1  # m; the least noise that a fix is credited with
_NOISE_WINDOW = 61  # fixes


class Samples(NamedTuple):
    """Values at sorted times."""

    time: Array
    value: Array

    def at(self, time: Array) -> Array:
        return np.interp(time, self.time, self.value)

    def integral(self, time: Array) -> Array:
        """The integral of `at`, up to a constant."""
        t, x = self
        total = np.append(0.0, np.cumsum(np.diff(t) * (x[1:] + x[:-1]) / 2))
        before = np.maximum(np.searchsorted(t, time, "right") - 1, 0)
        return total[before] + (time - t[before]) * (x[before] + self.at(time)) / 2

    def age(self, time: Array) -> Array:
        """The seconds to the nearest sample."""
        after = np.minimum(np.searchsorted(self.time, time), len(self.time) - 1)
        rivals = self.time[[after, np.maximum(after - 1, 0)]]
        return np.abs(rivals - time).min(axis=0)


class Sensors(NamedTuple):
    """A log, sensor by sensor."""

    times: Array  # of all rows, sorted and distinct
    speed: Samples
    pitch_rate: Samples | None
    fixes: Samples
    scatter: Array  # each fix's standard deviation, judged from those around it
    fix_of_row: Array  # -1 in rows without an altitude

    def keeping(self, kept: Array) -> "Sensors":
        """The log with only these fixes."""
        number = np.where(kept, np.cumsum(kept) - 1, -1)
        return self._replace(
            fixes=Samples(self.fixes.time[kept], self.fixes.value[kept]),
            scatter=self.scatter[kept],
            fix_of_row=np.append(number, -1)[self.fix_of_row],
        )


def _rows(log: Log, name: str) -> Array:
    """The rows in which a sensor has a sample, in order of time."""
    rows = np.flatnonzero(~np.isnan(getattr(log, name)))
    time = log.time[rows]
    back = np.maximum.accumulate(time) - time
    if (back > _JITTER).any():
        first = np.argmax(back > _JITTER)
        raise ValueError(
            f"`time` goes back by {back[first]:.4g} s at row {rows[first]}, among the "
            f"samples of `{name}`. Sort the log by time, or split it if the clock was "
            "reset."
        )
    return rows[np.argsort(time, kind="stable")]


def _merged(time: Array, value: Array) -> Samples:
    distinct, group = np.unique(time, return_inverse=True)
    return Samples(distinct, np.bincount(group, value) / np.bincount(group))


def _speed(log: Log) -> Samples:
    rows = _rows(log, "speed")
    time, value = log.time[rows], log.speed[rows]
    possible = np.abs(value) <= _FASTEST
    if possible.mean() < 0.9:
        raise ValueError(
            f"`speed` is often above {_FASTEST:g}, too fast for m/s. Convert it, and "
            "mark missing values with NaN."
        )
    time, value = _merged(time[possible], value[possible])
    if len(time) < 5:
        return Samples(time, value)
    reach = 2 + _HARDEST * np.gradient(time)
    sane = np.abs(value - median_filter(value, 5, mode="mirror")) <= reach
    return Samples(time[sane], value[sane]) if sane.any() else Samples(time, value)


def _pitch_rate(log: Log) -> Samples | None:
    rows = _rows(log, "pitch_rate")
    time, value = log.time[rows], log.pitch_rate[rows]
    if len(rows) and np.median(np.abs(value)) > _TYPICAL_RATE:
        raise ValueError(
            f"`pitch_rate` is typically {np.median(np.abs(value)):.3g}, too large for "
            "rad/s. If it is in degrees per second, convert it with numpy.radians."
        )
    sane = np.abs(value) <= _WILDEST_RATE
    samples = _merged(time[sane], value[sane])
    # A gyro that never changes is not running.
    return samples if len(samples.time) > 1 and np.ptp(samples.value) > 0 else None


def _scatter(fixes: Samples) -> Array:
    """The local standard deviation of fixes about the line through their neighbours."""
    t, y = fixes
    if len(t) < 5:
        return np.ones(len(t))
    span = t[2:] - t[:-2]
    w = np.divide(t[2:] - t[1:-1], span, out=np.full(len(span), 0.5), where=span > 0)
    errors = (y[1:-1] - w * y[:-2] - (1 - w) * y[2:]) / np.sqrt(1 + w**2 + (1 - w) ** 2)
    errors = np.abs(errors)
    window = min(_NOISE_WINDOW, len(errors))
    # A spike spoils three errors, so a low quantile holds out longer than the median.
    rough = percentile_filter(errors, 30, window, mode="mirror") / 0.385
    sane = errors <= 3.5 * np.maximum(rough, FINEST)
    local = median_filter(errors[sane], min(window, sane.sum()), mode="mirror")
    return np.interp(np.arange(len(t)), np.flatnonzero(sane) + 1, local / QUARTILE)


def split(log: Log) -> Sensors:
    """Take a log apart into its sensors."""
    rows = _rows(log, "altitude")
    value = np.clip(log.altitude[rows], -_HIGHEST, _HIGHEST)
    # Loggers repeat the last fix until a new one comes, and a repeat is no evidence.
    fresh = np.append(True, np.diff(value) != 0)
    fix_of_row = np.full(len(log.time), -1)
    fix_of_row[rows] = np.cumsum(fresh) - 1
    fixes = Samples(log.time[rows][fresh], value[fresh])
    intervals = np.diff(np.unique(log.time[rows]))
    if len(intervals) == 0:
        raise ValueError(
            "`altitude` has samples at one `time` only. Slope needs at least two."
        )
    if np.median(intervals) > _SPARSEST:
        raise ValueError(
            f"`time` puts {np.median(intervals):.4g} s between altitudes, too long to "
            "follow a road. If it is in milliseconds, divide it by 1000."
        )
    times, rates = np.unique(log.time), _pitch_rate(log)
    return Sensors(times, _speed(log), rates, fixes, _scatter(fixes), fix_of_row)
