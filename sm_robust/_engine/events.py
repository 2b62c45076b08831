"""Dating, sizing and scoring outliers.

The mixture filter's likeliest history is a first choice of regression dummies, which
`selection` improves. Their coefficients are the effects, and their t values the scores.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from .._arrays import Array, System
from . import backward, forward, histories
from .forward import Pass
from .kinds import BREAK, KINDS, LEVEL, SEASONAL, SHOCK, SLOPE, SPIKE, TEMPORARY
from .plan import Mixing
from .problem import Problem, per_step
from .regression import Fit, Regression
from .selection import RUN, THRESHOLD, TIE, Selection
from .smoother import restarted
from .start import Screened, favour_of, screened

# What any kind but a spike or a plain shift pays more, so that it is named only where
# it fits clearly better. Set on events planted in M3's monthly series.
_SURCHARGE = {SHOCK: 8.0, SLOPE: 8.0, SEASONAL: 4.0, TEMPORARY: 0.1, BREAK: np.inf}

# Where the noise's scale moves, each step further off counts this much less towards it.
_REACH = 0.95

# There, this many jumps of one direction within so many steps are turbulence of the state.
_CROWD, _CROWD_STEPS = 5, 30

# The search takes a long, crowded series in stretches. This bounds a stretch's possible
# dummies times its likely ones, which is what a move costs.
_EFFORT = 2e5

# An earlier stretch's jump has this many times the variance of its estimate: it is free.
_FREE = 1e4


@dataclass
class Events:
    """One entry per candidate, in order of time. Release 0.1.0 saved the first six."""

    step: Array
    channel: Array
    is_shift: Array  # of the state, in any direction
    effect: Array
    score: Array
    replacement: Array  # for a spike: the value that the rest of the data suggest
    kind: Array | None = None  # in `KINDS`
    jump: Array | None = None  # of the state, for an effect of 1; zero for a spike

    @property
    def names(self) -> Array:
        """Each one's kind, as the report shows it."""
        kind = np.where(self.is_shift, LEVEL, SPIKE) if self.kind is None else self.kind
        return np.array([row.name for row in KINDS])[kind]


@dataclass
class _Table:
    """What the search needs and finds, by step and event."""

    inside: Array
    price: Array
    channel: Array  # the one that feels the event most
    unit: Array  # and how much
    effect: Array
    score: Array


def _noise_scale(
    run: Pass, draws: histories.Draws, inside: Array
) -> tuple[Array, Array]:
    """Each step's factor on the variances, and whether its innovation still stands out.

    The filter's own scale lags a rise in the noise. This is the larger of the mean squares
    before and after the step, so the edge of a turbulent stretch is no event.
    """
    assert run.gains is not None
    y, p = run.problem.y, run.problem.y.shape[1]
    squares = np.nansum((y - run.record.forecast) * run.gains.u, axis=1)
    cells = (np.einsum("tii->ti", run.gains.precision) > 0).sum(axis=1)
    cells = cells * ~inside[:, p:].any(axis=1)
    most = (THRESHOLD**2 + cells - 1) * draws.scale
    if (draws.scale == 1).all():
        return draws.scale.copy(), squares > most
    terms = np.array([np.minimum(squares, most) / np.maximum(cells, 1), 0 * most + 1])
    terms *= cells > 0
    before = lfilter([0, 1], [1, -_REACH], terms)
    after = lfilter([0, 1], [1, -_REACH], terms[:, ::-1])[:, ::-1]
    # Near either end, what is missing on one side is made up from the other.
    mean = (before[0] + after[0] + draws.scale) / (before[1] + after[1] + 1)
    sides = [
        mean + (1 - _REACH) * (total - count * mean) for total, count in (before, after)
    ]
    return np.maximum(*sides), squares > most


def _turbulence(run: Pass, history: histories.History, directions: Array) -> Array:
    """By step and event, the variance of jumps that are so dense as to be noise."""
    variance, p = np.zeros_like(history.variance), run.problem.y.shape[1]
    jumped = history.variance[:, p:] > 0
    pull = backward.smoothing_errors(run)[0][:-1] @ directions.T
    sizes = history.mean + history.variance[:, p:] * pull
    for j in np.flatnonzero(jumped.sum(axis=0) >= _CROWD):
        steps = np.flatnonzero(jumped[:, j])
        for crowd in sliding_window_view(steps, _CROWD):
            first, last = crowd[0], crowd[-1]
            if last - first <= _CROWD_STEPS:
                typical = np.median(sizes[crowd, j] ** 2)
                variance[first + 1 : last, p + j] = (
                    typical * (_CROWD - 1) / (last - first)
                )
    return variance


def _proposed(start: Screened, problem: Problem, history: histories.History) -> Array:
    """The events of the history and of the start, with a plain jump for each break."""
    p, directions = problem.y.shape[1], problem.directions
    inside = history.variance > 0
    for j in np.flatnonzero(directions.kind == BREAK):
        twin = (directions.visible == directions.visible[j]).all(axis=1).argmax()
        inside[:, p + twin] |= inside[:, p + j]
    events = np.append(np.arange(p), p + np.flatnonzero(_is_plain(directions.kind)))
    for step, event, _ in start.events:
        inside[step, events[event]] = True
    return inside


def _is_plain(kind: Array) -> Array:
    """The levels, or the shocks if the model has no level."""
    return kind == (LEVEL if (kind == LEVEL).any() else SHOCK)


def _table(
    problem: Problem, inside: Array, spread: Array, mixing: Mixing, prefers_shifts: bool
) -> _Table:
    (n, p), directions = problem.y.shape, problem.directions
    seen, loadings = ~np.isnan(problem.y), problem.system.Z @ directions.visible.T
    loadings, weight = per_step(loadings, n), seen / np.sqrt(spread + 1e-300)
    channel, unit = np.zeros(inside.shape, np.intp), np.zeros(inside.shape)
    channel[:, :p], unit[:, :p], steps = np.arange(p), seen, np.arange(n)
    for j in range(len(directions.kind)):
        felt = channel[:, p + j] = (np.abs(loadings[:, :, j]) * weight).argmax(axis=1)
        unit[:, p + j] = loadings[steps, felt, j] * seen[steps, felt]
    # Where nothing tells a spike from a shift, as on the last step, the spike is cheaper.
    own = [_SURCHARGE.get(kind, 0.0) for kind in directions.kind]
    extra = np.append(
        np.zeros(p), 2 * TIE + np.where(_is_plain(directions.kind), 0, own)
    )
    allowed = np.repeat(
        [mixing.spike_rate != 0, mixing.shift_rate != 0], [p, len(extra) - p]
    )
    price = np.where(allowed & (unit != 0), THRESHOLD**2 + extra, np.inf)
    price[np.flatnonzero(seen.any(axis=1))[-1:], :p] += 4 * TIE * prefers_shifts
    return _Table(inside, price, channel, unit, *np.zeros((2, *inside.shape)))


def _stretch(crowd: Array, width: int, least: int) -> tuple[int, int]:
    """How many of these steps to settle at once, and how many to have in view for that."""
    effort = (1 + crowd.cumsum()) * np.arange(1, len(crowd) + 1) * width
    count = max(int(np.searchsorted(effort, _EFFORT)), 2 * least)
    view = count + max(count // 3, least)
    return (count, view) if view < len(crowd) else (len(crowd), len(crowd))


def _part(problem: Problem, steps: slice, y: Array) -> Problem:
    system = System(*(x[steps] if len(x) > 1 else x for x in problem.system))
    return replace(problem, y=y, system=system)


def _handed_on(part: Problem, fit: Fit, width: int, count: int) -> dict[str, Array]:
    """The start of the stretch after `count` steps, with the events in them left free."""
    p, own = part.y.shape[1], fit.dummies < count * width
    variance, mean = np.zeros((2, count + 1, width))
    variance.flat[fit.dummies[own]] = _FREE * fit.cov.diagonal()[own]
    mean.flat[fit.dummies[own]] = fit.effect[own]
    variance[:, :p][variance[:, :p] > 0] = np.inf
    history = histories.History(variance, mean[:, p:], part.a, part.P, part.A)
    out = forward.kalman(histories.given(part.first(count + 1), history)).record
    return {"a": out.a[count], "P": out.P[count], "A": out.A[count]}


def _search(
    problem: Problem, stand_in: Array, table: _Table, scale: Array, crowd: Array
) -> Array:
    """Fill in the table. Returns each cell's value less the effect of its spike."""
    (n, p), width = problem.y.shape, table.price.shape[1]
    least, first, replacement = max(RUN, 2 * len(problem.a) // p), 0, stand_in.copy()
    while first < n:
        count, view = _stretch(crowd[first:], width, least)
        steps = slice(first, first + view)
        inside, y = table.inside[steps], problem.y[steps]
        part = _part(problem, steps, stand_in[steps])
        regression = Regression(part, np.nan_to_num(y - part.y))
        scale[steps] = np.maximum(scale[steps], regression.rounding)
        search = Selection(
            regression, table.price[steps], table.channel[steps], scale[steps], p
        )
        fit = search.best(np.flatnonzero(inside).tolist())
        outlook = regression.outlook(fit)
        score = outlook.scores()
        effect = score / np.sqrt(np.where(score != 0, outlook.left, np.inf))
        beyond = effect.copy()
        effect[fit.dummies], beyond[fit.dummies] = fit.effect, fit.beyond
        score[fit.dummies] = fit.effect / np.sqrt(fit.cov.diagonal())
        inside[:] = False
        inside.flat[fit.dummies] = True
        table.effect[steps] = effect.reshape(view, width)
        table.score[steps] = score.reshape(view, width) / np.sqrt(scale[steps, None])
        base = np.where(inside[:, :p], part.y, y)
        replacement[steps] = base - beyond.reshape(view, width)[:, :p]
        if count < view:
            # A cut at a quiet step splits no run.
            count += int(inside[count : count + RUN // 2].sum(axis=1).argmin())
            start = _handed_on(replace(part, y=y), fit, width, count)
            problem = replace(problem, a=start["a"], P=start["P"], A=start["A"])
        first += count
    return replacement


def _runners_up(table: _Table, p: int) -> Array:
    """The spikes and plain shifts outside the choice that beat their nearest rivals."""
    score = np.where(table.inside, 0.0, table.score)
    size = np.abs(score) / table.price * (table.price < THRESHOLD**2 + 5 * TIE)
    # Where the state is stiff, one shift raises the scores of a long run of steps.
    for signs, column in zip(np.sign(score.T[p:]), size.T[p:], strict=True):
        if column.any():
            turns = np.append(True, signs[1:] != signs[:-1])
            tops = np.maximum.reduceat(column, np.flatnonzero(turns))
            column[column < tops[turns.cumsum() - 1]] = 0.0
    # A spike at t competes with the shifts at t and t + 1.
    spike, shift = size[:, :p].max(axis=1), size[:, p:].max(axis=1, initial=0.0)
    rival = np.empty_like(size)
    rival[:, :p] = np.maximum(shift, np.append(shift[1:], 0.0))[:, None]
    rival[:, p:] = np.maximum.reduce([shift, spike, np.append(0.0, spike[:-1])])[
        :, None
    ]
    return (size >= rival) & (size > 0)


def find(problem: Problem, mixing: Mixing, prefers_shifts: bool) -> Events:
    """The chosen events, and the weaker candidates that stand out locally."""
    start = screened(problem, favour_of(mixing))
    draws = histories.with_hindsight(start.problem, mixing)
    history, p = draws.history(0), problem.y.shape[1]
    goes_on, m = problem.handover is not None, len(problem.a)
    problem = replace(start.problem, y=problem.y, system=problem.system)
    if len(draws.problem.a) > m:
        problem = histories.with_fading(problem)
    inside = _proposed(start, problem, history)

    # A spike is measured from a stand-in, so no enormous value enters the sums.
    spikes = history.variance[:, :p] > 0
    history.variance[:, :p][spikes] = np.inf
    run = forward.kalman(histories.given(draws.problem, history))
    if (draws.scale != 1).any():
        turbulence = _turbulence(run, history, problem.directions.visible)
        if turbulence.any():
            noise = replace(history, variance=turbulence, mean=0 * history.mean)
            problem = replace(problem, system=histories.given(problem, noise).system)
            history.variance += turbulence
            run = forward.kalman(histories.given(draws.problem, history))
    stand_in = np.where(spikes, run.record.forecast, start.problem.y)
    safe = restarted(run)
    origin = history if safe is run else safe.problem
    problem = replace(
        problem, a=origin.a, P=origin.P, A=origin.A, vague=None, handover=None,
        fixed_directions=problem.directions,
    )  # fmt: skip

    if p == 1 and len(problem.a) == m:
        # The history has no temporary change, but the search may find one.
        problem, inside = histories.with_fading(problem), np.insert(inside, p, False, 1)

    scale, strays = _noise_scale(run, draws, inside)
    spread = np.median(np.einsum("tii->ti", run.record.F), axis=0)
    table = _table(problem, inside, spread, mixing, prefers_shifts)
    if not goes_on:
        table.price[0, p:] = np.inf
    # Trials that give up an enormous spike overflow, and lose.
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        crowd = inside.sum(axis=1) + strays
        replacement = _search(problem, stand_in, table, scale, crowd)

    found = steps, events = np.nonzero(table.inside | _runners_up(table, p))
    channel, unit, directions = (
        table.channel[found],
        table.unit[found],
        problem.directions,
    )
    jumps = np.vstack([np.zeros((p, len(problem.a))), directions.visible])
    return Events(
        steps, channel, events >= p, unit * table.effect[found],
        np.sign(unit) * table.score[found], replacement[steps, channel],
        np.append(np.full(p, SPIKE), directions.kind)[events],
        jumps[events, :m] / unit[:, None],
    )  # fmt: skip
