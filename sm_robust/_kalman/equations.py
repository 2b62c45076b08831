"""Users' functions, made callable from the compiled loop."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, at, per_step
from .._core.linearize import Function


def takes(function: Callable, count: int) -> bool:
    """Whether the function can be called with this many positional arguments."""
    try:
        inspect.signature(getattr(function, "py_func", function)).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        return True
    return True


@dataclass(frozen=True)
class Equation:
    """A transition or an observation: a function, or a polynomial in the state."""

    name: str
    size: int
    cov: Array  # time first, like `controls`, `linear` and `factors`
    controls: Array
    function: Callable | None = None
    jacobian: Callable | None = None
    arity: int = 1  # (x), (x, controls) or (x, controls, noise)
    gaps: Array | None = (
        None  # the times to the next row, if the function takes them too
    )
    linear: Array | None = None
    terms: Array | None = None
    factors: Array | None = None
    angles: tuple[int, ...] = ()  # the outputs that are in radians

    @property
    def general(self) -> bool:
        return self.arity == 3

    def steps(self, start: int, stop: int) -> "Equation":
        """The equation for some of its steps."""
        varying = {k: x[start:stop] for k, x in self._stacks().items() if len(x) > 1}
        return replace(self, **varying)

    def _stacks(self) -> dict[str, Any]:
        names = "cov", "controls", "gaps", "linear", "factors"
        return {k: getattr(self, k) for k in names if getattr(self, k) is not None}

    def then(self, count: int, other: "Equation", more: int) -> "Equation":
        """This equation for `count` steps, and the other for `more`."""
        joined: dict[str, Any] = {}
        for name, first in self._stacks().items():
            parts = (first, count), (getattr(other, name), more)
            joined[name] = np.concatenate([per_step(x[:n], n) for x, n in parts]).copy()
        return replace(self, **joined)

    def value(self, t: int, x: Array, noise: Array) -> Array:
        """The equation at one point, checked."""
        if self.function is None:
            assert self.linear is not None
            assert self.terms is not None and self.factors is not None
            i, j, k = self.terms.T
            square = at(self.factors, t) * x[j] * x[k]
            out = at(self.linear, t) @ x + np.bincount(i, square, self.size)
        else:
            out = self._call(False, t, x, noise)
        if not np.isfinite(out).all():
            raise self._not_finite(self.name, t, x)
        return out if self.general else out + noise

    def _part(self, derivative: bool, m: int) -> tuple[Any, str, tuple[int, ...]]:
        """The function or its Jacobian in m states, with its name and its shape."""
        if derivative:
            return self.jacobian, f"{self.name}_jacobian", (self.size, m)
        return self.function, self.name, (self.size,)

    def _call(self, derivative: bool, t: int, x: Array, noise: Array) -> Array:
        function, name, shape = self._part(derivative, len(x))
        arguments = x.copy(), at(self.controls, t).copy(), noise.copy()
        dt = () if self.gaps is None else (float(at(self.gaps, t)),)
        try:
            returned = function(*arguments[: self.arity], *dt)
        except Exception as error:
            raise ValueError(
                f"`{name}` raised {type(error).__name__} at step {t}, for the state {x}: "
                f"{error}"
            ) from error
        out = np.asarray(returned)
        flat = out.ndim < len(shape) and out.size == max(shape) == np.prod(shape)
        if out.dtype.kind not in "fiu" or not (out.shape == shape or flat):
            raise ValueError(
                f"`{name}` returned shape {out.shape} and type {out.dtype} at step {t}. "
                f"It must return real numbers of shape {shape}."
            )
        return out.reshape(shape)

    @staticmethod
    def _not_finite(name: str, t: int, x: Array) -> ValueError:
        return ValueError(
            f"`{name}` gave NaN or an overflow at step {t}, for the state {x}. Either the "
            "function is undefined there, or the filter has diverged; check the initial "
            "state and the covariances."
        )


class Bound:
    """An equation with the buffers that its kernel needs for n steps.

    Messages count steps from `first_step`.
    """

    def __init__(self, equation: Equation, m: int, n: int) -> None:
        e = self.equation = equation
        r = e.cov.shape[1] if e.general else 0
        self.x, self.noise, self.result = np.zeros(m), np.zeros(r), np.zeros(e.size * m)
        self.loading, self.first_step = np.zeros((n, e.size, r)), 0
        self._compiled = [self._entry(derivative) for derivative in (False, True)]

    def _entry(self, derivative: bool) -> Any:
        # Whoever has compiled a function has imported numba.
        if "numba" not in sys.modules or self.equation.gaps is not None:
            return None
        from .jitted import entry_point

        function, _, shape = self.equation._part(derivative, len(self.x))
        sizes = len(self.x), self.equation.controls.shape[1], len(self.noise)
        return entry_point(function, self.equation.arity, sizes, shape)

    def kernel(self, unscented: bool) -> Function:
        addresses = [x.address if x else 0 for x in self._compiled]
        return Function(self, addresses, unscented)

    def call(self, t: int, derivative: bool) -> None:
        """Put the function or its Jacobian, at `x` and `noise`, into `result`."""
        out = self.equation._call(derivative, t + self.first_step, self.x, self.noise)
        self.result[: out.size] = out.ravel()

    def not_finite(self, t: int, derivative: bool) -> ValueError:
        e = self.equation
        name = e._part(derivative and e.jacobian is not None, 0)[1]
        return e._not_finite(name, t + self.first_step, self.x.copy())
