"""The average over a single channel's histories, in compiled passes over all of them."""

import numpy as np

from .._arrays import Veil
from .._core.lanes import Lanes
from .._core.likeliest import Likeliest
from .._core.recursion import Matrices
from .conditional import transitions
from .forward import Pass
from .histories import Draws
from .settings import side_by_side
from .smoother import STRAINED, Smoothed


def _veil(result: Pass, m: int) -> Veil:
    """The diffuse steps of any filter's pass, for m states."""
    out, k, Z = result.record, result.diffuse_steps, result.problem.system.Z
    own, rank = out.A.shape[1:]
    A, left = np.zeros((2, k, m, rank))
    A[:, :own], left[:, :own] = out.A[:k], out.filtered_diffuse[:k]
    seen = (Z[:k] if len(Z) > 1 else Z) @ A[:, :own]
    variance = (seen * seen).sum(axis=(1, 2))
    unveiled = 1 / np.where((A != left).any(axis=(1, 2)), variance, np.inf)
    return Veil(A, left, (A * seen).sum(axis=2) * unveiled[:, None], unveiled)


def _lanes(draws: Draws, which: np.ndarray, matrices: Matrices, veil: Veil) -> Lanes:
    """For the histories that `which` marks."""
    rows, (a, P) = draws.rows, draws.starts(which)
    lane = (which.cumsum() - 1)[rows.path]
    order = rows.step.argsort(kind="stable")
    order = order[which[rows.path[order]]]
    is_spike = rows.event[order] == 0
    spikes, jumps = order[is_spike], order[~is_spike]
    shifts, origin = transitions(
        draws.problem, rows.step[jumps], rows.event[jumps] - 1, rows.variance[jumps],
        rows.mean[jumps],
    )  # fmt: skip
    own = lane[jumps[origin]]
    if k := shifts.steps.searchsorted(0):
        np.add.at(a, own[:k], shifts.moves[:k])
        np.add.at(P, own[:k], shifts.spreads[:k])
    return Lanes(
        draws.problem.y, matrices, veil, (a, P),
        (rows.step[spikes], lane[spikes], rows.variance[spikes]),
        (shifts.steps[k:], own[k:], shifts.moves[k:], shifts.spreads[k:]),
    )  # fmt: skip


def in_lanes(result: Pass, draws: Draws, brief: bool) -> Smoothed | None:
    """`averaging`'s result, or None if the start needs the general smoother."""
    problem, rows, k = draws.problem, draws.rows, result.diffuse_steps
    (n, p), m = problem.y.shape, len(result.problem.a)
    if p > 1 or problem.vague is not None or result.state.A.any():
        return None
    if k and np.isinf(rows.variance[rows.step < k]).any():
        return None  # Such a history reveals the start in its own way.
    shares, matrices = draws.shares(), Matrices(problem.system)
    which, veil = shares > 0, _veil(result, len(problem.a))
    which[0] = True
    lanes = _lanes(draws, which, matrices, veil)
    likeliest = Likeliest(matrices, lanes.filter_first(), veil)
    if veil.A.shape[2] > 1 and likeliest.strain(2 * k + 1) > STRAINED:
        return None
    steps, more = (0, 0) if brief else (n, n + 1)
    cov, autocov, N = side_by_side((n, m, m), (steps, m, m), (more, m, m))
    likeliest.smooth(draws.scale, cov, autocov, N)
    del likeliest
    state, r, error = np.empty((n, m)), np.zeros((more, m)), np.zeros((steps, 1))
    lanes.average(shares[which], state, r, error, cov, autocov)
    if not brief:
        r[:n] /= draws.scale[:, None]
        error /= draws.scale[:, None]
    return Smoothed(state, cov, autocov, r, N, error, cov[:0], True, draws.scale)
