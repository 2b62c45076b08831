"""What listed events, and the seasons, add to the observations."""

from collections import defaultdict

import numpy as np
from scipy import linalg

from .._arrays import Array, System, at
from .._kalman.problem import Periods, Problem
from .._mixture.conditional import fading
from .._mixture.directions import is_seasonal
from .._mixture.events import DECAY, TEMPORARY
from .report import Events

# How far rounding moves a repeated root in a Schur form: off the unit circle, and off 1.
_NEAR, _NEAR_ONE = 1e-5, 5e-4


def _jumps(found: Events, rows: Array, m: int) -> tuple[Array, Array]:
    """Each row's jump for an effect of 1, and whether it is a temporary change."""
    if found.jump is not None and found.kind is not None:
        return found.jump[rows], found.kind[rows] == TEMPORARY
    if found.is_shift[rows].any():
        raise ValueError(
            "These results hold a list of outliers from sm_robust 0.1.0, which did not "
            "record the shapes of shifts. Use `results.model.smooth(results.params)`."
        )
    return np.zeros((len(rows), m)), np.zeros(len(rows), bool)


def _by_step(steps: Array) -> dict[int, list[int]]:
    places = defaultdict(list)
    for place, step in enumerate(steps.tolist()):
        places[step].append(place)
    return places


def of_jumps(found: Events, rows: Array, problem: Problem) -> Array:
    """The sum of these rows' effects but for spikes, by step and channel."""
    system, n, state = problem.system, len(problem.y), np.zeros(len(problem.a))
    rows = rows[found.is_shift[rows]]
    jumps, fades = _jumps(found, rows, len(state))
    own, rows = rows[fades], rows[~fades]
    sizes = found.channel[own], jumps[fades], found.effect[own]
    total = fading(problem, found.step[own], *sizes)
    jumps, starting = (
        jumps[~fades] * found.effect[rows, None],
        _by_step(found.step[rows]),
    )
    for t in range(min(starting, default=n), n):
        if t in starting:
            state += jumps[starting[t]].sum(axis=0)
        total[t] += at(system.Z, t) @ state
        state = at(system.T, t) @ state
    return total


def corrected(found: Events, rows: Array, problem: Problem) -> Array:
    """The problem's data less these rows' effects."""
    y, spikes = problem.y.copy(), rows[~found.is_shift[rows]]
    y[found.step[spikes], found.channel[spikes]] = found.replacement[spikes]
    return y - of_jumps(found, rows, problem)


def regressors(found: Events, rows: Array, system: System, n: int, ahead: int) -> Array:
    """Each row's path in its own channel for an effect of 1, by step and row."""
    Z, channel = system.Z, found.channel[rows]
    (jumps, fades), starting = (
        _jumps(found, rows, Z.shape[2]),
        _by_step(found.step[rows]),
    )
    state, paths = np.zeros_like(jumps.T), np.zeros((n + ahead, len(rows)))
    varies = (Z != Z[0]).any(axis=0)[channel] | (system.T != system.T[0]).any()
    for t in range(min(starting, default=n + ahead), n + ahead):
        if t in starting:
            state[:, starting[t]] = jumps[starting[t]].T
        if t >= n and state.T[varies].any():
            raise ValueError(
                "`steps` reaches beyond the data, where a listed event's path depends on "
                "matrices that vary and are not known. Pass steps=0, or pad the data with NaN."
            )
        loads = at(Z, t)[channel]
        paths[t] = np.einsum("km,mk->k", loads, state)
        state = np.where(fades, DECAY * state, at(system.T, t) @ state)
    for k in np.flatnonzero(fades & ~jumps.any(axis=1)):
        first = found.step[rows[k]]
        paths[first:, k] = DECAY ** np.arange(n + ahead - first)
    spikes = np.flatnonzero(~found.is_shift[rows])
    paths[found.step[rows[spikes]], spikes] = 1.0
    return paths


def without_seasons(system: System, periods: Periods) -> Array:
    """The design that is blind to the seasons; `system.Z` itself if there are none."""

    def is_season(real: float, imaginary: float) -> bool:
        root = complex(real, imaginary)
        is_wave = abs(abs(root) - 1) < _NEAR and abs(root - 1) > _NEAR_ONE
        return is_wave and is_seasonal(root, periods, _NEAR)

    if len(system.T) > 1:
        return system.Z
    S, basis, k = linalg.schur(system.T[0], sort=is_season)
    if k == 0:
        return system.Z
    # The waves' part of a state is along their own subspace, not at right angles to it.
    rest = np.eye(len(S))[:, k:]
    if k < len(S):
        rest[:k] = -linalg.solve_sylvester(S[:k, :k], -S[k:, k:], S[:k, k:])
    return system.Z @ basis @ rest @ basis[:, k:].T
