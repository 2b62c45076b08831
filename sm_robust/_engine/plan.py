"""The mixture filter's settings for one model, as its kernel reads them."""

from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._arrays import Array, State
from .._core.mixture import COLUMNS, Mixture
from . import kinds
from .directions import Directions

WEIGHT, SCALE, ELAPSED, COUNTS = (
    COLUMNS[name] for name in ("weight", "scale", "elapsed", "counts")
)
BELIEFS = COUNTS + len(kinds.KINDS)

# The most histories. More gain nothing in the accuracy study.
WIDTH = 16

# And the most histories times channels. Each costs the cube of the channels, while so
# many of them pin the common states down in every history alike.
_CELLS, _NARROWEST = 320, 2

# A child is dropped below this weight times the variance that it adds, and merged within
# the second; both in forecast variances. Both trade speed against that accuracy.
_FAINT, _CLOSE = 4e-3, 0.2

_KINDS = np.array([kind[1:] for kind in kinds.KINDS], dtype=float)
_CONSTANT, _MOVING = np.array([kinds.CONSTANT]), np.array(kinds.ACCOUNTS)


class Mixing(NamedTuple):
    """What a rule asks of the mixture filter. A rate of None is learned."""

    spike_rate: float | None = None
    shift_rate: float | None = None
    moving: bool = True  # whether the noise's scale may move
    fades: bool = True  # whether temporary changes are sought
    unseen: tuple[int, ...] = ()  # further kinds that are ruled out
    care: float = 1.0  # how many times fainter a child it keeps


class Plan(NamedTuple):
    """Events are numbered by channel for spikes, and then by direction; breaks come last."""

    table: Array  # each kind's rates; zero where the model lacks it
    accounts: Array
    kind: Array  # by event
    share: Array  # of its kind's rate
    directions: Array  # with a last column for the temporary change, if there is one
    breaks: Array
    fading: float
    spike_rate: float  # negative: learn it
    shift_rate: float
    faint: float
    close: float
    form: tuple[Array, Array] | None = (
        None  # the states in which histories are compared
    )
    spared: int = 0  # the model's states that the filter does without

    @property
    def prior(self) -> ModuleType:
        """The constants that are the same for every model."""
        return kinds

    def kernel(self, state: State, p: int, filtered: bool) -> Mixture:
        return Mixture(state, p, filtered, self)

    def fits(self, state: State) -> bool:
        """Whether a filter under this plan can go on from that state."""
        columns = BELIEFS + 2 * len(self.accounts)
        return (state.a.shape[1], state.memo.shape[1]) == (
            self.directions.shape[1],
            columns,
        )

    def first(self, a: Array, P: Array, A: Array) -> State:
        """The state of a filter that has seen nothing yet."""
        m, (count, size) = len(a), self.directions.shape
        width = min(max(_CELLS // (len(self.kind) - count), _NARROWEST), WIDTH)
        state = State(
            np.zeros((width, size)), np.zeros((width, size, size)),
            np.zeros((size, A.shape[1])), np.zeros((width, BELIEFS + 2 * len(self.accounts))),
        )  # fmt: skip
        state.a[0, :m], state.P[0, :m, :m], state.A[:m] = a, P, A
        state.memo[0, WEIGHT] = state.memo[0, SCALE] = 1.0
        state.memo[0, BELIEFS : BELIEFS + len(self.accounts)] = self.accounts[:, 0]
        return state


@lru_cache(maxsize=16)
def _events(
    shifts: bytes, p: int, unseen: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """A plan's `table`, `kind` and `share`."""
    kind = np.concatenate(
        [np.zeros(p, np.longlong), np.frombuffer(shifts, np.longlong)]
    )
    counts, table = np.bincount(kind, minlength=len(_KINDS)), _KINDS.copy()
    table[counts == 0] = table[list(unseen)] = 0.0
    return table, kind, 1 / counts[kind]


def plan(mixing: Mixing, directions: Directions, p: int, spared: int) -> Plan:
    # A temporary change needs a state of its own, which many channels could not afford.
    fades = mixing.fades and p == 1 and mixing.shift_rate != 0
    if fades:
        directions = directions.with_fading()
    table, kind, share = _events(directions.kind.tobytes(), p, mixing.unseen)
    spikes, shifts = (-1.0 if rate is None else rate for rate in mixing[:2])
    accounts = _MOVING if mixing.moving else _CONSTANT
    return Plan(
        table, accounts, kind, share, directions.visible, directions.breaks,
        kinds.FADING * fades, spikes, shifts, _FAINT / mixing.care, _CLOSE / mixing.care**0.5,
        directions.form, spared,
    )  # fmt: skip
