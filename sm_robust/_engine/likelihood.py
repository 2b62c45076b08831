"""The objective that each rule is fitted by."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from .._arrays import Array, State
from .._core.heavy import HeavyFilter
from .._core.recursion import Matrices, Output
from .._rules import AO, Hybrid, Rule, is_classical
from . import forward
from .plan import Mixing
from .problem import Problem, per_step
from .settings import new_record
from .start import Screened
from .ties import unearned

_PLAIN = Mixing(moving=False, fades=False)


def objective_name(rule: Rule | None) -> str:
    if is_classical(rule):
        return "Gaussian"
    return "heavy-tailed" if isinstance(rule, AO) else "mixture"


def terms(start: Screened, rule: Rule | None, burn: int) -> tuple[Array, State]:
    """Each step's log likelihood, and the last state of the filter behind it."""
    problem = start.problem
    if is_classical(rule):
        result = forward.kalman(problem, keep=False)
        out, state = result.record.loglike, result.state
    elif isinstance(rule, AO):
        p = problem.y.shape[1]
        heavy = HeavyFilter(problem.start(np.zeros((1, p)), objective=True), p)
        out, state = heavy.terms(problem.y, Matrices(problem.system)), heavy.state
    else:
        mixing = forward.mixing_of(rule) if isinstance(rule, Hybrid) else _PLAIN
        kernel = forward.mixture_kernel(problem, forward.plan_for(problem, mixing))
        out, state = forward.mixture_terms(problem, kernel), kernel.state
    return charged(out, start, burn), state


def own_pass(result: forward.Pass, problem: Problem, rule: Rule | None) -> forward.Pass:
    """The pass of the filter behind the objective, which may be the rule's `result`.

    Its errors are white under a right model. A clipped filter's are not, since what one
    step leaves out is still there at the next.
    """
    if is_classical(rule) or isinstance(rule, Hybrid):
        return result
    if not isinstance(rule, AO):
        return forward.mixture(problem, _PLAIN)
    (n, p), m = problem.y.shape, len(problem.a)
    heavy = HeavyFilter(problem.start(np.zeros((1, p)), objective=True), p)
    out = new_record(n, p, m, problem.A.shape[1], 1, False)
    steps = heavy.run(problem.y, Matrices(problem.system), Output(out.loglike, out))
    return forward.Pass(problem, out, heavy.state, steps)


def raw_errors(result: forward.Pass, start: Screened, given: Problem) -> Array:
    """A pass's standardised errors, with all that the start took out of them put back."""
    errors = result.record.standardized
    if not start.events:
        return errors
    n = 1 + max(step for step, *_ in start.events)
    early, raw = start.problem.first(n), given.first(n)
    jumps = per_step(early.system.c - raw.system.c, n)[:-1, :, None]
    taken = np.nan_to_num(raw.y - early.y)
    taken[1:] += (per_step(early.system.Z, n)[1:] @ jumps)[:, :, 0]
    spread = np.sqrt(np.einsum("tii->ti", forward.kalman(early).record.F))
    return np.vstack(
        [errors[:n] + taken / np.where(spread > 0, spread, np.inf), errors[n:]]
    )


def charged(out: Array, start: Screened, burn: int) -> Array:
    """Discount ties, and charge the start's corrections to the first step that counts."""
    if start.problem.weights is not None:
        out -= unearned(start.problem)
    out[: start.problem.lead] = 0.0
    if start.events:
        out[min(max(burn, start.problem.lead, start.events[0][0]), len(out) - 1)] -= (
            start.penalty
        )
    return out


def _least(
    cost: Callable[[float], float], low: float, high: float, width: float
) -> float:
    """The minimum in a bracket; with a `width`, where the two sides are level."""

    def tilt(x: float) -> float:
        # A normal likelihood is symmetric in the scale's cube root.
        down, up = (cost(x + 3 * math.log(1 + side / 3)) for side in (-width, width))
        return up - down

    if width and tilt(low) < 0 < tilt(high):
        return optimize.brentq(tilt, low, high, xtol=1e-3 * width)
    return optimize.minimize_scalar(cost, bounds=(low, high), options={"xatol": 1e-7}).x


def best_scale(problem: Problem, rule: Rule | None, burn: int) -> float:
    """The common factor of all covariances that maximises the objective."""
    errors = forward.kalman(problem, keep=False).record.standardized[burn:]
    errors = np.abs(errors[errors != 0])
    if errors.size == 0:
        raise ValueError(
            "The scale cannot be concentrated out: `endog` leaves no prediction error "
            "to estimate it from. Use more data, or concentrate_scale=False."
        )

    def cost(x: float, origin: float = 0.0) -> float:
        start = forward.start_for(problem.scaled(math.exp(origin + x)), rule)
        return -terms(start, rule, burn)[0][burn:].sum()

    # Spikes can only inflate the guess, so the first maximum below it is the right one.
    guess = min(2 * math.log(np.median(errors) / 0.6745), 600.0)
    # Half a standard error sees through the mixture's ripples, as the optimiser does.
    width = 0.0 if isinstance(rule, AO) else min(0.9 / math.sqrt(errors.size), 0.3)
    step = -1.0
    here, value = guess, cost(guess)
    if cost(guess + step) > value:
        step = 1.0
    behind = here - step
    while abs(here - guess) < 600:
        ahead = cost(here + step)
        if ahead >= value:
            low, high = sorted([behind - here, step])
            return math.exp(here + _least(partial(cost, origin=here), low, high, width))
        behind, here, value = here, here + step, ahead
        step = math.copysign(min(1.5 * abs(step), 6.0), step)
    # Most errors are exactly zero, so no scale is too small.
    return math.exp(guess)
