"""What listed events, and the seasons, add to the observations."""

from collections import defaultdict

import numpy as np
from scipy import linalg

from .._arrays import Array, System
from .events import Events
from .kinds import FADING, TEMPORARY


def _jumps(found: Events, rows: Array, m: int) -> Array:
    """Each row's jump for an effect of 1, with a last entry for a temporary change."""
    if found.jump is not None and found.kind is not None:
        return np.column_stack([found.jump[rows], found.kind[rows] == TEMPORARY])
    if found.is_shift[rows].any():
        raise ValueError(
            "These results hold a list of outliers from sm_robust 0.1.0, which did not "
            "record the shapes of shifts. Use `results.model.smooth(results.params)`."
        )
    return np.zeros((len(rows), m + 1))


def _moved(state: Array, system: System, t: int) -> Array:
    """Columns of states, each with its temporary change last, one step after step t."""
    T = system.T[min(t, len(system.T) - 1)]
    return np.concatenate([T @ state[:-1], FADING * state[-1:]])


def _by_step(steps: Array) -> dict[int, list[int]]:
    places = defaultdict(list)
    for place, step in enumerate(steps.tolist()):
        places[step].append(place)
    return places


def of_jumps(found: Events, rows: Array, system: System, n: int) -> Array:
    """The sum of these rows' effects but for spikes, by step and channel."""
    Z, (p, m) = system.Z, system.Z.shape[1:]
    rows = rows[found.is_shift[rows]]
    jumps = _jumps(found, rows, m) * found.effect[rows, None]
    starting, state, total = (
        _by_step(found.step[rows]),
        np.zeros(m + 1),
        np.zeros((n, p)),
    )
    for t in range(min(starting, default=n), n):
        if t in starting:
            state += jumps[starting[t]].sum(axis=0)
        total[t] = Z[min(t, len(Z) - 1)] @ state[:-1] + state[-1]
        state = _moved(state, system, t)
    return total


def regressors(found: Events, rows: Array, system: System, n: int, ahead: int) -> Array:
    """Each row's path in its own channel for an effect of 1, by step and row."""
    Z, channel = system.Z, found.channel[rows]
    jumps, starting = _jumps(found, rows, Z.shape[2]), _by_step(found.step[rows])
    state, paths = np.zeros_like(jumps.T), np.zeros((n + ahead, len(rows)))
    varies = (Z != Z[0]).any(axis=0)[channel] | (system.T != system.T[0]).any()
    for t in range(min(starting, default=n + ahead), n + ahead):
        if t in starting:
            state[:, starting[t]] = jumps[starting[t]].T
        if t >= n and state[:-1].T[varies].any():
            raise ValueError(
                "`steps` reaches beyond the data, where a listed event's path depends on "
                "matrices that vary and are not known. Pass steps=0, or pad the data with NaN."
            )
        loads = Z[min(t, len(Z) - 1), channel]
        paths[t] = np.einsum("km,mk->k", loads, state[:-1]) + state[-1]
        state = _moved(state, system, t)
    spikes = np.flatnonzero(~found.is_shift[rows])
    paths[found.step[rows[spikes]], spikes] = 1.0
    return paths


def _is_wave(real: float, imaginary: float) -> bool:
    """On the unit circle but not at 1, by more than rounding moves a repeated root."""
    root = complex(real, imaginary)
    return abs(abs(root) - 1) < 1e-5 and abs(root - 1) > 5e-4


def without_seasons(system: System) -> Array:
    """The design that is blind to undamped waves; `system.Z` itself if there are none."""
    if len(system.T) > 1:
        return system.Z
    S, basis, k = linalg.schur(system.T[0], sort=_is_wave)
    if k == 0:
        return system.Z
    # The waves' part of a state is along their own subspace, not at right angles to it.
    rest = np.eye(len(S))[:, k:]
    if k < len(S):
        rest[:k] = -linalg.solve_sylvester(S[:k, :k], -S[k:, k:], S[:k, k:])
    return system.Z @ basis @ rest @ basis[:, k:].T
