"""Generalised least squares on the dummies of events, in a Gaussian state space model.

A dummy's number is its place in a table with one row per step, and one column for each
channel's spike and then for each direction of the state.
"""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.signal import lfilter

from .._arrays import Array
from .._core.signatures import Signatures
from . import backward, forward
from .problem import Problem

# Shares of a dummy's squared length that are rounding error: what a diffuse start leaves
# of the usual length, and what the other dummies leave of its own.
_ABSORBED, _SPANNED = 1e-13, 1e-8

# Of a residual, relative to the innovations that it is left of.
_ACCURACY = 1e-12


class Fit(NamedTuple):
    """The regression on some dummies."""

    dummies: Array
    beyond: Array  # their coefficients, beyond the `excess` that was taken off before
    effect: Array
    cov: Array
    weights: Array  # with which the regression's rows add up to the residual
    squares: float


class Regression:
    """Regressions of one problem's data, at the cost of one pass of means per dummy.

    The data are `problem.y` plus `excess`, by step and channel. The excess of a cell
    enters no sum while it has a dummy, so it may be of any size.
    """

    def __init__(self, problem: Problem, excess: Array) -> None:
        run, directions = forward.kalman(problem), problem.directions.visible
        assert run.gains is not None
        r, error = backward.smoothing_errors(run)
        N, D = backward.error_covs(run)
        along = np.einsum("ji,tij->tj", directions, N[:-1] @ directions.T)
        length = np.hstack([np.einsum("tii->ti", D), along])
        self.shape = length.shape
        self._floor = np.broadcast_to(_ABSORBED * np.abs(length).mean(0), self.shape)
        self._length = np.where(length > self._floor, length, 0.0).ravel()
        self._excess = np.hstack([excess, 0 * along]).ravel()
        self._signatures = Signatures(
            problem.system.Z, problem.system.T, run.gains.K, run.gains.precision,
            np.ascontiguousarray(directions),
        )  # fmt: skip
        # The first row is that of the data; a dummy gets one when it is first asked for.
        self._rows = {-1: 0}
        self._cross = np.zeros((16, length.size))
        self._innovations = np.zeros((16, 2, *error.shape))
        self._cross[0] = np.hstack([error, r[:-1] @ directions.T]).ravel()
        v = np.where(np.isnan(problem.y), 0.0, problem.y - run.record.forecast)
        self._innovations[0] = v, run.gains.u
        self._roots = np.sqrt(run.gains.precision[:, 0, 0])
        #: Below this factor on the noise's variances, the residuals are rounding error.
        self.rounding = _ACCURACY**2 * min(float(np.vdot(v, run.gains.u)), 1e300)
        held = np.flatnonzero(self._excess)
        self._held = self._rows_of(held.tolist()), self._excess[held]

    def _rows_of(self, dummies: list[int]) -> Array:
        for dummy in dummies:
            if dummy in self._rows:
                continue
            row = self._rows[dummy] = len(self._rows)
            if row == len(self._cross):
                self._cross, self._innovations = (
                    np.concatenate([x, np.zeros_like(x)])
                    for x in (self._cross, self._innovations)
                )
            (v, u), (step, event) = self._innovations[row], divmod(dummy, self.shape[1])
            self._signatures.trace(
                step, event, v, u, self._cross[row].reshape(self.shape)
            )
            if not np.vdot(v, u) > self._floor[step, event]:
                self._length[dummy] = 0.0
        return np.array([self._rows[dummy] for dummy in dummies], dtype=np.intp)

    def fit(self, wanted: Iterable[int]) -> Fit:
        """The regression on these dummies, less any that earlier ones span."""
        dummies = np.fromiter((k for k in wanted if self._length[k] > 0), np.intp)
        rows, cov = self._rows_of(dummies.tolist()), np.empty((0, 0))
        known = self._length[dummies] > 0
        while known.any():
            dummies, rows = dummies[known], rows[known]
            gram = self._cross[rows[:, None], dummies]
            root, failed = lapack.dpotrf(gram)
            known = root.diagonal() ** 2 > _SPANNED * gram.diagonal()
            if failed:
                known[failed - 1] = False
            if known.all():
                inverse = lapack.dtrtri(root)[0]
                cov = inverse @ inverse.T
                break
            known = np.arange(len(known)) != known.argmin()
        dummies, rows, count = dummies[known], rows[known], len(self._rows)
        weights = np.zeros(count)
        weights[0], weights[self._held[0]] = 1.0, self._held[1]
        weights[rows] = 0.0
        beyond = cov @ (weights @ self._cross[:count, dummies])
        weights[rows] = -beyond
        # The residual is formed before it is squared, so large effects cancel cleanly.
        v, u = (weights @ self._innovations[:count].reshape(count, -1)).reshape(2, -1)
        effect = beyond + self._excess[dummies]
        return Fit(dummies, beyond, effect, cov, weights, float(v @ u))

    def squares(self, fit: Fit) -> Array:
        """Each step's part of the sum of squares."""
        v, u = np.tensordot(fit.weights, self._innovations[: len(fit.weights)], 1)
        return (v * u).sum(axis=1)

    def residuals(self, fit: Fit) -> Array:
        """The standardised innovations that a fit leaves in a single channel."""
        return (
            fit.weights @ self._innovations[: len(fit.weights), 0, :, 0] * self._roots
        )

    def filtered(self, dummies: Array, weights: Array) -> "Regression":
        """On these dummies alone, after a single channel's innovations pass this filter."""
        rows, twin = self._rows_of(dummies.tolist()), copy.copy(self)
        paths = self._innovations[: len(self._rows), 0, :, 0] * self._roots
        paths = lfilter(weights, [1.0], paths) * (self._roots > 0)
        twin._innovations = np.stack([paths, paths], axis=1)[..., None]
        twin._cross = np.zeros((len(paths), len(self._length)))
        twin._cross[:, dummies] = paths @ paths[rows].T
        twin._length, twin._rows = np.zeros_like(self._length), dict(self._rows)
        twin._length[dummies] = twin._cross[rows, dummies] * (self._length[dummies] > 0)
        return twin

    def outlook(self, fit: Fit) -> "Outlook":
        """What the other dummies could add to a fit."""
        cross = self._cross[self._rows_of(fit.dummies.tolist())]
        slopes = fit.cov @ cross
        return Outlook(
            fit.weights @ self._cross[: len(fit.weights)],
            self._length - np.einsum("ij,ij->j", cross, slopes),
            np.where(self._length > 0, _SPANNED * self._length, np.inf),
            slopes,
        )


class Outlook(NamedTuple):
    """Every dummy beside a fit. If it joined, its effect would be `pull / left`."""

    pull: Array  # its cross product with the residual
    left: Array  # the squared length that the fit's dummies leave of it
    least: Array  # up to here, that is rounding error
    slopes: Array  # its regression on them

    def scores(self) -> Array:
        """The t value with which each would join."""
        return self.pull / np.sqrt(np.where(self.left > self.least, self.left, np.inf))

    def exchanges(self, fit: Fit) -> Array:
        """How the sum of squares falls if one (a column) replaces one of the fit's (a row)."""
        variance = fit.cov.diagonal()[:, None]
        ratio = self.slopes / variance
        pull = self.pull + ratio * fit.effect[:, None]
        left = self.left + ratio * self.slopes
        left[left <= self.least] = np.inf
        return pull * pull / left - fit.effect[:, None] ** 2 / variance
