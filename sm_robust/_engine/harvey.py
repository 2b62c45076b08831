"""Harvey's form of a single channel's model: the states that its forecasts depend on.

statsmodels' airline model has 27 states, and this form of it has 14.
"""

import numpy as np
from scipy.linalg import lapack, toeplitz

from .._arrays import Array

# The form is worth finding from this many states on, and worth having up to this share.
_LEAST, _SHARE = 8, 0.75

# Relatively, what rounding leaves of a zero.
_RESIDUE = 1e-12


def harvey_form(T: Array, Z: Array) -> tuple[Array, Array] | None:
    """The new states as rows over the old, and their transition. The first is observed."""
    rows, most = Z, int(_SHARE * len(T))
    if len(Z) > 1 or len(T) < _LEAST:
        return None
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
