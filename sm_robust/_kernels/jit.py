"""The compiler settings of every kernel."""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

from .linking import HELPER_PIPELINE

Array = NDArray[Any]


def _hurried(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the garbage collector and the loop vectoriser.

    Both take a good part of the time, and the loops that matter are in `vectors`.
    """

    def compile_quickly(signature: Any) -> Any:
        config: Any = numba.config
        collecting, vectorizing = gc.isenabled(), config.LOOP_VECTORIZE
        gc.disable()
        config.LOOP_VECTORIZE = 0
        try:
            return compile_(signature)
        finally:
            config.LOOP_VECTORIZE = vectorizing
            if collecting:
                gc.enable()

    return compile_quickly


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
            compiled.compile = _hurried(compiled.compile)
        return compiled

    return decorate


#: A kernel over numba's own arrays.
kernel = _compiler(cache=True)

#: A kernel that Python calls, and that works on views (see `views`).
entry = _compiler(cache=True, _nrt=False)

_HELPER = {"_nrt": False, "no_cpython_wrapper": True, "pipeline_class": HELPER_PIPELINE}

#: A function over views that only kernels call.
lean = _compiler(**_HELPER)

#: The same, folded into its callers.
inline = _compiler(**_HELPER, forceinline=True)
