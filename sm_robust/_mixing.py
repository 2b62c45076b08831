"""Classes made at run time from a robust mixin and someone else's class."""

from typing import Any

_MADE: dict[tuple[type, type], type] = {}


def mixed(mixin: type, base: type) -> type:
    """The subclass of both. Its instances pickle by the names of the two."""
    if issubclass(base, mixin):
        return base
    if (mixin, base) in _MADE:
        return _MADE[mixin, base]

    def __reduce_ex__(self: Any, protocol: int) -> tuple:
        state = self.__getstate__() if hasattr(self, "__getstate__") else self.__dict__
        return blank, (mixin, base), state

    members = {"__reduce_ex__": __reduce_ex__, "__module__": "sm_robust"}
    members["__doc__"] = base.__doc__
    _MADE[mixin, base] = type(f"Robust{base.__name__}", (mixin, base), members)
    return _MADE[mixin, base]


def blank(mixin: type, base: type) -> Any:
    return object.__new__(mixed(mixin, base))
