"""The version stamp on saved results and streams.

A pickle names private classes and their fields. Renaming or reshaping one of them
needs a new `FORMAT`, a migration in `opened`, and new samples beside the old ones in
``tests/saved``.
"""

from typing import Any

FORMAT = 1

_KEY = "sm_robust_format"


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    return {**state, _KEY: FORMAT}


def opened(state: dict[str, Any]) -> dict[str, Any]:
    """A saved ``__dict__`` in today's format."""
    state = dict(state)
    version = state.pop(_KEY)
    if version > FORMAT:
        raise ValueError(
            f"This file has format version {version}, and this release of sm_robust "
            f"reads versions up to {FORMAT}. Upgrade sm_robust."
        )
    return state
