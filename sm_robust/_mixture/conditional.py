"""The Gaussian model in which a path of events is known.

A spike is then an observation with a large variance, and a shift is a transition with one.
The noise's scale multiplies all of a step's variances alike, so it leaves the means alone:
`given` is the model at a scale of 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from .._arrays import Array, System, diagonals, per_step, symmetric, transposed
from .._kalman.problem import Problem
from .events import COMMON, DECAY, EventTable


class Occurrences(NamedTuple):
    """Events of one or more paths, with what each adds to the model."""

    path: Array
    step: Array  # at which it shows
    event: Array  # its row of the table
    variance: Array  # infinite for a spike that counts as missing
    mean: Array

    def where(self, chosen: Array | slice) -> "Occurrences":
        return Occurrences(*(column[chosen] for column in self))

    def joined(self, *others: tuple) -> "Occurrences":
        return Occurrences(*map(np.concatenate, zip(self, *others, strict=True)))


class Shifts(NamedTuple):
    """What the transitions from some steps add to c and to Q, in order of time."""

    path: Array
    step: Array  # -1 stands for the first state
    move: Array
    spread: Array


def _padded(array: Array, *axes: int) -> Array:
    """With one more entry of zero along these axes."""
    out = np.zeros([size + (k in axes) for k, size in enumerate(array.shape)])
    out[tuple(map(slice, array.shape))] = array
    return out


def with_temporary_state(problem: Problem) -> Problem:
    """The problem with one more state, which holds a temporary change."""
    s, vague = problem.system, problem.vague
    Z, T = _padded(s.Z, 2), _padded(s.T, 1, 2)
    Z[:, 0, -1], T[:, -1, -1] = 1.0, DECAY
    return problem._replace(
        system=System(s.d, Z, s.H, _padded(s.c, 1), T, _padded(s.Q, 1, 2)),
        a=_padded(problem.a, 0), P=_padded(problem.P, 0, 1), A=_padded(problem.A, 0),
        vague=vague if vague is None else _padded(vague, 0), handover=None, directions=None,
    )  # fmt: skip


def fading(
    problem: Problem, step: Array, channel: Array, jump: Array, size: Array
) -> Array:
    """The sum of temporary changes, each along its jump of the state or else in its channel."""
    own, moves = np.zeros(problem.y.shape), np.zeros((len(problem.y), jump.shape[1]))
    np.add.at(own, (step, channel), size * ~jump.any(axis=1))
    np.add.at(moves, step, size[:, None] * jump)
    own, moves = (lfilter([1], [1, -DECAY], x, axis=0) for x in (own, moves))
    return own + (problem.system.Z @ moves[:, :, None])[:, :, 0]


def shifts_of(problem: Problem, table: EventTable, found: Occurrences) -> Shifts:
    """Those of the events that move the state."""
    moves, m = table.channel[found.event] < 0, len(problem.a)
    if not np.count_nonzero(moves):
        none = found.path[:0]
        return Shifts(none, none, np.empty((0, m)), np.empty((0, m, m)))
    path, t, j, variance, mean = found.where(moves)
    early, variance = t > table.lag[j], variance[:, None, None]
    u = np.where(early[:, None], table.origin[j], table.loading[j])
    spread = variance * (u[:, :, None] * u[:, None])
    if np.count_nonzero(common := table.kind[j] == COMMON):
        Q = per_step(problem.system.Q, len(problem.y))[np.maximum(t[common] - 1, 0)]
        spread[common] = variance[common] * Q
    parts = [(path, t - 1 - early * table.lag[j], mean[:, None] * u, spread)]
    if np.count_nonzero(broken := table.spread[j] >= 0):
        size, rest = table.spreads.shape[1], np.zeros_like(spread[broken])
        T = per_step(problem.system.T, len(problem.y))[t[broken], :size, :size]
        covs = T @ table.spreads[table.spread[j[broken]]] @ transposed(T)
        rest[:, :size, :size] = variance[broken] * symmetric(covs)
        parts.append((path[broken], t[broken], 0.0 * rest[:, 0], rest))
    columns = [np.concatenate(x) for x in zip(*parts, strict=True)]
    order = columns[1].argsort(kind="stable")
    return Shifts(*(x[order] for x in columns))


def given(problem: Problem, table: EventTable, found: Occurrences) -> Problem:
    """The Gaussian problem in which these events are known."""
    y, s, a, P = problem.y, problem.system, problem.a, problem.P
    _, steps, moves, spreads = shifts_of(problem, table, found)
    if k := steps.searchsorted(0):
        a, P = a + moves[:k].sum(axis=0), P + spreads[:k].sum(axis=0)
    if k < len(steps):
        s = s._replace(c=per_step(s.c, len(y)).copy(), Q=per_step(s.Q, len(y)).copy())
        np.add.at(s.c, steps[k:], moves[k:])
        np.add.at(s.Q, steps[k:], spreads[k:])
    channel, spikes = table.channel[found.event], np.zeros(y.shape)
    own = channel >= 0
    spikes += 0.0 if problem.spikes is None else problem.spikes
    np.add.at(spikes, (found.step[own], channel[own]), found.variance[own])
    common = found.where(table.kind[found.event] == COMMON)
    noise = per_step(diagonals(s.H), len(y))[common.step]
    spikes[common.step] += common.variance[:, None] * noise
    if np.count_nonzero(gross := np.isinf(spikes)):
        y, spikes[gross] = np.where(gross, np.nan, y), 0.0
    return problem._replace(y=y, system=s, a=a, P=P, handover=None, spikes=spikes)
