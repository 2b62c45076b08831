"""Dating, sizing and scoring outliers.

The mixture filter proposes events. Each is then measured like a regression dummy in
the Gaussian model that holds all the others (de Jong and Penzer, 1998), which gives an
effect in the data's units and a score in standard errors.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._kernels.jit import Array
from .._rules import IO, Hybrid, Rule, is_classical
from . import backward, forward, histories
from .histories import History
from .problem import Problem, per_step
from .start import screened

# A proposed event stays in the model above KEEP standard errors; another enters above
# ENTER. The user's threshold only filters the finished list.
_KEEP, _ENTER = 3.0, 3.5

# An event's variance, in units of its estimate's: large enough to leave it free.
_FREE = 1e4

_ROUNDS = 12


@dataclass
class Events:
    """One entry per candidate, in order of time."""

    step: Array
    channel: Array
    is_shift: Array
    effect: Array
    score: Array
    replacement: Array  # for a spike: the value that the rest of the data suggest


def _measure(
    problem: Problem, history: History, loadings: Array
) -> tuple[Array, Array]:
    """Every event's estimate, beyond its mean in the history, and its variance."""
    result = forward.kalman(histories.given(problem, history))
    r, error = backward.smoothing_errors(result)
    N, D = backward.error_covs(result)
    u = problem.directions.visible
    pull = np.hstack([error, r[:-1] @ u.T])
    precision = np.hstack(
        [np.einsum("tii->ti", D), np.einsum("ji,tij->tj", u, N[:-1] @ u.T)]
    )
    possible = np.hstack([~np.isnan(problem.y), loadings.any(axis=1)])
    if problem.handover is None:
        possible[0, problem.y.shape[1] :] = False
    # Events that the diffuse start absorbs have a precision of rounding error.
    possible &= precision > 1e-13 * np.maximum(precision, 0).mean(axis=0) * (
        history.variance == 0
    )
    precision = np.where(possible, precision, np.nan)
    variance = 1 / precision - history.variance
    return pull / precision, np.where(
        variance > 1e-12 * history.variance, variance, np.nan
    )


def _peaks(size: Array, p: int, reach: int) -> Array:
    """The candidates that no rival for the same few observations beats."""
    spikes, shifts = size[:, :p], size[:, p:]
    if shifts.size == 0:
        return size > 0
    best_spike, best_shift = spikes.max(axis=1), shifts.max(axis=1)
    # A spike at t competes with the shifts at t and t + 1.
    rival_shift = np.maximum(best_shift, np.append(best_shift[1:], 0.0))
    rival_spike = np.maximum(best_spike, np.append(0.0, best_spike[:-1]))
    rival = np.maximum(maximum_filter1d(best_shift, 2 * reach + 1), rival_spike)
    first = np.arange(shifts.shape[1]) == shifts.argmax(axis=1)[:, None]
    wins = [spikes >= rival_shift[:, None], first & (shifts >= rival[:, None])]
    return np.hstack(wins) & (size > 0)


def find(problem: Problem, rule: Rule | None) -> Events:
    """All events in the model, and the candidates outside it that stand out locally."""
    (n, p), m = problem.y.shape, len(problem.a)
    own = isinstance(rule, Hybrid) and not is_classical(rule)
    search = rule if isinstance(rule, Hybrid) and own else Hybrid()
    start = screened(problem, search)
    history = histories.likeliest(start.problem, search)
    u = problem.directions.visible
    loadings = per_step(problem.system.Z @ u.T, n) * ~np.isnan(problem.y)[:, :, None]

    # Spikes are measured from a stand-in, so that no enormous value enters the sums.
    spikes = history.variance[:, :p]
    spikes[spikes > 0] = np.inf
    filtered = forward.kalman(histories.given(start.problem, history)).record
    spread = np.einsum("tii->ti", filtered.F)
    y = np.where(spikes > 0, filtered.forecast, start.problem.y)
    typical = np.hstack([spread, _shift_variance(spread, loadings)])
    inside = history.variance > 0
    for step, event, _ in start.events:
        inside[step, event] = True
        typical[step, event] = np.median(typical[step : step + 4 * m + 8, event])
    absorbed = per_step(start.problem.system.c - problem.system.c, n)[:-1]
    if np.nan_to_num(absorbed).any():
        history.mean[1:] += _coordinates(absorbed, u, inside[1:, p:])
    working = replace(problem, y=y)

    favour = np.repeat([1.0, 1.001 if isinstance(rule, IO) else 0.999], [p, len(u)])
    favour *= np.repeat([search.ao_rate != 0, search.io_rate != 0], [p, len(u)])
    tried = inside.copy()
    for turn in range(_ROUNDS + 1):
        history.variance = np.where(inside, _FREE * typical, 0.0)
        history.mean = np.where(inside[:, p:], history.mean, 0.0)
        working = replace(working, y=np.where(inside[:, :p], y, problem.y))
        estimate, variance = _measure(working, history, loadings)
        effect = estimate + np.hstack([problem.y - working.y, history.mean])
        score = np.nan_to_num(effect / np.sqrt(variance))
        size = np.abs(score) * favour
        outside = _peaks(np.where(inside, 0.0, size), p, 2)
        weak = _isolated(np.where(inside & (size < _KEEP), _KEEP - size, 0.0), m + 2)
        strong = _isolated(
            np.where(outside & ~tried & (size > _ENTER), size, 0.0), m + 2
        )
        # A large estimate moves into the mean, which no prior variance pulls on.
        far = inside & (np.abs(estimate) > 10 * np.sqrt(typical))
        if turn == _ROUNDS or not (weak.any() or strong.any() or far.any()):
            break
        y = working.y - np.where(
            (inside | strong)[:, :p], np.nan_to_num(estimate[:, :p]), 0
        )
        history.mean += np.nan_to_num(estimate[:, p:])
        inside, tried = (inside & ~weak) | strong, tried | strong

    step, event = np.nonzero((inside | outside) & (size > 0))
    is_shift = event >= p
    channel, unit = np.where(is_shift, 0, event), np.ones(len(step))
    if is_shift.any():
        seen = loadings[step[is_shift], :, event[is_shift] - p]
        felt = np.abs(seen) / np.sqrt(spread[step[is_shift]] + 1e-300)
        channel[is_shift] = felt.argmax(axis=1)
        unit[is_shift] = seen[np.arange(len(seen)), channel[is_shift]]
    return Events(
        step, channel, is_shift, unit * effect[step, event],
        np.sign(unit) * score[step, event],
        working.y[step, channel] - estimate[step, event],
    )  # fmt: skip


def _shift_variance(spread: Array, loadings: Array) -> Array:
    """Roughly the variance of a shift that is estimated from one step."""
    precision = (loadings**2 / np.where(spread > 0, spread, np.inf)[:, :, None]).sum(
        axis=1
    )
    return 1 / np.where(precision > 0, precision, np.inf)


def _coordinates(moves: Array, directions: Array, used: Array) -> Array:
    """Write each step's move in terms of the directions used there."""
    out = np.zeros(used.shape)
    for t in np.flatnonzero(np.nan_to_num(moves).any(axis=1)):
        out[t, used[t]] = np.linalg.lstsq(directions[used[t]].T, moves[t], rcond=None)[
            0
        ]
    return out


def _isolated(size: Array, reach: int) -> Array:
    """The largest positive entry of each stretch of steps."""
    best = size.max(axis=1)
    peak = (best > 0) & (best >= maximum_filter1d(best, 2 * reach + 1))
    return peak[:, None] & (np.arange(size.shape[1]) == size.argmax(axis=1)[:, None])
