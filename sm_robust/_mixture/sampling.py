"""Random draws of the states with the moments that `smoother.smooth` reports.

A draw is the smoothed mean given one path of events, plus an error of the likeliest's
smoother (Durbin and Koopman, 2002) at each step's scale.
"""

import numpy as np

from .._arrays import TINY, Array, diagonals, per_step, root_of
from .._kalman.filter import Pass, kalman
from .._kalman.problem import Problem
from .._kalman.smoother import restarted, smoothed_means
from .paths import Draws

Generator = np.random.Generator | np.random.RandomState

#: A variance below this share of the states' own is rounding.
NIL = 1e-10


def noise(cov: Array, n: int, rng: Generator) -> Array:
    """One normal vector for each of n steps."""
    return _normal(root_of(cov, NIL), n, rng)


def _normal(root: Array, n: int, rng: Generator) -> Array:
    return (root @ rng.standard_normal((n, root.shape[-1], 1)))[:, :, 0]


def _mean(problem: Problem) -> Array:
    return smoothed_means(restarted(kalman(problem))).state


def _events(problem: Problem, plain: Problem, m: int) -> Array:
    """Where a path has more noise than the model: by step, for channels, then states."""
    spikes = (problem.spikes != 0) | np.isnan(problem.y)
    shifts = per_step(diagonals(problem.system.Q != plain.system.Q), len(spikes))
    return np.hstack([spikes & ~np.isnan(plain.y), shifts[:, :m]])


def _reshaping(old: Array, new: Array, size: Array) -> tuple[Array, Array]:
    """M and R such that M x + R z has covariance `new`, and is x if that is `old`."""
    sd = np.sqrt(np.maximum(size + np.diag(old) + np.diag(new), TINY))
    (had, U), (wants, V) = (np.linalg.eigh(x / np.outer(sd, sd)) for x in (old, new))
    root = sd[:, None] * V * np.sqrt(wants * (wants > NIL)) @ V.T @ U
    kept = had > NIL
    return root[:, kept] / np.sqrt(had[kept]) @ U[:, kept].T / sd, root[:, ~kept]


class Sampler:
    """Draws for one filter pass. `variance` is what a diffuse start stands in for."""

    def __init__(self, result: Pass, draws: Draws, variance: float) -> None:
        m, out = len(result.problem.a), result.record
        self._likeliest = likeliest = draws.given(0)
        self._scale, self._m = np.sqrt(draws.scale)[:, None], m
        s = likeliest.system
        start = np.hstack([root_of(likeliest.P, NIL), np.sqrt(variance) * likeliest.A])
        self._roots = start, root_of(s.Q, NIL), root_of(s.H, NIL)
        shares, means, self._events = [], [], []
        for share, problem in draws.each():
            shares.append(share)
            means.append(_mean(problem)[:, :m])
            self._events.append(_events(problem, draws.problem, m))
        self._likeliest_events = _events(likeliest, draws.problem, m)
        is_exact = draws.intercept_error is None
        self._of_effects = None if is_exact else draws.state_error()[:-1, :m]
        self._shares, self._means = np.array(shares), np.array(means)
        self.mean = np.tensordot(self._shares, self._means, 1)

        # The last step has the filter's moments instead.
        self._means[:, -1] -= self.mean[-1]
        gaps, self.mean[-1] = self._means[:, -1], out.filtered[-1]
        own = kalman(likeliest, keep=False).record.filtered_cov[-1, :m, :m]
        old = draws.scale[-1] * own + gaps.T * self._shares @ gaps
        size = np.diag(result.problem.system.Q[-1])
        self._last = _reshaping(old, out.filtered_cov[-1], size)

    def _error(self, rng: Generator) -> Array:
        """States of the likeliest path's model, less what the smoother makes of them."""
        problem, (start, shock, error) = self._likeliest, self._roots
        n, s = len(problem.y), problem.system
        path = np.vstack([_normal(start, 1, rng), _normal(shock, n, rng)[:-1]])
        for t, T in enumerate(per_step(s.T, n)[:-1]):
            path[t + 1] += T @ path[t]
        y = 0 * problem.y + (s.Z @ path[:, :, None])[:, :, 0] + _normal(error, n, rng)
        y += np.sqrt(problem.spikes) * rng.standard_normal(y.shape)  # type: ignore[arg-type]
        centred = s._replace(d=np.zeros_like(s.d[:1]), c=np.zeros_like(s.c[:1]))
        return path - _mean(problem._replace(y=y, system=centred, a=0 * problem.a))

    def draw(self, rng: Generator) -> tuple[Array, Array]:
        """A path, and the events in it as `_events` marks them."""
        k = rng.choice(len(self._shares), p=self._shares)
        path = self._means[k] + self._scale * self._error(rng)[:, : self._m]
        if self._of_effects is not None:
            path[:-1] += rng.standard_normal() * self._of_effects
        move, root = self._last
        path[-1] = self.mean[-1] + move @ path[-1] + _normal(root, 1, rng)[0]
        return path, self._events[k] | self._likeliest_events
