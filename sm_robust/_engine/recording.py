"""Passes that keep every step's states, but not the gains that only a smoother needs."""

from typing import Literal

from .._arrays import Array
from .._core.recursion import Filter, Matrices, Output
from . import forward, settings
from .forward import Nonlinear, Pass
from .problem import Problem, transposed

#: What a pass stores of each step: all that a smoother needs, the states, or neither.
Keep = bool | Literal["states"]


def recorded(
    problem: Problem,
    kernel: Filter,
    per_channel: bool,
    keep: Keep,
    nonlinear: Nonlinear | None,
) -> Pass:
    """Run a filter with one history."""
    if keep != "states":
        return forward.recorded(problem, kernel, per_channel, keep, nonlinear)
    (n, p), m = problem.y.shape, len(problem.a)
    record = settings.new_record(n, p, m, kernel.rank, p if per_channel else 1, True)
    s = problem.system
    matrices = Matrices(s, nonlinear) if nonlinear else Matrices(s)
    steps = kernel.run(problem.y, matrices, Output(record.loglike, record))
    return Pass(problem, record, kernel.state, steps)


def predicting_gains(result: Pass) -> Array:
    """T K, which moves the next prediction."""
    assert result.gains is not None
    return result.problem.system.T @ transposed(result.gains.K)
