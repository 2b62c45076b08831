"""The search for events over a whole series, in time that is linear in its length."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, System
from . import conditional, forward
from .problem import Problem
from .proposal import Proposal
from .regression import Fit, Regression
from .selection import RUN, Selection
from .whitening import reconsidered

# The search takes a long, crowded series in stretches. This bounds a stretch's possible
# dummies times its likely ones, which is what a move costs.
_EFFORT = 2e5

# An event that the filter missed has passed for noise, and raised the scale that it is
# judged by. So a first search divides a moving scale by this much.
_LENIENCE = 1.5

# An earlier stretch's jump has this many times the variance of its estimate: it is free.
_FREE = 1e4


@dataclass
class Table:
    """What the search needs and finds, by step and event."""

    inside: Array
    price: Array
    channel: Array  # the one that feels the event most
    unit: Array  # and how much
    effect: Array
    score: Array


def _stretch(crowd: Array, width: int, least: int) -> tuple[int, int]:
    """How many of these steps to settle at once, and how many to have in view for that."""
    effort = (1 + crowd.cumsum()) * np.arange(1, len(crowd) + 1) * width
    count = max(int(np.searchsorted(effort, _EFFORT)), 2 * least)
    view = count + max(count // 3, least)
    return (count, view) if view < len(crowd) else (len(crowd), len(crowd))


def _part(problem: Problem, steps: slice, y: Array) -> Problem:
    system = System(*(x[steps] if len(x) > 1 else x for x in problem.system))
    return replace(problem, y=y, system=system)


def _handed_on(part: Problem, fit: Fit, width: int, count: int) -> dict[str, Array]:
    """The start of the stretch after `count` steps, with the events in them left free."""
    p, own = part.y.shape[1], fit.dummies < count * width
    variance, mean = np.zeros((2, count + 1, width))
    variance.flat[fit.dummies[own]] = _FREE * fit.cov.diagonal()[own]
    mean.flat[fit.dummies[own]] = fit.effect[own]
    variance[:, :p][variance[:, :p] > 0] = np.inf
    history = conditional.History(variance, mean[:, p:], part.a, part.P, part.A)
    out = forward.kalman(conditional.given(part.first(count + 1), history)).record
    return {"a": out.a[count], "P": out.P[count], "A": out.A[count]}


def _chosen(
    regression: Regression,
    proposal: Proposal,
    table: Table,
    steps: slice,
    squares: Array,
) -> tuple[Fit, Array]:
    """The events of a stretch and its scale. What they leave replaces its `squares`."""
    p, dummies = proposal.stand_in.shape[1], np.flatnonzero(table.inside[steps])
    for lenience in (_LENIENCE, 1.0) if proposal.is_moving else (1.0,):
        scale = np.maximum(proposal.scale(squares, steps), regression.rounding)
        selection = Selection(
            regression, table.price[steps], table.channel[steps], scale / lenience, p
        )
        fit = selection.best(dummies.tolist())
        dummies, squares[steps] = fit.dummies, regression.squares(fit)
    fit = reconsidered(selection, fit, scale) if p == 1 else fit
    return selection.uncancelled(fit), scale


def search(proposal: Proposal, table: Table) -> Array:
    """Fill in the table. Returns each cell's value less the effect of its spike."""
    problem, stand_in = proposal.problem, proposal.stand_in
    squares = proposal.squares.copy()
    crowd = table.inside.sum(axis=1) + (proposal.squares > proposal.most(slice(None)))
    (n, p), width = problem.y.shape, table.price.shape[1]
    least = max(RUN, 2 * (len(problem.a) + problem.spared) // p)
    first, replacement = 0, stand_in.copy()
    while first < n:
        count, view = _stretch(crowd[first:], width, least)
        steps = slice(first, first + view)
        inside, y = table.inside[steps], problem.y[steps]
        part = _part(problem, steps, stand_in[steps])
        regression = Regression(part, np.nan_to_num(y - part.y))
        fit, scale = _chosen(regression, proposal, table, steps, squares)
        outlook = regression.outlook(fit)
        score = outlook.scores()
        effect = score / np.sqrt(np.where(score != 0, outlook.left, np.inf))
        beyond = effect.copy()
        effect[fit.dummies], beyond[fit.dummies] = fit.effect, fit.beyond
        score[fit.dummies] = fit.effect / np.sqrt(fit.cov.diagonal())
        inside[:] = False
        inside.flat[fit.dummies] = True
        table.effect[steps] = effect.reshape(view, width)
        table.score[steps] = score.reshape(view, width) / np.sqrt(scale[:, None])
        base = np.where(inside[:, :p], part.y, y)
        replacement[steps] = base - beyond.reshape(view, width)[:, :p]
        if count < view:
            # A cut at a quiet step splits no run.
            count += int(inside[count : count + RUN // 2].sum(axis=1).argmin())
            start = _handed_on(replace(part, y=y), fit, width, count)
            problem = replace(problem, a=start["a"], P=start["P"], A=start["A"])
        first += count
    return replacement
