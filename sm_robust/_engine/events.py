"""Dating, sizing and scoring outliers.

`proposal` makes a first choice of regression dummies, and `selection` improves it.
Their coefficients are the effects, and their t values the scores.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .histories import Draws
from .kinds import BREAK, KINDS, LEVEL, SEASONAL, SHOCK, SLOPE, SPIKE, TEMPORARY
from .observable import observable
from .plan import Mixing
from .problem import Problem, per_step
from .proposal import Proposal, is_plain, propose
from .selection import THRESHOLD, TIE
from .start import loosened
from .stretches import Table, search

# What a kind pays beyond a spike or a plain shift, so that it is named only where it fits
# better by as much. Set on events planted in M3's monthly series. Beside a level, a shock is
# about a spike and a shift in one. A break is only the filter's catch-all.
_SURCHARGE = {SHOCK: 16.0, SLOPE: 8.0, SEASONAL: 4.0, TEMPORARY: 0.1, BREAK: np.inf}


@dataclass
class Events:
    """One entry per candidate, in order of time. Release 0.1.0 saved the first six."""

    step: Array
    channel: Array
    is_shift: Array  # of the state, in any direction
    effect: Array
    score: Array
    replacement: Array  # for a spike: the value that the rest of the data suggest
    kind: Array | None = None  # in `KINDS`
    jump: Array | None = None  # of the state, for an effect of 1; zero for a spike

    @property
    def names(self) -> Array:
        """Each one's kind, as the report shows it."""
        kind = np.where(self.is_shift, LEVEL, SPIKE) if self.kind is None else self.kind
        return np.array([row.name for row in KINDS])[kind]


def _table(first: Proposal, mixing: Mixing, prefers_shifts: bool) -> Table:
    problem, inside, spread = first.problem, first.inside, first.spread
    (n, p), directions = problem.y.shape, problem.directions
    seen, loadings = ~np.isnan(problem.y), problem.system.Z @ directions.visible.T
    loadings, weight = per_step(loadings, n), seen / np.sqrt(spread)
    channel, unit = np.zeros(inside.shape, np.intp), np.zeros(inside.shape)
    channel[:, :p], unit[:, :p], steps = np.arange(p), seen, np.arange(n)
    for j in range(len(directions.kind)):
        felt = channel[:, p + j] = (np.abs(loadings[:, :, j]) * weight).argmax(axis=1)
        unit[:, p + j] = loadings[steps, felt, j] * seen[steps, felt]
    # Where nothing tells a spike from a shift, as on the last step, the spike is cheaper.
    own = [_SURCHARGE.get(kind, 0.0) for kind in directions.kind]
    extra = np.append(
        np.zeros(p), 2 * TIE + np.where(is_plain(directions.kind), 0, own)
    )
    allowed = np.repeat(
        [mixing.spike_rate != 0, mixing.shift_rate != 0], [p, len(extra) - p]
    )
    price = np.where(allowed & (unit != 0), THRESHOLD**2 + extra, np.inf)
    price[np.flatnonzero(seen.any(axis=1))[-1:], :p] += 4 * TIE * prefers_shifts
    return Table(inside, price, channel, unit, *np.zeros((2, *inside.shape)))


def _runners_up(table: Table, p: int) -> Array:
    """The spikes and plain shifts outside the choice that beat their nearest rivals."""
    score = np.where(table.inside, 0.0, table.score)
    size = np.abs(score) / table.price * (table.price < THRESHOLD**2 + 5 * TIE)
    # Where the state is stiff, one shift raises the scores of a long run of steps.
    for signs, column in zip(np.sign(score.T[p:]), size.T[p:], strict=True):
        if column.any():
            turns = np.append(True, signs[1:] != signs[:-1])
            tops = np.maximum.reduceat(column, np.flatnonzero(turns))
            column[column < tops[turns.cumsum() - 1]] = 0.0
    # A spike at t competes with the shifts at t and t + 1.
    spike, shift = size[:, :p].max(axis=1), size[:, p:].max(axis=1, initial=0.0)
    rival = np.empty_like(size)
    rival[:, :p] = np.maximum(shift, np.append(shift[1:], 0.0))[:, None]
    spike = np.maximum(spike, np.append(0.0, spike[:-1]))
    rival[:, p:] = np.maximum(shift, spike)[:, None]
    return (size >= rival) & (size > 0)


def find(
    problem: Problem, mixing: Mixing, prefers_shifts: bool, known: Draws | None = None
) -> Events:
    """The chosen events, and the weaker candidates that stand out locally.

    The likeliest history spares the mixture filter's passes if it is `known`.
    """
    p, m, problem = problem.y.shape[1], len(problem.a), loosened(problem)
    first = propose(observable(problem), mixing, known)
    table = _table(first, mixing, prefers_shifts)
    directions = problem.directions.with_fading() if p == 1 else problem.directions
    if problem.handover is None:
        table.price[0, p:] = np.inf
    # Trials that give up an enormous spike overflow, and lose.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        replacement = search(first, table)

    found = steps, events = np.nonzero(table.inside | _runners_up(table, p))
    channel, unit = table.channel[found], table.unit[found]
    jumps = np.vstack([np.zeros((p, m)), directions.visible[:, :m]])
    return Events(
        steps, channel, events >= p, unit * table.effect[found],
        np.sign(unit) * table.score[found], replacement[steps, channel],
        np.append(np.full(p, SPIKE), directions.kind)[events],
        jumps[events] / unit[:, None],
    )  # fmt: skip
