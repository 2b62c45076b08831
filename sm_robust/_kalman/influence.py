"""The weights with which data, intercepts and the start enter smoothed states.

Given the events, the smoother is linear, and its recursions, transposed, give the weights of
all inputs on a few targets in one sweep each way. statsmodels' own weights do not cover a
diffuse start.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array, at, per_step
from .filter import DIFFUSE, kalman
from .problem import Problem


class Weights(NamedTuple):
    """By step, target and entry of the input."""

    data: Array
    intercept: Array
    start: Array


def weights(problem: Problem, steps: Array, rows: Array, first: int | None) -> Weights:
    """The weights on the targets `rows[i] @ state[steps[i]]`, from step `first` on.

    For None they are those of all steps, and of the intercepts too.
    """
    intercepts, first = first is None, first or 0
    run = kalman(problem)
    (n, p), out, diffuse = problem.y.shape, run.record, run.revealing_steps
    K, precision = run.kalman_gains(), run.precisions()
    diffuse_precision = run.precisions(DIFFUSE, diffuse)
    Z, T = per_step(problem.system.Z, n), per_step(problem.system.T, n)
    data = np.zeros((n, len(rows), p))
    intercept = np.zeros((n * intercepts, *rows.shape))
    # The targets' derivatives by Durbin and Koopman's r and by its diffuse term.
    r, r1 = np.zeros((2, *rows.shape))
    for t in range(steps.min(), n):
        now = steps == t
        r[now] += rows[now] @ out.P[t]
        if t < diffuse:
            # That term rests on the residual v - Z P r - H u; see `add_diffuse_means`.
            r1[now] += rows[now] @ out.A[t] @ out.A[t].T
            data[t] = r1 @ Z[t].T @ diffuse_precision[t]
            r -= data[t] @ Z[t] @ out.P[t]
            r1 = (r1 - r1 @ Z[t].T @ K[t]) @ T[t].T
        seen = r @ Z[t].T
        if t < diffuse:
            seen -= data[t] @ at(problem.system.H, t)
            seen -= 0.0 if problem.spikes is None else data[t] * problem.spikes[t]
        data[t] += seen @ precision[t]
        r = (r - seen @ K[t]) @ T[t].T
    # And by the predicted state, through which each innovation enters the later ones.
    a = np.zeros_like(rows)
    for t in range(n - 1, first - 1, -1):
        if intercepts:
            intercept[t] = a
        a = a @ T[t]
        data[t] = (data[t] + a @ K[t].T) * ~np.isnan(problem.y[t])
        a -= data[t] @ Z[t]
        a[steps == t] += rows[steps == t]
    return Weights(data, intercept, a)
