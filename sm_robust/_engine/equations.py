"""Users' functions, made callable from the compiled loop."""

import ctypes
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from .._arrays import Array
from .._kernels.linearizing import FINE, MISSHAPEN, NOT_FINITE, RAISED, Function

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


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
        """The equation for a stretch of its steps."""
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
            square = _at(self.factors, t) * x[j] * x[k]
            out = _at(self.linear, t) @ x + np.bincount(i, square, self.size)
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
        arguments = x.copy(), _at(self.controls, t).copy(), noise.copy()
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


def _at(stack: Array, t: int) -> Array:
    return stack[min(t, len(stack) - 1)]


class Bound:
    """An equation with the buffers and callbacks that the kernel needs for n steps."""

    def __init__(self, equation: Equation, m: int, n: int, unscented: bool) -> None:
        e = self.equation = equation
        self.error: BaseException | None = None
        self._callbacks: list[Any] = []
        r = e.cov.shape[1] if e.general else 0
        self._x, self._noise, self._out = np.zeros(m), np.zeros(r), np.zeros(e.size * m)
        most = max(m, r)
        self.function = Function(
            self._address(e.function, e.name, (e.size,)),
            self._address(e.jacobian, f"{e.name}_jacobian", (e.size, m)),
            e.general,
            # Sigma points add nothing to a linear equation.
            unscented and (e.terms is None or len(e.terms) > 0),
            e.controls,
            np.zeros((1, 0, 0)) if e.linear is None else e.linear,
            np.zeros((0, 3), np.int64) if e.terms is None else e.terms,
            np.zeros((1, 0)) if e.factors is None else e.factors,
            e.cov,
            np.zeros((n, e.size, r)),
            self._x, self._noise, self._out,
            np.zeros((most + 1, most)), np.zeros((4, e.size)), np.array([FINE, 0, 0]),
        )  # fmt: skip

    def _address(self, function: Any, name: str, shape: tuple) -> int:
        if function is None:
            return 0
        if numba.extending.is_jitted(function):
            sizes = len(self._x), self.equation.controls.shape[1], len(self._noise)
            compiled = _compiled(function, self.equation.arity, sizes, shape)
            if compiled is not None:
                self._callbacks.append(compiled)
                return compiled.address

        def callback(t: int, *pointers: Any) -> int:
            try:
                out = self.equation._call(
                    function, name, shape, t, self._x, self._noise
                )
            except BaseException as error:
                self.error = error
                return RAISED
            self._out[: out.size] = out.ravel()
            return FINE

        self._callbacks.append(_CALLBACK(callback))
        return ctypes.cast(self._callbacks[-1], ctypes.c_void_p).value or 0

    def check(self, first_step: int = 0) -> None:
        """Raise what went wrong in the last run, if anything did."""
        status, t, derivative = self.function.status.tolist()
        if status == FINE:
            return
        self.function.status[0] = FINE
        e, x, noise = self.equation, self._x.copy(), self._noise
        if self.error is not None and not isinstance(self.error, Exception):
            raise self.error
        name = f"{e.name}_jacobian" if derivative and e.jacobian else e.name
        if status != NOT_FINITE and e.function is not None:
            # Calling it from Python gives the fault in its own words.
            function = e.jacobian if derivative and e.jacobian else e.function
            shape = (e.size, len(x)) if derivative else (e.size,)
            e._call(function, name, shape, t + first_step, x, noise)
        raise self.error or e._not_finite(name, t + first_step, x)


@lru_cache(maxsize=32)
def _compiled(function: Any, arity: int, sizes: tuple, shape: tuple) -> Any:
    """A C entry point for a numba function, or None if it must be called from Python."""
    (m, k, r), rows, size = sizes, shape[0], int(np.prod(shape))
    matrix = len(shape) == 2 and min(shape) > 1
    most = len(shape)
    adapters = {
        1: lambda x, u, noise: function(x),
        2: lambda x, u, noise: function(x, u),
        3: lambda x, u, noise: function(x, u, noise),
    }
    adapter = numba.njit(adapters[arity])

    def entry(t: int, x: Any, u: Any, noise: Any, out: Any) -> int:
        arguments = numba.carray(x, m), numba.carray(u, k), numba.carray(noise, r)
        try:
            returned = adapter(
                arguments[0].copy(), arguments[1].copy(), arguments[2].copy()
            )
        except Exception:
            return RAISED
        values = np.asarray(returned)
        if values.size != size or values.ndim > most:
            return MISSHAPEN
        if matrix and np.atleast_2d(values).shape[0] != rows:
            return MISSHAPEN
        for i, value in enumerate(values.flat):
            out[i] = value
        return FINE

    pointer = numba.types.CPointer(numba.float64)
    try:
        return numba.cfunc(numba.int64(numba.int64, *[pointer] * 4))(entry)
    except numba.core.errors.NumbaError:
        return None
