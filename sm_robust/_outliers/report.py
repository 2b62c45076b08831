"""Dating, sizing and scoring the outliers of a whole series.

`proposal` makes a first choice of intervention dummies, and the stepwise search improves
it. Their coefficients are the effects, and their t values the scores.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, per_step
from .._core.stepwise import TIE
from .._kalman.diffuse import loosened
from .._kalman.problem import Problem
from .._mixture.directions import directions_of
from .._mixture.events import KINDS, LEVEL, SPIKE, EventTable, event_table
from .._mixture.filter import Settings, reduced
from .._mixture.paths import Draws
from .proposal import THRESHOLD, Proposal, propose
from .windows import Dummies, search

# Where nothing tells a spike from a shift, as on the last step, the preferred one is
# cheaper by this much, which beats a tie.
_PREFERENCE = 2 * TIE


@dataclass
class Events:
    """One entry per candidate, in order of time. Format 1 saved the first six."""

    step: Array
    channel: Array
    is_shift: Array  # of the state, in any direction
    effect: Array
    score: Array
    replacement: Array  # for a spike: the value that the rest of the data suggest
    kind: Array | None = None  # in `KINDS`
    jump: Array | None = None  # of the state, for an effect of 1; zero for a spike
    scale: Array | None = None  # by step: the noise's factor, unless jumps crowd

    @property
    def names(self) -> Array:
        """Each one's kind, as the report shows it."""
        kind = np.where(self.is_shift, LEVEL, SPIKE) if self.kind is None else self.kind
        return np.array([row.name for row in KINDS])[kind]


def _dummies(first: Proposal, settings: Settings, prefers_shifts: bool) -> Dummies:
    table, seen, inside = first.table, ~np.isnan(first.problem.y), first.inside
    loadings = per_step(first.problem.system.Z @ table.loading.T, len(seen))
    weight, steps = seen / np.sqrt(first.spread), np.arange(len(seen))
    channel, unit = np.zeros(inside.shape, np.intp), np.zeros(inside.shape)
    spikes = table.is_spike
    channel[:, spikes], unit[:, spikes] = table.channel[spikes], seen
    for j in np.flatnonzero(~spikes):
        felt = channel[:, j] = (np.abs(loadings[:, :, j]) * weight).argmax(axis=1)
        unit[:, j] = loadings[steps, felt, j] * seen[steps, felt]
    surcharge = np.array([kind.surcharge for kind in KINDS])[table.kind]
    extra = np.where(table.is_plain, 0.0, surcharge) + _PREFERENCE * ~spikes
    allowed = np.where(spikes, settings.spike_rate != 0, settings.shift_rate != 0)
    penalty = np.where(allowed & (unit != 0), THRESHOLD**2 + extra, np.inf)
    last = np.flatnonzero(seen.any(axis=1))[-1:]
    penalty[last] += 2 * _PREFERENCE * prefers_shifts * spikes
    scale = np.ones(len(seen))
    return Dummies(inside, penalty, channel, unit, scale, *np.zeros((3, *inside.shape)))


def _runners_up(dummies: Dummies, table: EventTable) -> Array:
    """The spikes and plain shifts outside the choice that beat their nearest rivals."""
    score, spikes = np.where(dummies.inside, 0.0, dummies.score), table.is_spike
    size = np.abs(score) / dummies.penalty * (spikes | table.is_plain)
    # Where the state is stiff, one shift raises the scores of a long run of steps.
    for j in np.flatnonzero(table.is_plain):
        signs, column = np.sign(score[:, j]), size[:, j]
        turns = np.append(True, signs[1:] != signs[:-1])
        tops = np.maximum.reduceat(column, np.flatnonzero(turns))
        column[column < tops[turns.cumsum() - 1]] = 0.0
    # A spike at t competes with the shifts at t and t + 1.
    spike = size[:, spikes].max(axis=1)
    shift = size[:, ~spikes].max(axis=1, initial=0.0)
    of_spike = np.maximum(shift, np.append(shift[1:], 0.0))
    of_shift = np.maximum(shift, np.maximum(spike, np.append(0.0, spike[:-1])))
    return (size >= np.where(spikes, of_spike[:, None], of_shift[:, None])) & (size > 0)


def find(
    problem: Problem, settings: Settings, prefers_shifts: bool, known: Draws | None
) -> Events:
    """The chosen events, and the weaker candidates that stand out locally.

    The likeliest path spares the filter's passes if it is `known`.
    """
    p, m, problem = problem.y.shape[1], len(problem.a), loosened(problem)
    first = propose(reduced(problem), settings, known)
    dummies = _dummies(first, settings, prefers_shifts)
    table = event_table(directions_of(problem), p, p == 1)  # in the model's own states
    if problem.handover is None:
        dummies.penalty[0, ~table.is_spike] = np.inf
    # Trials that give up an enormous spike overflow, and lose.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        search(first, dummies, m + (p == 1))

    found = steps, events = np.nonzero(dummies.inside | _runners_up(dummies, table))
    channel, unit = dummies.channel[found], dummies.unit[found]
    at = steps, channel
    base = np.where(dummies.inside[found], first.stand_in[at], problem.y[at])
    return Events(
        steps, channel, ~table.is_spike[events], unit * dummies.effect[found],
        np.sign(unit) * dummies.score[found], base - dummies.remainder[found],
        table.kind[events], table.loading[events, :m] / unit[:, None],
        None if first.is_crowded else dummies.scale,
    )  # fmt: skip
