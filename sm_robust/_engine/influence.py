"""The weights with which data, intercepts and the start enter smoothed states.

Given a history the smoother is linear, and its recursions, transposed, give the weights of
all inputs on a few targets in one sweep each way. statsmodels' own weights do not cover a
diffuse start.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from . import forward
from .backward import revealing_steps
from .conditional import given
from .histories import Draws
from .problem import Problem, per_step


class Weights(NamedTuple):
    """By step, target and entry of the input."""

    data: Array
    intercept: Array
    start: Array


def drawn(draws: Draws) -> Iterator[tuple[float, Problem]]:
    """Each distinct history that the smoother averages over, with its share."""
    for k, share in enumerate(draws.shares().tolist()):
        if share:
            yield share, given(draws.problem, draws.history(k))


def weights(
    problem: Problem,
    steps: Array,
    rows: Array,
    first: int = 0,
    intercepts: bool = False,
) -> Weights:
    """The weights on the targets `rows[i] @ state[steps[i]]`, from step `first` on."""
    run = forward.kalman(problem)
    assert run.gains is not None
    (n, p), out, gains = problem.y.shape, run.record, run.gains
    Z, T = per_step(problem.system.Z, n), per_step(problem.system.T, n)
    data = np.zeros((n, len(rows), p))
    intercept = np.zeros((n * intercepts, *rows.shape))
    # The targets' derivatives by Durbin and Koopman's r and by its diffuse term.
    r, r1 = np.zeros((2, *rows.shape))
    diffuse = revealing_steps(run)
    for t in range(steps.min(), n):
        now = steps == t
        r[now] += rows[now] @ out.P[t]
        seen = r @ Z[t].T
        data[t] = seen @ gains.precision[t]
        r -= seen @ gains.K[t]
        if t < diffuse:
            infinite, F1 = out.A[t] @ out.A[t].T, gains.diffuse_precision[t]
            K1 = (out.P[t] @ Z[t].T - infinite @ Z[t].T @ F1 @ out.F[t]) @ F1
            r1[now] += rows[now] @ infinite
            seen = r1 @ Z[t].T
            data[t] += seen @ F1
            r -= seen @ K1.T
            r1 = (r1 - seen @ gains.K[t]) @ T[t].T
        r = r @ T[t].T
    # And by the predicted state, through which each innovation enters the later ones.
    a = np.zeros_like(rows)
    for t in range(n - 1, first - 1, -1):
        if intercepts:
            intercept[t] = a
        a = a @ T[t]
        data[t] = (data[t] + a @ gains.K[t].T) * ~np.isnan(problem.y[t])
        a -= data[t] @ Z[t]
        a[steps == t] += rows[steps == t]
    return Weights(data, intercept, a)
