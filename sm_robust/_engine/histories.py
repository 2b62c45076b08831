"""Histories of outliers, and smoothing by averaging over them.

Given a history, the model is Gaussian again: a spike is an observation with a large
variance, and a shift is a transition with one.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._kernels.hypotheses import COUNTS, MOST_RATE, WEIGHT
from .._kernels.lattice import draw_histories
from .._rules import IO, Hybrid, Rule, is_classical
from . import backward, forward, settings, smoother
from .forward import Pass
from .problem import Problem, per_step, transposed
from .smoother import Smoothed

# The likeliest history, and a prime number of others.
_HISTORIES = 1 + 31

_MANY_EVENTS = 15

_TRACKING = Hybrid(ao_rate=0.0)


@dataclass
class History:
    """What each event adds to the model; all zero for a clean step."""

    variance: Array  # by step and event; infinite for a spike that counts as missing
    mean: Array  # by step and direction
    a: Array
    P: Array
    A: Array


def draw(result: Pass, count: int = 1) -> list[History]:
    """The likeliest history, followed by others in proportion to their probability."""
    lattice, problem = result.lattice, result.problem
    assert lattice is not None
    n, p = problem.y.shape
    children, origin = np.zeros((count, n), np.int64), np.zeros(count, np.int64)
    draw_histories(lattice.parent, lattice.merged, lattice.weight, children, origin)
    start = problem.start(settings.mixture_memo(p), objective=True)
    steps = np.arange(n)
    return [
        History(
            lattice.variance[steps, path], lattice.mean[steps, path],
            start.a[h], start.P[h], start.A,
        )
        for path, h in zip(children, origin, strict=True)
    ]  # fmt: skip


def given(problem: Problem, history: History) -> Problem:
    """The Gaussian problem in which this history is known."""
    (n, p), s = problem.y.shape, problem.system
    y, a, P = problem.y, history.a.copy(), history.P.copy()
    spikes = history.variance[:, :p]
    gross = np.isinf(spikes)
    if gross.any():
        y, spikes = np.where(gross, np.nan, y), np.where(gross, 0.0, spikes)
    if spikes.any():
        s = s._replace(H=s.H + spikes[:, :, None] * np.eye(p))
    shifts = np.argwhere(history.variance[:, p:])
    if len(shifts):
        c, Q = per_step(s.c, n).copy(), per_step(s.Q, n).copy()
        directions = problem.directions
        for t, j in shifts.tolist():
            variance, mean = history.variance[t, p + j], history.mean[t, j]
            early = t > directions.lag[j]
            u = directions.origin[j] if early else directions.visible[j]
            step = t - 1 - (directions.lag[j] if early else 0)
            move, spread = (c[step], Q[step]) if step >= 0 else (a, P)
            move += mean * u
            spread += variance * np.outer(u, u)
        s = s._replace(c=c, Q=Q)
    return replace(problem, y=y, system=s, a=a, P=P, A=history.A, handover=None)


def _counts(result: Pass) -> Array:
    """The numbers of spikes, shifts and steps that a pass ended with."""
    memo = result.state.memo
    return memo[:, WEIGHT] @ memo[:, COUNTS]


def _with_hindsight(problem: Problem, rule: Hybrid, counts: Array) -> Pass:
    """A second pass, for its lattice, that knows how common each kind turned out to be."""
    return forward.mixture(problem, rule, lattice=True, counts=counts)


def _sharpened(counts: Array, rule: Hybrid) -> Hybrid:
    """With many events, mostly of one kind, fix the rates in its favour.

    The filter shares doubtful events evenly, so its counts understate how lopsided a
    series is.
    """
    spikes, shifts, steps = counts
    lopsided = (spikes - shifts) ** 2 > 4 * (spikes + shifts)
    if rule != Hybrid() or spikes + shifts < _MANY_EVENTS or not lopsided:
        return rule
    rate = min((spikes + shifts) / steps, MOST_RATE)
    share = min(max(spikes**2 / (spikes**2 + shifts**2), 0.02), 0.98)
    return Hybrid(rate * share, rate * (1 - share))


def likeliest(
    problem: Problem, rule: Hybrid, counts: Array | None = None
) -> tuple[History, Array]:
    """The likeliest history, and counts that spare the next such search its first pass."""
    if counts is None:
        counts = _counts(forward.mixture(problem, rule))
    result = _with_hindsight(problem, rule, counts)
    return draw(result)[0], np.maximum(_counts(result) - counts, 0.0)


def _average(result: Pass) -> Smoothed:
    """Average the means over histories; add their spread to the likeliest's covariance."""
    likeliest, *others = draw(result, _HISTORIES)
    total = smoother.smooth(forward.kalman(given(result.problem, likeliest)))
    states, r, error = [], np.zeros_like(total.r), np.zeros_like(total.error)
    known: dict[bytes, tuple[Array, Array, Array]] = {}
    for history in others:
        key = history.variance.tobytes() + history.a.tobytes()
        if key not in known:
            run = forward.kalman(given(result.problem, history))
            own, own_error = backward.smoothing_errors(run)
            known[key] = backward.smoothed_state(run, own) - total.state, own, own_error
        state, own, own_error = known[key]
        states.append(state)
        r += own / len(others)
        error += own_error / len(others)
    spread = np.stack(states, axis=1)
    centre = spread.mean(axis=1)
    spread = (spread - centre[:, None]) / np.sqrt(len(others))
    total.cov += transposed(spread) @ spread
    total.autocov[:-1] += transposed(spread[1:]) @ spread[:-1]
    return replace(total, state=total.state + centre, r=r, error=error, jumps=True)


def smooth(result: Pass, rule: Rule | None) -> Smoothed:
    """The rule's smoother."""
    if isinstance(rule, Hybrid) and not is_classical(rule):
        counts = _counts(result)
        rule = _sharpened(counts, rule)
        smoothed = _average(_with_hindsight(result.problem, rule, counts))
    else:
        clipped = result.record.weight.min(axis=1) < 1
        if not (isinstance(rule, IO) and rule.smoother == "tracking" and clipped.any()):
            return smoother.smooth(result)
        problem = result.problem
        smoothed = _average(
            forward.mixture(problem, _TRACKING, lattice=True, may_shift=clipped)
        )
    # At the last step the smoother knows no more than the filter.
    out, T = result.record, result.problem.system.T[-1]
    smoothed.state[-1], smoothed.cov[-1] = out.filtered[-1], out.filtered_cov[-1]
    smoothed.autocov[-1] = T @ out.filtered_cov[-1]
    return smoothed
