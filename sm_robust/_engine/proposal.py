"""What the mixture filter tells the search for events: where to start, and the noise."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from .._arrays import Array
from .._core.median import row_medians
from . import backward, conditional, forward, histories
from .forward import Pass
from .kinds import BREAK, LEVEL, SHOCK
from .plan import Mixing
from .problem import Problem
from .selection import THRESHOLD
from .smoother import restarted
from .start import Screened, favour_of, screened

# Where the noise's scale moves, each step further off counts this much less towards it,
# and beyond so many steps for nothing.
_REACH, _SIGHT = 0.95, 400

# The filter's own scale catches up within this many steps. A scale from so few errors is
# uncertain by this factor.
_LAG, _DOUBT = 15, 1.5

# This many jumps in one channel within so many steps are turbulence of the state. It
# takes more where the noise is constant, as a tenth of all steps may then be true shifts.
_CROWD, _CALM_CROWD, _CROWD_STEPS = 5, 8, 30


@dataclass
class Proposal:
    """The Gaussian model to regress in, and the likeliest history's events."""

    problem: Problem  # with one channel, its last state holds a temporary change
    inside: Array  # by step and event
    stand_in: Array  # the data, with plausible values in place of the spikes
    squares: Array  # each step's squared innovation, given those events
    cells: Array  # and its degrees of freedom
    lagging: Array  # the filter's factor on the noise's variances
    spread: Array  # each channel's usual forecast variance
    is_moving: bool  # whether `lagging` ever leaves 1

    def most(self, steps: slice) -> Array:
        """The largest `squares` that noise explains."""
        return (THRESHOLD**2 + self.cells[steps] - 1) * self.lagging[steps]

    def scale(self, squares: Array, steps: slice) -> Array:
        """These steps' factors on the noise's variances, from all squared innovations.

        The filter's own lags a rise in the noise. This is the larger of the mean squares
        before and after the step, so the edge of a turbulent stretch is no event.
        """
        if not self.is_moving:
            return self.lagging[steps]
        first = max(steps.start - _SIGHT, 0)
        seen = slice(first, steps.stop + _SIGHT)
        cells, lagging = self.cells[seen], self.lagging[seen]
        squares = np.minimum(squares[seen], self.most(seen)) / np.maximum(cells, 1)
        terms = np.array([squares, np.ones_like(squares)]) * (cells > 0)
        before = lfilter([0, 1], [1, -_REACH], terms)
        after = lfilter([0, 1], [1, -_REACH], terms[:, ::-1])[:, ::-1]
        # Near either end, what is missing on one side is made up from the other.
        mean = (before[0] + after[0] + lagging) / (before[1] + after[1] + 1)
        gaps = np.maximum(*(total - count * mean for total, count in (before, after)))
        # A mean remembers turbulence long after the filter has seen it end.
        nearby = maximum_filter1d(lagging, 2 * _LAG + 1)
        scale = np.minimum(mean + (1 - _REACH) * gaps, _DOUBT * nearby)
        # A stretch that is calm by chance must not make events of ordinary values.
        return np.clip(1.0, scale, _DOUBT * scale)[
            steps.start - first : steps.stop - first
        ]


def _turbulence(
    run: Pass, history: conditional.History, directions: Array, least: int
) -> Array:
    """By step and event, the variance of jumps that are so dense as to be noise."""
    variance, p = np.zeros_like(history.variance), run.problem.y.shape[1]
    jumped = history.variance[:, p:] > 0
    if jumped.sum() < least:
        return variance
    pull = backward.smoothing_errors(run)[0][:-1] @ directions.T
    squares = (history.mean + history.variance[:, p:] * pull) ** 2
    felt = np.abs(run.problem.system.Z[0] @ directions.T)
    channel = (felt / np.sqrt(_spread(run))[:, None]).argmax(axis=0)
    for i in np.flatnonzero(np.bincount(channel, jumped.sum(axis=0)) >= least):
        steps, which = np.nonzero(jumped & (channel == i))
        for crowd in sliding_window_view(np.arange(len(steps)), least):
            first, last = steps[crowd[[0, -1]]]
            if last - first > _CROWD_STEPS:
                continue
            for j in np.flatnonzero(np.bincount(which[crowd]) > 1):
                own = squares[steps[crowd][which[crowd] == j], j]
                # The lower median, so that the jump that sets it off still stands out.
                total = np.sort(own)[(len(own) - 1) // 2] * len(own)
                variance[first + 1 : last, p + j] = total / (last - first + 1)
    return variance


def _spread(run: Pass) -> Array:
    return row_medians(np.einsum("tii->it", run.record.F).copy()) + 1e-300


def _proposed(start: Screened, problem: Problem, history: conditional.History) -> Array:
    """The events of the history and of the start, with a plain jump for each break."""
    p, directions = problem.y.shape[1], problem.directions
    inside = history.variance > 0
    for j in np.flatnonzero(directions.kind == BREAK):
        twin = (directions.visible == directions.visible[j]).all(axis=1).argmax()
        inside[:, p + twin] |= inside[:, p + j]
    events = np.append(np.arange(p), p + np.flatnonzero(is_plain(directions.kind)))
    for step, event, _ in start.events:
        inside[step, events[event]] = True
    return inside


def is_plain(kind: Array) -> Array:
    """The levels, or the shocks if the model has no level."""
    return kind == (LEVEL if (kind == LEVEL).any() else SHOCK)


def propose(
    problem: Problem, mixing: Mixing, known: histories.Draws | None
) -> Proposal:
    start = screened(problem, favour_of(mixing))
    if known is None:
        draws = histories.with_hindsight(start.problem, mixing)
    else:
        draws = known.likeliest(start.problem)
    history, p, m = draws.history(0), problem.y.shape[1], len(problem.a)
    problem = replace(start.problem, y=problem.y, system=problem.system)
    if len(draws.problem.a) > m:
        problem = conditional.with_fading(problem)
    inside = _proposed(start, problem, history)

    # A spike is measured from a stand-in, so no enormous value enters the sums.
    spikes = history.variance[:, :p] > 0
    history.variance[:, :p][spikes] = np.inf
    run = forward.kalman(conditional.given(draws.problem, history))
    is_moving = bool((draws.scale != 1).any())
    if mixing.moving:
        least = _CROWD if is_moving else _CALM_CROWD
        turbulence = _turbulence(run, history, problem.directions.visible, least)
        if turbulence.any():
            noise = replace(history, variance=turbulence, mean=0 * history.mean)
            problem = replace(problem, system=conditional.given(problem, noise).system)
            history.variance += turbulence
            run = forward.kalman(conditional.given(draws.problem, history))
    stand_in = np.where(spikes, run.record.forecast, start.problem.y)
    assert run.gains is not None
    squares = np.nansum((run.problem.y - run.record.forecast) * run.gains.u, axis=1)
    cells = (np.einsum("tii->ti", run.gains.precision) > 0).sum(axis=1)
    cells *= ~inside[:, p:].any(axis=1)

    safe = restarted(run)
    origin = history if safe is run else safe.problem
    problem = replace(
        problem, a=origin.a, P=origin.P, A=origin.A, vague=None, handover=None,
        fixed_directions=problem.directions,
    )  # fmt: skip
    if p == 1 and len(problem.a) == m:
        # The history has no temporary change, but the search may find one.
        problem, inside = (
            conditional.with_fading(problem),
            np.insert(inside, p, False, 1),
        )
    return Proposal(
        problem, inside, stand_in, squares, cells, draws.scale, _spread(run), is_moving
    )
