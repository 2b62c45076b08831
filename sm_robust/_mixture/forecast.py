"""The distribution of the future: ordinary noise from each component, plus events to come.

Typical values and means have closed forms. Intervals draw only the events and the noise's
scale, by stratified sampling from a fixed seed, and keep the rest normal.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import repeat

import numpy as np
from scipy import sparse, special

from .._arrays import TINY, Array, Record, State, at, per_step, root_of
from .._core.mixture.filter import GaussianSum
from .._kalman.filter import kalman, run
from .._kalman.problem import SCALE, WEIGHT, Problem
from .conditional import with_temporary_state
from .filter import Plan
from .one_step import ends, noise_laws
from .recurrence import FutureEvents, future_events
from .sampling import NIL, Generator

# An interval rests on so many draws beyond its ends, within these limits on all draws.
_BEYOND, _FEWEST, _MOST = 25, 1024, 65536

# Quantiles are found for about this many terms at a time.
_TERMS = 1 << 15

# From this many states on, a transition is applied as a sparse matrix.
_SPARSE = 40


def strata(count: int, rng: Generator) -> Array:
    """One uniform number in each of so many equal parts of (0, 1), in random order."""
    return rng.permutation((np.arange(count) + rng.uniform()) / count)


def _pick(weights: Array, u: Array) -> tuple[Array, Array]:
    """The entries that uniform numbers fall on, and where in them: uniform again."""
    edges = np.append(0, weights.cumsum()) / weights.sum()
    k = edges.searchsorted(u, "right").clip(1, len(weights)) - 1
    return k, ((u - edges[k]) / (edges[k + 1] - edges[k] + TINY)).clip(NIL, 1 - NIL)


class Forecast:
    """Of a problem without data, from the `state` that is predicted for its first step.

    Without a `plan` it is normal, from the problem's own start.
    """

    def __init__(
        self, problem: Problem, plan: Plan | None = None, state: State | None = None
    ) -> None:
        self.plan, self._state = plan, state or problem.start(np.ones((1, SCALE + 1)))
        p, self.problem = problem.y.shape[1], problem
        self._weights = self._state.statistics[:, WEIGHT]
        if plan is None:
            self.record: Record = kalman(problem, False).record
            return
        kernel = GaussianSum(self._state._replace(history=None), p, False, plan)
        self.record = run(problem, kernel, "states").record
        self.problem = with_temporary_state(problem) if plan.events.decay else problem

    @cached_property
    def _events(self) -> FutureEvents | None:
        if self.plan is None:
            return None
        first, periods = self.problem.steps(0, 1).system, self.problem.periods
        variance = self._weights[: len(self._normal)] @ self._normal[:, 1, 0]
        return future_events(self._state, self.plan, first, variance, periods)

    @cached_property
    def _normal(self) -> Array:
        """Each component's means and variances, by step and channel."""
        found, state, scale = [], self._state, self.record.scale[:, None]
        for h in range(np.count_nonzero(self._weights)):
            own = state.statistics[h, SCALE]
            start = self.problem._replace(a=state.a[h], P=state.P[h] / own, A=state.A)
            out = kalman(start, False).record
            found.append([out.forecast, out.variance * scale * own / scale[0]])
        return np.array(found)

    def _responses(self, events: Array) -> Iterator[Array]:
        """By step: the effect on each channel of these events at the first, for a size of 1."""
        assert self.plan is not None
        s, table = self.problem.system, self.plan.events
        state, p = table.loading[events].T, self.problem.y.shape[1]
        spikes = table.channel[events] == np.arange(p)[:, None]
        for t, T in enumerate(self._transitions()):
            yield at(s.Z, t) @ state + spikes * (t == 0)
            state = T @ state

    def _transitions(self) -> Iterator[Array]:
        T = self.problem.system.T
        if len(T) == 1 and T.shape[1] >= _SPARSE:
            return repeat(sparse.csr_array(T[0]), len(self.problem.y))
        return iter(per_step(T, len(self.problem.y)))

    @cached_property
    def typical(self) -> Array:
        """The filter's forecast, plus about the median effect of the shifts in between.

        That is their mean less a term for the skewness, by Cornish and Fisher.
        """
        mean, events = self.record.forecast, self._events
        if events is None or not events.mean.any():
            return mean
        event, rate, size = (x[events.mean != 0] for x in events[:3])
        weights = rate * size ** np.array([[1], [2], [3]])
        terms = [
            np.einsum("rk,rik->ri", weights, [x, x * x, x * x * x]) * (t > 0)
            for t, x in enumerate(self._responses(event))
        ]
        first, second, third = np.cumsum(terms, axis=0).swapaxes(0, 1)
        median = first - third / (6 * (second + self.record.variance) + TINY)
        return mean + median.clip(np.minimum(first, 0), np.maximum(first, 0))

    def expected(self, log: bool = False) -> Array:
        """The mean. With `log`, the log of the exponential's mean.

        There, an event without a direction counts by its variance, and at most as a doubling.
        Else two typos of opposite signs would swamp the rest.
        """
        mean, events = self.record.forecast, self._events
        if log:
            weights = self._weights[: len(self._normal)]
            logs = np.tensordot(weights, np.log(self._normal[:, 1] + TINY), 1)
            mean = mean + np.exp(logs) / 2
        if events is None:
            return mean
        terms = []
        for x in self._responses(events.event):
            effect, half = x * events.mean, np.minimum((x * events.sd) ** 2 / 2, 1.0)
            terms.append((np.expm1(effect) + half if log else effect) @ events.rate)
        return mean + np.cumsum(
            np.log1p(np.maximum(terms, TINY - 1)) if log else terms, 0
        )

    def _members(self, count: int, rng: Generator) -> tuple[Array, Array]:
        """Each draw's component, and the factor on its ordinary deviations."""
        if self.plan is None:
            return np.zeros(count, np.intp), np.ones(count)
        probability, ratio, tails = noise_laws(self._state.statistics, self.plan)
        weights = (self._weights[:, None] * probability).ravel()
        k, u = _pick(weights, strata(count, rng))
        dof = tails[k % len(tails)]
        precision, heavy = np.ones(count), np.isfinite(dof)
        precision[heavy] = special.chdtri(dof[heavy], u[heavy]) / dof[heavy]
        return k // len(tails), np.sqrt(ratio.ravel()[k] / precision)

    @cached_property
    def _roots(self) -> list[Array]:
        """Of H and of Q, without their columns of zeros."""
        s = self.problem.system
        roots = root_of(s.H, NIL), root_of(s.Q, NIL)
        return [x[:, :, x.any(axis=(0, 1))] for x in roots]

    def _drawn(self, count: int, rng: Generator) -> Iterator[tuple[Array, Array]]:
        """By step, channel and draw: the events' effects, and the variance of any spike's.

        Each step takes equally many random numbers, so a small change of a rate moves few.
        """
        s, p, events = self.problem.system, self.problem.y.shape[1], self._events
        state = np.zeros((s.T.shape[1], count))
        total = events.rate.sum() if events else 0
        sizes = np.random.default_rng(int(rng.uniform(0, 2**32)))
        for t, T in enumerate(self._transitions()):
            spikes, turns = np.zeros((2, p, count)), math.ceil(total)
            u = strata(turns * count, rng) * turns if turns else np.empty(0)
            if events and self.plan and len(chosen := np.flatnonzero(u < total)):
                (k, u), draw = _pick(events.rate, u[chosen] / total), chosen % count
                event, _, mean, sd = (x[k] for x in events)
                size, table = mean + sd * special.ndtri(u), self.plan.events
                np.add.at(state.T, draw, size[:, None] * table.loading[event])
                moments = np.array([mean, sd**2]) * table.is_spike[event]
                np.add.at(spikes.T, (draw, table.channel[event]), moments.T)
                if (common := event == self.plan.common).any():
                    draw, sd, root = draw[common], sd[common], at(self._roots[1], t)
                    state[:, draw] += sd * (
                        root @ sizes.standard_normal((root.shape[1], len(sd)))
                    )
                    spikes[1][:, draw] += at(s.H, t).diagonal()[:, None] * sd**2
            yield at(s.Z, t) @ state + spikes[0], spikes[1]
            state = T @ state

    def event_effects(self, count: int, rng: Generator) -> Iterator[Array]:
        """By step: what the events of so many draws have added, by channel and draw."""
        for effects, variance in self._drawn(count, rng):
            yield effects + np.sqrt(variance) * rng.standard_normal(variance.shape)

    def paths(self, count: int, rng: Generator) -> Iterator[Array]:
        """By step: so many draws, by channel and draw."""
        s, state, scale = self.problem.system, self._state, self.record.scale
        member, factor = self._members(count, rng)
        x = rng.standard_normal((s.T.shape[1], count))
        own = state.statistics[member, SCALE]
        for h in set(member.tolist()):
            root = root_of(state.P[h] / state.statistics[h, SCALE], NIL)
            x[:, member == h] = root @ x[:, member == h]
        steps = zip(self._transitions(), self.event_effects(count, rng), strict=True)
        for t, (T, effects) in enumerate(steps):
            error, move = (
                at(root, t) @ rng.standard_normal((root.shape[2], count))
                for root in self._roots
            )
            sd = factor * np.sqrt(own * scale[t] / scale[0])
            yield self._normal[member, 0, t].T + sd * (at(s.Z, t) @ x + error) + effects
            x = T @ x + move

    def interval(self, alpha: float, first: int = 0) -> Array:
        """From step `first` on, the quantiles at alpha / 2 by end, step and channel."""
        count = int(np.clip(2 * _BEYOND / alpha, _FEWEST, _MOST))
        rng, (n, p) = np.random.default_rng(0), self.problem.y.shape
        member, factor = self._members(count, rng)
        found: list[Array] = []
        block: list[tuple] = []
        for t, (effects, spikes) in enumerate(self._drawn(count, rng)):
            mean, variance = self._normal[member, :, t].transpose(1, 2, 0)
            sd = np.sqrt(factor**2 * variance + spikes)
            block += [(mean + effects, sd)] * (t >= first)
            if len(block) * p * count >= _TERMS or (t + 1 == n and block):
                centre, sd = np.concatenate(block, axis=1)
                found, block = [*found, ends(alpha, centre, 1 / count, sd, np.inf)], []
        return np.hstack(found).reshape(2, -1, p)
