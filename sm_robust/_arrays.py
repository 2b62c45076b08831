"""The bundles of arrays that the compiled core reads and fills. Time comes first.

The letters are Durbin and Koopman's: ``y = d + Z x + noise(H)`` and
``x' = c + T x + noise(Q)``. A state has the mean a and the covariance ``P + k A A'``,
where k is infinite.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

#: Added to a size that may be zero, so that it can be divided by.
TINY = 1e-300

#: Two results of one computation that differ by a smaller share are the same.
SAME = 1e-9

#: The median of a standard normal's size.
QUARTILE = 0.6745


class System(NamedTuple):
    """The matrices of a model. A leading axis of length 1 means constant."""

    d: Array
    Z: Array
    H: Array
    c: Array
    T: Array
    Q: Array


class State(NamedTuple):
    """All that a filter remembers. Each component of a Gaussian sum has a row."""

    a: Array
    P: Array
    A: Array  # which they share
    statistics: Array
    effects: Array | None = None  # each shift's usual effect on each channel
    history: Array | None = None  # the events seen; see `_mixture.constants.Seen`


class Record(NamedTuple):
    """What a pass stores. States with a single slot are those of the latest step."""

    a: Array
    P: Array
    A: Array
    filtered: Array
    filtered_cov: Array
    filtered_diffuse: Array
    forecast: Array
    variance: Array  # of each forecast's error
    F: Array  # the covariance of those errors, at the last step
    standardized: Array
    loglike: Array
    weight: Array
    height: Array
    lowest: Array  # the lowest efficiency that clipping can give
    scale: Array  # the factor on the noise's variances


class Likelihood(NamedTuple):
    """A log likelihood by step, and the innovations behind it."""

    terms: Array
    ordinary: (
        Array  # the step's probability of having no event; zero if it does not count
    )
    errors: Array  # of each element in that case, given the earlier elements
    variances: Array  # of those; zero where an element is missing or diffuse


class Gains(NamedTuple):
    """What the smoother needs of each element; see `Gain` in ``_core/update.pxd``."""

    G: Array
    root: Array
    e: Array  # the standardised innovation, as the rule used it
    status: Array


class Directions(NamedTuple):
    """The directions in which a model's state may shift, one to a row. Breaks come last."""

    visible: Array  # the shift when it first reaches an observation
    origin: Array  # the shift when it happens, `lag` steps before
    lag: Array
    kind: Array
    breaks: Array = np.empty((0, 0, 0))  # the covariance of what else each one changes
    form: tuple[Array, Array] | None = None  # the model's minimal form, if it has one


#: A matrix that can be a cache's key: its shape and its bytes.
Packed = tuple[tuple[int, ...], bytes]


def packed(matrix: Array) -> Packed:
    return matrix.shape, matrix.tobytes()


def unpacked(matrix: Packed) -> Array:
    return np.ndarray(matrix[0], buffer=matrix[1])


def symmetric(stack: Array) -> Array:
    return 0.5 * (stack + transposed(stack))


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def diagonals(stack: Array) -> Array:
    """A view that can be written to."""
    return np.einsum("...ii->...i", stack)


def per_step(matrix: Array, n: int) -> Array:
    """A read-only view with one slot for each of n steps."""
    return np.broadcast_to(matrix, (n, *matrix.shape[1:]))


def at(matrix: Array, t: int) -> Array:
    """Step t's slot. The last one also serves all later steps."""
    return matrix[min(t, len(matrix) - 1)]


def root_of(cov: Array, least: float) -> Array:
    """A root of each covariance, but for eigenvalues of its correlations up to `least`."""
    # On correlations, a small variance is not lost in the rounding of a large one.
    sd = np.sqrt(np.maximum(diagonals(cov), 0))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(cov / unit / transposed(unit))
    root = vectors * np.sqrt(values * (values > least))[..., None, :]
    # The symmetric root is unique, so a seed means the same under every LAPACK.
    return sd * (root @ transposed(vectors))
