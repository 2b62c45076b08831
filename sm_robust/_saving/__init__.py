"""What a pickle holds in place of this package's modules.

It names two functions, `blank` and `built`, and each class by a tag from `tags`. So
classes may move, and fields with a default may be added. Any other change to what is
saved needs a new `FORMAT`, a conversion, and new samples beside those in ``tests/saved``.
"""

import copyreg
from types import SimpleNamespace
from typing import Any

from .._mixing import mixed
from . import format2

FORMAT = 3

_STAMP = "sm_robust_format"

_CLASSES: dict[str, type] = dict.fromkeys(format2.RETIRED, SimpleNamespace)
_TAGS: dict[type, str] = {}


def _check(version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"This file has format version {version}, and this release of sm_robust "
            f"reads versions up to {FORMAT}. Upgrade sm_robust."
        )


def blank(version: int, tag: str, base: type | None = None) -> object:
    """An object for pickle to fill; with a `base`, of the class mixed from the two."""
    _check(version)
    cls: Any = _CLASSES[tag] if base is None else mixed(_CLASSES[tag], base)
    return cls.__new__(cls)


def built(version: int, tag: str, fields: dict[str, object]) -> object:
    """A bundle of values, from its fields by name."""
    _check(version)
    if version == 2 and tag in format2.CONVERSIONS:
        fields = format2.CONVERSIONS[tag](**fields)
    return _CLASSES[tag](**fields)


def _as_blank(obj: object) -> tuple:
    """The object as pickle would save it, but for the name of its class."""
    cls = type(obj)
    own, *base = [cls] if cls in _TAGS else cls.__bases__
    return blank, (FORMAT, _TAGS[own], *base), *object.__reduce_ex__(obj, 2)[2:]


def _as_built(obj: Any) -> tuple:
    fields = obj._asdict() if hasattr(obj, "_asdict") else vars(obj)
    return built, (FORMAT, _TAGS[type(obj)], fields)


def register(tag: str, cls: type, is_bundle: bool = False) -> None:
    """Save this class under a tag. A bundle is made by its constructor, so has no cycles."""
    _CLASSES[tag], _TAGS[cls] = cls, tag
    copyreg.pickle(cls, _as_built if is_bundle else _as_blank)


def stamped(state: dict[str, Any]) -> dict[str, Any]:
    """A ``__dict__`` with its version, for the ``__setstate__`` of a later release."""
    return {**state, _STAMP: FORMAT}


def opened(state: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The version of a stamped ``__dict__``, and the rest."""
    state = dict(state)
    _check(version := state.pop(_STAMP))
    return version, state
