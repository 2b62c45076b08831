"""Collapsing many channels into as few as the states that they see.

This is the transformation of Jungbacker and Koopman (2015). The states' smoothed moments
stay the same, and the log likelihood changes by a known amount.
"""

import math

import numpy as np

from .._arrays import Array, diagonals, per_step
from .problem import Problem

# With less noise than this share of its signal, a channel would round the others away.
_FAINT = 1e-8

# Collapsing paid from about this many channels per state that they see.
_WIDE = 4


def _noisy(problem: Problem) -> Array:
    """The channels with noise of their own that can be weighed against the others'."""
    s = problem.system
    variances = diagonals(s.H)
    alone = np.count_nonzero(s.H, axis=2) == 1
    signal = s.Z**2 @ (np.diag(problem.P) + diagonals(s.Q).max(axis=0))
    return np.asarray((alone & (variances > _FAINT * signal)).all(axis=0))


def collapsed(problem: Problem, scale: Array) -> tuple[Problem, float]:
    """A problem with the same states, and the log likelihood that it leaves out.

    `scale` multiplies the observations' covariance, at each step or at all.
    """
    (n, p), s = problem.y.shape, problem.system
    # Rounding residue in a collapsed design would pass for a view of a diffuse state.
    noisy = np.zeros(p, bool) if p < _WIDE or problem.A.any() else _noisy(problem)
    felt = s.Z[:, noisy].any(axis=(0, 1))
    k, rest = int(felt.sum()), ~noisy
    if not 0 < _WIDE * k <= noisy.sum():
        return problem._replace(system=s._replace(H=s.H * scale[:, None, None])), 0.0

    errors = (problem.y - s.d)[:, noisy]
    seen = ~np.isnan(errors)
    variances = diagonals(s.H)[:, noisy] * scale[:, None]
    loads = per_step(s.Z[:, noisy][:, :, felt], n)
    rows = np.dstack([loads, np.where(seen, errors, 0.0)])
    rows *= (seen / np.sqrt(variances))[:, :, None]
    R = np.asarray(np.linalg.qr(rows, mode="r"))
    left_out = (seen * np.log(variances)).sum() + R[:, k, k] @ R[:, k, k]
    left_out += (seen.sum() - n * k) * math.log(2 * math.pi)

    size = k + int(rest.sum())
    Z, H = np.zeros((n, size, len(problem.a))), np.zeros((n, size, size))
    Z[:, :k, felt], Z[:, k:] = R[:, :k, :k], s.Z[:, rest]
    H[:, :k, :k], H[:, k:, k:] = (
        np.eye(k),
        s.H[:, rest][:, :, rest] * scale[:, None, None],
    )
    y = np.hstack([R[:, :k, k], (problem.y - s.d)[:, rest]])
    system = s._replace(d=np.zeros((1, size)), Z=Z, H=H)
    narrow = problem._replace(y=np.ascontiguousarray(y), system=system, weights=None)
    return narrow, -0.5 * float(left_out)
