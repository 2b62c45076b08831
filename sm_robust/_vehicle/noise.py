"""Learning a log's noise levels from the log itself."""

import warnings
from functools import cache

import numpy as np

from .._arrays import QUARTILE
from ..rules import Rule
from .grid import Grid, resample
from .road import Noise, m2
from .sensors import Sensors

# Faster than this, logs show vibration and the receiver's own smoothing, which say
# nothing about the slow errors that reach the slope.
_WIDTH = 1.0  # s

# The prior standard deviation of each level's logarithm; it steadies short logs.
_SPREAD = np.array(Noise(road=1.5, gyro=1.5, drift=1.5, wander=1.5, fix=1.0))

# The lead in log likelihood at which the opposite sign of the gyro is believed. It is
# large because real errors are more correlated than the model's.
_DECISIVE = 10.0


def _least_gyro(grid: Grid) -> float:
    """The gyro noise that shows as roughness of the pitch rate.

    The likelihood alone would credit it to the road, and then trust the gyro too much.
    """
    rate, step = grid.pitch_rate, grid.step
    spread = np.sqrt(1 / step[:-2] + 4 / step[1:-1] + 1 / step[2:])
    rough = np.abs(np.diff(rate, 2)) / spread
    rough = rough[~np.isnan(rough)]
    return float(np.median(rough) / QUARTILE) ** 2 if len(rough) else 0.0


def _likeliest(grid: Grid, robust: Rule | None) -> tuple[Noise, float]:
    """The posterior mode to within a factor of 1.5, and its log likelihood."""
    least = _least_gyro(grid)

    def levels(x: tuple[float, ...]) -> Noise:
        noise = Noise(*(np.array(Noise()) * np.exp(x)))
        return noise._replace(gyro=max(noise.gyro, least))

    @cache
    def loglike(x: tuple[float, ...]) -> float:
        return m2(grid, levels(x), robust).ssm.loglike()

    def score(x: tuple[float, ...]) -> float:
        return loglike(x) - 0.5 * float(np.sum((np.array(x) / _SPREAD) ** 2))

    # A compass search needs no derivatives, which a mixture filter's pruning breaks.
    best: tuple[float, ...] = (0.0,) * len(_SPREAD)
    for stride in (1.5, 0.75):
        before = None
        while before != best:
            before = best
            for move in stride * np.kron(np.eye(len(best)), [[1], [-1]]):
                while score(trial := tuple(best + move)) > score(best):
                    best = trial
    return levels(best), loglike(best)


def learn(sensors: Sensors, robust: Rule | None) -> tuple[Sensors, Noise]:
    """The sensors that can be trusted, and their noise."""
    grid = resample(sensors, _WIDTH)
    noise, loglike = _likeliest(grid, robust)
    if sensors.pitch_rate is not None:
        opposite = m2(grid._replace(pitch_rate=-grid.pitch_rate), noise, robust)
        if opposite.ssm.loglike() > loglike + _DECISIVE:
            warnings.warn(
                "`pitch_rate` runs against the altitude, so it is ignored. Nose up "
                "must be positive: pass its negative, or check the gyro's axis.",
                stacklevel=3,
            )
            return learn(sensors._replace(pitch_rate=None), robust)
    return sensors, noise
