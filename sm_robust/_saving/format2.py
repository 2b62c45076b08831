"""Converting the bundles of format 2, whose fields have since changed."""

from typing import Any

import numpy as np

from .._arrays import diagonals
from .._kalman.problem import COUNTS
from .._mixture.events import COMMON

_Fields = dict[str, Any]


def _state(memo: Any, **rest: Any) -> _Fields:
    if len(memo) > 1:  # A Gaussian sum, which had no count of common shocks.
        memo = np.insert(memo, COUNTS + COMMON, 0.0, axis=1)
    return {**rest, "statistics": memo}


def problem(fixed_directions: Any = None, **rest: Any) -> _Fields:
    rest = {name: x for name, x in rest.items() if name not in ("spared", "slots")}
    return {**rest, "directions": fixed_directions}


def _record(F: Any, **rest: Any) -> _Fields:
    return {**rest, "variance": diagonals(F), "F": F[-1]}


CONVERSIONS: _Fields = {"problem": problem, "record": _record, "state": _state}

#: What a saved forecast held for its intervals. They are now worked out from its results.
RETIRED = "mixing", "plan", "prediction", "trace"
