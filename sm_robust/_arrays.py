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


class Record(NamedTuple):
    """What a pass stores. An array with too few slots has the latest step in its last."""

    a: Array
    P: Array
    A: Array
    filtered: Array
    filtered_cov: Array
    filtered_diffuse: Array
    forecast: Array
    F: Array
    standardized: Array
    loglike: Array
    weight: Array
    height: Array
    lowest: Array  # the lowest efficiency that clipping can give
    scale: Array  # the factor on the noise's variances


class Gains(NamedTuple):
    """What the smoother needs beside a `Record`."""

    K: Array  # transposed: one row per channel
    u: Array  # F^-1 times the robust innovation
    precision: Array  # F^-1, or empty
    diffuse_precision: Array  # its term of order 1/k, over the diffuse steps at least
    information: Array  # Z' F^-1 Z, or empty
