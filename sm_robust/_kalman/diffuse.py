"""A vague but proper start for slow seasons and cycles.

A week of daily data fixes a yearly season only on paper: an exactly diffuse start gives
variances beyond 1e13 times the noise's, and a likelihood that is mostly rounding error.
Those states start instead at zero, with a spread far wider than the data's. Levels and
slopes stay exactly diffuse, so neither units nor offsets matter.
"""

from functools import lru_cache

import numpy as np

from .._arrays import Array
from .._core.filter import Matrices
from .._core.start import FAINT, Start
from .problem import Problem

# The standard deviation of such a state, in spreads of this many first observations.
_WIDE, _FIRST = 10.0, 400

# That spread leaves out one in so many values at each end.
_TRIMMED = 6

# It widens up to this factor as the start stops being faint, so that the likelihood
# passes into the exactly diffuse one without a step.
_WIDEST = 30.0

# The initial outlier search judges at most so many steps as if they were diffuse.
_WATCHED = 80


def loosened(problem: Problem) -> Problem:
    """The problem, with a proper start for harmonics that the first data barely show."""
    if problem.A.shape[1] < 2 or problem.handover is not None:
        return problem
    marks = _rotating(len(problem.a), problem.system.T[0].tobytes())
    if marks is None or not (marks := marks & problem.A.any(axis=1)).any():
        return problem
    search = Start(problem.start(), Matrices(problem.system), problem.watch)
    clarity = search.measure(problem.y) / FAINT
    return problem if clarity >= 1 else _with_proper_harmonics(problem, marks, clarity)


@lru_cache(maxsize=16)
def _rotating(m: int, transition: bytes) -> Array | None:
    """Marks the pairs of states that rotate into each other, if there are any."""
    T = np.frombuffer(transition).reshape(m, m)
    above, own = T.diagonal(1), T.diagonal()
    pairs = (above == -T.diagonal(-1)) & (own[1:] == own[:-1]) & (above != 0)
    return np.append(pairs, False) | np.append(False, pairs) if pairs.any() else None


def _with_proper_harmonics(problem: Problem, marks: Array, clarity: float) -> Problem:
    """The marked states get a wide prior; `clarity` rises to 1 where they need none."""
    s, A = problem.system, problem.A
    spreads = np.sqrt(np.diag(s.H[0] + s.Z[0] @ s.Q[0] @ s.Z[0].T))
    for i, column in enumerate((problem.y - s.d).T):
        values = np.sort(column[~np.isnan(column)][:_FIRST])
        if trim := len(values) // _TRIMMED:
            spreads[i] = np.hypot(spreads[i], values[-trim - 1] - values[trim])
    # One state of each pair is usually unobserved; it is as large as its partner.
    loadings = np.abs(s.Z).max(axis=0) @ (np.abs(s.T[0]) * marks > 0).T
    felt = (loadings / np.where(spreads > 0, spreads, np.inf)[:, None]).max(axis=0)
    marks = marks & (felt > 0)
    width = _WIDE / max(1 - clarity, 1 / _WIDEST)
    vague = A * (width * marks / np.where(marks, felt, 1.0))[:, None]
    # At first, each value weighs as in a polynomial fit of this degree.
    degree = A.shape[1]
    watch = max(2 * degree, min(degree**2 // 4, _WATCHED))
    ends = np.append(0, np.flatnonzero(~np.isnan(problem.y).all(axis=1)) + 1)
    return problem._replace(
        P=problem.P + vague @ vague.T, A=A * ~marks[:, None], vague=vague,
        lead=int(ends[: degree + 1][-1]), watch=int(ends[: watch + 1][-1]),
    )  # fmt: skip
