"""Which entries of a model's matrices are parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._arrays import Array

# Relatively, what rounding leaves of a pivot that is zero: above it, and below.
_ZERO, _NEGATIVE = 1e-14, 1e-10


@dataclass(frozen=True)
class Block:
    """Variables of a covariance matrix that are correlated only with each other."""

    members: Array
    positions: Array  # of its parameters, in the order of its lower triangle
    whole: bool  # whether all its entries are free


@dataclass(frozen=True)
class Free:
    """The free entries of one matrix."""

    name: str
    given: Array
    mask: Array
    entries: tuple[Array, ...]  # for a covariance, those of the lower triangle
    positions: slice
    blocks: tuple[Block, ...]
    is_scaled: bool = (
        False  # whether the only parameter is a factor on the whole matrix
    )

    def filled(self, params: Array) -> Array:
        if self.is_scaled:
            return self.given * params[self.positions]
        matrix = self.given.astype(params.dtype)
        matrix[self.entries] = params[self.positions]
        if self.blocks:
            matrix[self.entries[::-1]] = params[self.positions]
        return matrix


def _mask(name: str, given: Array, choice: Any) -> Array:
    where = f"estimate[{name!r}]"
    is_cov = name.endswith("cov")
    if isinstance(choice, str):
        if choice not in ("full", "diagonal"):
            raise ValueError(
                f"`{where}` must be 'full', 'diagonal', a Boolean mask or, for a "
                f"covariance, 'scale', not {choice!r}."
            )
        mask: Array = np.ones(given.shape, dtype=bool)
        if choice == "diagonal" and given.ndim == 2:
            mask = np.eye(*given.shape, dtype=bool)
        if is_cov:
            # A variance given as zero is structure, not a starting value.
            mask &= np.outer(np.diag(given) > 0, np.diag(given) > 0)
            if not mask.any():
                raise ValueError(
                    f"`{name}` is all zero, so `{where}` has nothing to start from. "
                    "Give positive starting variances."
                )
        return mask
    mask = np.array(choice, ndmin=given.ndim)
    if mask.shape != given.shape or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"`{where}` must be a Boolean mask of shape {given.shape}, like `{name}`; "
            f"this one has shape {mask.shape} and type {mask.dtype}."
        )
    mask = mask.astype(bool)
    if is_cov and (mask != mask.T).any():
        raise ValueError(f"`{where}` must be symmetric, since `{name}` is.")
    if is_cov and (np.diag(given)[mask.any(axis=0)] <= 0).any():
        raise ValueError(
            f"`{where}` frees a variable whose variance in `{name}` is zero, and "
            "estimation cannot leave zero. Give a positive starting variance."
        )
    return mask


def _is_scale(name: str, choice: Any) -> bool:
    return name.endswith("cov") and isinstance(choice, str) and choice == "scale"


def _blocks(given: Array, mask: Array, entries: tuple[Array, ...], first: int) -> tuple:
    count, labels = connected_components(mask | (given != 0), directed=False)
    blocks = []
    for label in range(count):
        members = np.flatnonzero(labels == label)
        positions = first + np.flatnonzero(labels[entries[0]] == label)
        if len(positions):
            whole = bool(mask[np.ix_(members, members)].all())
            blocks.append(Block(members, positions, whole))
    return tuple(blocks)


class Layout:
    """Maps a parameter vector to matrices, and to unconstrained values."""

    def __init__(
        self, estimate: Any, matrices: Mapping[str, Array], varying: Any = ()
    ) -> None:
        estimate = {} if estimate is None else estimate
        if not isinstance(estimate, Mapping):
            raise TypeError(
                "`estimate` must map matrix names to 'full', 'diagonal' or a mask, as "
                f"in {{'obs_cov': 'diagonal'}}, not {estimate!r}."
            )
        for name in estimate:
            is_timed = np.ndim(matrices.get(name, 0)) == 3
            if name in varying or (is_timed and not _is_scale(name, estimate[name])):
                raise ValueError(
                    f"`estimate` names `{name}`, which varies with time. Only constant "
                    "matrices can be estimated, or the 'scale' of a `state_cov(dt)`."
                )
            if name not in matrices:
                raise ValueError(
                    f"`estimate` names {name!r}, which this model cannot estimate. "
                    f"Choose among {', '.join(matrices)}."
                )
        self.free: dict[str, Free] = {}
        self.size = 0
        for name, given in matrices.items():
            if name not in estimate:
                continue
            is_scaled, is_cov = _is_scale(name, estimate[name]), name.endswith("cov")
            own = np.full((1, 1), float(given.any())) if is_scaled else given
            mask = _mask(name, own, "full" if is_scaled else estimate[name])
            entries = np.nonzero(np.tril(mask) if is_cov else mask)
            if not mask.any():
                continue
            positions = slice(self.size, self.size + len(entries[0]))
            blocks = _blocks(own, mask, entries, self.size) if is_cov else ()
            self.free[name] = Free(
                name, given, mask, entries, positions, blocks, is_scaled
            )
            self.size = positions.stop

    @property
    def choices(self) -> dict[str, Any]:
        """The value of `estimate` that gives this layout."""
        return {
            name: "scale" if x.is_scaled else x.mask for name, x in self.free.items()
        }

    @property
    def names(self) -> list[str]:
        return [
            free.name
            + (".scale" if free.is_scaled else f"[{','.join(map(str, entry))}]")
            for free in self.free.values()
            for entry in zip(*free.entries, strict=True)
        ]

    def vector(self, matrices: Mapping[str, Array] | None = None) -> Array:
        """The free entries of `matrices`, or of the matrices as given."""
        params = np.empty(self.size)
        for name, free in self.free.items():
            matrix = free.given if matrices is None else matrices[name]
            params[free.positions] = 1 if free.is_scaled else matrix[free.entries]
        return params

    def matrices(self, params: Array) -> dict[str, Array]:
        if params.shape != (self.size,):
            raise ValueError(
                f"`params` must hold {self.size} values, one for each of "
                f"{self.names}; it has shape {params.shape}."
            )
        return {name: free.filled(params) for name, free in self.free.items()}

    def _whole_blocks(self) -> list[Block]:
        return [b for free in self.free.values() for b in free.blocks if b.whole]

    def constrained(self, values: Any) -> Array:
        """Turn Cholesky factors into covariances."""
        params = np.array(values, ndmin=1) * 1.0
        for block in self._whole_blocks():
            size = len(block.members)
            if size == 1:
                params[block.positions] **= 2
                continue
            lower = np.tril_indices(size)
            factor = np.zeros((size, size), dtype=params.dtype)
            factor[lower] = params[block.positions]
            params[block.positions] = (factor @ factor.T)[lower]
        return params

    def unconstrained(self, params: Any) -> Array:
        values = np.array(params, ndmin=1, dtype=float)
        for block in self._whole_blocks():
            size = len(block.members)
            lower = np.tril_indices(size)
            cov = np.zeros((size, size))
            cov[lower] = values[block.positions]
            values[block.positions] = _factor(cov)[lower]
        return values

    def check_fixable(self, names: Any) -> None:
        """Refuse to fix part of a block, which its Cholesky factor cannot express."""
        fixed = np.isin(self.names, list(names))
        for block in self._whole_blocks():
            if 0 < fixed[block.positions].sum() < len(block.positions):
                raise ValueError(
                    "`fix_params` cannot fix part of a full covariance matrix. Fix all "
                    "of it, or leave those entries out of the mask in `estimate`."
                )


def _factor(cov: Array) -> Array:
    """The Cholesky factor from the lower triangle; singular is allowed, negative is NaN."""
    factor = np.zeros_like(cov)
    for j in range(len(cov)):
        rest = cov[j:, j] - factor[j:] @ factor[j]
        if rest[0] > _ZERO * cov[j, j] and rest[0] > 0:
            factor[j:, j] = rest / np.sqrt(rest[0])
        elif rest[0] < -_NEGATIVE * abs(cov[j, j]):
            factor[j, j] = np.nan
    return factor
