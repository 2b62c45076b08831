"""Passes whose memory grows in proportion to the channels, not with their square."""

from dataclasses import replace

from .forward import kalman
from .problem import Problem
from .smoother import is_strained

# From this many channels, and this many per state, their squares are most of a record.
_LEAST, _WIDE = 12, 4


def is_wide(p: int, m: int) -> bool:
    return p >= max(_LEAST, _WIDE * m)


def thinned(problem: Problem) -> Problem:
    """The problem, with as few `slots` as its smoother needs if that is worth it."""
    (n, p), (m, rank) = problem.y.shape, problem.A.shape
    # A diffuse start is judged over twice its steps, and the last slot is the last step's.
    slots = 2 * rank + 3
    if not is_wide(p, m) or n <= slots:
        return problem
    if rank or problem.vague is not None:
        early = kalman(problem.first(slots))
        if early.diffuse_steps > rank or is_strained(early):
            return problem
    return replace(problem, slots=slots)
