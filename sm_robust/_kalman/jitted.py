"""Calling users' numba functions from the compiled loop, without Python in between."""

from functools import lru_cache
from typing import Any

import numba
import numpy as np


def entry_point(function: Any, arity: int, sizes: tuple, shape: tuple) -> Any:
    """A C function that returns 0 where it fails, or None if Python must do the calling."""
    if not numba.extending.is_jitted(function):
        return None
    return _compiled(function, arity, sizes, shape)


@lru_cache(maxsize=32)
def _compiled(function: Any, arity: int, sizes: tuple, shape: tuple) -> Any:
    (m, k, r), rows, size = sizes, shape[0], int(np.prod(shape))
    matrix, most = len(shape) == 2 and min(shape) > 1, len(shape)
    adapters = {
        1: lambda x, u, noise: function(x),
        2: lambda x, u, noise: function(x, u),
        3: lambda x, u, noise: function(x, u, noise),
    }
    adapter = numba.njit(adapters[arity])

    def entry(t: int, x: Any, u: Any, noise: Any, out: Any) -> int:
        state, control = numba.carray(x, m).copy(), numba.carray(u, k).copy()
        try:
            returned = adapter(state, control, numba.carray(noise, r).copy())
        except Exception:
            return 0
        values = np.asarray(returned)
        if values.size != size or values.ndim > most:
            return 0
        if matrix and np.atleast_2d(values).shape[0] != rows:
            return 0
        for i, value in enumerate(values.flat):
            out[i] = value
        return 1

    pointer = numba.types.CPointer(numba.float64)
    try:
        return numba.cfunc(numba.int64(numba.int64, *[pointer] * 4))(entry)
    except numba.core.errors.NumbaError:
        return None
