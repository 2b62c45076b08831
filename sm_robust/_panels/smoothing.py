"""One model and its parameters on many series."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks, _compat
from .._arrays import Array, System
from .._kalman.diffuse import loosened
from .._kalman.filter import kalman
from .._kalman.problem import Problem
from .._kalman.smoother import is_ill_conditioned
from .._memory import require_memory
from .._progress import progress
from .._results.results import RobustResults
from ..rules._use import acting, filtered, start_of
from .reading import describe, split, warn_of
from .shared_gains import smooth_together, variances

# Below this many series with the same gaps, separate passes are as fast.
_LEAST_GROUP = 24

_NOTHING_OBSERVED = "ValueError: `panel` has no observed value in this series."


@dataclass
class PanelStates:
    """What `smooth_many` returns. Steps past a series' end, and failed series, are NaN.

    Attributes
    ----------
    filtered_state, smoothed_state : ndarray
        Series by states by time.
    filtered_state_var, smoothed_state_var : ndarray
        Their variances, in the same shape; infinite while a state is diffuse. They are
        read-only where all series share them.
    weights : ndarray
        Series by time; series by channels by time under `per_channel`.
    names : list
        The series' names, in order.
    index : Index or None
        The time labels of a DataFrame.
    failures : dict
        The error message of each series that failed.
    """

    filtered_state: Array
    smoothed_state: Array
    filtered_state_var: Array
    smoothed_state_var: Array
    weights: Array
    names: list
    index: pd.Index | None = None
    failures: dict[Hashable, str] = field(default_factory=dict)


def _table(panel: Any, p: int, failures: dict) -> tuple[list, Array, Array]:
    """The names, the data as (time, series, channel), and each series' length."""
    if p == 1 and isinstance(panel, pd.DataFrame | np.ndarray) and panel.ndim == 2:
        names = list(getattr(panel, "columns", range(panel.shape[1])))
        try:
            data = np.asarray(_checks.observations(panel, "panel"))
        except (TypeError, ValueError):
            pass  # Column by column, the fault gets a name.
        else:
            return names, data[:, :, None], np.full(len(names), len(data))
    series = split(panel)
    arrays = []
    for name, values in series.items():
        try:
            y = np.asarray(_checks.observations(values, "panel"))
            if y.size != len(y) * p:
                raise ValueError(
                    f"`panel` has a series of shape {y.shape}, but the model has {p} "
                    "channel(s). For several, pass an array of time by series by channel."
                )
            arrays.append(y.reshape(len(y), p))
        except (TypeError, ValueError) as error:
            failures[name] = describe(error)
            arrays.append(np.empty((0, p)))
    lengths = np.array([len(y) for y in arrays])
    data = np.full((lengths.max(), len(arrays), p), np.nan)
    for k, y in enumerate(arrays):
        data[: len(y), k] = y
    return list(series), data, lengths


def _first_steps(problem: Problem, y: Array) -> Problem:
    """The problem with other data, which may be shorter."""
    problem = problem if len(y) == len(problem.y) else problem.steps(0, len(y))
    return problem._replace(y=np.ascontiguousarray(y), handover=None, weights=None)


def _smooth_one(results: RobustResults, problem: Problem, y: Array) -> tuple:
    rule, model = acting(results.robust), results.model
    if results.filter_results._is_linear:
        own = _first_steps(problem, y)
        result = filtered(rule, start_of(rule, own))
    else:
        twin = model.clone(y)
        twin.update(results.params, includes_fixed=True)
        result = twin.ssm._forward(True)[2]
        own = result.problem
    moments = rule._smooth(own, result)
    spreads = variances(result, moments.cov, moments.unresolved)
    return result.record.filtered, moments.state, *spreads, result.record.weight


def _groups(data: Array, lengths: Array) -> list[Array]:
    """The single-channel series that share their gaps."""
    if data.shape[2] > 1:
        return []
    gaps = np.isnan(data[:, :, 0])
    groups: dict[tuple, list[int]] = {}
    patterns = np.packbits(gaps if gaps.any() else gaps[:0], axis=0).T
    for k, (length, pattern) in enumerate(zip(lengths.tolist(), patterns, strict=True)):
        if length:
            groups.setdefault((length, pattern.tobytes()), []).append(k)
    return [np.array(group) for group in groups.values() if len(group) >= _LEAST_GROUP]


def smooth_many(results: Any, panel: Any, *, disp: bool | None = None) -> PanelStates:
    """Filter and smooth every series of a panel with one model and its parameters.

    Parameters
    ----------
    results : MLEResults
        Results of a robust model. They supply the matrices, the initial state, the
        scale and the rule.
    panel : DataFrame, array, list or dict
        One series per column, or per member; members may differ in length. For a model
        with several channels: an array of time by series by channel, or a list.
    disp : bool, optional
        Whether to show a progress bar. By default one appears on a terminal once the
        run has lasted two seconds.

    Returns
    -------
    PanelStates
        A series that fails is named in a warning and the rest are kept.

    Notes
    -----
    Single-channel series with the same gaps share one covariance pass, which is far
    faster, except under `Hybrid` and the tracking smoother.
    """
    results = _compat.unwrapped(results)
    if not isinstance(results, RobustResults):
        raise TypeError(
            "`results` must come from a model of sm_robust, for example "
            f"robustify(model).fit(), not be a {type(results).__name__}."
        )
    problem, rule = results._problem("smooth_many"), acting(results.robust)
    if len(results.model.data.orig_endog) != results.nobs:
        raise NotImplementedError(
            "`smooth_many` does not difference the panel. Fit with "
            "simple_differencing=False."
        )
    p, m = problem.system.Z.shape[1:]
    failures: dict[Hashable, str] = {}
    names, data, lengths = _table(panel, p, failures)
    n, count = data.shape[:2]
    if problem.A.size:
        for k in np.flatnonzero(np.isnan(data).all(axis=(0, 2)) & (lengths > 0)):
            failures[names[k]], lengths[k] = _NOTHING_OBSERVED, 0
    # Doubles per step, by tracemalloc: each series' output, and one covariance pass.
    size = n * (count * (4 * m + 3 * p) + 7 * m * m)
    require_memory(size, "Pass the panel in parts.")
    centre, unit = results.model._units()
    if centre.any() or (unit != 1).any():
        data = (data - centre) / unit
    linear = results.filter_results._is_linear
    if linear and n > results.nobs:
        if any((matrix != matrix[0]).any() for matrix in problem.system):
            raise ValueError(
                f"`panel` has {n} steps, but the model's time-varying matrices cover "
                f"{results.nobs}. Fit it on a series at least as long."
            )
        problem = problem._replace(system=System(*(x[:1] for x in problem.system)))

    columns = p if rule._per_channel else 1
    parts = [np.empty((count, size, n)).T for size in (m, m, m, m, columns)]
    filled = np.zeros(count, dtype=int)
    with progress(count, "smooth", disp) as bar:
        for group in _groups(data, lengths) if linear and rule._shares_gains else []:
            length, everything = lengths[group[0]], len(group) == count
            Y = data[:length, :, 0] if everything else data[:length, group, 0]
            first = _first_steps(problem, Y[:, :1])
            if is_ill_conditioned(kalman(loosened(first))):
                continue
            own, apart = smooth_together(first, rule, Y)
            own = (*own[:2], own[2][:, :, None], own[3][:, :, None], own[4][:, None])
            if everything and not apart:
                shared = (np.broadcast_to(x, (n, m, count)) for x in own[2:4])
                parts = [*own[:2], *shared, own[4]]
            else:
                for part, values in zip(parts, own, strict=True):
                    part[:length, :, group] = values
            filled[np.delete(group, apart)] = length
            bar.update(len(group) - len(apart))
        for k in np.flatnonzero(filled < lengths):
            try:
                own = _smooth_one(results, problem, data[: lengths[k], k])
            except ValueError as error:
                failures[names[k]] = describe(error)
            else:
                for part, values in zip(parts, own, strict=True):
                    part[: lengths[k], :, k] = values
                filled[k] = lengths[k]
            bar.update()
    for k in np.flatnonzero(filled < n):
        for part in parts:
            part[filled[k] :, :, k] = np.nan
    warn_of(failures, count, "failed")
    weights = parts[4].T if rule._per_channel else parts[4][:, 0].T
    index = panel.index if isinstance(panel, pd.DataFrame) else None
    states, spreads = (parts[0].T, parts[1].T), (parts[2].T, parts[3].T)
    return PanelStates(*states, *spreads, weights, names, index, failures)
