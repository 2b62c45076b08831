"""Correcting wild values in a diffuse start, before any filter sees them."""

import threading
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from .._arrays import Array
from .._core.hindsight import FAINTNESS, Hindsight
from .plan import Mixing
from .problem import Problem, per_step
from .vague import turning_states, with_proper_harmonics

#: How much spikes and shifts count where they fit about equally well.
Favour = tuple[float, float]

# The lesser kind's count only breaks ties.
_SECOND = 0.95
SPIKES_ONLY, SHIFTS_FIRST = (1.0, 0.0), (_SECOND, 1.0)


@dataclass
class Screened:
    """A problem with a corrected start."""

    problem: Problem
    #: (step, event, weight); events are channels, then directions
    events: list[tuple[int, int, float]] = field(default_factory=list)
    #: the log likelihood that the corrections cost
    penalty: float = 0.0
    #: the problem before them, if its start has enough unknowns to need `settled`
    given: Problem | None = None
    #: the first steps, which need no clipping
    trusted: int = 0


def favour_of(mixing: Mixing) -> Favour:
    return 1.0 * (mixing.spike_rate != 0), _SECOND * (mixing.shift_rate != 0)


@lru_cache(maxsize=8)
def _room(p: int, m: int, rank: int, thread: int) -> Hindsight:
    """Making the room takes longer than using it, so each thread keeps its own."""
    return Hindsight(p, m, rank)


def _judge(
    problem: Problem, favour: Favour, settle: bool = False
) -> tuple[Hindsight, Array]:
    """The kernel, prepared for this problem, and the directions of its shifts."""
    judge = _room(problem.y.shape[1], *problem.A.shape, threading.get_ident())
    shifts = problem.directions.foremost if favour[1] else problem.P[:0]
    judge.prepare(problem.system, shifts, favour, problem.watch, settle)
    return judge, shifts


def loosened(problem: Problem) -> Problem:
    """The problem, with a proper start for harmonics that the first data barely show."""
    if problem.A.shape[1] < 2 or problem.handover is not None or problem.spared:
        return problem
    turning = turning_states(problem)
    if not np.count_nonzero(turning):
        return problem
    faintness = _judge(problem, SPIKES_ONLY)[0].measure(problem.y, problem.A)
    if faintness >= FAINTNESS:
        return problem
    return with_proper_harmonics(problem, turning, faintness / FAINTNESS)


def _corrected(problem: Problem, favour: Favour, settle: bool) -> Screened:
    judge, shifts = _judge(problem, favour, settle)
    found = judge.look(problem.y, problem.a, problem.P, problem.A)
    result = Screened(problem, [], judge.penalty, None, judge.trusted)
    if not found:
        return result
    (n, p), s = problem.y.shape, problem.system
    y = problem.y.copy()
    if any(event >= p for _, event, _, _ in found):
        s = s._replace(c=per_step(s.c, n).copy())
    for step, event, value, share in found:
        result.events.append((step, event, 1.0 - share))
        if event < p:
            y[step, event] = value
        else:
            s.c[step - 1] += value * shifts[event - p]
    result.problem = replace(problem, y=y, system=s)
    return result


def _needs_settling(problem: Problem) -> bool:
    """A lone level is safe: clipped steps undo its first error within a few."""
    return problem.A.shape[1] > 1


def screened(problem: Problem, favour: Favour | None) -> Screened:
    """Replace spikes, and absorb shifts, that fall on steps with a diffuse cell."""
    problem = loosened(problem)
    if favour is None or not problem.A.size:
        return Screened(problem)
    result = _corrected(problem, favour, False)
    result.given = problem if _needs_settling(problem) else None
    return result


def settled(start: Screened) -> Screened:
    """The start for a filter that clips spikes: judged for as long as the gain is high.

    Until then the state's errors grow faster than clipped steps can undo them.
    """
    return start if start.given is None else _corrected(start.given, SPIKES_ONLY, True)


def screened_columns(
    problem: Problem, favour: Favour | None, settles: bool, Y: Array
) -> tuple[dict[int, list[tuple[int, int, float, float]]], int]:
    """What the filter's start corrects in each column of Y, and its trusted steps.

    The columns are single-channel series that share their gaps.
    """
    if favour is None or not problem.A.size:
        return {}, 0
    settle = settles and _needs_settling(problem)
    judge = _judge(problem, favour, settle)[0]
    return judge.look_at_columns(Y, problem.a, problem.P, problem.A), judge.trusted
