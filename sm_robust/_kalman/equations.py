"""Users' functions, made callable from the compiled loop."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, at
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
    linear: Array | None = None
    terms: Array | None = None
    factors: Array | None = None

    @property
    def general(self) -> bool:
        return self.arity == 3

    def steps(self, start: int, stop: int) -> "Equation":
        """The equation for some of its steps."""
        parts = {
            name: getattr(self, name)
            for name in ("cov", "controls", "linear", "factors")
        }
        varying: dict[str, Any] = {
            k: x[start:stop] for k, x in parts.items() if x is not None and len(x) > 1
        }
        return replace(self, **varying)

    def then(self, count: int, other: "Equation", more: int) -> "Equation":
        """This equation for `count` steps, and the other for `more`."""
        joined: dict[str, Any] = {}
        for name in ("cov", "controls", "linear", "factors"):
            first, second = getattr(self, name), getattr(other, name)
            if first is not None:
                parts = zip((first, second), (count, more), strict=True)
                joined[name] = np.concatenate(
                    [np.broadcast_to(x[:n], (n, *x.shape[1:])) for x, n in parts]
                ).copy()
        return replace(self, **joined)

    def value(self, t: int, x: Array, noise: Array) -> Array:
        """The equation at one point, checked."""
        if self.function is None:
            assert not (
                self.linear is None or self.terms is None or self.factors is None
            )
            i, j, k = self.terms.T
            square = at(self.factors, t) * x[j] * x[k]
            out = at(self.linear, t) @ x + np.bincount(i, square, self.size)
        else:
            out = self._call(self.function, self.name, (self.size,), t, x, noise)
        if not np.isfinite(out).all():
            raise self._not_finite(self.name, t, x)
        return out if self.general else out + noise

    def _call(
        self,
        function: Callable,
        name: str,
        shape: tuple,
        t: int,
        x: Array,
        noise: Array,
    ) -> Array:
        arguments = x.copy(), at(self.controls, t).copy(), noise.copy()
        try:
            returned = function(*arguments[: self.arity])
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
        self._parts = (
            (e.function, e.name, (e.size,)),
            (e.jacobian, f"{e.name}_jacobian", (e.size, m)),
        )
        self._compiled = [
            self._entry(function, shape) for function, _, shape in self._parts
        ]

    def _entry(self, function: Callable | None, shape: tuple[int, ...]) -> Any:
        # Whoever has compiled a function has imported numba.
        if "numba" not in sys.modules:
            return None
        from .jitted import entry_point

        sizes = len(self.x), self.equation.controls.shape[1], len(self.noise)
        return entry_point(function, self.equation.arity, sizes, shape)

    def kernel(self, unscented: bool) -> Function:
        return Function(
            self, [x.address if x else 0 for x in self._compiled], unscented
        )

    def call(self, t: int, derivative: bool) -> None:
        """Put the function or its Jacobian, at `x` and `noise`, into `result`."""
        function, name, shape = self._parts[derivative]
        assert function is not None
        out = self.equation._call(
            function, name, shape, t + self.first_step, self.x, self.noise
        )
        self.result[: out.size] = out.ravel()

    def not_finite(self, t: int, derivative: bool) -> ValueError:
        name = self._parts[derivative and self.equation.jacobian is not None][1]
        return self.equation._not_finite(name, t + self.first_step, self.x.copy())
