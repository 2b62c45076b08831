"""Collecting the warnings of one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use
it take each other's warnings and restore each other's filters. Here the first thread in
swaps them and the last one out restores them. Other threads' warnings go their usual way.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

_log: ContextVar[list[str] | None] = ContextVar("log", default=None)
_lock, _swap, _users = threading.Lock(), ExitStack(), 0


class _WhileCollecting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        wanted = issubclass(category, UserWarning | RuntimeWarning)
        return wanted and _log.get() is not None


class _Collected(Warning, metaclass=_WhileCollecting):
    """As a filter's category, this matches only in a thread that collects."""


def _show(usual: Any, message: Warning | str, *args: Any, **kwargs: Any) -> None:
    log = _log.get()
    if log is None:
        usual(message, *args, **kwargs)
    else:
        log.append(str(message))


@contextmanager
def routed() -> Iterator[None]:
    """Keep the swap in place, around threads that will call `collected`."""
    global _users
    with _lock:
        if not _users:
            _swap.enter_context(warnings.catch_warnings())
            warnings.showwarning = partial(_show, warnings.showwarning)
        _users += 1
        if not warnings.filters or warnings.filters[0][2] is not _Collected:
            warnings.simplefilter("always", _Collected)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _swap.close()


@contextmanager
def collected() -> Iterator[list[str]]:
    """The messages of this thread's warnings inside the block, which are not shown."""
    log: list[str] = []
    with routed():
        token = _log.set(log)
        try:
            yield log
        finally:
            _log.reset(token)
