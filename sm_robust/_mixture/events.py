"""The kinds of event, and the table of a model's own events.

The filter, the smoother, the forecasts and the outlier search all read this table. A new
kind is a row of `KINDS`, and `directions` says how it loads on a model's states.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Directions


class Kind(NamedTuple):
    """A kind of event. The figures were set as those of `constants` were."""

    name: str  # in the outlier report
    rate: float  # the probability per step, before the series says otherwise
    follows: float  # what is added to that for about a period after an event

    # Its size is Student t, in standard deviations of the innovation. Shifts have tails two
    # powers lighter than spikes. A lone wild value is then a shift with a probability that
    # falls as its size grows, so it moves the state by a bounded amount, and yet a second
    # value like it confirms a shift of any size.
    tails: int = 3
    scale: float = 5.0

    # The share of it that is left after a step; None where the model's transition says.
    decay: float | None = None

    # What the report charges beyond a spike or a level shift, so that this kind is named
    # only where it fits better by as much. Set on events planted in M3's monthly series.
    surcharge: float = 0.0


KINDS = (
    Kind("additive", 0.007, 0.005, tails=1, decay=0.0),
    Kind("shift", 0.008, 0.0),  # of a level
    Kind("shift", 0.001, 0.0, surcharge=16.0),  # an outsized shock
    Kind("slope", 0.0002, 0.0, surcharge=8.0),
    Kind("seasonal", 0.002, 0.005, surcharge=4.0),
    Kind("temporary", 0.0002, 0.0, decay=0.7, surcharge=0.1),  # X-13ARIMA-SEATS' decay
    # A structural break: the level shifts, and all else that lasts may have changed as
    # much. With it, one event explains any lasting change. The report never lists it.
    Kind("shift", 0.0001, 0.0005, surcharge=math.inf),
    # A common shock has no loading: all of a step's noise is larger by one factor, so that
    # several channels are jointly Student t. Set on FRED-MD's panels and the accuracy study.
    Kind("common", 0.002, 0.015, scale=3.0),
)
SPIKE, LEVEL, SHOCK, SLOPE, SEASONAL, TEMPORARY, BREAK, COMMON = range(len(KINDS))

DECAY = KINDS[TEMPORARY].decay or 0.0


class EventTable(NamedTuple):
    """One row per event. It adds either to one observation or to the states."""

    kind: Array
    channel: Array  # that it adds to, or -1
    spread: Array  # its place among `spreads`, or -1
    loading: Array  # on the states, when it first reaches an observation
    origin: Array  # the same when it happens, `lag` steps before
    lag: Array
    spreads: Array  # of a break: the covariance of what else it changes
    decay: float  # of a last state, which holds temporary changes; zero if none
    parent: Array | None = None  # the earlier row of which it is a fading copy, or -1

    @property
    def is_spike(self) -> Array:
        """These rows come in the order of the channels."""
        return self.channel >= 0

    @property
    def is_plain(self) -> Array:
        """The level shifts, or the shocks if the model has no level."""
        return self.kind == (LEVEL if LEVEL in self.kind else SHOCK)

    @property
    def share(self) -> Array:
        """Each one's share of its kind's rate."""
        return 1 / np.bincount(self.kind)[self.kind]

    def with_common_shock(self) -> "EventTable":
        """With a last row for that."""
        table = self.where(np.append(np.arange(len(self.kind)), 0))
        table.kind[-1], table.channel[-1] = COMMON, -1
        return table

    def with_copies(self, rows: Array) -> "EventTable":
        """With a temporary change of each of these spikes and levels, for the report."""
        own = np.arange(len(self.kind))
        table = self.where(np.append(own, rows))
        table.kind[len(own) :], table.channel[len(own) :] = TEMPORARY, -1
        return table._replace(parent=np.append(0 * own - 1, rows))

    def where(self, rows: Array) -> "EventTable":
        kind, channel, spread, loading, origin, lag = (x[rows] for x in self[:6])
        return EventTable(kind, channel, spread, loading, origin, lag, *self[6:])


@lru_cache(maxsize=16)
def _labels(shifts: bytes, p: int, temporary: bool) -> tuple[Array, Array, Array]:
    own = [SPIKE] * p + [TEMPORARY] * temporary
    kind = np.append(own, np.frombuffer(shifts, np.longlong)).astype(np.longlong)
    channel, spread = np.full((2, len(kind)), -1, np.longlong)
    channel[kind == SPIKE] = np.arange(p)
    spread[kind == BREAK] = np.arange(np.count_nonzero(kind == BREAK))
    return kind, channel, spread


def event_table(directions: Directions, p: int, temporary: bool = False) -> EventTable:
    """A spike for each of p channels, maybe a temporary change, and these shifts."""
    kind, channel, spread = _labels(directions.kind.tobytes(), p, temporary)
    first, m = p + temporary, directions.visible.shape[1]
    loading, origin = np.zeros((2, len(kind), m + temporary))
    lag, breaks, decay = np.zeros_like(kind), directions.breaks, DECAY * temporary
    loading[first:, :m], origin[first:, :m], lag[first:] = directions[:3]
    if temporary:
        loading[p, m] = origin[p, m] = 1.0
    return EventTable(kind, channel, spread, loading, origin, lag, breaks, decay)
