"""Smoothing by averaging over the histories that a mixture filter has drawn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array, State
from .._core.recursion import Matrices
from .._core.replay import Replay
from . import backward, forward, smoother
from .conditional import cells_of, given, shifts_of
from .histories import Draws
from .one_channel import in_lanes
from .problem import transposed
from .smoother import Smoothed
from .thinning import thinned

# The fewest histories whose spread is added to the covariances in one product.
_BATCH = 4


def _means(draws: Draws, which: list[int], strained: bool) -> Iterator[tuple]:
    """The smoothed states, r and the smoothing errors of each of these histories."""
    problem, replay = draws.problem, None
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
        yield replay.smooth(y, Matrices(problem.system, spikes=spikes), shifts)


def _likeliest(draws: Draws, m: int) -> tuple[Smoothed, bool]:
    """Its moments for the model's own states, and whether the start is strained."""
    run = forward.kalman(thinned(given(draws.problem, draws.history(0), apart=True)))
    own, strained = smoother.smooth(run), smoother.is_strained(run)
    del run
    for name in ("state", "r", "cov", "autocov", "N", "unresolved"):
        part = getattr(own, name)[:, :m]
        setattr(own, name, np.ascontiguousarray(part[..., :m]))
    return own, strained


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
    total, strained = _likeliest(draws, m)
    scale = np.append(draws.scale, draws.scale[-1])[:, None, None]
    if (scale != 1).any():
        total.cov *= scale[:-1]
        total.autocov *= np.sqrt(scale[:-1] * scale[1:])
        total.N /= scale
    shares = {k: share for k, share in enumerate(draws.shares().tolist()) if share}
    share, shift = shares.pop(0, 0.0), np.zeros(total.state.shape)
    total.r *= share
    total.error *= share
    _add_each(draws, shares, strained, total, shift)
    if shares:
        _add_spread(total, shift[None], -1.0)
    return replace(
        total, state=total.state + shift, r=total.r / scale[:, 0],
        error=total.error / scale[:-1, 0], jumps=True, scale=draws.scale,
    )  # fmt: skip


def smooth(result: forward.Pass, draws: Draws, brief: bool = False) -> Smoothed:
    """The average over these histories, ending at the filter's last state.

    If `brief`, only the states and their covariances are sure to be filled in.
    """
    problem = result.problem
    smoothed = in_lanes(result, draws, brief) or _average(draws, len(problem.a))
    # At the last step the smoother knows no more than the filter.
    out, T = result.record, problem.system.T[-1]
    smoothed.state[-1], smoothed.cov[-1] = out.filtered[-1], out.filtered_cov[-1]
    smoothed.autocov[-1:] = T @ out.filtered_cov[-1]
    return smoothed
