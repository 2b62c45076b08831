"""Classes made at run time from a robust mixin and someone else's class."""

import copyreg

_MADE: dict[tuple[type, type], type] = {}


def mixed(mixin: type, base: type) -> type:
    """The subclass of both. Its instances are saved as the mixin's are."""
    if issubclass(base, mixin) or issubclass(mixin, base):
        return base if issubclass(base, mixin) else mixin
    if (mixin, base) not in _MADE:
        members = {"__module__": "sm_robust", "__doc__": base.__doc__}
        cls = type(f"Robust{base.__name__}", (mixin, base), members)
        copyreg.pickle(cls, copyreg.dispatch_table[mixin])
        _MADE.setdefault((mixin, base), cls)
    return _MADE[mixin, base]
