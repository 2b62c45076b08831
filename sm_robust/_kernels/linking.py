"""Compiling a kernel's helpers only as part of that kernel.

numba optimises every function and makes machine code of it, and does both again in each
caller. For a function that Python never calls, the first time is wasted: a fifth of
all the time to compile. Saving it takes two private methods of numba's code library,
so a numba newer than the tested one compiles helpers the usual way.
"""

from typing import Any

import numba
from numba.core import codegen
from numba.core.compiler import Compiler

_NEWEST_TESTED = (0, 68)
_LIBRARY: Any = getattr(codegen, "JITCodeLibrary", object)


class _HelperLibrary(_LIBRARY):
    """Hands its code to callers as it is, and makes no machine code of its own."""

    _for_callers: Any = None

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        for module, linkage in (
            (self._for_callers, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage.name != "internal":
                    function.linkage = linkage

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers or super()._get_module_for_linking()


class _HelperCompiler(Compiler):
    """numba's compiler, with a `_HelperLibrary` for its output."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        library = self.state.targetctx.codegen().create_library("helper")
        if type(library) is _LIBRARY:
            library.__class__ = _HelperLibrary
            self.state.library = library


#: The `pipeline_class` of a function that only kernels call.
HELPER_PIPELINE = (
    _HelperCompiler if numba.version_info.short <= _NEWEST_TESTED else Compiler
)
