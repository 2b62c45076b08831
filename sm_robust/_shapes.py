"""Checking the matrices that users write down."""

import numpy as np

from . import _checks
from ._arrays import Array


def order(value: object, name: str) -> int:
    """The size of a square matrix that may be a scalar or vary with time."""
    array = _checks.finite_array(value, name)
    return array.shape[0] if array.ndim >= 2 and array.size else 1


def matrix(
    value: object, name: str, shape: tuple[int, ...], nobs: int | None = None
) -> Array:
    """`value` in this shape, or with a last axis of length `nobs` if that is allowed."""
    array = _checks.finite_array(value, name)
    size = int(np.prod(shape))
    # Scalars and vectors stand for matrices only where that leaves no doubt.
    if array.ndim < len(shape) and array.size == size and size == max(shape):
        array = array.reshape(shape)
    elif array.shape == (*shape, 1):
        array = array[..., 0]
    elif nobs and shape == (1,) and array.shape == (nobs,):
        array = array.reshape((1, nobs) if nobs > 1 else shape)
    if array.shape != shape and array.shape != (*shape, nobs):
        varying = f", or {(*shape, nobs)} with time as the last axis" if nobs else ""
        hint = (
            " Use numpy.diag for a vector of variances." if name.endswith("cov") else ""
        )
        raise ValueError(
            f"`{name}` has shape {array.shape}, but this model needs {shape}{varying}."
            + hint * (array.ndim == 1)
        )
    if name.endswith("cov"):
        _checks.covariance(array if array.ndim == 2 else array.transpose(2, 0, 1), name)
        array = 0.5 * (array + np.swapaxes(array, 0, 1))
    return array
