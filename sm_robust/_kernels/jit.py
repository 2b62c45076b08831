"""The compiler settings of every kernel."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]


def _without_collector(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """Compiling makes so many objects that collecting them takes a tenth of its time."""

    def paused(signature: Any) -> Any:
        enabled = gc.isenabled()
        gc.disable()
        try:
            return compile_(signature)
        finally:
            if enabled:
                gc.enable()

    return paused


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    options.update(error_model="numpy", nogil=True, no_cfunc_wrapper=True)

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(**options)(function)
        except RuntimeError:
            # Neither the package nor the user's cache directory is writable.
            compiled = numba.njit(**{**options, "cache": False})(function)
        if hasattr(compiled, "get_call_template"):
            # Otherwise each constant that a caller passes gets its own compiled copy.
            resolve = compiled.get_call_template
            compiled.get_call_template = lambda args, keywords: resolve(
                [numba.types.unliteral(arg) for arg in args], keywords
            )
            compiled.compile = _without_collector(compiled.compile)
        return compiled

    return decorate


#: A kernel over numba's own arrays.
kernel = _compiler(cache=True)

#: A kernel that Python calls, and that works on views (see `views`).
entry = _compiler(cache=True, _nrt=False)

#: A function over views that only kernels call.
lean = _compiler(_nrt=False, no_cpython_wrapper=True)

#: The same, folded into its callers.
inline = _compiler(_nrt=False, no_cpython_wrapper=True, forceinline=True)
