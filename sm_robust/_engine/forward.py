"""Running a rule's filter over a problem."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, State
from .._kernels.calibration import FIXED
from .._kernels.clipping import Clipping
from .._kernels.filtering import Gains, Record, run_filter
from .._kernels.hypotheses import COUNTS
from .._kernels.lattice import Lattice, new_lattice
from .._kernels.linearizing import Nonlinear
from .._kernels.mixture import run_mixture
from .._rules import AO, ClippingRule, Hybrid, Rule, is_classical
from . import settings
from .problem import Problem, symmetric
from .start import Screened, screened, settled

ALWAYS = np.ones(1, dtype=bool)


@dataclass
class Pass:
    """One forward pass. `problem` is the one that was filtered, after screening."""

    problem: Problem
    record: Record
    state: State
    diffuse_steps: int
    gains: Gains | None = None
    lattice: Lattice | None = None
    heights: Array | None = None


def kalman(
    problem: Problem,
    clipping: Clipping | None = None,
    keep: bool = True,
    nonlinear: Nonlinear | None = None,
) -> Pass:
    """The classical filter, or with `clipping` an rLS filter."""
    (n, p), m = problem.y.shape, len(problem.a)
    state = problem.start(np.zeros((1, 0)))
    columns = p if clipping and clipping.per_channel else 1
    record = settings.new_record(n, p, m, state.A.shape[1], columns, keep)
    gains = settings.NO_GAINS
    if keep:
        squares = np.empty((n, p, p)), np.zeros((n, p, p))
        gains = Gains(np.empty((n, p, m)), np.empty((n, p)), *squares)
    steps = run_filter(
        problem.y, problem.system, state, False, clipping, record, gains, nonlinear
    )
    return Pass(problem, record, state, steps, gains if keep else None)


def mixture(
    problem: Problem,
    rule: Hybrid,
    *,
    keep: bool = False,
    record: bool = False,
    lattice: bool = False,
    may_shift: Array = ALWAYS,
    counts: Array | None = None,
    nonlinear: Nonlinear | None = None,
) -> Pass:
    """The mixture filter. By default it gives the likelihood and stores nothing else."""
    (n, p), m = problem.y.shape, len(problem.a)
    state = problem.start(settings.mixture_memo(p), objective=True)
    if counts is not None:
        state.memo[:, COUNTS] = counts
    plan = settings.mixture(rule, problem.directions)
    kinds = p + len(plan.shares)
    out = settings.new_record(n if record else 1, p, m, state.A.shape[1], 1, keep)
    out = out._replace(loglike=np.empty(n))
    branches = new_lattice(n if lattice else 1, p, kinds)
    steps = run_mixture(
        problem.y,
        problem.system,
        state,
        False,
        plan,
        may_shift,
        record,
        out,
        branches,
        nonlinear,
    )
    if steps < 0:
        raise overflow(-1 - steps)
    return Pass(problem, out, state, steps, lattice=branches if lattice else None)


def overflow(step: int) -> ValueError:
    return ValueError(
        f"The filter overflowed at step {step}: its state or covariance is no longer "
        "finite. Check `transition` for explosive roots, or rescale the data."
    )


def start_for(problem: Problem, rule: Rule | None) -> Screened:
    return Screened(problem) if is_classical(rule) else screened(problem, rule)


def run(
    start: Screened,
    rule: Rule | None,
    keep: bool = True,
    nonlinear: Nonlinear | None = None,
) -> Pass:
    """The rule's filter, with the prediction beyond the data in the record's last slot."""
    if isinstance(rule, AO):
        start = settled(start)
    problem = start.problem
    if isinstance(rule, ClippingRule):
        clipping = settings.clipping(rule, problem)._replace(first=start.trusted)
        result = kalman(problem, clipping, keep, nonlinear)
        settings.check_efficiency(clipping.target, result.record.lowest)
        result.heights = clipping.heights if clipping.method == FIXED else None
    elif isinstance(rule, Hybrid) and not is_classical(rule):
        result = mixture(problem, rule, keep=keep, record=True, nonlinear=nonlinear)
    else:
        result = kalman(problem, None, keep, nonlinear)

    out = result.record
    finite = np.asarray(np.isfinite(out.forecast).all(axis=1))
    if not (finite.all() and np.isfinite(out.filtered_cov[-1]).all()):
        raise overflow(int(np.argmin(finite)) if not finite.all() else len(finite) - 1)
    p, columns = problem.y.shape[1], out.weight.shape[1]
    for step, event, kept in start.events:
        column = min(event, columns - 1) if event < p else slice(None)
        out.weight[step, column] = np.minimum(out.weight[step, column], kept)
    _predict_beyond(result)
    return result


def _predict_beyond(result: Pass) -> None:
    out, s = result.record, result.problem.system
    T = s.T[-1]
    out.a[-1] = s.c[-1] + T @ out.filtered[-1]
    out.P[-1] = symmetric(T @ out.filtered_cov[-1] @ T.T + s.Q[-1])
    out.A[-1] = T @ result.state.A
