"""The rules that say what kind of outlier a model should withstand, one to a file."""

from .ao import AO
from .base import Rule
from .classical import CLASSICAL, Classical
from .hybrid import Hybrid
from .io import IO

__all__ = [
    "AO",
    "CLASSICAL",
    "DEFAULT",
    "IO",
    "Hybrid",
    "Rule",
    "acting",
    "checked",
    "is_classical",
]

DEFAULT = AO()

_BY_CHANNEL = Classical(per_channel=True)


def checked(rule: object) -> Rule | None:
    """Return `rule` if it is a valid value of the `robust` argument."""
    if rule is None or isinstance(rule, Rule):
        return rule
    raise TypeError(
        "`robust` must be a rule such as AO(), IO() or Hybrid(), or None for the "
        f"classical filter, not {rule!r}."
    )


def is_classical(rule: Rule | None) -> bool:
    """Whether the filter is linear in the data, so that statsmodels' own tools apply."""
    return rule is None or rule._is_idle


def acting(rule: Rule | None) -> Rule:
    """The rule that does the work for this value of `robust`."""
    if rule is None:
        return CLASSICAL
    if rule._is_idle:
        return _BY_CHANNEL if rule._per_channel else CLASSICAL
    return rule
