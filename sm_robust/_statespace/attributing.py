"""News and the smoothed decomposition, for the Gaussian sum filter.

Both use the smoother's weights, averaged over the paths of events. What those leave unexplained
of the reported numbers is a part of its own.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Array, per_step
from .._compat import MATRICES
from .._kalman.influence import weights
from .._kalman.problem import Problem
from .._memory import require_memory
from .._mixture.conditional import with_temporary_state
from .._mixture.paths import PATHS, Draws
from .._outliers.report import reconciled
from ..rules._use import filtered, start_of

# A change of a value below this is no revision, as in statsmodels.
_UNCHANGED = 1e-10


def _draws(frozen: Any, smoothed: bool = True) -> Draws:
    """The paths behind the smoothed states, or behind the filter's last state."""
    rule, settings = frozen.robust, frozen.robust._mixture
    start = start_of(rule, frozen._problem)
    if smoothed:
        return reconciled(frozen._problem, filtered(rule, start, False), settings)[0]
    return Draws(start.problem, settings, PATHS)


def _only(state_index: Any, m: int) -> Array:
    """A mask of the states that count."""
    states = np.arange(m)
    return np.isin(states, states if state_index is None else states[state_index])


def decomposition(frozen: Any, of: str, state_index: Any) -> tuple[Array, ...]:
    """As in statsmodels; the prior's part has one more column, for the events."""
    _checks.choice(of, "decomposition_of", ("smoothed_state", "smoothed_signal"))
    (n, p), s, m = frozen._problem.y.shape, frozen._problem.system, frozen.k_states
    rows = s.Z * _only(state_index, m) if of == "smoothed_signal" else np.eye(m)[None]
    rows, draws = per_step(rows, n), _draws(frozen)
    k, extra = rows.shape[1], len(draws.problem.a) - m
    require_memory(4 * n * n * k * (m + p), "Decompose a shorter sample.")
    steps = np.arange(n).repeat(k)
    targets = np.pad(rows.reshape(n * k, m), ((0, 0), (0, extra)))
    data, intercept = np.zeros((n, n * k, p)), np.zeros((n, n * k, m))
    prior = np.zeros((n * k, m + 1))
    for share, problem in draws.each():
        found = weights(problem, steps, targets, None)
        data += share * found.data
        intercept += share * found.intercept[:, :, :m]
        prior[:, :m] += share * (found.start * problem.a)[:, :m]
    y = draws.problem.y[:, None]
    parts = [data * y, -data * (s.d[:, None] + 0 * y), intercept]
    intercept[:-1] *= per_step(s.c, n)[:-1, None]
    reported = np.einsum("tkm,mt->tk", rows, frozen.smoothed_state).ravel()
    explained = sum(np.nansum(part, axis=(0, 2)) for part in parts)
    prior[:, m] = reported - explained - prior.sum(axis=1)
    shaped = (np.moveaxis(part, 0, 1).reshape(n, k, n, -1) for part in parts)
    return *shaped, prior.reshape(n, k, m + 1)


def _forecast_from(frozen: Any) -> int:
    """The first step after the last observation."""
    return int(np.flatnonzero(~frozen.missing.all(axis=0)).max(initial=-1)) + 1


def _estimates(frozen: Any, forecasts: Array) -> Array:
    """What results report for each step: smoothed, and past their data, forecast."""
    known, s = _forecast_from(frozen), frozen._problem.system
    smoothed = s.d + (s.Z @ frozen.smoothed_state.T[:, :, None])[..., 0]
    return np.vstack([smoothed[:known], forecasts.T[known:]])


def _loadings(problem: Problem, targets: Array, n: int) -> tuple[Array, Array]:
    """For each element, the step below n and the row that turn its state into it."""
    t, i = targets.T
    Z, T = problem.system.Z, problem.system.T
    rows = Z[np.minimum(t, len(Z) - 1), i]
    for step in range(t.max(), n - 1, -1):
        rows[t >= step] = rows[t >= step] @ T[min(step, len(T)) - 1]
    return np.minimum(t, n - 1), rows


def _gains(
    frozen: Any, ahead: Problem, targets: Array, sources: Array, only: Array,
    unseen: Array | bool = False,
) -> Array:  # fmt: skip
    """The weights of `sources` on `targets`: through all states, then through `only` some.

    They are those of the sample without its `unseen` values. `ahead` has later matrices.
    """
    m, known = frozen.k_states, _forecast_from(frozen)
    gains = np.zeros((2, len(targets), len(sources)))
    last = targets[:, 0] >= min(known, frozen.nobs - 1)
    for smoothed, group in ((True, ~last), (False, last)):
        if not (group.any() and len(sources)):
            continue
        draws, (t, i) = _draws(frozen, smoothed), sources.T
        extra = len(draws.problem.a) - m
        model = with_temporary_state(ahead) if extra else ahead
        steps, rows = _loadings(model, targets[group], frozen.nobs)
        # A temporary change is in the forecasts, but not in the smoothed signal.
        rows[targets[group, 0] < known, m:] = 0.0
        if not only.all():
            steps = np.tile(steps, 2)
            rows = np.vstack([rows, rows * np.pad(only, (0, extra))])
        kept = draws.problem.y[t, i] == frozen._problem.y[t, i]  # by the diffuse start
        for share, problem in draws.each():
            problem = problem._replace(y=np.where(unseen, np.nan, problem.y))
            found = weights(problem, steps, rows, t.min()).data[t, :, i].T * kept
            gains[:, group] += share * found.reshape(-1, group.sum(), len(t))
    return gains


def _trust(frozen: Any, elements: Array) -> Array:
    """The share of paths in which each of these values is no spike."""
    (t, i), trust = elements.T, np.zeros(len(elements))
    for share, x in _draws(frozen).each():
        trust += share * ((x.spikes == 0) & (x.y == frozen._problem.y))[t, i]
    return trust


def _check(updated: Any, previous: Any, start: int, end: int) -> None:
    both = updated, previous
    kinds = {(x.k_endog, x.k_states, getattr(x, "robust", 0)) for x in both}
    if len(kinds) > 1 or previous.nobs > updated.nobs:
        raise ValueError("`news` needs earlier results of the same model and rule.")
    if not 0 <= start < end:
        raise ValueError("`start` must not be negative, nor come after `end`.")
    if end > updated.nobs and not updated.time_invariant:
        raise ValueError(
            "A time-varying model has no impacts beyond its sample. Append NaN up to `end`."
        )


def news(
    later: Any, previous: Any, start: int, end: int, details: int, state_index: Any
) -> SimpleNamespace:
    """The members of statsmodels' `SmootherResults.news`, and `rereading_impacts`."""
    _check(later, previous, start, end)
    updated, ahead = vars(previous).pop("_unpadded", later), later._problem
    new, p = updated._problem.y, updated.k_endog
    old = np.full_like(new, np.nan)
    old[: previous.nobs] = previous._problem.y
    fresh = np.isnan(old) & ~np.isnan(new)
    changed = ~np.isnan(old) & ~(np.abs(new - old) <= _UNCHANGED)
    updates, revised = np.argwhere(fresh), np.argwhere(changed)
    targets = np.argwhere(np.ones((end - start, p))) + [start, 0]
    future = {name: getattr(later, name)[..., previous.nobs :] for name in MATRICES}
    future, stop = {k: x for k, x in future.items() if x.size}, max(end, later.nobs)
    before = _estimates(previous, previous.predict(0, stop, **future).forecasts)
    after = _estimates(updated, later.predict(0, stop).forecasts)[start:end]
    only, count = _only(state_index, updated.k_states), len(targets)

    # A revision moves the estimates, and with them what the updates were expected to be.
    moved = _gains(updated, ahead, np.vstack([targets, updates]), revised, only, fresh)
    if len(revised):
        moved *= _trust(previous, revised)
    revisions = (new - old)[changed]
    shifts = moved[0] @ np.nan_to_num(revisions)
    expected = before[: len(new)][fresh] + shifts[count:]
    surprise = new[fresh] - expected
    gain = _gains(updated, ahead, targets, updates, only)
    explained = (shifts[:count] + gain[0] @ surprise).reshape(-1, p)

    listed = revised[:, 0] >= details
    shape = end - start, p
    gain, moved = (x[1, :count].reshape(*shape, x.shape[2]) for x in (gain, moved))
    return SimpleNamespace(
        prev_impacted_forecasts=before[start:end].T, post_impacted_forecasts=after.T,
        rereading_impacts=after - before[start:end] - explained, state_index=state_index,
        updates_ix=_pairs(updates), update_realized=new[fresh], update_forecasts=expected,
        news=surprise, gain=gain, update_impacts=gain @ surprise,
        revisions_ix=_pairs(revised), revisions_details=_pairs(revised[listed]),
        revisions_grouped=_pairs(revised[~listed]), revision_results=None,
        revisions_details_start=max([details, *revised[:1, 0]]),
        revised_all=new[changed], revised_prev_all=old[changed], revisions_all=revisions,
        revised=new[changed][listed], revised_prev=old[changed][listed],
        revisions=revisions[listed], revision_weights=moved[..., listed],
        revision_impacts=shifts[:count].reshape(-1, p),
        revision_detailed_impacts=moved @ np.nan_to_num(revisions * listed),
    )  # fmt: skip


def _pairs(elements: Array) -> list[tuple[int, ...]]:
    return list(map(tuple, elements.tolist()))
