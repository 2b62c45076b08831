"""Correcting wild values in a diffuse start, before any filter sees them."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._kernels.gaussian import State, System
from .._kernels.jit import Array
from .._kernels.objective import scalar_loss
from .._kernels.screening import CERTAIN, SUSPECT, screen
from .._rules import AO, IO, Hybrid, Rule
from .problem import Problem, copy_state, per_step

# Beyond this many standard errors, one value drowns the others in rounding error.
_GROSS = 1e9


@dataclass
class Screened:
    """A problem with a corrected start."""

    problem: Problem
    #: (step, event, weight); events are channels, then directions
    events: list[tuple[int, int, float]] = field(default_factory=list)
    #: the log likelihood that the corrections cost
    penalty: float = 0.0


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
    result = Screened(problem)
    if problem.A.size == 0 or (isinstance(rule, IO) and not problem.system.H.any()):
        return result
    n, p = problem.y.shape
    favour = _favour(rule)
    shifts = problem.directions.visible if favour[1] else problem.P[:0]
    y, system, t = problem.y, problem.system, 0
    state = problem.start(np.zeros((1, 0)))
    while True:
        before = copy_state(state) if t else None
        first, found, diffuse, left = screen(y, system, state, t, shifts, favour)
        if found.size:
            before = before or problem.start(np.zeros((1, 0)))
            window = slice(first, first + len(diffuse))
            kept, found = _without_gross(y, system, before, t, shifts, favour, found, window)
            _correct(result, kept[window], found, first, diffuse, shifts)
            if left:
                # Later stretches must not inherit this one's outliers.
                y, state = kept, before
                y[window] -= found[0, :, :p]
                system = _shifted(system, n, first, found[0, :, p:] @ shifts)
                screen(y, system, state, t, shifts, favour)
        t = first + len(diffuse)
        if not left or t >= n:
            return result


def _without_gross(
    y: Array,
    system: System,
    state: State,
    t: int,
    shifts: Array,
    favour: Array,
    found: Array,
    window: slice,
) -> tuple[Array, Array]:
    """Take out enormous spikes, sixteen digits at a time, and look again."""
    y, p = y.copy(), y.shape[1]
    gross = np.zeros(found.shape[1:])
    for _ in range(64):
        scores = np.abs(found[1, :, :p])
        if not scores.max() > _GROSS:
            break
        worst = scores > 1e-3 * scores.max()
        y[window] -= worst * found[0, :, :p]
        gross[:, :p] = np.maximum(gross[:, :p], worst * scores)
        again = screen(y, system, copy_state(state), t, shifts, favour)[1]
        found = again if again.size else 0 * found
    return y, np.array([found[0], np.maximum(np.abs(found[1]), gross)])


def _correct(
    result: Screened, data: Array, found: Array, first: int, diffuse: Array, shifts: Array
) -> None:
    problem = result.problem
    n, p = problem.y.shape
    y, system = problem.y, problem.system
    for step, event in np.argwhere(found[1] * diffuse[:, None]).tolist():
        effect, score = found[:, step, event].tolist()
        score = min(score, 1e150)
        x = min(max((score - SUSPECT) / (CERTAIN - SUSPECT), 0.0), 1.0)
        share = x * x * (3 - 2 * x)
        result.events.append((first + step, event, 1.0 - share))
        result.penalty += (scalar_loss(score**2) - scalar_loss(((1 - share) * score) ** 2)) / 2
        if event < p:
            y = y.copy() if y is problem.y else y
            y[first + step, event] = data[step, event] - share * effect
        else:
            move = share * effect * shifts[event - p]
            system = _shifted(system, n, first + step, move[None])
    result.problem = replace(problem, y=y, system=system)


def _shifted(system: System, n: int, first: int, moves: Array) -> System:
    """Add known jumps, which arrive at steps `first` and on, to the intercept."""
    if not moves.any():
        return system
    c = per_step(system.c, n).copy()
    steps = np.flatnonzero(moves.any(axis=1))
    c[first + steps - 1] += moves[steps]
    return system._replace(c=c)
