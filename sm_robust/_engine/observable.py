"""The same law of the data in fewer states, for passes that record none.

statsmodels' airline model has 27 states, of which the forecasts depend on 14 combinations.
The mixture filter merges histories state by state, so its likelihood in these has other
ripples than in the model's own.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, toeplitz

from .._arrays import Array, System
from .directions import Directions
from .problem import Problem, symmetric

# The change pays from this many steps times states squared, and up to this share of states.
_WORK, _SHARE = 8000, 0.75

# Of a forecast's row, relative to its length, what the earlier ones leave is rounding error
# below the first of these. Below the second it is too little to build a state on.
_RESIDUE, _CLEAR = 1e-12, 1e-3


def _snapped(x: Array) -> Array:
    """Zeros keep a transition sparse, and whole numbers keep its unit roots exact."""
    whole = np.rint(x)
    return np.where(np.abs(x - whole) < _RESIDUE, whole, x)


@lru_cache(maxsize=16)
def _form(transition: bytes, design: bytes) -> tuple[Array, Array, Array] | None:
    """The new states as rows over the old, and Harvey's form of T and Z, if that is smaller."""
    rows = np.frombuffer(design)[None]
    m = rows.shape[1]
    power, most = np.frombuffer(transition).reshape(m, m), int(_SHARE * m)
    while len(rows) <= most:
        rows, power = np.concatenate([rows, rows @ power]), power @ power
    rows = rows[: most + 1]
    R, lengths = lapack.dgeqrf(rows.T)[0], np.sqrt(np.einsum("ij,ij->i", rows, rows))
    left = np.abs(R.diagonal())
    r = int((left > _CLEAR * lengths).argmin())
    if r == 0 or not left[r] <= _RESIDUE * lengths[r]:
        return None
    # Each forecast from the r-th on is this autoregression on those before it.
    ar = _snapped(lapack.dtrtrs(R[:r, :r], R[:r, r])[0][::-1])
    T = np.eye(r, k=1)
    T[:, 0] = ar
    basis = toeplitz(np.append(1, -ar[:-1]), np.zeros(r)) @ rows[:r]
    return basis, T[None], np.eye(1, r)[None]


def observable(problem: Problem) -> Problem:
    """A single channel's problem without the states that no forecast depends on."""
    s, (n, p), m = problem.system, problem.y.shape, len(problem.a)
    if (
        p > 1
        or n * m * m < _WORK
        or problem.handover
        or len(s.T) + len(s.Z) + len(s.Q) > 3
    ):
        return problem
    with np.errstate(all="ignore"):
        form = _form(s.T.tobytes(), s.Z.tobytes())
    if form is None or problem.A.shape[1] > len(form[0]):
        return problem
    (B, T, Z), old = form, problem.directions
    covs = symmetric(
        B @ np.concatenate([s.Q, problem.P[None], old.breaks.reshape(-1, m, m)]) @ B.T
    )
    visible = old.visible @ B.T
    return replace(
        problem, system=System(s.d, Z, s.H, s.c @ B.T, T, covs[:1]),
        a=B @ problem.a, P=covs[1], A=B @ problem.A, vague=None, spared=m - len(B),
        fixed_directions=Directions(visible, visible, 0 * old.lag, old.kind, covs[2:]),
    )  # fmt: skip
