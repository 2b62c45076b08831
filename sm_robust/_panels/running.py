"""One task per series on joblib's workers, of which any may die."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any

from .. import _checks, _warnings
from .._progress import progress
from .reading import describe, warn_of

#: A series' name, and its result and first warning, or else None and its error.
Outcome = tuple[Hashable, Any, str | None]

_DIED = (
    "Its worker died, as when memory runs out. Give it more, or fit this series alone."
)


def checked_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and _checks.count(n_jobs, "n_jobs", -(2**31)) == 0:
        raise ValueError("`n_jobs` cannot be 0. Pass 1 or more, or -1 for all cores.")
    return n_jobs


def _attempt(task: Callable, name: Hashable, series: Any) -> Outcome:
    with _warnings.collected() as caught:
        try:
            return name, task(name, series), caught[0] if caught else None
        except Exception as error:
            return name, None, describe(error)


def _completed(jobs: Iterator[Callable], n_jobs: int | None) -> Iterator[Outcome]:
    """In any order. The death of a worker raises `BrokenExecutor`."""
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    if n_jobs == 1 or not hasattr(backend, "client"):
        try:
            pool = joblib.Parallel(n_jobs, return_as="generator_unordered")
        except ValueError:  # Some backends return all results at the end.
            pool = joblib.Parallel(n_jobs)
        yield from pool(joblib.delayed(job)() for job in jobs)
        return
    # joblib's own use of Dask waits forever for a task whose worker has died.
    from distributed import KilledWorker, as_completed

    submit = partial(backend.client.submit, pure=False, **backend.submit_kwargs)
    is_whole = True
    for future in as_completed(map(submit, jobs), loop=backend.client.loop):
        try:
            yield future.result()
        except KilledWorker:
            is_whole = False
    if not is_whole:
        raise BrokenExecutor


def _outcomes(task: Callable, series: dict, n_jobs: int | None) -> Iterator[Outcome]:
    """Nothing tells which of the series under way has cost a worker its life.

    So each of them runs again alone, and fails only if its worker dies again.
    """
    waiting, under_way = deque(series), dict[Hashable, None]()

    def jobs(names: deque) -> Iterator[Callable]:
        while names:
            under_way[name := names.popleft()] = None
            yield partial(_attempt, task, name, series[name])

    while waiting or under_way:
        alone = list(under_way)[:1]
        try:
            for outcome in _completed(jobs(deque(alone) or waiting), n_jobs):
                del under_way[outcome[0]]
                yield outcome
        except (BrokenExecutor, MemoryError) as error:
            # Workers that cannot load the task would fail on every series.
            if not under_way or "un-serialize" in str(error):
                raise
            for name in alone:
                del under_way[name]
                yield name, None, _DIED


def run(task: Callable, series: dict, n_jobs: Any, disp: Any) -> tuple[dict, ...]:
    """The results of `task(name, series)`, the errors and the first warnings, by name."""
    results, messages = dict.fromkeys(series), dict.fromkeys(series)
    with _warnings.routed(), progress(len(series), "fit", disp) as bar:
        for name, result, message in _outcomes(task, series, n_jobs):
            results[name], messages[name] = result, message
            bar.update()
    results = {name: x for name, x in results.items() if x is not None}
    failures = {name: x for name, x in messages.items() if x and name not in results}
    warned = {name: x for name, x in messages.items() if x and name in results}
    warn_of(failures, len(series), "failed", 4)
    warn_of(warned, len(series), "gave warnings", 4)
    return results, failures, warned
