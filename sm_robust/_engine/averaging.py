"""Smoothing by averaging over the histories that a mixture filter has drawn."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array, State
from .._core.lanes import LANES, Lanes
from .._core.recursion import Matrices
from .._core.replay import Replay
from . import backward, forward, smoother
from .conditional import cells_of, given, shifts_of, transitions
from .histories import HISTORIES, Draws
from .problem import transposed
from .smoother import Smoothed

# The fewest histories whose spread is added to the covariances in one product.
_BATCH = 4


def _means(draws: Draws, which: list[int], strained: bool) -> Iterator[tuple]:
    """The smoothed states, r and the smoothing errors of each of these histories."""
    problem, replay, matrices = draws.problem, None, Matrices(draws.problem.system)
    for history in map(draws.history, which):
        if strained:
            run = smoother.restarted(forward.kalman(given(problem, history)))
            r, error = backward.smoothing_errors(run)
            yield backward.smoothed_state(run, r), r, error
            continue
        y, spikes = cells_of(problem, history)
        a, P, shifts = shifts_of(problem, history)
        if replay is None:
            replay = Replay(
                State(a[None], P[None], history.A, np.empty((1, 0))), *y.shape
            )
        replay.restart(a, P, history.A)
        yield replay.smooth(y, matrices, spikes, shifts)


def _likeliest(draws: Draws, m: int) -> tuple[Smoothed, bool, Lanes | None]:
    """Its moments for the model's own states, and whether the start is strained.

    Lanes for the other histories come with them, if those can share its diffuse steps.
    """
    problem, rows = draws.problem, draws.rows
    run = forward.kalman(given(problem, draws.history(0)))
    own, strained, lanes = smoother.smooth(run), smoother.is_strained(run), None
    assert run.gains is not None
    k = backward.revealing_steps(run)
    gaps = (rows.step < k) & np.isinf(rows.variance)
    if problem.y.shape[1] == 1 and not strained and not gaps.any():
        parts = run.record.A, run.gains.K, run.gains.diffuse_precision[:, 0, 0]
        A, K, unveiled = (x[:k].copy() for x in parts)
        lanes = Lanes(problem.y, Matrices(problem.system), A, K, unveiled)
    del run
    for name in ("state", "r", "cov", "autocov", "N", "unresolved"):
        part = getattr(own, name)[:, :m]
        setattr(own, name, np.ascontiguousarray(part[..., :m]))
    return own, strained, lanes


def _add_lanes(
    draws: Draws, shares: dict[int, float], lanes: Lanes, total: Smoothed, shift: Array
) -> None:
    """`_add_each` for a single channel, several histories at a time."""
    sums = total.r, total.error, shift, total.cov, total.autocov
    for first in range(0, len(shares), LANES):
        which = np.array(list(shares)[first : first + LANES])
        lane, weights = np.full(HISTORIES, -1), np.zeros(LANES)
        lane[which], weights[: len(which)] = (
            range(len(which)),
            [shares[k] for k in which],
        )
        rows = draws.rows._replace(path=lane[draws.rows.path])
        own = np.flatnonzero(rows.path >= 0)
        rows = rows.where(own[rows.step[own].argsort(kind="stable")])
        spikes, jumps = rows.where(rows.event == 0), rows.where(rows.event > 0)
        a, P = draws.starts(np.resize(which, LANES))
        (steps, moves, spreads), origin = transitions(
            draws.problem, jumps.step, jumps.event - 1, jumps.variance, jumps.mean
        )
        path, k = jumps.path[origin], np.count_nonzero(steps < 0)
        np.add.at(a, path[:k], moves[:k])
        np.add.at(P, path[:k], spreads[:k])
        lanes.add(
            a, P, (np.array([spikes.step, spikes.path], np.longlong).T.copy(), spikes.variance),
            (np.array([steps, path], np.longlong).T[k:].copy(), moves[k:], spreads[k:]),
            weights, total.state, sums,
        )  # fmt: skip


def _add_spread(total: Smoothed, gaps: Array, sign: float) -> None:
    """Add the products of these gaps, which come by history, step and state."""
    size = backward.BLOCK // total.cov[0].size + 1
    for t in range(0, gaps.shape[1], size):
        rows = np.ascontiguousarray(gaps[:, t : t + size + 1].swapaxes(0, 1))
        columns = sign * np.ascontiguousarray(transposed(rows))
        total.cov[t : t + size] += columns[:size] @ rows[:size]
        total.autocov[t : t + len(rows) - 1] += columns[1:] @ rows[:-1]


def _add_each(
    draws: Draws,
    shares: dict[int, float],
    strained: bool,
    total: Smoothed,
    shift: Array,
) -> None:
    """Add these shares of the histories to `total`, and of their gaps from it to `shift`."""
    m = shift.shape[1]
    gaps = np.empty((min(max(m, _BATCH), len(shares)), *shift.shape))
    means = _means(draws, list(shares), strained)
    for k, (share, own) in enumerate(zip(shares.values(), means, strict=True)):
        slot = k % len(gaps)
        gaps[slot] = share**0.5 * (own[0][:, :m] - total.state)
        shift += share**0.5 * gaps[slot]
        total.r += share * own[1][:, :m]
        total.error += share * own[2]
        if slot + 1 == len(gaps) or k + 1 == len(shares):
            _add_spread(total, gaps[: slot + 1], 1.0)


def _average(draws: Draws, m: int) -> Smoothed:
    """Average the means over histories; add their spread to the likeliest's covariance."""
    total, strained, lanes = _likeliest(draws, m)
    scale = np.append(draws.scale, draws.scale[-1])[:, None, None]
    if (scale != 1).any():
        total.cov *= scale[:-1]
        total.autocov *= np.sqrt(scale[:-1] * scale[1:])
        total.N /= scale
    keys = [draws.key(k) for k in range(HISTORIES)]
    counts = Counter(keys.index(key) for key in keys[1:])
    shares = {k: count / (HISTORIES - 1) for k, count in counts.items()}
    share, shift = shares.pop(0, 0.0), np.zeros(total.state.shape)
    total.r *= share
    total.error *= share
    if lanes is None:
        _add_each(draws, shares, strained, total, shift)
    else:
        _add_lanes(draws, shares, lanes, total, shift)
    if shares:
        _add_spread(total, shift[None], -1.0)
    return replace(
        total, state=total.state + shift, r=total.r / scale[:, 0],
        error=total.error / scale[:-1, 0], jumps=True, scale=draws.scale,
    )  # fmt: skip


def smooth(result: forward.Pass, draws: Draws) -> Smoothed:
    """The average over these histories, ending at the filter's last state."""
    problem = result.problem
    smoothed = _average(draws, len(problem.a))
    # At the last step the smoother knows no more than the filter.
    out, T = result.record, problem.system.T[-1]
    smoothed.state[-1], smoothed.cov[-1] = out.filtered[-1], out.filtered_cov[-1]
    smoothed.autocov[-1] = T @ out.filtered_cov[-1]
    return smoothed
