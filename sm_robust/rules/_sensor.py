"""Channels that go bad for a while, each by itself."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _checks
from .._arrays import SAME, Array, State, diagonals, per_step
from .._core.filter import Filter, Matrices
from .._core.sensor import SensorFilter, smooth_chains
from .._kalman import smoother
from .._kalman.filter import Keep, Nonlinear, Pass, kalman, run
from .._kalman.problem import Problem
from .._kalman.smoother import Smoothed
from .._outliers.start import Search
from ._base import Rule
from ._objectives import Objective

# The smoother judges the readings again at most so often, and until no weight moves by
# more than this. Simulated bursts of 15 readings needed up to six passes.
_PASSES, _SETTLED = 10, 0.01

# A rejected reading that is so many standard deviations off stays out of the smoother,
# where its variance would swamp that of its forecast in rounding error.
_GROSS = 1e3

# So many mean durations are the time of two restarts.
_LOST = 10
_LOST_TRACK = (
    "Sensor rejected most readings for ten times `duration` steps in a row, and may have "
    "lost track. See `bad_probability`, and check the start and the noise's variances."
)


class _Likelihood(Objective):
    # It has small jumps, since the order of the readings moves with the parameters.
    name, cov_type, is_rough = "good-or-bad", "opg", True

    def __init__(self, rule: "Sensor") -> None:
        self.rule = rule

    def kernel(self, problem: Problem) -> Filter:
        return self.rule._start(problem)


@dataclass(frozen=True, repr=False)
class Sensor(Rule):
    """Withstand channels that go bad for a while, in a model whose noise you trust.

    Each channel is good or bad, and tends to stay so. Bad readings are all but ignored, and
    the side on which they fall is learned. If a restarted filter explains five times
    `duration` rejected readings better, the state has jumped, and that filter takes over.
    Results give each reading's `bad_probability`.

    Parameters
    ----------
    rate : float, default 0.02
        The probability that a good channel's next reading is bad, in (0, 0.5).
    duration : float, default 10
        The mean length of a run of bad readings, in readings of that channel; above 1.
    """

    rate: float = 0.02
    duration: float = 10.0

    _per_channel, _judges_readings, _search = True, True, Search()

    def __post_init__(self) -> None:
        for name, interval in (("rate", "(0, 0.5)"), ("duration", "(1, inf)")):
            value = _checks.within(getattr(self, name), name, interval)
            object.__setattr__(self, name, value)

    @property
    def _chain(self) -> tuple[float, float]:
        return self.rate, 1 / self.duration

    @property
    def _objective(self) -> Objective:
        return _Likelihood(self)

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        return SensorFilter(state, problem.y.shape[1], filtered, self._chain, None)

    def _start(self, problem: Problem, jumps: list | None = None) -> Filter:
        p, old = problem.y.shape[1], problem.handover
        if old is None:
            return SensorFilter(problem.start(), p, False, self._chain, jumps)
        kernel = SensorFilter(old.filter, p, True, self._chain, jumps)
        kernel.lead(Matrices(old.lead_in(problem.a)))
        return kernel

    def _filter(self, problem: Problem, keep: Keep, model: Nonlinear | None) -> Pass:
        jumps: list[tuple] = []
        kernel = self._start(problem, jumps)
        result = run(problem, kernel, keep and "states", model, True)
        return replace(result, jumps=jumps)

    def _smooth(self, given: Problem, result: Pass) -> Smoothed:
        """Judge each reading by all the others, and give it the variance that results."""
        if result.jumps:
            result = self._filter(_with_jumps(result), False, None)
        problem, out = result.problem, result.record
        (n, p), old = problem.y.shape, problem.handover
        first = np.zeros(p) if old is None else old.filter.statistics[0, :p]
        noise = per_step(diagonals(problem.system.H), n)
        v, bad = problem.y - out.forecast, 1 - out.weight
        gross = (bad > 0.5) & (np.abs(v) > _GROSS * np.sqrt(np.abs(out.variance)))
        replaced = (problem.y != given.y) * np.maximum(bad, np.isnan(problem.y))
        problem = problem._replace(y=np.where(gross, np.nan, problem.y))
        rejected, weight = np.where((bad > 0.5) & ~gross, v, 0), out.weight
        spikes = self.duration * rejected**2
        for _ in range(_PASSES):
            e, F = _left_out(problem, spikes)
            e[gross], F[gross], before = v[gross], out.variance[gross], weight
            bad, weight = smooth_chains(e, F, noise, bad, first, self._chain)
            spikes = np.nan_to_num(F * (1 / weight - 1))
            if np.abs(weight - before).max() < _SETTLED:
                break
        moments = smoother.smooth(kalman(problem._replace(spikes=spikes)))
        return replace(moments, jumps=True, bad=np.maximum(bad, replaced))

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        if not diagonals(result.problem.system.H).any():
            return (
                "Sensor can do nothing here: it measures bad readings by the observation "
                "noise, and the model has none. Give `obs_cov`, or use robust=Hybrid()."
            )
        seen, count = ~np.isnan(result.problem.y), _LOST * self.duration
        most = 2 * (result.record.weight < 0.5).sum(axis=1) > seen.sum(axis=1)
        breaks = np.flatnonzero(np.r_[True, ~most[seen.any(axis=1)], True])
        return _LOST_TRACK if np.diff(breaks).max() > count else None


def _with_jumps(result: Pass) -> Problem:
    """The problem with the covariance of each restart, less the readings it began against."""
    problem, y = result.problem, result.problem.y.copy()
    Q = per_step(problem.system.Q, len(problem.y)).copy()
    for step, cov, bad in result.jumps:
        y[max(step, 0), bad] = np.nan
        if step > 0:
            Q[step - 1] += cov
        else:
            problem = problem._replace(P=problem.P + cov, handover=None)
    return problem._replace(y=y, system=problem.system._replace(Q=Q))


def _left_out(problem: Problem, spikes: Array) -> tuple[Array, Array]:
    """Each reading's error given all others, and its variance if it is good; or NaN."""
    result = smoother.restarted(kalman(problem._replace(spikes=spikes)))
    u, D = smoother.smoothed_means(result).error, result.smoother.covs(0.0)[1]
    total = 1 / np.where(D > 0, D, np.nan)
    return u * total, np.maximum(total - spikes, SAME * total)
