"""The bundles of arrays that the compiled core reads and fills. Time comes first."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

Array = NDArray[Any]


class System(NamedTuple):
    """The matrices of a model. A leading axis of length 1 means constant."""

    d: Array
    Z: Array
    H: Array
    c: Array
    T: Array
    Q: Array


class State(NamedTuple):
    """All that a filter remembers: one row of `a`, `P` and `memo` per history."""

    a: Array
    P: Array
    A: Array
    memo: Array
