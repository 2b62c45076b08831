"""The Gaussian model in which a history of events is known.

A spike is then an observation with a large variance, and a shift is a transition with one.
The noise's scale multiplies all of a step's variances alike, so it leaves the means alone:
`given` is the model at a scale of 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, System
from .kinds import FADING
from .problem import Problem, per_step, symmetric, transposed


@dataclass
class History:
    """What each event adds to the model; all zero for a clean step."""

    variance: Array  # by step and event; infinite for a spike that counts as missing
    mean: Array  # by step and direction
    a: Array
    P: Array
    A: Array


def _padded(array: Array, *axes: int) -> Array:
    """With one more entry of zero along these axes."""
    out = np.zeros([size + (k in axes) for k, size in enumerate(array.shape)])
    out[tuple(map(slice, array.shape))] = array
    return out


def with_fading(problem: Problem) -> Problem:
    """The problem with one more state, which holds a temporary change."""
    s, vague = problem.system, problem.vague
    Z, T = _padded(s.Z, 2), _padded(s.T, 1, 2)
    Z[:, 0, -1], T[:, -1, -1] = 1.0, FADING
    return replace(
        problem, system=System(s.d, Z, s.H, _padded(s.c, 1), T, _padded(s.Q, 1, 2)),
        a=_padded(problem.a, 0), P=_padded(problem.P, 0, 1), A=_padded(problem.A, 0),
        vague=vague if vague is None else _padded(vague, 0), handover=None,
        fixed_directions=problem.directions.with_fading(),
    )  # fmt: skip


class Shifts(NamedTuple):
    """What the transitions from some steps add to c and to Q, in order of time."""

    steps: Array
    moves: Array
    spreads: Array


def cells_of(problem: Problem, history: History) -> tuple[Array, Array]:
    """The data without the spikes that count as missing, and the others' variances."""
    spikes = history.variance[:, : problem.y.shape[1]]
    gross = np.isinf(spikes)
    y = np.where(gross, np.nan, problem.y) if gross.any() else problem.y
    return y, np.where(gross, 0.0, spikes)


def transitions(
    problem: Problem, t: Array, j: Array, variance: Array, mean: Array
) -> tuple[Shifts, Array]:
    """The shifts that show at steps t in directions j, and which of those each one is.

    A step of -1 stands for the first state.
    """
    if not len(t):
        m = len(problem.a)
        return Shifts(
            np.empty(0, np.longlong), np.empty((0, m)), np.empty((0, m, m))
        ), t
    directions, variance = problem.directions, variance[:, None, None]
    early, origin = t > directions.lag[j], np.arange(len(t))
    u = np.where(early[:, None], directions.origin[j], directions.visible[j])
    steps = t - 1 - early * directions.lag[j]
    moves, spreads = mean[:, None] * u, variance * (u[:, :, None] * u[:, None])
    which = j - len(directions.kind) + len(directions.breaks)
    if (broken := which >= 0).any():
        size, rest = directions.breaks.shape[1], np.zeros_like(spreads[broken])
        T = per_step(problem.system.T, len(problem.y))[t[broken], :size, :size]
        covs = symmetric(T @ directions.breaks[which[broken]] @ transposed(T))
        rest[:, :size, :size] = variance[broken] * covs
        steps, spreads = np.append(steps, t[broken]), np.concatenate([spreads, rest])
        moves = np.concatenate([moves, rest[:, 0] * 0.0])
        origin = np.append(origin, origin[broken])
    order = steps.argsort(kind="stable")
    shifts = Shifts(steps[order].astype(np.longlong), moves[order], spreads[order])
    return shifts, origin[order]


def shifts_of(problem: Problem, history: History) -> tuple[Array, Array, Shifts]:
    """The first state's mean and covariance under a history, and its later shifts."""
    p = problem.y.shape[1]
    t, j = np.nonzero(history.variance[:, p:])
    shifts = transitions(problem, t, j, history.variance[t, p + j], history.mean[t, j])[
        0
    ]
    k = np.count_nonzero(shifts.steps < 0)
    a, P = (
        history.a + shifts.moves[:k].sum(axis=0),
        history.P + shifts.spreads[:k].sum(axis=0),
    )
    return a, P, Shifts(*(x[k:] for x in shifts))


def given(problem: Problem, history: History, apart: bool = False) -> Problem:
    """The Gaussian problem in which this history is known.

    With `apart`, its `spikes` stay out of H, which only the filter allows for.
    """
    (n, p), s = problem.y.shape, problem.system
    y, spikes = cells_of(problem, history)
    a, P, shifts = shifts_of(problem, history)
    if spikes.any() and not apart:
        s = s._replace(H=s.H + spikes[:, :, None] * np.eye(p))
    if len(shifts.steps):
        s = s._replace(c=per_step(s.c, n).copy(), Q=per_step(s.Q, n).copy())
        np.add.at(s.c, shifts.steps, shifts.moves)
        np.add.at(s.Q, shifts.steps, shifts.spreads)
    return replace(
        problem, y=y, system=s, a=a.copy(), P=P.copy(), A=history.A, handover=None,
        spikes=spikes if apart else None, slots=0,
        fixed_directions=problem.directions if problem.handover else problem.fixed_directions,
    )  # fmt: skip
