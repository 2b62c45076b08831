"""Setting up and running the Gaussian sum filter."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, State
from .._core.filter import Matrices
from .._core.mixture.filter import GaussianSum
from .._kalman import filter as kalman
from .._kalman.filter import Nonlinear, Pass
from .._kalman.minimal import minimal
from .._kalman.problem import COUNTS, SCALE, WEIGHT, Problem, moments
from . import constants
from .constants import CONSTANTS, Volatility
from .directions import directions_of
from .events import COMMON, KINDS, EventTable, event_table

#: The column of a component's statistics at which the volatility models' begin.
MODELS = COUNTS + len(KINDS)


class Settings(NamedTuple):
    """What a rule asks of the filter. A rate of None is learned."""

    spike_rate: float | None = None
    shift_rate: float | None = None
    moving: bool = True  # whether the noise's scale may move
    fades: bool = True  # whether temporary changes are sought
    unseen: tuple[int, ...] = ()  # further kinds that are ruled out
    care: float = 1.0  # how many times lighter a candidate it keeps


class Plan(NamedTuple):
    """The filter for one model, as its kernel reads it."""

    events: EventTable
    kinds: Array  # each one's rate (zero if ruled out), `follows`, tails and scale
    volatility: tuple[Volatility, ...]
    spike_rate: float  # negative: learn it
    shift_rate: float
    constants: dict[str, float]
    width: int  # the most components
    recurrence: int  # the steps within which an event may recur
    horizon: int  # the forecasts by which components are compared
    form: tuple[Array, Array] | None  # the minimal form, in whose states that is done
    held: int = 1  # the first steps, whose errors leave the scale alone

    @property
    def common(self) -> int:
        """The table's row of the common shock, or -1."""
        return len(self.events.kind) - 1 if self.events.kind[-1] == COMMON else -1

    @property
    def history(self) -> tuple[int, int, float]:
        """The most recent events, the most settled ones, and their least probability."""
        p = int(np.count_nonzero(self.events.is_spike))
        settled = constants.REMEMBERED + constants.PER_CHANNEL * p
        # One step has fewer events than this, and one channel's stay for two steps or more.
        return self.width * (p + 3), settled, constants.LEAST_PROBABLE

    def fits(self, state: State) -> bool:
        """Whether this filter can go on from that state."""
        size, columns = self.events.loading.shape[1], MODELS + 2 * len(self.volatility)
        return state.a.shape[1] == size and state.statistics.shape[1] == columns


@lru_cache(maxsize=16)
def _kinds(present: bytes, unseen: tuple[int, ...]) -> Array:
    kinds = np.array([(x.rate, x.follows, x.tails, x.scale) for x in KINDS])
    absent = np.bincount(np.frombuffer(present, np.longlong), minlength=len(KINDS)) == 0
    kinds[absent, :2] = kinds[list(unseen), :2] = 0.0
    return kinds


@lru_cache(maxsize=4)
def _constants(care: float) -> dict[str, float]:
    prune, collapse = CONSTANTS.prune / care, CONSTANTS.collapse / care**0.5
    return CONSTANTS._replace(prune=prune, collapse=collapse)._asdict()


@lru_cache(maxsize=4)
def _first_statistics(volatility: tuple[Volatility, ...]) -> Array:
    statistics = np.zeros((1, MODELS + 2 * len(volatility)))
    statistics[0, [WEIGHT, SCALE]] = 1.0
    statistics[0, MODELS : MODELS + len(volatility)] = [x.prior for x in volatility]
    return statistics


def plan_for(problem: Problem, settings: Settings) -> Plan:
    directions, p = directions_of(problem), problem.y.shape[1]
    # A temporary change needs a state of its own, which many channels could not afford.
    fades = settings.fades and p == 1 and settings.shift_rate != 0
    events, form = event_table(directions, p, fades), directions.form
    if p > 1 and COMMON not in settings.unseen and settings.shift_rate != 0:
        events = events.with_common_shock()
    states = len(form[0]) if form else len(problem.a)
    period = states if problem.periods is None else max(problem.periods, default=1)
    # A moving scale would collapse along each run of ties.
    moving = settings.moving and not problem.has_ties
    return Plan(
        events,
        _kinds(events.kind.tobytes(), settings.unseen),
        constants.MOVING if moving else constants.CONSTANT,
        -1.0 if settings.spike_rate is None else settings.spike_rate,
        -1.0 if settings.shift_rate is None else settings.shift_rate,
        _constants(settings.care),
        min(max(constants.MOST_ELEMENTS // p, constants.NARROWEST), constants.WIDTH),
        math.ceil(period) + constants.RECURRENCE,
        states + fades + constants.HORIZON,
        form,
        max(problem.handover.held if problem.handover else problem.held, 1),
    )


def reduced(problem: Problem) -> Problem:
    """The problem with its directions, in as few states as give the same likelihood."""
    return minimal(problem._replace(directions=directions_of(problem)))


def kernel(
    problem: Problem, plan: Plan, learned: Any = None, seen: bool = False, **more: Any
) -> Any:
    """The filter, predicted for the first step, with what it has `learned` unless NaN.

    With `seen` it keeps a history of events, which a likelihood does without.
    """
    old, state = problem.handover, problem.start(_first_statistics(plan.volatility))
    goes_on = old is not None and plan.fits(old.objective)
    state = old.objective if old and goes_on else state
    history = np.empty((0, 0)) if state.history is None else state.history
    state = state._replace(history=history if seen else None)
    if learned is not None:
        known = np.where(np.isnan(learned), state.statistics, learned)
        state = state._replace(statistics=known)
    made = GaussianSum(state, problem.y.shape[1], goes_on, plan, **more)
    if old and goes_on:
        made.lead(Matrices(old.lead_in(problem.a)))
    return made


def from_state(
    problem: Problem, settings: Settings, state: State, filtered: bool
) -> GaussianSum:
    """The filter from a state, or from its moments if it is another filter's."""
    plan, m = plan_for(problem, settings), len(problem.a)
    if not plan.fits(state):
        (a, P), statistics = moments(state, m), _first_statistics(plan.volatility)
        state = State(a[None], P[None], state.A[:m], statistics)
    if state.history is None:
        state = state._replace(history=np.empty((0, 0)))
    return GaussianSum(state, problem.y.shape[1], filtered, plan)


def checked(terms: Array) -> Array:
    if math.isnan(terms.sum()):
        raise kalman.overflow(int(np.isnan(terms).argmax()))
    return terms


def run(
    problem: Problem, settings: Settings, keep: bool, model: Nonlinear | None = None
) -> Pass:
    pause = len(problem.y) - constants.RECENT
    pause = pause if keep and pause >= constants.RECENT else -1
    made = kernel(problem, plan_for(problem, settings), seen=True, pause=pause)
    result = kalman.run(problem, made, keep and "states", model)
    checked(result.record.loglike)
    result.turbulence, result.checkpoint = made.turbulence, made.checkpoint
    return result
