"""Running a rule's filter over a problem."""

from dataclasses import dataclass, replace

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
from .start import Screened, screened

ALWAYS = np.ones(1, dtype=bool)

# In a start that is barely identified, variances exceed the forecast's by this factor.
_STRAINED = 1e4

# After such a start, clipping waits for forecast variances within a factor of their
# floor, but only so long.
_HIGH, _LONGEST_START = 1.25, 400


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


def strain(result: Pass, start: int, stop: int) -> float:
    """How many times, at most, the states' variances exceed the forecast's in these steps."""
    out, Z, steps = result.record, result.problem.system.Z, slice(start, stop)
    F = np.einsum("tii->ti", out.F[steps])
    variances = np.einsum("tii->ti", out.P[steps][: len(F)])
    sizes = ((Z[steps] if len(Z) > 1 else Z) ** 2 * variances[:, None]).sum(axis=2)
    return float((sizes / np.where(F > 0, F, np.inf)).max())


def is_strained(result: Pass) -> bool:
    """Whether the first observations barely identified the state.

    Slow seasons and collinear regressors do this. The states' variances are then huge,
    and cancel in the forecast's.
    """
    if result.problem.vague is not None:
        return True
    steps = result.diffuse_steps if result.record.A.shape[2] > 1 else 0
    return steps > 0 and strain(result, 0, 2 * steps + 1) > _STRAINED


def _fragile_steps(result: Pass) -> int:
    """For how many steps the filter's errors grow faster than clipping can undo them."""
    if result.record.A.shape[2] < 2 or result.problem.handover is not None:
        return 0
    first = int(np.isnan(result.problem.y).all(axis=1).argmin())
    if result.gains is None:  # The pass kept no covariances.
        result = kalman(result.problem.first(first + _LONGEST_START))
    if not is_strained(result):
        return 0
    # The gain is high for as long as the forecast's variance lies well above its floor.
    y = result.problem.y[: first + _LONGEST_START]
    F = np.where(np.isnan(y), np.inf, np.einsum("tii->ti", result.record.F[: len(y)]))
    floor = F[min(result.diffuse_steps, len(y) - 1) :].min(axis=0)
    high = (F > _HIGH * floor) & (F < np.inf)
    high[1:] &= F[:-1] < np.inf  # not merely after a gap
    return int(np.flatnonzero(high.any(axis=1)).max(initial=-1)) + 1


def _eased(problem: Problem, steps: int) -> tuple[Problem, Array]:
    """Take the spikes out of the first steps, so that they need no clipping."""
    out = mixture(problem.first(steps), Hybrid(io_rate=0.0), record=True).record
    weight = np.where(out.weight < 0.5, 0.0, 1.0)
    y = problem.y.copy()
    y[:steps] = np.where(weight, y[:steps], out.forecast + 0 * y[:steps])
    return replace(problem, y=y), weight


def run(
    start: Screened,
    rule: Rule | None,
    keep: bool = True,
    nonlinear: Nonlinear | None = None,
) -> Pass:
    """The rule's filter, with the prediction beyond the data in the record's last slot."""
    problem = start.problem
    if isinstance(rule, ClippingRule):
        clipping = settings.clipping(rule, problem)
        result = kalman(problem, clipping, keep, nonlinear)
        spikes = isinstance(rule, AO) and not is_classical(rule)
        if spikes and (steps := _fragile_steps(result)):
            problem, weight = _eased(problem, steps)
            result = kalman(problem, clipping._replace(first=steps), keep)
            result.record.weight[:steps] = weight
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
