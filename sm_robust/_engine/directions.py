"""The directions in which a state may shift.

They come from the model's structure, not from the size of its variances: a level whose
fitted variance is zero can still jump. Every evaluation of a likelihood asks for them,
so whatever the parameters leave alone is cached.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from .._arrays import Array, System
from .._core.linalg import first_seen
from .harvey import harvey_form
from .kinds import BREAK, LEVEL, SEASONAL, SHOCK, SLOPE, TEMPORARY

# Relatively: what rounding leaves of a zero, and how far it moves a repeated root.
_RESIDUE, _NEAR = 1e-10, 1e-6


class Directions(NamedTuple):
    """One row per direction. Breaks come last."""

    visible: Array  # the shift when it first reaches an observation
    origin: Array  # the shift when it happens, `lag` steps before
    lag: Array
    kind: Array
    breaks: Array = np.empty((0, 0, 0))  # the covariance of what else each one changes
    form: tuple[Array, Array] | None = None  # Harvey's, if the matrices are constant

    @property
    def foremost(self) -> Array:
        """The levels, or the shocks if the model has no level."""
        return self.visible[_foremost(self.kind.tobytes())]

    def with_fading(self) -> "Directions":
        """With one more state, which holds a temporary change, and its direction first."""
        (count, m), arrays = self.visible.shape, []
        for rows in (self.visible, self.origin):
            arrays.append(np.zeros((count + 1, m + 1)))
            arrays[-1][0, m], arrays[-1][1:, :m] = 1.0, rows
        lag, kind = (
            np.concatenate([[0], self.lag]),
            np.concatenate([[TEMPORARY], self.kind]),
        )
        return Directions(arrays[0], arrays[1], lag, kind, self.breaks, self.form)

    def without_lags(self) -> "Directions":
        """For a transition that varies, which no shift can be traced back through."""
        return self._replace(origin=self.visible, lag=0 * self.lag, form=None)


@lru_cache(maxsize=16)
def _foremost(kinds: bytes) -> slice:
    kind = np.frombuffer(kinds, np.longlong)
    rows = np.flatnonzero(kind == kind.min(initial=SHOCK))
    return slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)


#: A matrix that can be a cache's key: its shape and its bytes.
_Packed = tuple[tuple[int, ...], bytes]


def _packed(matrix: Array) -> _Packed:
    return matrix.shape, matrix.tobytes()


def _unpacked(matrix: _Packed) -> Array:
    return np.ndarray(matrix[0], buffer=matrix[1])


def find_directions(system: System, shocks: Array) -> Directions:
    """Levels, slopes, seasons, the model's own shocks, and breaks."""
    Z, varying = system.Z[0], b""
    if len(system.Z) > 1:
        steady = (system.Z == Z).all(axis=0)
        Z, varying = (
            np.where(steady, Z, np.abs(system.Z).max(axis=0)),
            (~steady.all(0)).tobytes(),
        )
    found = _directions(_packed(system.T[0]), _packed(Z), _packed(shocks), varying)
    return found.without_lags() if len(system.T) > 1 else found


@lru_cache(maxsize=16)
def _directions(
    transition: _Packed, design: _Packed, shocks: _Packed, varying: bytes
) -> Directions:
    T, Z, origin = _unpacked(transition), _unpacked(design), _unpacked(shocks).T
    own, passing = _without_shocks(transition, design, varying)
    visible, lag = first_seen(T, Z, origin, _RESIDUE)
    keep = lag < len(T)
    # A shock that only moves a level or a slope is that kind. One that does so merely
    # because a coefficient is zero stays, or the likelihood would jump there.
    if len(own.kind) and np.count_nonzero(np.abs(visible).dot(passing)) < len(lag):
        keep &= ~_parallel(visible, own.visible).any(axis=1)
    if np.count_nonzero(keep) < len(keep):
        visible, origin, lag = visible[keep], origin[keep], lag[keep]
    cut, new = len(own.kind) - len(own.breaks), (visible, origin, lag, 0 * lag + SHOCK)
    rows = [
        np.concatenate([x[:cut], y, x[cut:]]) for x, y in zip(own[:4], new, strict=True)
    ]
    return Directions(rows[0], rows[1], rows[2], rows[3], own.breaks, own.form)


@lru_cache(maxsize=16)
def _without_shocks(
    transition: _Packed, design: _Packed, varying: bytes
) -> tuple[Directions, Array]:
    """The other directions, and ones for the states that do not last."""
    T, Z = _unpacked(transition), _unpacked(design)
    lasting = _lasting(T)
    own = _structure(
        _packed(T * lasting * lasting[:, None]), _packed(Z * lasting), varying
    )
    return own._replace(form=None if varying else harvey_form(T, Z)), 1.0 - lasting


def _parallel(ones: Array, others: Array) -> Array:
    """For each pair of rows. It goes entry by entry, so no variable's units matter."""
    top = np.abs(others).argmax(axis=1)
    first = ones[:, None] * others[np.arange(len(others)), top][:, None]
    second = others * ones[:, top, None]
    return (np.abs(first - second) <= 1e-9 * np.abs(first + second)).all(axis=2)


@lru_cache(maxsize=16)
def _blocks(m: int, pattern: bytes) -> tuple[Array, list[Array], Array]:
    """The states that feed no loop with others, the loops, and which state feeds which."""
    links = np.frombuffer(pattern, bool).reshape(m, m)
    count, label = csgraph.connected_components(links, connection="strong")
    sizes = np.bincount(label)
    loops = [np.flatnonzero(label == k) for k in range(count) if sizes[k] > 1]
    return (
        sizes[label] == 1,
        loops,
        np.isfinite(csgraph.shortest_path(links, unweighted=True)),
    )


def _lasting(T: Array) -> Array:
    """The states that can hold something for ever: unit roots, and all that they feed."""
    alone, loops, fed = _blocks(len(T), (T != 0).tobytes())
    rooted = alone & (np.abs(np.abs(T.diagonal()) - 1) < _RESIDUE)
    for states in loops:
        rooted[states] = _has_unit_root(_packed(T[states][:, states]))
    return fed @ rooted


@lru_cache(maxsize=256)
def _has_unit_root(block: _Packed) -> bool:
    return bool((np.abs(np.abs(np.linalg.eigvals(_unpacked(block))) - 1) < _NEAR).any())


@lru_cache(maxsize=16)
def _structure(transition: _Packed, design: _Packed, varying: bytes) -> Directions:
    """The directions that last, for a transition whose other states are zeroed."""
    T, Z = _unpacked(transition), _unpacked(design)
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
    for z, waves in _waves(T, Z):
        # One season alone is all the waves at their crest, over a level of the same size.
        own = [(u, rest) for u, rest in breaks if z @ u][:1]
        u = _tidy(waves.real.sum(axis=0) + sum(u / (z @ u) for u, _ in own))
        rows.append((u / (z @ u), SEASONAL))
        if not own:
            own = [(rows[-1][0], np.zeros((m, m)))]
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
    return np.where(
        np.abs(u) < _RESIDUE * np.abs(u).max(axis=-1, keepdims=True), 0.0, u
    )


def _levels(T: Array) -> Array:
    """A basis, as sparse as pivoting makes it, of the vectors with T u = u."""
    _, values, vectors = np.linalg.svd(T - np.eye(len(T)))
    basis = vectors[values <= 1e-11 * max(values[0], 1.0)]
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
        slope = np.linalg.lstsq(system, target, rcond=1e-11)[0]
        if np.abs(system @ slope - target).max() > 1e-9 * np.abs(target).max():
            break
        chain.append(_tidy(slope))
    return chain[1:]


def _waves(T: Array, Z: Array) -> list[tuple[Array, Array]]:
    """Each channel with seasons of its own, and its undamped waves at a height of 1."""
    roots, vectors = np.linalg.eig(T)
    turning = (np.abs(np.abs(roots) - 1) < _NEAR) & (np.abs(roots - 1) > 100 * _NEAR)
    roots, vectors = roots[turning], vectors.T[turning]
    found, taken = [], np.zeros(len(roots), dtype=bool)
    for z in Z if len(roots) else ():
        felt = np.abs(vectors @ z)
        felt[
            taken | (felt <= _NEAR * np.abs(z).max() * np.abs(vectors).max(axis=1))
        ] = 0.0
        taken |= felt > 0
        chosen: list[int] = []
        for k in np.argsort(-felt)[: np.count_nonzero(felt)]:
            if (np.abs(roots[chosen] - roots[k]) > _NEAR).all():
                chosen.append(k)
        if chosen:
            found.append((z, vectors[chosen] / (vectors[chosen] @ z)[:, None]))
    return found
