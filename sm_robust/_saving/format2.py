"""Converting the bundles of format 2, whose fields have since changed."""

from typing import Any

import numpy as np

from .._arrays import Directions, diagonals
from .._mixture.constants import CONSTANTS, RECURRENCE, WIDTH, Volatility
from .._mixture.events import KINDS, SPIKE, event_table

_Fields = dict[str, Any]


def _state(memo: Any, **rest: Any) -> _Fields:
    return {**rest, "statistics": memo}


def problem(fixed_directions: Any = None, **rest: Any) -> _Fields:
    rest = {name: x for name, x in rest.items() if name not in ("spared", "slots")}
    return {**rest, "directions": fixed_directions}


def _record(F: Any, **rest: Any) -> _Fields:
    return {**rest, "variance": diagonals(F), "F": F[-1]}


def _plan(kind: Any, directions: Any, table: Any, **old: Any) -> _Fields:
    """A forecast holds one for its intervals, and never filters by it again."""
    shifts, p = kind[kind != SPIKE], int(np.count_nonzero(kind == SPIKE))
    events = event_table(Directions(directions, directions, 0 * shifts, shifts), p)
    return {
        "events": events._replace(spreads=old["breaks"], decay=old["fading"]),
        "kinds": np.column_stack([table, [(x.tails, x.scale) for x in KINDS]]),
        "volatility": tuple(Volatility(*row) for row in old["accounts"].tolist()),
        "constants": CONSTANTS._asdict(),
        "width": WIDTH,
        "recurrence": RECURRENCE,
        "horizon": directions.shape[1],
        **{name: old[name] for name in ("spike_rate", "shift_rate", "form")},
    }


CONVERSIONS = {"plan": _plan, "problem": problem, "record": _record, "state": _state}
