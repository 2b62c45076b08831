"""Running a compiled filter over a problem."""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from .._arrays import Array, Gains, Record, State
from .._core.lattice import Lattice
from .._core.linearizing import Function
from .._core.mixture import Mixture
from .._core.recursion import Filter, Matrices, Output
from . import settings
from .directions import Directions
from .plan import Mixing, Plan, plan
from .problem import Problem, next_scale, symmetric, transposed
from .start import Screened

#: The transition and the observation of a nonlinear model.
Nonlinear = tuple[Function, Function]

#: What a pass stores of each step: all that a smoother needs, the states, or neither.
Keep = bool | Literal["states"]


@dataclass
class Pass:
    """One forward pass. `problem` is the one that was filtered, after screening."""

    problem: Problem
    record: Record
    state: State
    diffuse_steps: int
    gains: Gains | None = None
    heights: Array | None = None
    turbulence: float = 0.0  # the log likelihood that a moving scale has gained


def _matrices(problem: Problem, nonlinear: Nonlinear | None) -> Matrices:
    return Matrices(problem.system, nonlinear or (None, None), problem.spikes)


def first_state(problem: Problem) -> State:
    """The predicted state of a filter with one history and no memo."""
    return problem.start(np.zeros((1, 0)))


def kalman(problem: Problem, keep: bool = True) -> Pass:
    """The classical filter."""
    kernel = Filter(first_state(problem), problem.y.shape[1])
    return recorded(problem, kernel, False, keep, None)


def recorded(
    problem: Problem,
    kernel: Filter,
    per_channel: bool,
    keep: Keep,
    nonlinear: Nonlinear | None,
) -> Pass:
    """Run a filter with one history."""
    (n, p), m, rank = problem.y.shape, len(problem.a), kernel.rank
    record = settings.new_record(
        n, p, m, rank, p if per_channel else 1, bool(keep), problem.slots * bool(keep)
    )
    gains = None
    if keep and keep != "states":
        whole = 0 if problem.slots else n
        gains = Gains(
            np.empty((n, p, m)), np.empty((n, p)), np.empty((whole, p, p)),
            np.zeros((problem.slots or n, p, p)), np.empty((n - whole, m, m)),
        )  # fmt: skip
    output = Output(record.loglike, record, gains)
    steps = kernel.run(problem.y, _matrices(problem, nonlinear), output)
    return Pass(problem, record, kernel.state, steps, gains)


def predicting_gains(result: Pass) -> Array:
    """T K, which moves the next prediction."""
    assert result.gains is not None
    return result.problem.system.T @ transposed(result.gains.K)


def _allowed(problem: Problem, mixing: Mixing) -> Mixing:
    """A moving scale would collapse along each run of ties."""
    return mixing._replace(moving=False) if problem.has_ties else mixing


def plan_for(problem: Problem, mixing: Mixing) -> Plan:
    p = problem.y.shape[1]
    return plan(_allowed(problem, mixing), problem.directions, p, problem.spared)


def mixture_kernel(
    problem: Problem,
    chosen: Plan,
    *,
    learned: Array | None = None,
    may_shift: Array | None = None,
    lattice: Lattice | None = None,
    trace: Array | None = None,
) -> Mixture:
    """The mixture filter, predicted for the first step, with what it has `learned`."""
    old = problem.handover.objective if problem.handover else None
    goes_on = old is not None and chosen.fits(old)
    state = old if old and goes_on else chosen.first(problem.a, problem.P, problem.A)
    state = state._replace(memo=_informed(state.memo, learned))
    kernel = Mixture(state, problem.y.shape[1], goes_on, chosen, may_shift, trace)
    kernel.attach(lattice)
    if goes_on:
        kernel.lead(Matrices(problem.lead_in()))
    return kernel


def _informed(memo: Array, learned: Array | None) -> Array:
    return memo if learned is None else np.where(np.isnan(learned), memo, learned)


def _run(
    problem: Problem,
    kernel: Mixture,
    nonlinear: Nonlinear | None,
    terms: Array,
    record: Record | None,
) -> int:
    try:
        steps = kernel.run(
            problem.y, _matrices(problem, nonlinear), Output(terms, record)
        )
    finally:
        kernel.attach(None)
    if math.isnan(terms.sum()):
        raise overflow(int(np.isnan(terms).argmax()))
    return steps


def mixture_terms(problem: Problem, kernel: Mixture) -> Array:
    """Run the mixture filter for each step's log likelihood alone."""
    terms = np.empty(len(problem.y))
    _run(problem, kernel, None, terms, None)
    return terms


@lru_cache(maxsize=16)
def _kept(*key: object) -> list:
    """Making a kernel takes longer than a short series does, so a fit keeps its own."""
    return []


def gaussian_likelihood(problem: Problem) -> Array:
    state, p = first_state(problem), problem.y.shape[1]
    shelf = _kept(threading.get_ident(), p, state.A.shape)
    if not shelf:
        shelf.append(Filter(state, p))
    kernel = shelf[0]
    kernel.restart(state.a[0], state.P[0], state.A)
    terms = np.empty(len(problem.y))
    kernel.run(problem.y, Matrices(problem.system), Output(terms))
    return terms


def shelved(
    mixing: Mixing,
    directions: Directions,
    p: int,
    rank: int,
    spared: int,
    learned: Array | None = None,
    lattice: Lattice | None = None,
) -> Mixture:
    """This thread's mixture filter for such a model, which lacks only its `restart`."""
    m, kinds = directions.visible.shape[1], directions.kind.tobytes()
    form = directions.form and b"".join(x.tobytes() for x in directions.form)
    shelf = _kept(threading.get_ident(), p, m, rank, spared, mixing, kinds, form)
    if not shelf:
        chosen = plan(mixing, directions, p, spared)
        state = chosen.first(np.zeros(m), np.zeros((m, m)), np.zeros((m, rank)))
        shelf += chosen.kernel(state, p, False), state.memo[0]
    kernel, memo = shelf
    kernel.redirect(directions.visible, directions.breaks, _informed(memo, learned))
    kernel.attach(lattice)
    return kernel


def kept_kernel(
    problem: Problem,
    mixing: Mixing,
    learned: Array | None = None,
    lattice: Lattice | None = None,
) -> Mixture:
    """`mixture_kernel`, for a caller that is done with it before it asks again."""
    directions, p = problem.directions, problem.y.shape[1]
    if problem.handover is not None:
        chosen = plan_for(problem, mixing)
        return mixture_kernel(problem, chosen, learned=learned, lattice=lattice)
    mixing, rank = _allowed(problem, mixing), problem.A.shape[1]
    kernel = shelved(mixing, directions, p, rank, problem.spared, learned, lattice)
    kernel.restart(problem.a, problem.P, problem.A)
    return kernel


def mixture_likelihood(problem: Problem, mixing: Mixing) -> Array:
    return mixture_terms(problem, kept_kernel(problem, mixing))


def mixture(
    problem: Problem,
    mixing: Mixing,
    keep: bool = False,
    nonlinear: Nonlinear | None = None,
) -> Pass:
    """The mixture filter."""
    (n, p), m = problem.y.shape, len(problem.a)
    if nonlinear:  # A user's function may run a filter of its own.
        kernel = mixture_kernel(problem, plan_for(problem, mixing))
    else:
        kernel = kept_kernel(problem, mixing)
    out = settings.new_record(
        n, p, m, problem.A.shape[1], 1, keep, problem.slots * keep
    )
    steps = _run(problem, kernel, nonlinear, out.loglike, out)
    return Pass(problem, out, kernel.state, steps, turbulence=kernel.turbulence)


def overflow(step: int) -> ValueError:
    return ValueError(
        f"The filter overflowed at step {step}: its state or covariance is no longer "
        "finite. Check `transition` for explosive roots, or rescale the data."
    )


def finished(result: Pass, start: Screened) -> Pass:
    """Check a pass, and add the start's weights and the prediction beyond the data."""
    out = result.record
    if not (
        np.isfinite(out.forecast).all() and np.isfinite(out.filtered_cov[-1]).all()
    ):
        finite = np.asarray(np.isfinite(out.forecast).all(axis=1))
        raise overflow(int(np.argmin(finite)) if not finite.all() else len(finite) - 1)
    p, columns = start.problem.y.shape[1], out.weight.shape[1]
    for step, event, kept in start.events:
        column = min(event, columns - 1) if event < p else slice(None)
        out.weight[step, column] = np.minimum(out.weight[step, column], kept)
    _predict_beyond(result)
    return result


def _predict_beyond(result: Pass) -> None:
    out, s = result.record, result.problem.system
    T = s.T[-1]
    out.a[-1] = s.c[-1] + T.dot(out.filtered[-1])
    noise = next_scale(result.state) * s.Q[-1]
    out.P[-1] = symmetric(T.dot(out.filtered_cov[-1]).dot(T.T) + noise)
    out.A[-1] = T.dot(result.state.A[: len(T)])
