"""Classes made at run time from a robust mixin and someone else's class."""

from functools import cache
from typing import Any


@cache
def mixed(mixin: type, base: type) -> type:
    """The subclass of both. Its instances pickle by the names of the two."""
    if issubclass(base, mixin):
        return base

    def __reduce_ex__(self: Any, protocol: int) -> tuple:
        state = self.__getstate__() if hasattr(self, "__getstate__") else self.__dict__
        return blank, (mixin, base), state

    members = {"__reduce_ex__": __reduce_ex__, "__module__": "sm_robust"}
    members["__doc__"] = base.__doc__
    return type(f"Robust{base.__name__}", (mixin, base), members)


def blank(mixin: type, base: type) -> Any:
    return object.__new__(mixed(mixin, base))
