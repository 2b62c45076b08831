"""Random paths of the state with the moments that `averaging.smooth` reports.

A path is the smoothed mean given one of the histories, plus an error of the likeliest's
smoother (Durbin and Koopman, 2002) at each step's scale.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from . import backward, forward, smoother
from .conditional import given
from .forward import Pass
from .histories import Draws
from .influence import drawn
from .problem import Problem, per_step, transposed

Generator = np.random.Generator | np.random.RandomState

# A variance below this share of the states' own is rounding.
_NIL = 1e-10


def noise(root: Array, n: int, rng: Generator) -> Array:
    """One normal vector for each of n steps."""
    return (root @ rng.standard_normal((n, root.shape[-1], 1)))[:, :, 0]


def root_of(cov: Array) -> Array:
    """A root of each covariance, singular or not, whatever the units of its entries."""
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", cov), 0))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / unit / transposed(unit))
    root = sd * vectors * np.sqrt(values * (values > _NIL))[..., None, :]
    # Rounding can turn the eigenvectors, and with them a seed's draws. This undoes that.
    return root @ transposed(vectors)


def _mean(problem: Problem) -> Array:
    run = smoother.restarted(forward.kalman(problem))
    return backward.smoothed_state(run, backward.smoothing_errors(run)[0])


def _events(problem: Problem, plain: Problem, m: int) -> Array:
    """Where a history has more noise than the model: by step, for channels, then states."""
    one, other = problem.system, plain.system
    spikes = np.einsum("tii->ti", one.H != other.H) | np.isnan(problem.y)
    shifts = per_step(np.einsum("tii->ti", one.Q != other.Q), len(spikes))
    return np.hstack([spikes & ~np.isnan(plain.y), shifts[:, :m]])


def _reshaping(old: Array, new: Array, size: Array) -> tuple[Array, Array]:
    """M and R such that M x + R z has covariance `new`, and is x if that is `old`."""
    sd = np.sqrt(np.maximum(size + np.diag(old) + np.diag(new), 1e-300))
    (had, U), (wants, V) = (np.linalg.eigh(x / np.outer(sd, sd)) for x in (old, new))
    root = sd[:, None] * V * np.sqrt(wants * (wants > _NIL)) @ V.T @ U
    kept = had > _NIL
    return root[:, kept] / np.sqrt(had[kept]) @ U[:, kept].T / sd, root[:, ~kept]


class Sampler:
    """Draws for one filter pass. `variance` is what a diffuse start stands in for."""

    def __init__(self, result: Pass, draws: Draws, variance: float) -> None:
        m, out = len(result.problem.a), result.record
        self._likeliest = likeliest = given(draws.problem, draws.history(0))
        self._scale, self._m = np.sqrt(draws.scale)[:, None], m
        s = likeliest.system
        start = np.hstack([root_of(likeliest.P), np.sqrt(variance) * likeliest.A])
        self._roots = start, root_of(s.Q), root_of(s.H)
        shares, means, self._events = [], [], []
        for share, problem in drawn(draws):
            shares.append(share)
            means.append(_mean(problem)[:, :m])
            self._events.append(_events(problem, draws.problem, m))
        self._likeliest_events = _events(likeliest, draws.problem, m)
        self._shares, self._means = np.array(shares), np.array(means)
        self.mean = np.tensordot(self._shares, self._means, 1)

        # The last step has the filter's moments instead.
        self._means[:, -1] -= self.mean[-1]
        gaps, self.mean[-1] = self._means[:, -1], out.filtered[-1]
        own = forward.kalman(likeliest, keep=False).record.filtered_cov[-1, :m, :m]
        old = draws.scale[-1] * own + gaps.T * self._shares @ gaps
        size = np.diag(result.problem.system.Q[-1])
        self._last = _reshaping(old, out.filtered_cov[-1], size)

    def _error(self, rng: Generator) -> Array:
        """A path of the likeliest history's model, less what the smoother makes of it."""
        problem, (start, shock, error) = self._likeliest, self._roots
        n, s = len(problem.y), problem.system
        path = np.vstack([noise(start, 1, rng), noise(shock, n, rng)[:-1]])
        for t, T in enumerate(per_step(s.T, n)[:-1]):
            path[t + 1] += T @ path[t]
        y = 0 * problem.y + (s.Z @ path[:, :, None])[:, :, 0] + noise(error, n, rng)
        centred = s._replace(d=np.zeros_like(s.d[:1]), c=np.zeros_like(s.c[:1]))
        return path - _mean(replace(problem, y=y, system=centred, a=0 * problem.a))

    def draw(self, rng: Generator) -> tuple[Array, Array]:
        """A path, and the events in it as `_events` marks them."""
        k = rng.choice(len(self._shares), p=self._shares)
        path = self._means[k] + self._scale * self._error(rng)[:, : self._m]
        move, root = self._last
        path[-1] = self.mean[-1] + move @ path[-1] + noise(root, 1, rng)[0]
        return path, self._events[k] | self._likeliest_events
