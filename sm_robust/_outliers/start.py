"""Correcting wild values in a diffuse start, before any filter sees them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Directions, per_step
from .._core.filter import Matrices
from .._core.start import Start
from .._kalman.filter import Pass, kalman
from .._kalman.problem import Problem
from .._kalman.ties import unearned
from .._mixture.directions import directions_of
from .._mixture.events import LEVEL, SHOCK, SPIKE, EventTable, event_table
from .._mixture.filter import Settings

# The factor on the penalty of the less likely of spikes and shifts. It only breaks ties.
_SECOND = 1.1


class Search(NamedTuple):
    """What the initial outlier search looks for."""

    spikes: bool = True
    shifts: bool = False
    prefers_shifts: bool = False  # where both fit alike
    settles: bool = False  # whether it goes on for as long as the gain is high
    needs_noise: bool = False  # whether it leaves a model without any alone

    @classmethod
    def under(cls, settings: Settings) -> "Search":
        return cls(settings.spike_rate != 0, settings.shift_rate != 0)


class Correction(NamedTuple):
    step: int
    event: int  # its row of the start's table
    value: float  # what replaces a spike, or the size of a shift
    share: float  # of the outlier that is corrected


class Screened(NamedTuple):
    """A problem with a corrected start."""

    problem: Problem
    given: Problem  # the same before that
    corrections: tuple[Correction, ...] = ()
    table: EventTable = None  # type: ignore[assignment]
    cost: float = 0.0  # the log likelihood that the corrections forfeit

    def charged(self, terms: Array, burn: int) -> Array:
        """Discount ties, and charge the corrections to the first step that counts."""
        lead = self.problem.lead
        if self.problem.weights is not None:
            terms -= unearned(self.problem)
        terms[:lead] = 0.0
        if self.corrections:
            first = max(burn, lead, self.corrections[0].step)
            terms[min(first, len(terms) - 1)] -= self.cost
        return terms

    def mark(self, weights: Array) -> None:
        """Lower a pass's weights where the start was corrected."""
        for step, event, _, share in self.corrections:
            channel = min(self.table.channel[event], weights.shape[1] - 1)
            own = weights[step] if channel < 0 else weights[step, channel : channel + 1]
            np.minimum(own, 1 - share, out=own)

    def raw_errors(self, result: Pass) -> Array:
        """A pass's standardised errors, with all that was corrected put back."""
        errors = result.record.standardized
        if not self.corrections:
            return errors
        n = 1 + self.corrections[-1].step
        early, raw = self.problem.steps(0, n), self.given.steps(0, n)
        jumps = per_step(early.system.c - raw.system.c, n)[:-1, :, None]
        taken = np.nan_to_num(raw.y - early.y)
        taken[1:] += (per_step(early.system.Z, n)[1:] @ jumps)[:, :, 0]
        spread = np.sqrt(kalman(early, False).record.variance)
        taken /= np.where(spread > 0, spread, np.inf)
        return np.vstack([errors[:n] + taken, errors[n:]])


@lru_cache(maxsize=16)
def _plain(kinds: bytes) -> Array:
    kind = np.frombuffer(kinds, np.longlong)
    return np.flatnonzero(kind == (LEVEL if LEVEL in kind else SHOCK))


@lru_cache(maxsize=16)
def _table(p: int, m: int, shifts: bytes, search: Search) -> tuple[EventTable, Array]:
    """The spikes and these plain shifts, and the factors on their penalties."""
    rows = np.frombuffer(shifts).reshape(-1, m)
    zeros = np.zeros(len(rows), np.longlong)
    table = event_table(Directions(rows, rows, zeros, zeros + LEVEL), p)
    factor = np.where((table.kind == SPIKE) == search.prefers_shifts, _SECOND, 1.0)
    factor[table.is_spike] *= 1.0 if search.spikes else np.inf
    return table, factor if search.spikes and search.shifts else factor / factor.min()


def _kernel(problem: Problem, search: Search, settle: bool) -> tuple[Start, EventTable]:
    shifts = b""
    if search.shifts:
        directions = directions_of(problem)
        shifts = directions.visible[_plain(directions.kind.tobytes())].tobytes()
    table, factor = _table(problem.y.shape[1], len(problem.a), shifts, search)
    matrices = Matrices(problem.system)
    return Start(problem.start(), matrices, problem.watch, settle, table, factor), table


def _is_needed(problem: Problem, search: Search) -> bool:
    is_exempt = search.needs_noise and not problem.system.H.any()
    return problem.A.size > 0 and not is_exempt


def _settles(problem: Problem, search: Search) -> bool:
    """A lone level is safe: clipped steps undo its first error within a few."""
    return search.settles and problem.A.shape[1] > 1


def screened(problem: Problem, search: Search | None, settle: bool = False) -> Screened:
    """Replace spikes, and absorb shifts, that fall on steps with a diffuse element."""
    if search is None or not _is_needed(problem, search):
        return Screened(problem, problem)
    kernel, table = _kernel(problem, search, settle)
    found = tuple(map(Correction._make, kernel.search(problem.y)))
    if not (found or kernel.trusted):
        return Screened(problem, problem)
    y, s = problem.y.copy(), problem.system
    for step, event, value, _ in found:
        if table.channel[event] >= 0:
            y[step, table.channel[event]] = value
            continue
        if s is problem.system:
            s = s._replace(c=s.c + np.zeros((len(y), 1)))
        s.c[step - 1] += value * table.loading[event]
    corrected = problem._replace(y=y, system=s, trusted=kernel.trusted)
    return Screened(corrected, problem, found, table, kernel.cost)


def settled(start: Screened, search: Search | None) -> Screened:
    """The start for a filter that clips spikes: judged for as long as the gain is high.

    Until then the state's errors grow faster than clipped steps can undo them.
    """
    if search is None or not _settles(start.given, search):
        return start
    return screened(start.given, search, settle=True)


def screened_columns(
    problem: Problem, search: Search | None, Y: Array
) -> tuple[dict[int, list[Correction]], Array, int]:
    """The corrections of single-channel series that share their gaps, by column of Y.

    Then come the events' channels, and the trusted steps.
    """
    if search is None or not _is_needed(problem, search):
        return {}, np.empty(0), 0
    kernel, table = _kernel(problem, search, _settles(problem, search))
    found = kernel.search_columns(Y)
    found = {k: list(map(Correction._make, rows)) for k, rows in found.items()}
    return found, table.channel, kernel.trusted
