"""Smoothing by averaging over the paths of events that the filter has drawn."""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array
from .._core.filter import Matrices
from .._core.mixture.smoother import BATCH, PathSmoother, add_spread
from .._core.smoother import Smoother
from .._kalman import smoother
from .._kalman.filter import Pass, kalman
from .._kalman.smoother import Smoothed, smoothed_means
from .conditional import shifts_of
from .paths import Draws

# States by step, state and path, and those paths' shares.
_Batches = Iterator[tuple[Array, Array]]


def _one_by_one(draws: Draws, shares: Array, total: Smoothed) -> _Batches:
    """Smooth these shares of the paths, and add their r and their errors to the total."""
    paths, (n, m) = shares.nonzero()[0], total.state.shape
    for first in range(0, len(paths), BATCH):
        batch = paths[first : first + BATCH]
        states = np.empty((n, m, len(batch)))
        for place, k in enumerate(batch):
            state, r, error = smoothed_means(smoother.restarted(kalman(draws.given(k))))
            states[:, :, place] = state[:, :m]
            total.r += shares[k] * r[:, :m]
            total.error += shares[k] * error
        yield states, shares[batch]


def _side_by_side(draws: Draws, shares: Array, total: Smoothed, run: Pass) -> _Batches:
    """The same for a single channel, with the help of the likeliest path's pass."""
    problem, table, found = draws.problem, draws.table, draws.events
    shared = Smoother(Matrices(problem.system), run.gains)
    spikes = found.where(table.channel[found.event] >= 0)
    kernel = PathSmoother(
        shared, problem.y, draws.starts(), (spikes.path, spikes.step, spikes.variance),
        shifts_of(problem, table, found),
    )  # fmt: skip
    paths = shares.nonzero()[0]
    for first in range(0, len(paths), BATCH):
        batch = paths[first : first + BATCH]
        states, residual = kernel.smooth(batch, shares[batch], total.r, total.error)
        shared.add_diffuse(run.record.A, residual[: run.revealing_steps], states)
        yield states, shares[batch]


def _share_a_start(draws: Draws, run: Pass) -> bool:
    """Whether the paths are of one channel, and all reveal the diffuse states alike."""
    early = draws.events.variance[draws.events.step < run.revealing_steps]
    is_plain = np.isfinite(early).all() and not smoother.is_ill_conditioned(run)
    return run.problem.y.shape[1] == 1 and bool(is_plain)


def average(draws: Draws, m: int) -> Smoothed:
    """Average the means over paths, and add their spread to the likeliest's covariance."""
    run = kalman(draws.given(0))
    total, together = smoother.smooth(run), _share_a_start(draws, run)
    for name in ("state", "r", "cov", "autocov", "N", "unresolved"):
        setattr(total, name, np.ascontiguousarray(getattr(total, name)[:, :m][..., :m]))
    scale = np.append(draws.scale, draws.scale[-1])[:, None, None]
    if (scale != 1).any():
        total.cov *= scale[:-1]
        total.autocov *= np.sqrt(scale[:-1] * scale[1:])
        total.N /= scale
    shares, gap = draws.shares(), np.zeros(total.state.shape)
    total.r *= shares[0]
    total.error *= shares[0]
    shares[0] = 0.0
    if shares.any():
        sums = total.state, gap, total.cov, total.autocov
        others = _side_by_side(draws, shares, total, run) if together else None
        for states, own in others or _one_by_one(draws, shares, total):
            add_spread(states, own, 1.0, *sums)
        # So far the spread is around the likeliest path.
        mean = total.state + gap
        add_spread(mean[:, :, None], np.ones(1), -1.0, *sums)
        total.state = mean
    if draws.intercept_error is not None:
        moved = total.state + draws.state_error()[:, :m]
        sums = total.state, gap, total.cov, total.autocov
        add_spread(moved[:, :, None], np.ones(1), 1.0, *sums)
    total.r /= scale[:, 0]
    total.error /= scale[:-1, 0]
    total.jumps, total.scale = True, draws.scale
    return total


def smooth(result: Pass, draws: Draws) -> Smoothed:
    """The average over these paths, ending at the filter's last state."""
    smoothed = average(draws, len(result.problem.a))
    # At the last step the smoother knows no more than the filter.
    out, T = result.record, result.problem.system.T[-1]
    smoothed.state[-1], smoothed.cov[-1] = out.filtered[-1], out.filtered_cov[-1]
    smoothed.autocov[-1] = T @ out.filtered_cov[-1]
    return smoothed
