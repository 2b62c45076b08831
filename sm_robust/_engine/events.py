"""Dating, sizing and scoring outliers.

The mixture filter proposes events. Each is then measured like a regression dummy in
the Gaussian model that holds all the others (de Jong and Penzer, 1998), which gives an
effect in the data's units and a score in standard errors.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import label, maximum_filter1d

from .._arrays import Array
from . import backward, forward, histories
from .plan import Mixing
from .problem import Problem, per_step
from .smoother import restarted
from .start import favour_of, screened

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


class _Model:
    """The Gaussian model with a dummy for each event that is `inside` it."""

    def __init__(self, problem: Problem, search: Mixing) -> None:
        start = screened(problem, favour_of(search))
        draws = histories.with_hindsight(start.problem, search._replace(fades=False))
        self.problem = problem = replace(
            start.problem, y=problem.y, system=problem.system
        )
        (n, p), u = problem.y.shape, problem.directions.visible
        self.history = history = draws.history(0)
        self.scale = draws.scale[:, None]
        self.inside = history.variance > 0
        seen = ~np.isnan(problem.y)
        self.loadings = per_step(problem.system.Z @ u.T, n) * seen[:, :, None]
        self.possible = np.hstack([seen, self.loadings.any(axis=1)])
        self.possible[0, p:] &= problem.handover is not None

        # A spike is measured from a stand-in, so no enormous value enters the sums.
        history.variance[:, :p][self.inside[:, :p]] = np.inf
        filtered = forward.kalman(histories.given(start.problem, history)).record
        self.y = np.where(self.inside[:, :p], filtered.forecast, start.problem.y)
        self.spread = np.einsum("tii->ti", forward.kalman(start.problem).record.F)
        self.typical = np.hstack([self.spread, self._shift_variance()])

        absorbed = per_step(start.problem.system.c - problem.system.c, n)
        for step, event, _ in start.events:
            self.inside[step, event] = True
            nearby = self.typical[step : step + 4 * u.shape[1] + 8, event]
            self.typical[step, event] = np.median(nearby)
            if event >= p:
                used = self.inside[step, p:]
                sizes = np.linalg.lstsq(u[used].T, absorbed[step - 1], rcond=None)[0]
                history.mean[step, used] = sizes

    def _shift_variance(self) -> Array:
        """Roughly the variance of a shift that is estimated from one step."""
        spread = np.where(self.spread > 0, self.spread, np.inf)
        precision = (self.loadings**2 / spread[:, :, None]).sum(axis=1)
        return 1 / np.where(precision > 0, precision, np.inf)

    def settle_last_step(self, shifts: bool) -> None:
        """On the last step, a spike and a shift in one channel look the same."""
        last, p = np.flatnonzero(self.possible.any(axis=1))[-1:], self.y.shape[1]
        for t in last:
            felt = self.loadings[t] != 0
            for j in np.flatnonzero(felt.sum(axis=0) == 1):
                pair = [p + j, felt[:, j].argmax()]
                wanted, other = pair if shifts else pair[::-1]
                if self.inside[t, other]:
                    self.inside[t, wanted], self.inside[t, other] = True, False

    def _estimates(self) -> tuple[Array, Array]:
        """Every event's estimate, beyond its mean in the history, and its variance."""
        history, u = self.history, self.problem.directions.visible
        result = forward.kalman(
            histories.given(replace(self.problem, y=self.y), history)
        )
        result = restarted(result)
        r, error = backward.smoothing_errors(result)
        N, D = backward.error_covs(result)
        pull = np.hstack([error, r[:-1] @ u.T])
        along = np.einsum("ji,tij->tj", u, N[:-1] @ u.T)
        precision = np.hstack([np.einsum("tii->ti", D), along])
        # An event that the diffuse start absorbs has a precision of rounding error.
        floor = 1e-13 * np.maximum(precision, 0).mean(axis=0) * ~self.inside
        precision = np.where(self.possible & (precision > floor), precision, np.nan)
        variance = 1 / precision - history.variance
        usable = variance > 1e-12 * history.variance
        return np.nan_to_num(pull / precision), np.where(usable, variance, np.nan)

    def measure(self) -> tuple[Array, Array]:
        """Every event's effect and score. Those inside move into the model's means."""
        p, history, inside = self.y.shape[1], self.history, self.inside
        history.variance = np.where(inside, _FREE * self.typical, 0.0)
        history.mean = np.where(inside[:, p:], history.mean, 0.0)
        self.y = np.where(inside[:, :p], self.y, self.problem.y)
        for _ in range(_ROUNDS):
            estimate, variance = self._estimates()
            effect = estimate + np.hstack([self.problem.y - self.y, history.mean])
            self.replacement = self.y - estimate[:, :p]
            self.y = np.where(inside[:, :p], self.replacement, self.y)
            history.mean += estimate[:, p:] * inside[:, p:]
            # A dummy's finite variance lets part of a large estimate leak to others.
            if not (inside & (estimate**2 > 100 * self.typical)).any():
                break
        return effect, np.nan_to_num(effect / np.sqrt(variance * self.scale))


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
    # Where the level is stiff, one shift raises the scores of a long run of steps.
    runs, count = label(maximum_filter1d(best_shift, 3) > _KEEP)
    tops = np.zeros(count + 1)
    np.maximum.at(tops, runs, best_shift * (runs > 0))
    rival = np.maximum(rival, tops[runs])
    first = np.arange(shifts.shape[1]) == shifts.argmax(axis=1)[:, None]
    wins = [spikes >= rival_shift[:, None], first & (shifts >= rival[:, None])]
    return np.hstack(wins) & (size > 0)


def _isolated(size: Array, reach: int) -> Array:
    """The largest positive entry of each stretch of steps."""
    best = size.max(axis=1)
    peak = (best > 0) & (best >= maximum_filter1d(best, 2 * reach + 1))
    return peak[:, None] & (np.arange(size.shape[1]) == size.argmax(axis=1)[:, None])


def find(problem: Problem, search: Mixing, prefers_shifts: bool) -> Events:
    """All events in the model, and the candidates outside it that stand out locally."""
    model = _Model(problem, search)
    p, reach = problem.y.shape[1], len(problem.a) + 2
    shifts_first = prefers_shifts or search.spike_rate == 0
    model.settle_last_step(shifts_first)
    favour = np.full(model.inside.shape[1], 1.001 if shifts_first else 0.999)
    favour[p:] *= search.shift_rate != 0
    favour[:p] = search.spike_rate != 0

    tried = model.inside.copy()
    for turn in range(_ROUNDS + 1):
        effect, score = model.measure()
        size, inside = np.abs(score) * favour, model.inside
        outside = _peaks(np.where(inside, 0.0, size), p, 2)
        weak = _isolated(np.where(inside & (size < _KEEP), _KEEP - size, 0.0), reach)
        strong = _isolated(
            np.where(outside & ~tried & (size > _ENTER), size, 0.0), reach
        )
        if turn == _ROUNDS or not (weak.any() or strong.any()):
            break
        model.inside, tried = (inside & ~weak) | strong, tried | strong

    steps, events = np.nonzero((inside | outside) & (size > 0))
    is_shift = events >= p
    channels, unit = np.where(is_shift, 0, events), np.ones(len(steps))
    if is_shift.any():
        seen = model.loadings[steps[is_shift], :, events[is_shift] - p]
        felt = np.abs(seen) / np.sqrt(model.spread[steps[is_shift]] + 1e-300)
        channels[is_shift] = felt.argmax(axis=1)
        unit[is_shift] = seen[np.arange(len(seen)), channels[is_shift]]
    return Events(
        steps, channels, is_shift, unit * effect[steps, events],
        np.sign(unit) * score[steps, events], model.replacement[steps, channels],
    )  # fmt: skip
