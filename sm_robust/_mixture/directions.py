"""The directions in which a state may shift.

They come from the model's structure, not from the size of its variances: a level whose
fitted variance is zero can still jump. Every evaluation of a likelihood asks for them,
so whatever the parameters leave alone is cached.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from .._arrays import Array, Directions, Packed, System, packed, unpacked
from .._core.system import first_seen
from .._kalman.minimal import form_of
from .._kalman.problem import Periods, Problem
from .events import BREAK, LEVEL, SEASONAL, SHOCK, SLOPE

# Relatively: what rounding leaves of a zero in a vector, in a singular value, and in the
# solution of a system.
_RESIDUE, _SINGULAR, _SOLVED = 1e-10, 1e-11, 1e-9

# How far rounding moves a repeated root, and one that is repeated at 1, as by differences.
_NEAR, _NEAR_ONE = 1e-6, 1e-4


def directions_of(problem: Problem) -> Directions:
    if problem.handover is not None and problem.handover.directions is not None:
        return problem.handover.directions
    if problem.directions is not None:
        return problem.directions
    return find_directions(problem.system, problem.shocks, problem.periods)


def without_lags(directions: Directions) -> Directions:
    """For a transition that varies, which no shift can be traced back through."""
    lag = 0 * directions.lag
    return directions._replace(origin=directions.visible, lag=lag, form=None)


def is_seasonal(root: complex, periods: Periods, tolerance: float = _NEAR) -> bool:
    """Whether an undamped wave belongs to a season. If no periods are stated, all do."""
    if periods is None:
        return True
    turns = np.angle(root) / (2 * np.pi) * np.array(periods)
    return bool((np.abs(turns - turns.round()) < tolerance * np.array(periods)).any())


def find_directions(system: System, shocks: Array, periods: Periods) -> Directions:
    """Levels, slopes, seasons, the model's own shocks, and breaks."""
    Z, varying = system.Z[0], b""
    if len(system.Z) > 1:
        steady = (system.Z == Z).all(axis=0)
        Z = np.where(steady, Z, np.abs(system.Z).max(0))
        varying = (~steady.all(0)).tobytes()
    model = packed(system.T[0]), packed(Z)
    found = _directions(*model, packed(shocks), varying, periods)
    if len(system.T) > 1:
        return without_lags(found)
    return Directions(*found[:5], form_of(system))


@lru_cache(maxsize=16)
def _directions(
    transition: Packed, design: Packed, shocks: Packed, varying: bytes, periods: Periods
) -> Directions:
    T, Z, origin = unpacked(transition), unpacked(design), unpacked(shocks).T
    own, passing = _without_shocks(transition, design, varying, periods)
    visible, lag = first_seen(T, Z, origin, _RESIDUE)
    keep = lag < len(T)
    # A shock that only moves a level or a slope is that kind. One that does so merely
    # because a coefficient is zero stays, or the likelihood would jump there.
    if len(own.kind) and np.count_nonzero(np.abs(visible).dot(passing)) < len(lag):
        keep &= ~_parallel(visible, own.visible).any(axis=1)
    if np.count_nonzero(keep) < len(keep):
        visible, origin, lag = visible[keep], origin[keep], lag[keep]
    cut, new = len(own.kind) - len(own.breaks), (visible, origin, lag, 0 * lag + SHOCK)
    pairs = zip(own[:4], new, strict=True)
    rows = [np.concatenate([x[:cut], y, x[cut:]]) for x, y in pairs]
    return Directions(rows[0], rows[1], rows[2], rows[3], own.breaks)


@lru_cache(maxsize=16)
def _without_shocks(
    transition: Packed, design: Packed, varying: bytes, periods: Periods
) -> tuple[Directions, Array]:
    """The other directions, and ones for the states that do not last."""
    T, Z = unpacked(transition), unpacked(design)
    lasting = _lasting(T)
    T, Z = T * lasting * lasting[:, None], Z * lasting
    return _structure(packed(T), packed(Z), varying, periods), 1.0 - lasting


def _parallel(ones: Array, others: Array) -> Array:
    """For each pair of rows. It goes entry by entry, so no variable's units matter."""
    top = np.abs(others).argmax(axis=1)
    first = ones[:, None] * others[np.arange(len(others)), top][:, None]
    second = others * ones[:, top, None]
    return (np.abs(first - second) <= _SOLVED * np.abs(first + second)).all(axis=2)


@lru_cache(maxsize=16)
def _blocks(m: int, pattern: bytes) -> tuple[Array, list[Array], Array]:
    """The states that feed no loop with others, the loops, and which state feeds which."""
    links = np.frombuffer(pattern, bool).reshape(m, m)
    count, label = csgraph.connected_components(links, connection="strong")
    sizes = np.bincount(label)
    loops = [np.flatnonzero(label == k) for k in range(count) if sizes[k] > 1]
    fed = np.isfinite(csgraph.shortest_path(links, unweighted=True))
    return sizes[label] == 1, loops, fed


def _lasting(T: Array) -> Array:
    """The states that can hold something for ever: unit roots, and all that they feed."""
    alone, loops, fed = _blocks(len(T), (T != 0).tobytes())
    rooted = alone & (np.abs(np.abs(T.diagonal()) - 1) < _RESIDUE)
    for states in loops:
        rooted[states] = _has_unit_root(packed(T[states][:, states]))
    return fed @ rooted


@lru_cache(maxsize=256)
def _has_unit_root(block: Packed) -> bool:
    return bool((np.abs(np.abs(np.linalg.eigvals(unpacked(block))) - 1) < _NEAR).any())


@lru_cache(maxsize=16)
def _structure(
    transition: Packed, design: Packed, varying: bytes, periods: Periods
) -> Directions:
    """The directions that last, for a transition whose other states are zeroed."""
    T, Z = unpacked(transition), unpacked(design)
    m = len(T)
    levels = _levels(T) if T.any() else np.empty((0, m))
    if varying:
        # A regression coefficient is constant too, but it is no level.
        levels = levels[~levels[:, np.frombuffer(varying, bool)].any(axis=1)]
    levels = levels[first_seen(T, Z, levels, _RESIDUE)[1] == 0]
    rows = [(u, LEVEL) for u in levels]
    rests = np.zeros((len(levels), m, m))
    for level, rest in zip(levels, rests, strict=True):
        for order, u in enumerate(_slopes(T, Z, level)):
            rows += [(u, SLOPE)] * (order == 0)
            rest += np.outer(u, u)
    breaks = list(zip(levels, rests, strict=True))
    for z, roots, waves in _waves(T, Z):
        # One season alone is all its waves at their crest, over a level of the same size.
        own = [(u, rest) for u, rest in breaks if z @ u][:1]
        seasonal = [is_seasonal(root, periods) for root in roots]
        crest = waves[seasonal] if any(seasonal) else waves
        u = _tidy(crest.real.sum(axis=0) + sum(u / (z @ u) for u, _ in own))
        rows += [(u / (z @ u), SEASONAL)] * any(seasonal)
        if not own:
            own = [(u / (z @ u), np.zeros((m, m)))]
            breaks += own
        for u, rest in own:
            rest += (z @ u) ** 2 * (waves.conj().T @ waves).real / len(waves)
    breaks = [(u, rest) for u, rest in breaks if rest.any()]
    rows += [(u, BREAK) for u, _ in breaks]
    origin = np.reshape([u for u, _ in rows], (-1, m))
    visible, lag = first_seen(T, Z, origin, _RESIDUE)
    kind = np.array([kind for _, kind in rows], np.longlong)
    covs = [np.outer(u, u) + 0.5 * (rest + rest.T) for u, rest in breaks]
    return Directions(visible, origin, lag, kind, np.reshape(covs, (-1, m, m)))


def _tidy(u: Array) -> Array:
    size = np.abs(u)
    return np.where(size < _RESIDUE * size.max(axis=-1, keepdims=True), 0.0, u)


def _levels(T: Array) -> Array:
    """A basis, as sparse as pivoting makes it, of the vectors with T u = u."""
    _, values, vectors = np.linalg.svd(T - np.eye(len(T)))
    basis = vectors[values <= _SINGULAR * max(values[0], 1.0)]
    if len(basis) == 0:
        return basis
    pivots = np.sort(linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    return _tidy(np.linalg.solve(basis[:, pivots], basis))


def _slopes(T: Array, Z: Array, level: Array) -> list[Array]:
    """The vector that adds this level at each step, the one that adds that, and so on."""
    system = np.vstack([T - np.eye(len(T)), Z[np.abs(Z @ level) > 0][:1]])
    chain = [level]
    while len(chain) < len(T):
        target = np.append(chain[-1], 0.0)
        slope = np.linalg.lstsq(system, target, rcond=_SINGULAR)[0]
        if np.abs(system @ slope - target).max() > _SOLVED * np.abs(target).max():
            break
        chain.append(_tidy(slope))
    return chain[1:]


def _waves(T: Array, Z: Array) -> list[tuple[Array, Array, Array]]:
    """Each channel with undamped waves of its own, their roots, and them at a height of 1."""
    roots, vectors = np.linalg.eig(T)
    turning = (np.abs(np.abs(roots) - 1) < _NEAR) & (np.abs(roots - 1) > _NEAR_ONE)
    roots, vectors = roots[turning], vectors.T[turning]
    found, taken = [], np.zeros(len(roots), dtype=bool)
    for z in Z if len(roots) else ():
        felt = np.abs(vectors @ z)
        least = _NEAR * np.abs(z).max() * np.abs(vectors).max(axis=1)
        felt[taken | (felt <= least)] = 0.0
        taken |= felt > 0
        chosen: list[int] = []
        for k in np.argsort(-felt)[: np.count_nonzero(felt)]:
            if (np.abs(roots[chosen] - roots[k]) > _NEAR).all():
                chosen.append(k)
        if chosen:
            waves = vectors[chosen]
            found.append((z, roots[chosen], waves / (waves @ z)[:, None]))
    return found
