"""What the Gaussian sum filter tells the report's search: where to start, and the noise."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from .._arrays import TINY, Array, per_step
from .._core.median import row_medians
from .._kalman.filter import REGULAR, Pass, kalman
from .._kalman.problem import WEIGHT, Problem
from .._kalman.smoother import restarted, smoothed_means
from .._mixture import filter as mixture
from .._mixture.conditional import Occurrences, given, with_temporary_state
from .._mixture.directions import directions_of
from .._mixture.events import COMMON, LEVEL, TEMPORARY, EventTable, event_table
from .._mixture.filter import Settings
from .._mixture.paths import Draws, second_pass
from .start import Screened, Search, screened

#: An event must have this score. Clean normal data then give well under one in a thousand
#: observations.
THRESHOLD = 4.0

# Where the noise's scale moves, each step further off counts this much less towards it,
# and beyond so many steps for nothing.
_DISCOUNT, _FARTHEST = 0.95, 400

# The filter's own scale catches up within this many steps. A scale from so few errors is
# uncertain by this factor.
_LAG, _UNCERTAINTY = 15, 1.5

# This many jumps in one channel within so many steps are turbulence of the state. It
# takes more where the noise is constant, as a tenth of all steps may then be true shifts.
_CLUSTER, _CALM_CLUSTER, _CLUSTER_STEPS = 5, 8, 30

# The search takes about 2 ms for an event or for 300 steps. With more runs of events or more
# steps than these, that would dwarf the smoother's time.
_MOST_RUNS, _MOST_STEPS = 100, 10_000

#: A temporary change in the last so many steps has over a seventh left, which forecasts feel.
RECENT = 6


@dataclass
class Proposal:
    """The Gaussian model to regress in, and the likeliest path's events."""

    problem: Problem  # with one channel, its last state holds a temporary change
    table: EventTable
    inside: Array  # by step and event
    stand_in: Array  # the data, with plausible values in place of the spikes
    common: tuple[Array, ...]  # their steps, channels, effects, scores and jumps
    squares: Array  # each step's squared innovation, given those events
    counts: Array  # and its degrees of freedom
    lagging: Array  # the filter's factor on the noise's variances
    spread: Array  # each channel's usual forecast variance
    is_moving: bool  # whether `lagging` ever leaves 1
    is_crowded: bool  # whether some jumps count as noise
    is_followed: bool  # whether the smoother follows the search

    def most(self, steps: slice) -> Array:
        """The largest `squares` that noise explains."""
        return (THRESHOLD**2 + self.counts[steps] - 1) * self.lagging[steps]

    def scale(self, squares: Array, steps: slice) -> Array:
        """These steps' factors on the noise's variances, from all squared innovations.

        The filter's own lags a rise in the noise. This is the larger of the mean squares
        before and after the step, so the edge of a turbulent spell is no event.
        """
        if not self.is_moving:
            return self.lagging[steps]
        first = max(steps.start - _FARTHEST, 0)
        seen = slice(first, steps.stop + _FARTHEST)
        counts, lagging = self.counts[seen], self.lagging[seen]
        squares = np.minimum(squares[seen], self.most(seen)) / np.maximum(counts, 1)
        terms = np.array([squares, np.ones_like(squares)]) * (counts > 0)
        before = lfilter([0, 1], [1, -_DISCOUNT], terms)
        after = lfilter([0, 1], [1, -_DISCOUNT], terms[:, ::-1])[:, ::-1]
        # Near either end, what is missing on one side is made up from the other.
        mean = (before[0] + after[0] + lagging) / (before[1] + after[1] + 1)
        gaps = np.maximum(*(total - count * mean for total, count in (before, after)))
        # A mean remembers turbulence long after the filter has seen it end.
        nearby = maximum_filter1d(lagging, 2 * _LAG + 1)
        scale = np.minimum(mean + (1 - _DISCOUNT) * gaps, _UNCERTAINTY * nearby)
        # A spell that is calm by chance must not make events of ordinary values.
        scale = np.clip(1.0, scale, _UNCERTAINTY * scale)
        # What follows a common shock is turbulent, which the means of squares do not know.
        after = np.isin(
            np.arange(first, first + len(scale)),
            self.common[0][:, None] + np.arange(_LAG),
        )
        scale[after] = np.maximum(scale, lagging)[after]
        return scale[steps.start - first : steps.stop - first]


def _noise(run: Pass, table: EventTable, jumps: Occurrences, least: int) -> Occurrences:
    """The variance of these jumps where they are so dense as to be noise."""
    variance = np.zeros((len(run.problem.y), len(table.kind)))
    if len(jumps.step) >= least:
        loading = table.loading[jumps.event]
        pull = (smoothed_means(run).r[jumps.step] * loading).sum(axis=1)
        squares = (jumps.mean + jumps.variance * pull) ** 2
        felt = np.abs(run.problem.system.Z[0] @ loading.T)
        channel = (felt / np.sqrt(_spread(run))[:, None]).argmax(axis=0)
        for i in np.flatnonzero(np.bincount(channel) >= least):
            for cluster in sliding_window_view(np.flatnonzero(channel == i), least):
                first, last = jumps.step[cluster[[0, -1]]]
                events = jumps.event[cluster]
                if last - first > _CLUSTER_STEPS:
                    continue
                for j in np.flatnonzero(np.bincount(events) > 1):
                    own = np.sort(squares[cluster[events == j]])
                    # The lower median, so that the jump that sets it off still stands out.
                    total = own[(len(own) - 1) // 2] * len(own)
                    variance[first + 1 : last, j] = total / (last - first + 1)
    step, event = variance.nonzero()
    return Occurrences(0 * step, step, event, variance[step, event], 0.0 * step)


def _without_bad_rows(draws: Draws) -> Occurrences:
    """The path's events, with spikes for each common shock that left the state in place."""
    events = draws.events
    if not len(rows := np.flatnonzero(draws.table.kind[events.event] == COMMON)):
        return events
    run, t = restarted(kalman(draws.given(0))), events.step[rows]
    Z, y = per_step(run.problem.system.Z, len(draws.scale))[t], run.problem.y[t]
    moved = (Z @ (smoothed_means(run).state[t] - run.record.a[t])[:, :, None])[:, :, 0]
    limit = THRESHOLD * np.sqrt(_spread(run) * draws.scale[t, None])
    stayed = (np.abs(moved) < limit).all(axis=1)
    k, i = np.nonzero(
        stayed[:, None] & (np.abs(y - run.record.forecast[t] - moved) > limit)
    )
    kept = events.where(~np.isin(np.arange(len(events.step)), rows[stayed]))
    found = kept.joined((0 * k, t[k], i, np.inf + k, 0.0 * k))
    return found.where(found.step.argsort(kind="stable"))


def _common_shocks(run: Pass, found: Occurrences, scale: Array) -> tuple[Array, ...]:
    """The search leaves these steps alone, so each is reported as the filter saw it.

    Its channel is the one with the largest standardised error. Its score is the root of the
    likelihood ratio for a free factor on the step's variances.
    """
    t, record = found.step, run.record
    errors = np.nan_to_num(run.problem.y[t] - record.forecast[t])
    channel = (np.abs(errors) / np.sqrt(_spread(run))).argmax(axis=1)
    effect, count = errors[np.arange(len(t)), channel], np.count_nonzero(errors, axis=1)
    squares = (run.gains.e[t] ** 2).sum(axis=1) * (1 + found.variance) / scale[t]
    squares = np.maximum(squares, count)
    score = np.sqrt(squares - count - count * np.log(squares / count))
    jump = (record.filtered[t] - record.a[t]) / effect[:, None]
    return t, channel, effect, np.sign(effect) * score, jump


def _spread(run: Pass) -> Array:
    return row_medians(run.record.variance.T.copy()) + TINY


def _proposed(
    start: Screened, own: EventTable, events: Occurrences, table: EventTable
) -> Array:
    """The events of the path and of the start, with a plain jump for each break."""
    inside = np.zeros((len(start.problem.y), len(table.kind)), dtype=bool)
    # The path's table may lack the temporary change.
    rows = np.flatnonzero(np.isin(table.kind, own.kind))
    inside[events.step, rows[events.event]] = True
    for j in np.flatnonzero(table.spread >= 0):
        plain = (table.loading == table.loading[j]).all(axis=1).argmax()
        inside[:, plain] |= inside[:, j]
    rows = np.flatnonzero(table.is_spike | table.is_plain)
    for step, event, *_ in start.corrections:
        inside[step, rows[event]] = True
    return inside


def is_followed(draws: Draws) -> bool:
    """Whether the smoother takes its temporary changes from the report, or the reverse."""
    path, events = draws.path(0), len(draws.table.kind)
    marks = path.step * events + path.event
    runs = np.count_nonzero(~np.isin(marks - events, marks))
    return bool(runs <= _MOST_RUNS) and len(draws.scale) <= _MOST_STEPS


def table_of(problem: Problem) -> EventTable:
    """The events to seek. Even if the path has no temporary change, the search may find one."""
    p = problem.y.shape[1]
    table = event_table(directions_of(problem), p, p == 1)
    if p == 1:
        return table
    # A state for each would cost the cube of the channels.
    felt = (problem.system.Z @ table.loading[p:].T).any(axis=0).sum(axis=0)
    shared = p + np.flatnonzero((table.kind[p:] == LEVEL) & (felt > 1))
    return table.with_copies(np.append(np.arange(p), shared))


def propose(problem: Problem, settings: Settings, known: Draws | None) -> Proposal:
    start, table = screened(problem, Search.under(settings)), table_of(problem)
    draws = known and known.likeliest(start.problem)
    draws = draws or second_pass(start.problem, settings)
    events, is_crowded = _without_bad_rows(draws), False
    is_common = draws.table.kind[events.event] == COMMON
    inside = _proposed(start, draws.table, events.where(~is_common), table)
    problem = with_temporary_state(problem) if draws.table.decay else problem

    # A spike is measured from a stand-in, so no enormous value enters the sums.
    is_spike = draws.table.is_spike[events.event]
    variance = np.where(is_spike, np.inf, events.variance)
    found = events._replace(variance=variance)
    origin, is_moving = draws.start(0), bool((draws.scale != 1).any())
    run = kalman(given(origin, draws.table, found))
    common = _common_shocks(run, found.where(is_common), draws.scale)
    inside[common[0]] = False
    if is_common.any():
        wider = given(problem, draws.table, found.where(is_common))
        problem = problem._replace(system=wider.system, spikes=wider.spikes)
    if settings.moving:
        least = _CLUSTER if is_moving else _CALM_CLUSTER
        noise = _noise(run, draws.table, found.where(~is_spike & ~is_common), least)
        if is_crowded := len(noise.step) > 0:
            problem = problem._replace(system=given(problem, draws.table, noise).system)
            run = kalman(given(origin, draws.table, found.joined(noise)))
    if table.decay and inside[-RECENT:, table.kind == TEMPORARY].any():
        # Forecasts come from the filter, so it must hold most of what is left as fading.
        last = mixture.run(start.problem, settings, False).state
        held = last.statistics[:, WEIGHT] @ last.a[:, -1] / run.record.filtered[-1, -1]
        inside[-RECENT:, table.kind == TEMPORARY] &= held > 0.5
    is_gross = np.isnan(run.problem.y) & ~np.isnan(problem.y)
    stand_in = np.where(is_gross, run.record.forecast, start.problem.y)
    counts = (run.gains.status == REGULAR).sum(axis=1)
    counts *= ~inside[:, ~table.is_spike].any(axis=1)

    origin = origin if (safe := restarted(run)) is run else safe.problem
    problem = problem.starting_as(origin)._replace(vague=None, handover=None)
    if table.decay and not draws.table.decay:
        problem = with_temporary_state(problem)
    levels = (run.gains.e**2).sum(axis=1), counts, draws.scale, _spread(run)
    flags = is_moving, is_crowded, is_followed(draws)
    return Proposal(problem, table, inside, stand_in, common, *levels, *flags)
