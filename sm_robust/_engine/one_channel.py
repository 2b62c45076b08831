"""The average over a single channel's histories, in compiled passes over all of them."""

import numpy as np

from .._arrays import Array
from .._core.lanes import Lanes
from .._core.likeliest import Likeliest
from .._core.recursion import Matrices
from .._core.veil import Veil
from .conditional import transitions
from .forward import Pass
from .histories import Draws
from .settings import side_by_side
from .smoother import STRAINED, Smoothed


def _lanes(draws: Draws, paths: Array, matrices: Matrices, veil: Veil) -> Lanes:
    """For these of the histories."""
    rows, (a, P), jumps = draws.rows, draws.starts(paths), draws.rows.event.nonzero()[0]
    lane = jumps
    if len(jumps):
        lanes = np.full(len(draws.ends), -1)
        lanes[paths] = np.arange(len(paths))
        jumps = jumps[lanes[rows.path[jumps]] >= 0]
        lane = lanes[rows.path[jumps]]
    _, step, event, variance, mean = rows.where(jumps)
    (steps, moves, spreads), origin = transitions(
        draws.problem, step, event - 1, variance, mean
    )
    lane = lane[origin]
    if k := steps.searchsorted(0):
        np.add.at(a, lane[:k], moves[:k])
        np.add.at(P, lane[:k], spreads[:k])
    return Lanes(
        draws.problem.y, matrices, veil, paths, (a, P), (draws.ends, *rows[1:4]),
        (steps[k:], lane[k:], moves[k:], spreads[k:]),
    )  # fmt: skip


def in_lanes(result: Pass, draws: Draws, brief: bool) -> Smoothed | None:
    """`averaging`'s result, or None if the start needs the general smoother."""
    problem, rows, k = draws.problem, draws.rows, result.diffuse_steps
    (n, p), m = problem.y.shape, len(result.problem.a)
    if p > 1 or problem.vague is not None or np.count_nonzero(result.state.A):
        return None
    if k and np.inf in rows.variance[rows.step < k].tolist():
        return None  # Such a history reveals the start in its own way.
    shares, matrices = draws.shares(), Matrices(problem.system)
    out, wanted = result.record, shares > 0
    veil = Veil(
        result.problem.system.Z, out.A[:k], out.filtered_diffuse[:k], len(problem.a)
    )
    wanted[0] = True
    lanes = _lanes(draws, wanted.nonzero()[0], matrices, veil)
    likeliest = Likeliest(matrices, lanes.filter_first(), veil)
    if out.A.shape[2] > 1 and likeliest.strain(2 * k + 1) > STRAINED:
        return None
    steps, more = (0, 0) if brief else (n, n + 1)
    cov, autocov, N = side_by_side((n, m, m), (steps, m, m), (more, m, m))
    likeliest.smooth(draws.scale, cov, autocov, N)
    del likeliest
    state, r, error = np.empty((n, m)), np.zeros((more, m)), np.zeros((steps, 1))
    lanes.average(shares[wanted], state, r, error, cov, autocov)
    if not brief:
        r[:n] /= draws.scale[:, None]
        error /= draws.scale[:, None]
    return Smoothed(state, cov, autocov, r, N, error, cov[:0], True, draws.scale)
