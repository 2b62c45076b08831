"""The minimal form of a single channel's model: the states that its forecasts depend on.

It is Harvey's (1989) form of an ARIMA model. statsmodels' airline model has 27 states,
and this form of it has 14.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, toeplitz

from .._arrays import Array, Directions, Packed, System, packed, unpacked
from .._core.system import transformed
from .problem import Problem

# The form is worth finding from this many states on, and worth having up to this share.
_LEAST, _SHARE = 8, 0.75

# Relatively, what rounding leaves of a zero.
_RESIDUE = 1e-12


def form_of(system: System) -> tuple[Array, Array] | None:
    """The new states as rows over the old, and their transition. The first is observed."""
    count, p, m = system.Z.shape
    if m < _LEAST or count * p * len(system.T) > 1:
        return None
    return _form(packed(system.T[0]), packed(system.Z[0]))


@lru_cache(maxsize=16)
def _form(transition: Packed, design: Packed) -> tuple[Array, Array] | None:
    T, rows = unpacked(transition), unpacked(design)
    most = int(_SHARE * len(T))
    with np.errstate(all="ignore"):
        while len(rows) <= most:
            rows, T = np.concatenate([rows, rows @ T]), T @ T
        rows = rows[: most + 1]
        R, squares = lapack.dgeqrf(rows.T)[0], np.einsum("ij,ij->i", rows, rows)
        r = int((R.diagonal() ** 2 <= _RESIDUE**2 * squares).argmax())
    if r == 0 or not np.isfinite(squares[r]):
        return None
    # Each forecast from the r-th on is this autoregression on those before it.
    ar, moves = _snapped(lapack.dtrtrs(R[:r, :r], R[:r, r])[0][::-1]), np.eye(r, k=1)
    moves[:, 0] = ar
    return toeplitz(np.append(1, -ar[:-1]), np.zeros(r)) @ rows[:r], moves


def _snapped(x: Array) -> Array:
    """Zeros keep a matrix sparse, and whole numbers keep its unit roots exact."""
    whole = np.rint(x)
    return np.where(np.abs(x - whole) < _RESIDUE, whole, x)


def minimal(problem: Problem) -> Problem:
    """The problem in its minimal form, if it has one. Its likelihoods stay the same."""
    s, form = problem.system, form_of(problem.system)
    if not form or problem.handover or len(s.Q) > 1:
        return problem
    if problem.A.shape[1] > len(form[0]):
        return problem
    (B, T), old = form, problem.directions
    breaks = [old.breaks] if old and len(old.breaks) else []
    covs = transformed(B[None], np.concatenate([s.Q, problem.P[None], *breaks]))
    if old:
        visible = old.visible.dot(B.T)
        old = Directions(visible, visible, 0 * old.lag, old.kind, covs[2:])
    system = System(s.d, np.eye(1, len(B))[None], s.H, s.c.dot(B.T), T[None], covs[:1])
    return problem._replace(
        system=system, a=B.dot(problem.a), P=covs[1], A=B.dot(problem.A), vague=None,
        directions=old,
    )  # fmt: skip
