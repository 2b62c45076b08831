"""The constants of the Gaussian sum filter. docs/mixture.md shows where each one enters.

They were set on the accuracy study and on every 12th series of the scorecard.
"""

import math
from typing import NamedTuple

from .._arrays import Array


class Constants(NamedTuple):
    """Those that the kernel reads; ``_core/mixture/component.pxd`` lists them too."""

    #: The sum of the kinds' own rates is worth this many steps of a series, and their
    #: proportions this many of its events.
    prior_steps: float = 50.0
    prior_events: float = 20.0

    #: The odds that a series has spikes alone, as from a faulty sensor, and the share of
    #: the usual shifts that it then still has.
    faulty_odds: float = 0.15
    faulty_shifts: float = 0.05

    #: The learned rate of all events stays above this share of the kinds' own. That of
    #: spikes, and of all shifts together, stays below the second, and that of none above
    #: the third.
    least_rate: float = 0.2
    most_rate: float = 0.3
    least_clean: float = 1e-3

    #: The squared size below which a further event in one step is never tried.
    least_square: float = 4.0

    #: The probability per step that the volatility model changes.
    switch: float = 0.001

    #: A forecast variance this many times what the noise adds up to is a vague state's.
    vague: float = 20.0

    #: The standard deviation of what is left of a temporary change: shocks fade unevenly.
    uneven: float = 0.25

    #: Where the design varies, each step renews this share of a shift's usual effect.
    adapt: float = 0.05

    #: A candidate is pruned below this weight times the variance that it adds, and
    #: collapsed within this distance; both in forecast variances. They trade speed against
    #: accuracy. Collapsing fades in over the share `ramp` of that distance, to either side.
    prune: float = 4e-3
    collapse: float = 0.2
    ramp: float = 0.5

    #: Each step renews this share of the errors' running mean. Where that mean reaches
    #: `bias`, twice its standard deviation, candidates half as light are kept, and far
    #: lighter ones beyond. Else a growing scale could hide a small shift for good.
    renewal: float = 0.11
    bias: float = 0.5

    #: A shift counts as at most this squared size, unless it is the best component's. At
    #: a wild value, the unlikely shifts of all others would crowd out their likely spikes.
    most_shift: float = 400.0

    #: All components share one linearisation. It stays with those that have not shifted
    #: until a shift is e to this power times likelier, or a spike could drag it away.
    doubt: float = 7.0


CONSTANTS = Constants()

#: The most components; more gain nothing in the accuracy study. Many channels pin the
#: common states down in all of them alike, so components times channels are limited too.
WIDTH, NARROWEST, MOST_ELEMENTS = 16, 2, 320

#: A difference of state counts by its effect on the forecasts up to this many steps beyond
#: the number of states, so that a slope has time to show.
HORIZON = 4

#: An event may recur for this many steps beyond the longest seasonal period.
RECURRENCE = 3

#: The probability per step that a run of equal bad readings begins, and that it then ends.
RUN_RATE, RUN_END = 2e-4, 0.25

#: For the forecasts, the filter remembers so many settled events, so many more for each
#: channel, and none that is less probable than the last figure.
REMEMBERED, PER_CHANNEL, LEAST_PROBABLE = 480, 32, 0.005

#: A pass over twice as many steps keeps its state from so many before the end, so that the
#: last steps' intervals need no other pass.
RECENT = 128


class Seen(NamedTuple):
    """The columns of a state's `history`, which has a row for each event."""

    step: Array  # the next one is 0
    event: Array  # its row of the table
    channel: Array  # that felt it most
    size: Array  # as a multiple of its loading; a common shock's, of ordinary noise
    signal: Array  # the channel's forecast before it, without the intercept
    probability: Array  # the history has one column for each component


class Volatility(NamedTuple):
    """One model of how the noise's scale moves."""

    prior: float
    gain: float  # the share of the scale that each error renews
    memory: float  # the share of the log scale that is left after a step
    tails: float  # the degrees of freedom of ordinary noise
    cap: float  # an event counts as at most this squared error


CONSTANT = (Volatility(1.0, 0.0, 1.0, math.inf, 0.0),)
MOVING = (
    CONSTANT[0]._replace(prior=0.4),
    Volatility(0.3, 0.05, 0.998, 10.0, 6.0),  # noise that changes with the years
    Volatility(0.3, 0.25, 0.96, 10.0, 6.0),  # spells of turbulence
)
