"""The quick route to a likelihood, for the models that `_core.direct` covers."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .. import _compat
from .._arrays import Array
from .._core.direct import Direct
from .._engine import forward
from .._engine.directions import Directions, find_directions
from .._engine.plan import Mixing
from .._engine.start import favour_of
from .reading import DOUBLE, start_table

# Each filter's room, if it is not in use. Kept here, so that no pickle holds it.
_ROOMS: WeakKeyDictionary[Any, list[Direct]] = WeakKeyDictionary()


def share_room(ssm: Any, twin: Any) -> None:
    """Spare a short-lived copy of a filter the making of a room."""
    _ROOMS[twin] = _ROOMS.setdefault(ssm, [])


def _mixture(room: Direct, mixing: Mixing, burn: int, out: Array) -> float:
    system, shocks = room.structure()
    directions = find_directions(system, shocks)
    if directions.form is not None:
        found = room.recast(*directions.form, directions.visible, directions.breaks)
        if found is None:
            return np.nan
        visible, breaks = found
        directions = Directions(
            visible, visible, directions.lag, directions.kind, breaks
        )
    p, m, rank = room.sizes
    kernel = forward.shelved(mixing, directions, p, rank, system.T.shape[1] - m)
    favour = favour_of(mixing)
    try:
        return room.mixture(
            kernel, directions.foremost if favour[1] else directions.visible[:0], favour,
            burn, out,
        )  # fmt: skip
    finally:
        kernel.attach(None)


def direct_terms(
    ssm: Any, mixing: Mixing | None, burn: int
) -> tuple[Array, float] | None:
    """The terms and their sum, or None if the model needs the general route.

    They are Gaussian if the filter says so, else those of `mixing` or, without one, rLS.AO's.
    """
    arrays = [ssm.endog, *_compat.stored_matrices(ssm)]
    for k, array in enumerate(arrays):
        if array.dtype is not DOUBLE:
            if array.dtype.kind == "c":
                return None
            arrays[k] = array.astype(DOUBLE)
    table, out = (
        start_table(ssm.initialization, ssm.k_states, True)[0],
        np.empty(ssm.nobs),
    )
    # Taken out while in use, so that no other thread can enter it.
    rooms = _ROOMS.setdefault(ssm, [])
    try:
        room = rooms.pop()
    except IndexError:
        room = Direct()
    if not room.read(table, *arrays):
        total = np.nan
    elif ssm._is_gaussian:
        total = room.gaussian(burn, out)
    else:
        total = _mixture(room, mixing, burn, out) if mixing else room.heavy(burn, out)
    rooms.append(room)
    return (out, total) if total == total else None
