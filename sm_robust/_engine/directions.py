"""The directions in which a state may shift.

They come from the model's structure, not from the size of its variances: a level whose
fitted variance is zero can still jump.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._arrays import Array, System

# How likely an outsized shock and a new slope are, against a jump of the level.
_SHOCK_SHARE, _SLOPE_SHARE = 0.5, 0.1


class Directions(NamedTuple):
    """One row per direction."""

    visible: Array  # the shift when it first reaches an observation
    origin: Array  # the shift when it happens, `lag` steps before
    lag: Array
    shares: Array

    @property
    def foremost(self) -> Array:
        """The levels, or all directions if the model has no level."""
        return self.visible[self.shares > 0.9 * self.shares.max(initial=0.0)]


def find_directions(system: System, shocks: Array) -> Directions:
    """Levels, which the transition leaves as they are, the model's shocks, and slopes."""
    Z = system.Z
    if len(Z) == 1:
        design, varying = Z[0], b""
    else:
        design, varying = np.abs(Z).max(axis=0), (Z != Z[0]).any(axis=(0, 1)).tobytes()
        design = np.where((Z == Z[0]).all(axis=0), Z[0], design)
    found = _directions(
        design.shape, system.T[0].tobytes(), design.tobytes(), shocks.tobytes(), varying
    )
    if len(system.T) > 1:
        return found._replace(origin=found.visible, lag=0 * found.lag)
    return found


@lru_cache(maxsize=16)
def _directions(
    shape: tuple[int, int], transition: bytes, design: bytes, shocks: bytes, mask: bytes
) -> Directions:
    m = shape[1]
    T, Z = np.frombuffer(transition).reshape(m, m), np.frombuffer(design).reshape(shape)
    levels = _levels(T)
    if mask:
        # A regression coefficient is constant too, but it is no level.
        levels = levels[~levels[:, np.frombuffer(mask, bool)].any(axis=1)]
    options = [(u, 1.0) for u in levels]
    options += [(u, _SHOCK_SHARE) for u in np.frombuffer(shocks).reshape(m, -1).T]
    options += [(u, _SLOPE_SHARE) for u in _slopes(T, Z, levels)]

    visible, origin, lags, shares = [], [], [], []
    futures: list[Array] = []
    for start, share in options:
        u, lag = start, 0
        while lag < m and not (np.abs(Z @ u) > 1e-10 * (np.abs(Z) @ np.abs(u))).any():
            u, lag = T @ u, lag + 1
        if lag == m:
            continue
        future = np.concatenate([Z @ u, T @ u])
        if any(_parallel(future, other) for other in futures):
            continue
        futures.append(future)
        visible.append(u)
        origin.append(start)
        lags.append(lag)
        shares.append(share)
    return Directions(
        np.reshape(visible, (-1, m)).astype(float),
        np.reshape(origin, (-1, m)).astype(float),
        np.array(lags, dtype=int),
        # A slight slope settles exact ties the same way in any units.
        np.array(shares)
        / max(sum(shares), 1.0)
        * (1.0 if len(levels) else _SHOCK_SHARE)
        * (1 - 1e-5) ** np.arange(len(shares)),
    )


def _parallel(one: Array, other: Array) -> bool:
    """Entry by entry, so that no variable's units matter."""
    k = np.argmax(np.abs(one))
    first, second = one * other[k], other * one[k]
    return bool((np.abs(first - second) <= 1e-9 * np.abs(first + second)).all())


def _levels(T: Array) -> Array:
    """A basis, as sparse as pivoting makes it, of the vectors with T u = u."""
    _, values, vectors = np.linalg.svd(T - np.eye(len(T)))
    basis = vectors[values <= 1e-11 * max(values[0], 1.0)]
    if len(basis) == 0:
        return basis
    pivots = np.sort(linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    basis = np.linalg.solve(basis[:, pivots], basis)
    return np.where(np.abs(basis) < 1e-10, 0.0, basis)


def _slopes(T: Array, Z: Array, levels: Array) -> list[Array]:
    """The vectors that add a level at each step, starting from no visible change."""
    slopes = []
    for level in levels:
        system = np.vstack([T - np.eye(len(T)), Z[np.abs(Z @ level) > 0][:1]])
        target = np.append(level, np.zeros(len(system) - len(T)))
        slope = np.linalg.lstsq(system, target, rcond=1e-11)[0]
        if np.abs(system @ slope - target).max() < 1e-9:
            slopes.append(
                np.where(np.abs(slope) < 1e-10 * np.abs(slope).max(), 0.0, slope)
            )
    return slopes
