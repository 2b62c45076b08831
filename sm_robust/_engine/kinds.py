"""The kinds of event, and the accounts of the noise, that the mixture filter weighs.

The figures were set on the accuracy study and on every 12th series of the scorecard.
"""

import math
from typing import NamedTuple


class Kind(NamedTuple):
    """A kind of event. `directions` finds its signatures in a model."""

    name: str  # in the outlier report
    rate: float  # the chance per step, before the series says otherwise
    follows: float  # what is added to that chance for about a period after an event


KINDS = (
    Kind("additive", 0.007, 0.005),
    Kind("shift", 0.008, 0.0),  # of a level
    Kind("shift", 0.001, 0.0),  # an outsized shock
    Kind("slope", 0.0002, 0.0),
    Kind("seasonal", 0.002, 0.005),
    Kind("temporary", 0.0002, 0.0),
    # A break: the level shifts, and all else that lasts may have changed as much. With
    # it, one event explains any lasting change, so no history stays locked out.
    Kind("shift", 0.0001, 0.0005),
)
SPIKE, LEVEL, SHOCK, SLOPE, SEASONAL, TEMPORARY, BREAK = range(len(KINDS))

#: The size of a spike, and of any other event, is Student t with these degrees of freedom
#: and this scale, in standard deviations of the innovation. Shifts have tails two powers
#: lighter. A lone wild value is then a shift with a chance that falls as its size grows,
#: so it moves the state by a bounded amount, and yet a second value like it confirms a
#: shift of any size.
LAWS = (1, 5.0), (3, 5.0)

#: What is left of a temporary change after one step, as in X-13ARIMA-SEATS, and the
#: standard deviation of that share: real shocks fade unevenly.
FADING, UNEVEN = 0.7, 0.25

#: The sum of the kinds' own rates is worth this many steps of a series, and their
#: proportions this many of its events.
PATIENCE, HABIT = 50.0, 20.0

#: The odds that a series has spikes alone, as from a faulty sensor, and the share of the
#: usual shifts that it then still has.
FAULTY, STRAY = 0.15, 0.05

#: A learned rate stays above this share of its kind's own; the rate of spikes, and of
#: all shifts together, stays below the second.
LEAST, MOST = 0.2, 0.3

#: The chance per step that a run of equal bad readings begins, and that it then ends.
RUN_RATE, RUN_END = 2e-4, 0.25

#: The chance of one more bad channel in a step that already has an event.
COMPANION = 0.05


class Account(NamedTuple):
    """One account of how the noise's scale moves; see `_core.noise`."""

    prior: float
    gain: float  # the share of the scale that each error renews
    memory: float  # the share of the log scale that is left after a step
    tails: float  # the degrees of freedom of ordinary noise
    cap: float  # an event counts as at most this squared error


CONSTANT = Account(1.0, 0.0, 1.0, math.inf, 0.0)
ACCOUNTS = (
    CONSTANT._replace(prior=0.4),
    Account(0.3, 0.05, 0.998, 10.0, 6.0),  # noise that grows or shrinks with the years
    Account(0.3, 0.25, 0.96, 10.0, 6.0),  # spells of turbulence
)

#: The chance per step that the account changes.
DOUBT = 0.001
