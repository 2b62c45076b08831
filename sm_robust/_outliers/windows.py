"""The search over a whole series, in windows, so that its time is linear in the length."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Array
from .._core.intervention import Fit, Regression
from .._core.stepwise import RUN, Stepwise
from .._kalman.filter import kalman
from .._kalman.problem import Problem
from .._mixture.conditional import Occurrences, fading, given
from .._mixture.events import DECAY, TEMPORARY, EventTable
from .proposal import Proposal
from .whitening import revised

# A bound on a window's possible dummies times its likely ones, which is what a move costs.
_EFFORT = 1e5

# The search sees this share of a window beyond its end.
_OVERLAP = 1 / 3

# An event that the filter missed has passed for noise, and raised the scale that it is
# judged by. So a first search divides a moving scale by this much.
_LENIENCE = 1.5

# An earlier window's jump has this many times the variance of its estimate: it is free.
_FREE = 1e4

# Of a residual, relative to the innovations that it is left of.
_ACCURACY = 1e-12


@dataclass
class Dummies:
    """What the search needs and finds, by step and event."""

    inside: Array
    penalty: Array
    channel: Array  # the one that feels the event most
    unit: Array  # and how much
    doubt: Array  # of the temporary changes alone: what they pay in the final search
    scale: Array  # by step alone: the factor on the noise's variances
    effect: Array
    remainder: Array  # the effect beyond the stand-in's, or of the data outside the fit
    score: Array


def _window(likely: Array, events: int, least: int) -> tuple[int, int]:
    """How many of these steps to settle at once, and how many to have in view for that."""
    effort = (1 + likely.cumsum()) * np.arange(1, len(likely) + 1) * events
    count = max(int(np.searchsorted(effort, _EFFORT)), 2 * least)
    view = count + max(int(count * _OVERLAP), least)
    return (count, view) if view < len(likely) else (len(likely), len(likely))


def _is_copy(table: EventTable) -> Array:
    return (table.kind == TEMPORARY) & (table.parent is not None)


def _copies_near(dummies: list[int], table: EventTable, channel: Array) -> list[int]:
    """The fading copies, at most a step from these dummies, that their channels feel."""
    near, is_shared = np.zeros(channel.shape, bool), table.loading.any(axis=1)
    for k in dummies:
        t = k // len(table.kind)
        around = slice(max(t - 1, 0), t + 2)
        near[around] |= is_shared | (channel[around] == channel.flat[k])
    return np.flatnonzero(near & _is_copy(table)).tolist()


def _handed_on(part: Problem, table: EventTable, fit: Fit, count: int) -> Problem:
    """The problem with the state after `count` steps, and the events in them left free."""
    step, event = np.divmod(np.array(fit.dummies, np.intp), len(table.kind))
    variance = np.where(table.is_spike[event], np.inf, _FREE * fit.variances)
    found = Occurrences(0 * step, step, event, variance, fit.effects)
    found = found.where((step < count) & ~_is_copy(table)[event])
    out = kalman(given(part.steps(0, count + 1), table, found), "states").record
    return part._replace(a=out.a[count], P=out.P[count], A=out.A[count])


def _uncancelled(search: Stepwise, fit: Fit, table: EventTable, channel: Array) -> Fit:
    """The fit with a jump one step later wherever a spike all but hides its first step.

    That choice needs a smaller spike. It is taken if it fits alike, or if it halves the spike,
    whose replacement would else be wilder than the data.
    """
    events, spikes = len(table.kind), np.flatnonzero(table.is_spike)
    for jump in fit.dummies:
        spike, later = jump - jump % events + spikes[channel.flat[jump]], jump + events
        if spike == jump or {spike, jump} - set(fit.dummies) or later >= channel.size:
            continue
        trial = search.regression.fit([later if k == jump else k for k in fit.dummies])
        sizes = [abs(x.effects[np.equal(x.dummies, spike)]).sum() for x in (fit, trial)]
        is_tie = trial.squares < fit.squares + search.tie
        if sizes[1] < sizes[0] * (1 if is_tie else 0.5) and search.allows(later):
            fit = search.pruned(trial.dummies)
    return fit


def _chosen(
    part: Problem, proposal: Proposal, dummies: Dummies, steps: slice, squares: Array
) -> Fit:
    """Search one window, and fill in its dummies. What they leave replaces its `squares`."""
    table, run = proposal.table, kalman(part._replace(y=proposal.stand_in[steps]))
    excess = np.zeros(dummies.inside[steps].shape)
    penalty = dummies.penalty[steps].copy()
    excess[:, table.is_spike] = np.nan_to_num(part.y - run.problem.y)
    held = {k: excess.item(k) for k in np.flatnonzero(excess).tolist()}
    regression = Regression(run.matrices, run.gains, table, held, DECAY)
    rounding = np.square(_ACCURACY * run.gains.e).sum()
    start = np.flatnonzero(dummies.inside[steps]).tolist()
    channel = dummies.channel[steps].astype(np.intp)
    for lenience in (_LENIENCE, 1.0) if proposal.is_moving else (1.0,):
        scale = np.maximum(proposal.scale(squares, steps), rounding)
        if lenience == 1:
            penalty[:, table.kind == TEMPORARY] += dummies.doubt[steps]
        search = partial(Stepwise, penalty, channel, scale / lenience)
        # The first round may find new events.
        for _ in range(1 if table.parent is None else 2):
            if table.parent is not None:
                regression.admit(_copies_near(start, table, channel))
            fit = search(regression).best(start)
            start = fit.dummies
        squares[steps] = (regression.residuals(fit) ** 2).sum(1)
    if part.y.shape[1] == 1:
        fit = revised(regression, search, fit, scale)
    fit = _uncancelled(search(regression), fit, table, channel)
    dummies.effect[steps], dummies.remainder[steps], error = regression.estimates(fit)
    dummies.score[steps] = dummies.effect[steps] / (error * np.sqrt(scale[:, None]))
    dummies.inside[steps], dummies.scale[steps] = False, scale
    dummies.inside[steps].flat[fit.dummies] = True
    return fit


def search(proposal: Proposal, dummies: Dummies, states: int) -> None:
    """Choose and measure the dummies of a model with so many states of its own."""
    problem, squares = proposal.problem, proposal.squares.copy()
    likely = dummies.inside.sum(axis=1) + (squares > proposal.most(slice(None)))
    (n, events), p = dummies.inside.shape, problem.y.shape[1]
    first, origin, table = 0, problem, proposal.table
    while first < n:
        count, view = _window(likely[first:], events, max(RUN, 2 * states // p))
        steps = slice(first, first + view)
        part = problem.steps(first, first + view).starting_as(origin)
        fit = _chosen(part, proposal, dummies, steps, squares)
        if count < view:
            # A cut at a quiet step splits no run.
            chosen = dummies.inside[steps][count : count + RUN // 2]
            count += int(chosen.sum(axis=1).argmin())
            t, j = np.nonzero(dummies.inside[steps][:count] & _is_copy(table))
            if len(t):  # No state hands these on, so they come off the data.
                at = first + t, j
                sizes = dummies.channel[at], table.loading[j], dummies.effect[at]
                path = fading(problem, first + t, *sizes)
                problem = problem._replace(y=problem.y - path)
                proposal = replace(proposal, stand_in=proposal.stand_in - path)
                part = part._replace(y=problem.y[steps])
            origin = _handed_on(part, table, fit, count)
        first += count
