"""The objective that each rule is fitted by."""

import math

import numpy as np
from scipy import optimize

from .._kernels.gaussian import State
from .._kernels.jit import Array
from .._kernels.objective import spike_loglike
from .._rules import AO, Hybrid, Rule, is_classical
from . import forward
from .problem import Problem
from .start import Screened

_LEARNED_RATES = Hybrid()

_MOST_TIES = 0.2


def objective_name(rule: Rule | None) -> str:
    if is_classical(rule):
        return "Gaussian"
    return "heavy-tailed" if isinstance(rule, AO) else "mixture"


def terms(start: Screened, rule: Rule | None, burn: int) -> tuple[Array, State]:
    """Each step's log likelihood, and the last state of the filter behind it."""
    problem = start.problem
    if is_classical(rule):
        result = forward.kalman(problem, keep=False)
        return result.record.loglike, result.state
    if isinstance(rule, AO):
        n, p = problem.y.shape
        out, state = np.empty(n), problem.start(np.zeros((1, p)), objective=True)
        spike_loglike(problem.y, problem.system, state, out)
    else:
        result = forward.mixture(
            problem, rule if isinstance(rule, Hybrid) else _LEARNED_RATES
        )
        out, state = result.record.loglike, result.state
    return charged(out, start, burn), state


def charged(out: Array, start: Screened, burn: int) -> Array:
    """Discount ties, and charge the start's corrections to the first step that counts."""
    if start.problem.weights is not None:
        out *= start.problem.weights
    if start.events:
        out[min(max(burn, start.events[0][0]), len(out) - 1)] -= start.penalty
    return out


def best_scale(problem: Problem, rule: Rule | None, burn: int) -> float:
    """The common factor of all covariances that maximises the objective."""
    errors = forward.kalman(problem, keep=False).record.standardized[burn:]
    errors = np.abs(errors[errors != 0])
    if errors.size == 0:
        raise ValueError(
            "The scale cannot be concentrated out: `endog` leaves no prediction error "
            "to estimate it from. Use more data, or concentrate_scale=False."
        )

    def cost(x: float) -> float:
        start = forward.start_for(problem.scaled(math.exp(x)), rule)
        return -terms(start, rule, burn)[0][burn:].sum()

    # Spikes can only inflate the guess, so the first maximum below it is the right one.
    guess = min(2 * math.log(np.median(errors) / 0.6745), 600.0)
    step = -1.0
    here, value = guess, cost(guess)
    if cost(guess + step) > value:
        step = 1.0
    behind = here - step
    while abs(here - guess) < 600:
        ahead = cost(here + step)
        if ahead >= value:
            bounds = sorted([behind - here, step])
            best = optimize.minimize_scalar(
                lambda x, at=here: cost(at + x), bounds=bounds, options={"xatol": 1e-7}
            )
            return math.exp(here + best.x)
        behind, here, value = here, here + step, ahead
        step = math.copysign(min(1.5 * abs(step), 6.0), step)
    # Most errors are exactly zero, so no scale is too small.
    return math.exp(guess)


def tie_weights(y: Array) -> Array | None:
    """Weights that keep exact repeats to a fifth of the objective, or None if they are.

    Many repeats would otherwise fit perfectly at a variance of zero, with every real
    movement an outlier.
    """
    tied, seen = np.zeros(len(y), dtype=bool), ~np.isnan(y)
    for column, present in zip(y.T, seen.T, strict=True):
        steps = np.flatnonzero(present)
        repeats = steps[1:][column[steps[1:]] == column[steps[:-1]]]
        if len(repeats) > _MOST_TIES * len(steps):
            tied[repeats] = True
    moves = np.count_nonzero(seen.any(axis=1) & ~tied)
    if not tied.any() or moves < 2:
        return None
    return np.where(
        tied, min(moves / tied.sum() * _MOST_TIES / (1 - _MOST_TIES), 1.0), 1.0
    )
