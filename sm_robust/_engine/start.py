"""Correcting wild values in a diffuse start, before any filter sees them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array, State, System
from .._kernels.heavy_tails import scalar_loss
from .._kernels.screening import (
    CERTAIN,
    CROWDED,
    GROSS,
    scalar_share,
    screen,
    screen_columns,
)
from .._rules import AO, IO, Hybrid, Rule
from .problem import Problem, copy_state, per_step
from .vague import loosened

# A shift of this many standard errors would leave the later data no digits of noise.
_NO_SHIFT = 1e13


@dataclass
class Screened:
    """A problem with a corrected start."""

    problem: Problem
    #: (step, event, weight); events are channels, then directions
    events: list[tuple[int, int, float]] = field(default_factory=list)
    #: the log likelihood that the corrections cost
    penalty: float = 0.0


class _Stretch(NamedTuple):
    """What the `screen` kernel reports."""

    steps: slice
    found: Array
    anything: bool
    still_diffuse: bool
    state: State


_SPIKES_ONLY = np.array([1.0, 0.0])


def _favour(rule: Rule | None) -> Array:
    """How much spikes and shifts count where they fit about equally well."""
    if isinstance(rule, AO):
        return _SPIKES_ONLY
    if isinstance(rule, IO):
        return np.array([0.95, 1.0])
    assert isinstance(rule, Hybrid)
    return np.array([1.0 * (rule.ao_rate != 0), 0.95 * (rule.io_rate != 0)])


def screened(problem: Problem, rule: Rule | None) -> Screened:
    """Replace spikes, and absorb shifts, that fall on steps with a diffuse cell."""
    problem = loosened(problem)
    result = Screened(problem)
    if problem.A.size == 0 or (isinstance(rule, IO) and not problem.system.H.any()):
        return result
    n, p = problem.y.shape
    favour = _favour(rule)
    shifts = problem.directions.foremost if favour[1] else problem.P[:0]
    y, system, t = problem.y, problem.system, 0
    before: State | None = None

    def look(y: Array, system: System) -> _Stretch:
        state = copy_state(before) if before else problem.start(np.zeros((1, 0)))
        found = np.empty((n - t, 3, p + len(shifts)))
        first, steps, anything, left = screen(
            y, system, state, t, problem.watch, shifts, favour, found
        )
        return _Stretch(
            slice(first, first + steps), found[:steps], anything, left, state
        )

    while True:
        given, stretch = y, look(y, system)
        if (
            stretch.anything
            and favour.all()
            and np.abs(stretch.found[:, 1]).max(initial=0.0) > _NO_SHIFT
        ):
            favour = _SPIKES_ONLY
            stretch = look(y, system)
        if stretch.anything:
            y, stretch = _without_gross(y, stretch, partial(look, system=system))
            if favour[0] and _count(stretch) >= CROWDED:
                y, stretch = _second_opinion(
                    given, y, stretch, partial(look, system=system)
                )
            _correct(result, y, stretch, shifts)
            if stretch.still_diffuse:
                # Later stretches must not inherit this one's outliers.
                effects = stretch.found[:, 0]
                y[stretch.steps] -= effects[:, :p]
                system = _shifted(
                    system, n, stretch.steps.start, effects[:, p:] @ shifts
                )
                stretch = look(y, system)
        t, before = stretch.steps.stop, stretch.state
        if not stretch.still_diffuse or t >= n:
            return result


def _without_gross(
    y: Array, stretch: _Stretch, look: Callable[[Array], _Stretch]
) -> tuple[Array, _Stretch]:
    """Take out enormous spikes, sixteen digits at a time, and look again."""
    y, p = y.copy(), y.shape[1]
    gross = 0.0
    for _ in range(64):
        scores = np.abs(stretch.found[:, 1, :p])
        if not scores.max() > GROSS:
            break
        worst = scores > 1e-3 * scores.max()
        # A modest spike stays behind, so the last look sizes it to full precision.
        effects = stretch.found[:, 0, :p][worst]
        y[stretch.steps][worst] -= effects
        y[stretch.steps][worst] += 1e3 * effects / scores[worst]
        gross = np.maximum(gross, worst * scores)
        stretch = look(y)
    stretch.found[:, 1, :p] = np.maximum(np.abs(stretch.found[:, 1, :p]), gross)
    return y, stretch


def _count(stretch: _Stretch) -> int:
    return int(np.count_nonzero(stretch.found[:, 1]))


def _second_opinion(
    given: Array, y: Array, stretch: _Stretch, look: Callable[[Array], _Stretch]
) -> tuple[Array, _Stretch]:
    """Start again from the median, and keep the answer that needs fewer events.

    Several equal spikes can pass for the level, and the good values for outliers.
    """
    steps, p = stretch.steps, given.shape[1]
    context = given[steps.start : steps.start + 3 * len(stretch.found)]
    other, wild = given.copy(), np.zeros((len(stretch.found), p))
    for i, column in enumerate(context.T):
        values = column[~np.isnan(column)]
        if len(values):
            centre = np.median(values)
            spread = np.median(np.abs(values - centre))
            wild[:, i] = np.abs(given[steps, i] - centre) > (10 * spread or np.inf)
            other[steps, i][wild[:, i] > 0] = centre
    if not wild.any():
        return y, stretch
    other, again = _without_gross(other, look(other), look)
    # Those values get the size that made them stand out.
    scores = again.found[:, 1, :p]
    scores[:] = np.where(
        wild > 0, np.maximum(np.abs(stretch.found[:, 1]).max(), CERTAIN), scores
    )
    return (other, again) if _count(again) <= _count(stretch) else (y, stretch)


def _correct(result: Screened, data: Array, stretch: _Stretch, shifts: Array) -> None:
    problem, found = result.problem, stretch.found
    n, p = problem.y.shape
    y, system = problem.y, problem.system
    rows, events = np.nonzero(found[:, 1] * found[:, 2, :1])
    for row, event in zip(rows.tolist(), events.tolist(), strict=True):
        step, effect = stretch.steps.start + row, found[row, 0, event]
        score = min(abs(found[row, 1, event]), 1e150)
        share = scalar_share(score)
        result.events.append((step, event, 1.0 - share))
        result.penalty += scalar_loss(score**2) / 2
        result.penalty -= scalar_loss(((1 - share) * score) ** 2) / 2
        if event < p:
            y = y.copy() if y is problem.y else y
            y[step, event] = data[step, event] - share * effect
        else:
            system = _shifted(system, n, step, share * effect * shifts[None, event - p])
    if len(rows):
        result.problem = replace(problem, y=y, system=system)


def _shifted(system: System, n: int, first: int, moves: Array) -> System:
    """Add known jumps, which arrive at steps `first` and on, to the intercept."""
    if not moves.any():
        return system
    c = per_step(system.c, n).copy()
    steps = np.flatnonzero(moves.any(axis=1))
    c[first + steps - 1] += moves[steps]
    return system._replace(c=c)


def suspects(problem: Problem, rule: Rule | None, Y: Array) -> Array:
    """The columns of Y, single-channel series with shared gaps, worth screening."""
    favour = _favour(rule)
    shifts = problem.directions.foremost if favour[1] else problem.P[:0]
    marks, state = np.zeros(Y.shape[1], dtype=bool), problem.start(np.zeros((1, 0)))
    screen_columns(Y, problem.system, state, shifts, favour, marks)
    return np.flatnonzero(marks)
