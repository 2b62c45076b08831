"""Histories of events, and smoothing by averaging over them.

Given a history, the model is Gaussian again: a spike is an observation with a large
variance, and a shift is a transition with one. The noise's scale multiplies all of a
step's variances alike, so it leaves the means alone: `given` is the model at a scale of 1.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._arrays import Array, System
from .._core.lattice import Lattice
from . import backward, forward, smoother
from .forward import Pass
from .kinds import FADING, LAWS, LEVEL, RUN_END, RUN_RATE, SHOCK, TEMPORARY
from .plan import BELIEFS, COUNTS, ELAPSED, SCALE, WEIGHT, Mixing
from .problem import Problem, per_step, symmetric, transposed
from .smoother import Smoothed

# The likeliest history, and a prime number of others.
HISTORIES = 1 + 31

# Of a shift of more innovation variances, the model gets the filter's estimate as a mean:
# more would cancel away the digits of the covariances.
_MOST_SHIFT = 1e6

# With hindsight, the noise is constant unless a moving scale gains this much log
# likelihood. Under constant noise that happens at most once in twelve series.
_CONVINCING = 2.5

# That pass runs once, not in every step of a fit, so it can afford fainter histories.
_CARE = 8.0


@dataclass
class History:
    """What each event adds to the model; all zero for a clean step."""

    variance: Array  # by step and event; infinite for a spike that counts as missing
    mean: Array  # by step and direction
    a: Array
    P: Array
    A: Array


class Draws:
    """Histories from one pass of the mixture filter. The first is the likeliest.

    Their `problem` has one more state if they may hold temporary changes.
    """

    def __init__(
        self,
        problem: Problem,
        mixing: Mixing,
        count: int = 1,
        learned: Array | None = None,
        may_shift: Array | None = None,
    ) -> None:
        plan, self._lattice = forward.plan_for(problem, mixing), Lattice(len(problem.y))
        kernel = forward.mixture_kernel(
            problem, plan, learned=learned, may_shift=may_shift, lattice=self._lattice
        )
        self._first, self._plan = kernel.state, plan
        self.mixing, self.loglike = mixing, forward.mixture_terms(problem, kernel).sum()
        self.problem = with_fading(problem) if plan.fading else problem
        #: What a later pass can start with, to know from the first step what this one found.
        self.learned = hindsight(kernel.state.memo)
        if learned is not None:
            for columns in (ELAPSED, slice(COUNTS, BELIEFS)):
                self.learned[columns] -= learned[columns]
        self._edges, self._origin, self.scale = self._lattice.draw(count)

    def key(self, k: int) -> bytes:
        """What two equal histories share."""
        events = self._lattice.along(self._edges[k])
        return events[:, :2].tobytes() + self._origin[k].tobytes()

    def _returns(
        self, step: Array, event: Array, effect: Array, variance: Array
    ) -> list[int]:
        """The level shifts that the next one soon undoes: runs of equal bad readings.

        A filter that waited for such a return could wait for ever, so only hindsight sees
        it. Where shifts are common, two of them explain it as well.
        """
        pairs = (event[1:] == event[:-1]) & (self._plan.kind[event[1:]] == LEVEL)
        if self.mixing.spike_rate == 0 or not pairs.any():
            return []
        tails, scale = LAWS[1]
        spread = np.sqrt(variance[1:])
        # The rate of the other shifts, and of one more so that it is never zero.
        rate = max(self.learned[COUNTS + LEVEL] - 1, 1) / self.learned[ELAPSED]
        shifts = rate**2 * stats.t.pdf(effect[1:] / spread, tails, scale=scale)
        run = stats.norm.pdf((effect[1:] + effect[:-1]) / spread, scale=2**0.5)
        run *= RUN_RATE * stats.geom.pmf(np.diff(step), RUN_END)
        chosen: list[int] = []
        for k in np.flatnonzero(pairs & (run > shifts)).tolist():
            chosen += [k] * (k - 1 not in chosen)
        return chosen

    def history(self, k: int) -> History:
        (n, p), first, h = self.problem.y.shape, self._first, self._origin[k]
        variance, mean = np.zeros((2, n, len(self._plan.kind)))
        step, event, size, unit, effect = self._lattice.along(self._edges[k]).T
        where, held = (
            (step.astype(int), event.astype(int)),
            (event >= p) & (size > _MOST_SHIFT),
        )
        variance[where], mean[where] = (
            np.where(held, _MOST_SHIFT, size) * unit,
            held * effect,
        )
        for k in self._returns(*where, effect, unit * self.scale[where[0]]):
            (start, stop), j = where[0][k : k + 2], where[1][k]
            felt = (
                per_step(self.problem.system.Z, n)[start:stop]
                @ self._plan.directions[j - p]
            )
            variance[start:stop, :p][felt != 0] = np.inf
            variance[[start, stop], j] = mean[[start, stop], j] = 0.0
        return History(
            variance,
            mean[:, p:],
            first.a[h],
            first.P[h] / first.memo[h, SCALE],
            first.A,
        )


def hindsight(memo: Array) -> Array:
    """The counts of events and the beliefs that a pass ended with; NaN for the rest."""
    mean, learned = memo[:, WEIGHT] @ memo, np.full(memo.shape[1], np.nan)
    for columns in (ELAPSED, slice(COUNTS, (BELIEFS + memo.shape[1]) // 2)):
        learned[columns] = mean[columns]
    return learned


def _padded(array: Array, *axes: int) -> Array:
    """With one more entry of zero along these axes."""
    out = np.zeros([size + (k in axes) for k, size in enumerate(array.shape)])
    out[tuple(map(slice, array.shape))] = array
    return out


def with_fading(problem: Problem) -> Problem:
    """The problem with one more state, which holds a temporary change."""
    s, vague = problem.system, problem.vague
    Z, T = _padded(s.Z, 2), _padded(s.T, 1, 2)
    Z[:, 0, -1], T[:, -1, -1] = 1.0, FADING
    return replace(
        problem, system=System(s.d, Z, s.H, _padded(s.c, 1), T, _padded(s.Q, 1, 2)),
        a=_padded(problem.a, 0), P=_padded(problem.P, 0, 1), A=_padded(problem.A, 0),
        vague=vague if vague is None else _padded(vague, 0), handover=None,
        fixed_directions=problem.directions.with_fading(),
    )  # fmt: skip


def given(problem: Problem, history: History) -> Problem:
    """The Gaussian problem in which this history is known."""
    (n, p), s = problem.y.shape, problem.system
    y, a, P = problem.y, history.a.copy(), history.P.copy()
    spikes = history.variance[:, :p]
    gross = np.isinf(spikes)
    if gross.any():
        y, spikes = np.where(gross, np.nan, y), np.where(gross, 0.0, spikes)
    if spikes.any():
        s = s._replace(H=s.H + spikes[:, :, None] * np.eye(p))
    shifts = np.argwhere(history.variance[:, p:])
    if len(shifts):
        c, Q = per_step(s.c, n).copy(), per_step(s.Q, n).copy()
        directions = problem.directions
        first_break, m = (
            len(directions.kind) - len(directions.breaks),
            directions.breaks.shape[1],
        )
        for t, j in shifts.tolist():
            variance, mean = history.variance[t, p + j], history.mean[t, j]
            early = t > directions.lag[j]
            u = directions.origin[j] if early else directions.visible[j]
            step = t - 1 - (directions.lag[j] if early else 0)
            move, spread = (c[step], Q[step]) if step >= 0 else (a, P)
            move += mean * u
            spread += variance * np.outer(u, u)
            if j >= first_break:
                T = s.T[min(t, len(s.T) - 1), :m, :m]
                Q[t, :m, :m] += variance * symmetric(
                    T @ directions.breaks[j - first_break] @ T.T
                )
        s = s._replace(c=c, Q=Q)
    return replace(
        problem, y=y, system=s, a=a, P=P, A=history.A, handover=None,
        fixed_directions=problem.directions if problem.handover else problem.fixed_directions,
    )  # fmt: skip


def _first_pass(problem: Problem, mixing: Mixing) -> tuple[float, Array]:
    kernel = forward.mixture_kernel(problem, forward.plan_for(problem, mixing))
    return forward.mixture_terms(problem, kernel).sum(), kernel.state.memo


def _rivals(problem: Problem, mixing: Mixing) -> list[Mixing]:
    """The mixing, and the same with constant noise unless it goes on from a moving one."""
    free = mixing.moving and problem.handover is None
    return [mixing, mixing._replace(moving=False)] if free else [mixing]


def with_hindsight(
    problem: Problem,
    mixing: Mixing,
    count: int = 1,
    first: tuple[float, Array] | None = None,
) -> Draws:
    """Draws from a pass that knows how common each kind is, and whether the scale moves.

    `first` is the log likelihood and the last memo of a pass under `mixing`, if at hand.
    """
    loglike, memo = first or _first_pass(problem, mixing)
    for constant in _rivals(problem, mixing)[1:]:
        rival, own = _first_pass(problem, constant)
        if loglike < rival + _CONVINCING:
            mixing, memo = constant, own
    learned = hindsight(memo)
    if problem.handover is None:
        # The rarer kinds only blur the others, unless the first pass met one.
        counts = learned[COUNTS:BELIEFS]
        unseen = tuple(k for k in range(SHOCK + 1, len(counts)) if counts[k] < 0.5)
        counts[list(unseen)] = 0.0
        mixing = mixing._replace(
            unseen=unseen, fades=mixing.fades and TEMPORARY not in unseen
        )
    return Draws(problem, mixing._replace(care=_CARE), count, learned)


def again(problem: Problem, mixing: Mixing, learned: dict[Mixing, Array]) -> Draws:
    """The likeliest history, for a search that is repeated at nearby parameters.

    `learned` carries the hindsight from one search to the next, which spares a pass.
    """
    rivals = []
    for own in _rivals(problem, mixing):
        if own not in learned:
            learned[own] = hindsight(_first_pass(problem, own)[1])
        rivals.append(Draws(problem, own, 1, learned[own]))
        learned[own] = rivals[-1].learned
    return max(rivals, key=lambda x: x.loglike - _CONVINCING * x.mixing.moving)


def _average(draws: Draws, m: int) -> Smoothed:
    """Average the means over histories; add their spread to the likeliest's covariance."""
    total = smoother.smooth(forward.kalman(given(draws.problem, draws.history(0))))
    scale = draws.scale[:, None, None]
    if (scale != 1).any():
        before = np.concatenate([scale, scale[-1:]])
        total.cov *= scale
        total.autocov *= np.sqrt(scale * before[1:])
        total.N /= before
    keys = [draws.key(k) for k in range(HISTORIES)]
    r, error, shift = (np.zeros_like(x) for x in (total.r, total.error, total.state))
    cov, autocov = total.cov[:, :m, :m], total.autocov[:, :m, :m]
    for key, count in Counter(keys[1:]).items():
        share, own, own_error = count / (HISTORIES - 1), total.r, total.error
        if key != keys[0]:
            problem = given(draws.problem, draws.history(keys.index(key)))
            run = smoother.restarted(forward.kalman(problem))
            own, own_error = backward.smoothing_errors(run)
            gap = backward.smoothed_state(run, own) - total.state
            shift += share * gap
            _add_spread(cov, autocov, gap[:, :m], share)
        r += share * own
        error += share * own_error
    if shift.any():
        _add_spread(cov, autocov, shift[:, :m], -1.0)
    return replace(
        total, state=(total.state + shift)[:, :m], cov=cov, autocov=autocov,
        r=r[:, :m] / np.append(scale, scale[-1])[:, None], error=error / scale[:, 0],
        N=total.N[:, :m, :m], unresolved=total.unresolved[:, :m, :m],
        jumps=True, scale=draws.scale,
    )  # fmt: skip


def _add_spread(cov: Array, autocov: Array, gap: Array, share: float) -> None:
    column = np.sqrt(abs(share)) * gap[:, :, None]
    row = np.sign(share) * transposed(column)
    cov += column * row
    autocov[:-1] += column[1:] * row[:-1]


def smooth(result: Pass, draws: Draws) -> Smoothed:
    """The average over these histories, ending at the filter's last state."""
    problem = result.problem
    smoothed = _average(draws, len(problem.a))
    # At the last step the smoother knows no more than the filter.
    out, T = result.record, problem.system.T[-1]
    smoothed.state[-1], smoothed.cov[-1] = out.filtered[-1], out.filtered_cov[-1]
    smoothed.autocov[-1] = T @ out.filtered_cov[-1]
    return smoothed
