"""Distributions of outliers. Each is a function of a generator and a shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Array, root_of, transposed

#: Steps, runs and variables.
Shape = tuple[int, int, int]
Law = Callable[[np.random.Generator, Shape], Array]

# What rounding leaves of a zero eigenvalue of correlations, per variable.
_NIL = 1e-14


def gaussian(rng: np.random.Generator, cov: Array, shape: tuple[int, ...]) -> Array:
    """Draw centred normal vectors along the last axis; `cov` may be singular.

    A time-first stack of covariances gives one to each slice of the first axis.
    """
    return rng.standard_normal(shape) @ transposed(root_of(cov, _NIL * shape[-1]))


class Normal:
    """The normal distribution, for `Outliers`.

    Parameters
    ----------
    mean : float or array_like, default 0
        One mean for all variables, or one for each.
    cov : float or array_like, default 1
        A variance, one variance per variable, or a matrix, which may be singular.
    """

    def __init__(self, mean: ArrayLike = 0.0, *, cov: ArrayLike = 1.0) -> None:
        self._mean = _vector(mean, "mean")
        self._cov = _covariance(cov, "cov")

    def __call__(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Draw an array of shape (steps, runs, variables)."""
        cov = _matrix(self._cov, "cov", shape[-1])
        return _sized(self._mean, "mean", shape[-1]) + gaussian(rng, cov, shape)


class Cauchy:
    """Cauchy draws that are independent between variables, for `Outliers`.

    Parameters
    ----------
    loc : float or array_like, default 0
        The median, for all variables or for each.
    scale : float or array_like, default 1
        Half the interquartile range, for all variables or for each.
    """

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self._loc = _vector(loc, "loc")
        self._scale = _vector(scale, "scale")
        if (self._scale < 0).any():
            raise ValueError(
                f"`scale` is a spread and cannot be negative, but it is {scale!s}. Use "
                "`loc` to move the draws."
            )

    def __call__(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Draw an array of shape (steps, runs, variables)."""
        loc = _sized(self._loc, "loc", shape[-1])
        scale = _sized(self._scale, "scale", shape[-1])
        return loc + scale * rng.standard_cauchy(shape)


class MultivariateCauchy:
    """The multivariate t distribution with one degree of freedom, for `Outliers`.

    Unlike with `Cauchy`, the variables tend to be extreme together.

    Parameters
    ----------
    loc : float or array_like, default 0
        The centre, for all variables or for each.
    scatter : float or array_like, default 1
        The covariance of the underlying normal vector, given as for `Normal`. Its
        diagonal holds the squares of the variables' Cauchy scales.
    """

    def __init__(self, loc: ArrayLike = 0.0, *, scatter: ArrayLike = 1.0) -> None:
        self._loc = _vector(loc, "loc")
        self._scatter = _covariance(scatter, "scatter")

    def __call__(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Draw an array of shape (steps, runs, variables)."""
        normal = gaussian(rng, _matrix(self._scatter, "scatter", shape[-1]), shape)
        divisor = np.abs(rng.standard_normal((*shape[:-1], 1)))
        return _sized(self._loc, "loc", shape[-1]) + normal / divisor


class Blocks:
    """A piecewise constant signal of random heights and lengths, for `Outliers`.

    Parameters
    ----------
    height : distribution
        The law of each block's height, such as ``Normal(cov=100)``.
    mean_length : float
        The mean of the blocks' geometric lengths, in steps; at least 1.
    """

    def __init__(self, height: Any, mean_length: float) -> None:
        self._height = as_law(height, "height")
        self._mean_length = _checks.real(mean_length, "mean_length")
        if not self._mean_length >= 1:
            raise ValueError(
                f"`mean_length` counts steps and must be at least 1, not {mean_length}."
            )

    def __call__(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Draw an array of shape (steps, runs, variables)."""
        heights = draw(self._height, "height", rng, shape)
        starts = rng.random((*shape[:-1], 1)) < 1 / self._mean_length
        steps = np.arange(shape[0])[:, None, None]
        return np.take_along_axis(heights, np.maximum.accumulate(starts * steps), 0)


def as_law(value: object, name: str) -> Law | Array:
    """Return a distribution as it is, and a constant as a checked array."""
    if isinstance(value, type) or hasattr(value, "rvs"):
        raise TypeError(
            f"`{name}` cannot be a class or a SciPy distribution. Pass an instance "
            "such as Cauchy(), or a function such as "
            "lambda rng, shape: dist.rvs(shape, random_state=rng)."
        )
    return value if callable(value) else _vector(value, name)


def draw(law: Law | Array, name: str, rng: np.random.Generator, shape: Shape) -> Array:
    """Draw from what `as_law` returned, checking the outcome."""
    if not callable(law):
        return np.broadcast_to(_sized(law, name, shape[-1]), shape)
    values = _checks.finite_array(law(rng, shape), f"{name}(rng, shape)")
    if values.shape != shape:
        raise ValueError(
            f"`{name}` returned shape {values.shape}. It must return the shape it is "
            f"given, here {shape} for steps, runs and variables."
        )
    return values


def _vector(value: object, name: str) -> Array:
    array = _checks.finite_array(value, name)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a number, or one per variable."
        )
    return array


def _covariance(value: object, name: str) -> Array:
    array = _checks.finite_array(value, name)
    if array.ndim > 2 or array.size == 0 or len(set(array.shape)) > 1:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a number, one per variable, or a "
            "square matrix."
        )
    _checks.covariance(array if array.ndim == 2 else np.diag(array.ravel()), name)
    return array


def _sized(array: Array, name: str, width: int) -> Array:
    if array.ndim and len(array) != width:
        raise ValueError(
            f"`{name}` is for {len(array)} variables, but the outliers affect {width}. "
            "Match the two, or choose the affected ones with `variables`."
        )
    return array


def _matrix(array: Array, name: str, width: int) -> Array:
    return _sized(array, name, width) * (1.0 if array.ndim == 2 else np.eye(width))
