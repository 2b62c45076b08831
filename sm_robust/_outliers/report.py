"""Dating, sizing and scoring the outliers of a whole series.

`proposal` makes a first choice of intervention dummies, and the stepwise search improves
it. Their coefficients are the effects, and their t values the scores.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation

from .._arrays import Array, per_step
from .._core.stepwise import TIE
from .._kalman.diffuse import loosened
from .._kalman.filter import Pass
from .._kalman.problem import Problem
from .._mixture.conditional import fading
from .._mixture.events import COMMON, KINDS, LEVEL, SPIKE, TEMPORARY, EventTable
from .._mixture.filter import Settings, reduced
from .._mixture.paths import PATHS, Draws, second_pass
from .proposal import RECENT, THRESHOLD, Proposal, is_followed, propose, table_of
from .start import Search, screened
from .windows import Dummies, search

# Where nothing tells a spike from a shift, as on the last step, the preferred one is
# cheaper by this much, which beats a tie.
_PREFERENCE = 2 * TIE

# Two events close together often look like a temporary change. So one that the filter has
# not seen pays this times the log of its channel's spells of events over so many. Set on
# local levels with many shifts, and on events planted in M3's monthly series.
_MIMICRY, _FEW = 32.0, 7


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


def _doubt(first: Proposal, channel: Array) -> Array:
    """By step, what each temporary change pays unless the filter's path has one nearby."""
    fades, marks = first.table.kind == TEMPORARY, np.zeros(first.problem.y.shape, bool)
    step, event = np.nonzero(first.inside & ~fades)
    marks[step, channel[step, event]] = True
    marks = binary_dilation(marks, np.ones((3, 1)))
    spells = marks[0] + (marks[1:] > marks[:-1]).sum(axis=0)
    doubt = _MIMICRY * np.log(np.maximum(spells / _FEW, 1))[channel[:, fades]]
    # Where the states do not follow the search, it follows them.
    doubt[-RECENT if first.is_followed else 0 :] = np.inf
    doubt[binary_dilation(first.inside[:, fades].any(axis=1))] = 0.0
    return doubt


def _dummies(first: Proposal, settings: Settings, prefers_shifts: bool) -> Dummies:
    table, seen, inside = first.table, ~np.isnan(first.problem.y), first.inside
    weight, steps = seen / np.sqrt(first.spread), np.arange(len(seen))
    channel, unit = np.zeros(inside.shape, np.intc), np.zeros(inside.shape)
    spikes = table.is_spike
    channel[:, spikes], unit[:, spikes] = table.channel[spikes], seen
    for j in np.flatnonzero(~spikes):
        if table.parent is not None and (k := table.parent[j]) >= 0:
            channel[:, j], unit[:, j] = channel[:, k], unit[:, k]
            continue
        loading = per_step(first.problem.system.Z @ table.loading[j], len(seen))
        felt = channel[:, j] = (np.abs(loading) * weight).argmax(axis=1)
        unit[:, j] = loading[steps, felt] * seen[steps, felt]
    surcharge = np.array([kind.surcharge for kind in KINDS])[table.kind]
    extra = np.where(table.is_plain, 0.0, surcharge) + _PREFERENCE * ~spikes
    allowed = np.where(spikes, settings.spike_rate != 0, settings.shift_rate != 0)
    penalty = np.where(allowed & (unit != 0), THRESHOLD**2 + extra, np.inf)
    penalty[first.common[0]] = np.inf
    last = np.flatnonzero(seen.any(axis=1))[-1:]
    penalty[last] += 2 * _PREFERENCE * prefers_shifts * spikes
    more = _doubt(first, channel), np.ones(len(seen))
    return Dummies(inside, penalty, channel, unit, *more, *np.zeros((3, *inside.shape)))


def _runners_up(dummies: Dummies, table: EventTable) -> Array:
    """The spikes and plain shifts outside the choice that beat their nearest rivals."""
    own = table.is_spike | table.is_plain
    size, spikes = np.abs(dummies.score), table.is_spike
    size /= dummies.penalty
    size[dummies.inside | ~own] = 0.0
    # Where the state is stiff, one shift raises the scores of a long run of steps.
    for j in np.flatnonzero(table.is_plain):
        signs, column = np.sign(dummies.score[:, j]) * ~dummies.inside[:, j], size[:, j]
        turns = np.append(True, signs[1:] != signs[:-1])
        tops = np.maximum.reduceat(column, np.flatnonzero(turns))
        column[column < tops[turns.cumsum() - 1]] = 0.0
    # A spike at t competes with the shifts at t and t + 1.
    spike = size.max(axis=1, where=spikes, initial=0.0)
    shift = size.max(axis=1, where=~spikes, initial=0.0)
    of_spike = np.maximum(shift, np.append(shift[1:], 0.0))
    of_shift = np.maximum(shift, np.maximum(spike, np.append(0.0, spike[:-1])))
    wins = np.where(spikes, size >= of_spike[:, None], size >= of_shift[:, None])
    return wins & (size > 0)


def find(
    problem: Problem, settings: Settings, prefers_shifts: bool, known: Draws | None
) -> Events:
    """The chosen events, and the weaker candidates that stand out locally.

    The likeliest path spares the filter's passes if it is `known`.
    """
    p, m, problem = problem.y.shape[1], len(problem.a), loosened(problem)
    first = propose(reduced(problem), settings, known)
    dummies = _dummies(first, settings, prefers_shifts)
    table = table_of(problem)  # in the model's own states
    if problem.handover is None:
        dummies.penalty[0, ~table.is_spike] = np.inf
    # Trials that give up an enormous spike overflow, and lose.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        search(first, dummies, m + (p == 1))

    found = steps, event = np.nonzero(dummies.inside | _runners_up(dummies, table))
    channel, unit = dummies.channel[found].astype(np.intp), dummies.unit[found]
    at = steps, channel
    base = np.where(dummies.inside[found], first.stand_in[at], problem.y[at])
    rows: tuple = (
        steps, channel, ~table.is_spike[event], unit * dummies.effect[found],
        np.sign(unit) * dummies.score[found], base - dummies.remainder[found],
        table.kind[event], table.loading[event, :m] / unit[:, None],
    )  # fmt: skip
    t, channel, effect, score, jump = first.common
    if len(t):
        common = t, channel, t >= 0, effect, score, 0.0 * t, 0 * t + COMMON, jump
        columns = [np.concatenate(x) for x in zip(rows, common, strict=True)]
        rows = tuple(x[columns[0].argsort(kind="stable")] for x in columns)
    events = Events(*rows)
    events.scale = None if first.is_crowded or len(t) else dummies.scale
    return events


def reconciled(
    problem: Problem, result: Pass, settings: Settings
) -> tuple[Draws, Draws | Events]:
    """The smoother's paths after a pass, and the report or the path that it starts from.

    A filter takes many a temporary change for a shift, which the search with the whole
    sample in view does not. So the paths are drawn from the data less those that it lists.
    """
    draws = second_pass(result.problem, settings, PATHS, result)
    # Only a path that moves the state can have taken a temporary change for a shift.
    if draws.table.is_spike[draws.path(0).event].all() or not is_followed(draws):
        return draws, draws.likeliest()
    found = find(problem, settings, False, draws)
    # With several channels nearly every element is a candidate, which is too much to keep.
    known = found if problem.y.shape[1] == 1 else draws.likeliest()
    if not (rows := found.names == "temporary").any():
        return draws, known
    assert found.jump is not None
    shapes = found.step[rows], found.channel[rows], found.jump[rows]
    s, effect = problem.system, found.effect[rows]
    less = problem._replace(system=s._replace(d=s.d + fading(problem, *shapes, effect)))
    # An earlier pass may have handed on a change that is still fading.
    settings = settings._replace(fades=problem.handover is not None)
    start = screened(loosened(less), Search.under(settings))
    draws = second_pass(start.problem, settings, PATHS)
    draws.intercept_error = fading(problem, *shapes, effect / found.score[rows])
    return draws, known
