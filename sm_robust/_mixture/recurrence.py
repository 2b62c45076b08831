"""The events to come: those that the filter has seen, as far as they have recurred.

Each past event may happen again, at a rate of once in the length of the series. It keeps its
size if others were about as large, and its sign if those agree. Else one typo or one
pandemic would set the width of every interval.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import TINY, Array, State, System
from .._kalman.problem import COUNTS, ELAPSED, SCALE, WEIGHT, Periods
from .constants import Seen
from .events import COMMON, SEASONAL, SLOPE, SPIKE, EventTable
from .filter import MODELS, Plan

# The kinds' own rates are worth this many steps of a series. Set on M3's monthly series.
_PRIOR_STEPS = 25.0

# A usual size is normal, with so many times the scale of its kind's Student t law.
_USUAL = 1.5

# A size that recurs with either sign is normal, with this multiple of it as its deviation.
# A few sizes alone would leave the intervals of a random walk with shifts too narrow.
_WIDER = 1.25

# Events within this share of the series from each other count partly as one.
_BANDWIDTH = 1 / 16

# Lasting events set a drift for at least this share of the series, however recent they are.
_LEAST_SPAN = 0.5

# They begin with the first that has this share of the largest one's effect.
_MINOR = 0.1

# An event lasts if this share of its first effect is left after the series' length.
_LASTING = 0.01


class FutureEvents(NamedTuple):
    """What may happen at any one step. Each size is normal."""

    event: Array  # the row of the table
    rate: Array  # per step
    mean: Array  # zero unless the data show a direction
    sd: Array


def seen_events(state: State, plan: Plan) -> tuple[Seen, float]:
    """The history over all components, and the steps that it covers."""
    weight, fields = state.statistics[:, WEIGHT], len(Seen._fields) - 1
    rows, steps = state.history, float(weight @ state.statistics[:, ELAPSED])
    rows = np.empty((0, fields + 1)) if rows is None or not len(rows) else rows
    recent, settled, least = plan.history
    steps = min(steps, -rows[0, 0]) if len(rows) == recent + settled else steps
    probability = rows[:, fields:] @ weight[: rows.shape[1] - fields]
    step, event, channel, *rest = rows[probability > least, :fields].T
    labels = (x.astype(np.intp) for x in (step, event, channel))
    return Seen._make([*labels, *rest, probability[probability > least]]), steps


def _agreement(effect: Array, probability: Array, near: Array) -> tuple[Array, Array]:
    """For each event, how sure it is that its size recurs, and that its sign does too.

    A larger event counts as one, and a smaller one by its square. Their Newey-West t value
    is read as a sign test of t² events. The first figure ignores their signs.
    """
    shares = np.clip(effect / (np.abs(effect)[:, None] + TINY), -1, 1)
    terms = shares * np.abs(shares) * probability
    counts = [
        x.sum(axis=1) ** 2 / (((x @ near) * x).sum(axis=1) + TINY)
        for x in (np.abs(terms), terms)
    ]
    size, sign = np.maximum(1 - 2.0 ** (1 - np.array(counts)), 0)
    return size, np.minimum(sign, size)


def _ahead(last: System, a: Array, steps: int, intercept: bool = True) -> Array:
    """The signals of these states, by column, after so many steps like the last."""
    m = len(a)
    T = np.eye(m + 1)
    T[:m, :m], T[:m, m] = last.T[0], last.c[0] * intercept
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.linalg.matrix_power(T, steps)
        return np.nan_to_num(last.Z[0] @ (power[:m, :m] @ a + power[:m, m:]))


def _missing_share(
    first: Seen, total: float, last: System, a: Array, periods: Periods
) -> float:
    """The share of lasting events' total effect by which the forecast lags the past trend.

    Over the steps since the first of them, the series moved by so much more than the model
    expects of as many again. Where falls come at once and rises slowly, a model with a
    drift has learned the rises alone, and one without has learned neither.
    """
    age, period = -int(first.step), round(max(periods or (1,)))
    wait = -age % period  # so that all three values are of one season
    now, later = (
        _ahead(last, a[:, None], steps)[first.channel, 0]
        for steps in (wait, age + 2 * wait)
    )
    return float(np.clip((2 * now - first.signal - later) / total, 0, 1))


def _rates(
    seen: Seen,
    steps: float,
    table: EventTable,
    last: System,
    a: Array,
    periods: Periods,
) -> Array:
    """Each past event's rate with its own sign, with either sign, and at a usual size."""
    at, kind = (seen.channel, seen.event), table.kind[seen.event]
    onset = (last.Z[0] @ table.loading.T)[at] + np.isin(kind, (SPIKE, COMMON))
    final = _ahead(last, table.loading.T, round(steps), False)[at]
    lasts = np.abs(final) > _LASTING * np.abs(onset)
    effect = seen.size * np.where(lasts, final, onset)
    # Slopes and seasons change by turns, and a common shock has no direction.
    has_sign = ~np.isin(kind, (SLOPE, SEASONAL, COMMON))
    group = np.where(has_sign, np.where(kind == SPIKE, -1, -2 - lasts), kind)
    rates = np.empty((3, len(kind)))
    for key in set(zip(group.tolist(), seen.channel.tolist(), strict=True)):
        own = np.flatnonzero((group == key[0]) & (seen.channel == key[1]))
        part, span = Seen(*(x[own] for x in seen)), steps
        near = np.abs(part.step[:, None] - part.step) / (_BANDWIDTH * steps + 1)
        size, sign = _agreement(effect[own], part.probability, np.maximum(1 - near, 0))
        sign *= has_sign[own]
        if lasts[own[0]] and sign.any():
            weights = part.probability * np.abs(effect[own]) * sign
            first = Seen(
                *(x[np.argmax(weights >= _MINOR * weights.max())] for x in part)
            )
            total = part.probability @ effect[own]
            # The past trend is a second test of them, so the doubts multiply.
            sign = (1 - (1 - sign) ** 2) * _missing_share(
                first, total, last, a, periods
            )
            size = np.maximum(size, sign)
            span = min(max(-int(first.step), _LEAST_SPAN * steps), steps)
        rest = np.array([size - sign, 1 - size]) / (steps + _PRIOR_STEPS)
        rates[:, own] = part.probability * [sign / span, *rest]
    return rates


def future_events(
    state: State, plan: Plan, last: System, variance: Array, periods: Periods
) -> FutureEvents:
    """From a predicted state, the matrices of its step, and its forecasts' variances."""
    table, weight = plan.events, state.statistics[:, WEIGHT]
    (seen, steps), p = seen_events(state, plan), len(variance)
    directed, either, usual = _rates(
        seen, steps, table, last, weight @ state.a, periods
    )

    # A usual size is so many standard deviations of the channel that feels it most.
    loads = table.loading @ last.Z[0].T + (table.channel[:, None] == np.arange(p))
    felt = (loads**2 / np.where(variance > 0, variance, np.inf)).max(axis=1)
    felt[table.kind == COMMON] = 1 / (weight @ state.statistics[:, SCALE])
    scale = (
        _USUAL * plan.kinds[table.kind, 3] / np.sqrt(np.where(felt > 0, felt, np.inf))
    )

    # Results of an earlier release have counts, and no history.
    counts = (weight @ state.statistics[:, COUNTS:MODELS]) * (state.history is None)
    prior = (_PRIOR_STEPS * plan.kinds[:, 0] + counts) / (_PRIOR_STEPS + steps)
    size, none = np.abs(seen.size), 0 * seen.size
    parts = (
        (seen.event, directed, seen.size, none),
        (seen.event, either, none, _WIDER * size),
        (seen.event, usual, none, np.minimum(size, scale[seen.event])),
        (np.arange(len(scale)), prior[table.kind] * table.share, 0 * scale, scale),
    )
    found = FutureEvents(*map(np.concatenate, zip(*parts, strict=True)))
    for given, own in ((plan.spike_rate, True), (plan.shift_rate, False)):
        chosen = table.is_spike[found.event] == own
        if given >= 0:
            found.rate[chosen] *= given / (found.rate[chosen].sum() + TINY)
    # In an order that the order of the channels does not change.
    relative = (found.mean + found.sd) / (scale[found.event] + TINY)
    keys = found.sd, found.rate.round(9), relative.round(6), table.kind[found.event]
    order = np.lexsort(keys)
    return FutureEvents(*(x[order[found.rate[order] > 0]] for x in found))
