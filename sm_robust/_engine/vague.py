"""A vague but proper start for slow seasons and cycles.

A week of daily data fixes a yearly season only on paper: an exactly diffuse start gives
variances beyond 1e13 times the noise's, and a likelihood that is mostly rounding error.
Those states start instead at zero, with a spread far wider than the data's. Levels and
slopes stay exactly diffuse, so neither units nor offsets matter.
"""

from dataclasses import replace

import numpy as np

from .._kernels.harmonics import slow_harmonics
from .problem import Problem

# The standard deviation of such a state, in spreads of this many first observations.
_WIDE, _FIRST = 10.0, 400

# The look-ahead's cost grows with the cube of the steps that it watches.
_WATCHED = 80


def loosened(problem: Problem) -> Problem:
    """The problem with a vague start for its slow harmonics, if it has any."""
    s, A = problem.system, problem.A
    if A.shape[1] < 2 or problem.handover is not None:
        return problem
    marks = np.empty(len(A))
    if not slow_harmonics(s.T[0], A, marks):
        return problem
    spreads = np.sqrt(np.diag(s.H[0] + s.Z[0] @ s.Q[0] @ s.Z[0].T))
    for i, column in enumerate((problem.y - s.d).T):
        values = np.sort(column[~np.isnan(column)][:_FIRST])
        if trim := len(values) // 6:
            spreads[i] = np.hypot(spreads[i], values[-trim - 1] - values[trim])
    # One state of each pair is usually unobserved; it is as large as its partner.
    loadings = np.abs(s.Z).max(axis=0) @ (np.abs(s.T[0]) * marks > 0).T
    felt = (loadings / np.where(spreads > 0, spreads, np.inf)[:, None]).max(axis=0)
    marks *= felt > 0
    vague = A * (_WIDE * marks / np.where(felt > 0, felt, 1.0))[:, None]
    # Within the first period, each value weighs as in a polynomial fit of this degree.
    degree = A.shape[1]
    turn = np.arccos(np.clip(np.diag(s.T[0])[marks > 0], -1, 1)).min(initial=np.pi)
    watch = max(2 * degree, min(degree**2 // 4, round(7 / (turn + 1e-9)), _WATCHED))
    ends = np.append(0, np.flatnonzero(~np.isnan(problem.y).all(axis=1)) + 1)
    return replace(
        problem, P=problem.P + vague @ vague.T, A=A * (1 - marks)[:, None], vague=vague,
        lead=int(ends[: degree + 1][-1]), watch=int(ends[: watch + 1][-1]),
    )  # fmt: skip
