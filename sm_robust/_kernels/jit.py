"""The compiler settings of every kernel."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NOTHING = np.empty(0)


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    options.update(error_model="numpy", nogil=True, no_cfunc_wrapper=True)

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the package nor the user's cache directory is writable.
            return numba.njit(**options)(function)

    return decorate


#: A kernel that may allocate arrays.
kernel = _compiler()

#: A kernel that allocates nothing. It skips reference counting, which would
#: otherwise cost more than the arithmetic of a small model.
lean = _compiler(_nrt=False)

#: A lean kernel that is folded into its callers. Python cannot call it.
inline = _compiler(_nrt=False, forceinline=True, no_cpython_wrapper=True)
