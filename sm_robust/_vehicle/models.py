"""The paper's three vehicle models."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Array
from .._models.linear import LinearModel
from ..rules import Rule
from ..rules._use import DEFAULT
from .climbing import ALTITUDE, SLOPE, SPEED, ClimbingModel
from .log import Log, column, read
from .logged import Logged, table

_EVEN = 1e-8  # Relatively, evenly spaced times still differ by this much.


def _steps(log: Log) -> Array:
    """The seconds from each row to the next; the last step is taken to repeat."""
    steps = np.diff(log.time)
    if (steps <= 0).any():
        raise ValueError(
            f"`time` does not increase at row {np.argmax(steps <= 0) + 1}. Sort the "
            "log and merge rows with equal times, or use `estimate_slope`."
        )
    return np.append(steps, steps[-1])


def _filled(log: Log, values: Array) -> Array:
    seen = ~np.isnan(values)
    return np.interp(log.time, log.time[seen], values[seen])


def _first(values: Array) -> float:
    return float(values[~np.isnan(values)][0])


class _Paper(NamedTuple):
    """The paper's variances and start, and the first step's Jacobian."""

    state_cov: Any
    obs_cov: Any
    start: Any
    start_cov: Any
    jacobian: Array


def _keywords(log: Log, channels: dict, paper: _Paper, given: dict) -> dict[str, Any]:
    """The data, and the user's keywords with the paper's values in place of None.

    The paper's start lies one step before the first row, and statsmodels' on it.
    """
    state_cov, m, jacobian = given["state_cov"], len(paper.start), paper.jacobian
    state_cov = np.diag(paper.state_cov) if state_cov is None else state_cov
    shocks = _checks.matrix(state_cov, "state_cov", (m, m), len(log.time))
    defaults = {
        "state_cov": state_cov,
        "obs_cov": np.diag(paper.obs_cov),
        "initial_state": paper.start,
        "initial_state_cov": (jacobian * paper.start_cov) @ jacobian.T
        + np.atleast_3d(shocks)[..., 0],
    }
    keywords = {k: x if given[k] is None else given[k] for k, x in defaults.items()}
    covs = "obs_cov", "state_cov"
    free: dict[str, Any] = {k: "diagonal" for k in covs if np.ndim(keywords[k]) < 3}
    seen = np.array([not np.isnan(x).all() for x in channels.values()])
    if np.shape(keywords["obs_cov"]) == (len(seen),) * 2:
        # A sensor without samples says nothing about its variance.
        free["obs_cov"] = np.diag(seen & (np.diag(keywords["obs_cov"]) > 0))
    return {
        # statsmodels cannot forecast from an index of seconds or of uneven timestamps.
        "endog": pd.DataFrame(channels),
        "estimate": free if given["estimate"] is None else given["estimate"],
        "robust": given["robust"],
        **keywords,
    }


class _LinearVehicle(Logged, LinearModel):
    _motion = "transition"

    def _rebuilt(self, endog: ArrayLike, keywords: dict[str, Any]) -> Any:
        return LinearModel(endog, **keywords)


class M1(_LinearVehicle):
    """The paper's linear, time-invariant model of altitude.

    The states are the altitude, its change per row (`climb`), and the change of that
    (`compound`). The channels are the altitude and the next row's speed times the
    pitch rate. As in the paper, the matrices take one row as the unit of time, so the
    units agree only at one row per second.

    Parameters
    ----------
    time : array_like
        Seconds or timestamps, evenly spaced.
    speed, altitude, pitch_rate : array_like
        As in `M2`.
    state_cov : array_like, default diag(0, 0, 0.01)
        The covariance of the state's shocks.
    obs_cov : array_like, default diag(5, 0.01)
        The covariance of the channels' errors.
    initial_state, initial_state_cov : array_like, optional
        The prediction for the first row. By default it follows from the first altitude
        and the variances (5, 1, 0.01) one step earlier.
    estimate, robust
        As in `M2`.
    """

    _states = ("altitude", "climb", "compound")

    def __init__(
        self,
        time: ArrayLike,
        speed: ArrayLike,
        altitude: ArrayLike,
        pitch_rate: ArrayLike | None = None,
        *,
        state_cov: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        initial_state_cov: ArrayLike | None = None,
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        given = dict(locals())
        log = read(time, speed, altitude, pitch_rate)
        steps = _steps(log)
        uneven = np.abs(steps / np.median(steps) - 1) > 0.1
        if uneven.any():
            raise ValueError(
                f"`time` is uneven after row {uneven.argmax()}, and M1 is "
                "time-invariant. Resample the log with NaN for gaps, or use M2."
            )
        speeds = _filled(log, log.speed)
        compound = np.append(speeds[1:], speeds[-1]) * log.pitch_rate
        transition = np.array([[1.0, 1, 0], [0, 1, 1], [0, 0, 0]])
        start = [_first(log.altitude), 0, 0]
        paper = _Paper([0, 0, 0.01], [5, 0.01], start, [5, 1, 0.01], transition)
        channels = {"altitude": log.altitude, "compound": compound}
        keywords = _keywords(log, channels, paper, given)
        super().__init__(design=np.eye(3)[[0, 2]], transition=transition, **keywords)
        self._keep(table(log))


class M2(_LinearVehicle):
    """The paper's linear, time-varying model of altitude and slope.

    The states are `altitude`, `slope` and `pitch_rate`; the first and the last are
    observed. From each row to the next the altitude grows by that row's speed times the
    time step times the slope. Results are indexed by row number. For raw logs, see
    `estimate_slope`.

    Parameters
    ----------
    time : array_like
        Seconds or timestamps, strictly increasing.
    speed : array_like
        In m/s. Missing values are interpolated.
    altitude : array_like
        In metres, with NaN for missing values.
    pitch_rate : array_like, optional
        In rad/s, nose up positive, with NaN for missing values.
    state_cov : array_like, default diag(0, 0, 0.05)
        The covariance of the state's shocks, per row.
    obs_cov : array_like, default diag(5, 0.005)
        The covariance of the channels' errors.
    initial_state, initial_state_cov : array_like, optional
        The prediction for the first row. By default it follows from the first altitude
        and the variances (5, 0.005, 0.005) one step earlier.
    estimate : dict, optional
        What `fit` and `fit_em` estimate, as in `LinearModel`. By default the positive
        variances of `obs_cov` and `state_cov`.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.

    Examples
    --------
    >>> time = np.arange(60.0)
    >>> res = M2(time, np.full(60, 20.0), 100 + time, np.zeros(60)).smooth()
    >>> float(res.states.smoothed["slope"].iloc[30].round(3))
    0.05
    """

    _states = ("altitude", "slope", "pitch_rate")

    def __init__(
        self,
        time: ArrayLike,
        speed: ArrayLike,
        altitude: ArrayLike,
        pitch_rate: ArrayLike | None = None,
        *,
        state_cov: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        initial_state_cov: ArrayLike | None = None,
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        given = dict(locals())
        log = read(time, speed, altitude, pitch_rate)
        steps = _steps(log)
        transition = np.zeros((3, 3, len(steps)))
        transition[0, 0] = transition[1, 1] = 1
        transition[0, 1], transition[1, 2] = _filled(log, log.speed) * steps, steps
        start, first = [_first(log.altitude), 0, 0], transition[..., 0]
        paper = _Paper([0, 0, 0.05], [5, 0.005], start, [5, 0.005, 0.005], first)
        channels = {"altitude": log.altitude, "pitch_rate": log.pitch_rate}
        keywords = _keywords(log, channels, paper, given)
        super().__init__(design=np.eye(3)[[0, 2]], transition=transition, **keywords)
        self._keep(table(log))


class M3(Logged, ClimbingModel):
    """The paper's quadratic model, in which the speed is a state too.

    The states are `altitude`, `speed`, `acceleration`, `slope` and `pitch_rate`; all
    but the slope are observed. After uneven times, forecasts and streams take the
    seconds per step as the keyword `step`.

    Parameters
    ----------
    time, altitude, pitch_rate : array_like
        As in `M2`.
    speed : array_like
        In m/s, with NaN for missing values.
    acceleration : array_like, optional
        In m/s², with NaN for missing values. Unobserved by default.
    state_cov : array_like, default diag(0, 0, 2, 0, 0.005)
        The covariance of the state's shocks, per row.
    obs_cov : array_like, default diag(5, 2, 2, 0.005)
        The covariance of the errors of altitude, speed, acceleration and pitch rate.
    initial_state, initial_state_cov : array_like, optional
        The prediction for the first row. By default it follows from the first altitude
        and speed, and the variances (5, 2, 2, 0.005, 0.005) one step earlier.
    method : {"ekf", "ukf"}, default "ekf"
        The extended or the unscented filter and smoother.
    estimate, robust
        As in `M2`.
    """

    _states = ("altitude", "speed", "acceleration", "slope", "pitch_rate")
    _motion = "step"

    def __init__(
        self,
        time: ArrayLike,
        speed: ArrayLike,
        altitude: ArrayLike,
        pitch_rate: ArrayLike | None = None,
        *,
        acceleration: ArrayLike | None = None,
        state_cov: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        initial_state_cov: ArrayLike | None = None,
        method: str = "ekf",
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        given = dict(locals())
        log = read(time, speed, altitude, pitch_rate)
        steps = _steps(log)
        kept = np.diag([1.0, 1, 0, 1, 0])
        jacobian = kept + steps[0] * np.diag([0, 1, 0, 1], 1)
        jacobian[ALTITUDE, SLOPE] = steps[0] * _first(log.speed)
        start = np.zeros(5)
        start[[ALTITUDE, SPEED]] = _first(log.altitude), _first(log.speed)
        shocks, errors = [0, 0, 2, 0, 0.005], [5, 2, 2, 0.005]
        paper = _Paper(shocks, errors, start, [5, 2, 2, 0.005, 0.005], jacobian)
        channels = {
            "altitude": log.altitude,
            "speed": log.speed,
            "acceleration": column(acceleration, "acceleration", len(steps)),
            "pitch_rate": log.pitch_rate,
        }
        keywords = _keywords(log, channels, paper, given)
        even = np.ptp(steps) <= _EVEN * steps[0]
        design = np.delete(np.eye(5), SLOPE, axis=0)
        keywords.update(step=steps.mean() if even else steps, method=method)
        super().__init__(transition=kept, design=design, **keywords)
        self._keep(table(log).assign(acceleration=channels["acceleration"]))
