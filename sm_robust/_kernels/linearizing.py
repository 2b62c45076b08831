"""Turning one step of a nonlinear equation into a linear one.

The extended filter takes the tangent at the mean. The unscented filter takes the
regression line through the sigma points, and adds what that line misses to the noise.
Either way the linear filter and smoother then apply as they are.
"""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .gaussian import at
from .jit import Array, inline, lean
from .vectors import add, clear, dot, put
from .views import window

# What a call returns, and what `Function.status` keeps of the first failure.
RAISED, FINE, MISSHAPEN, NOT_FINITE = 0, 1, 2, 3


class Function(NamedTuple):
    """One equation. Without an address it is the polynomial `linear` plus `terms`."""

    address: int  # of a C function (step, x, controls, noise, out) -> status
    jacobian: int  # the same for its derivative in x, or 0
    general: bool  # whether noise is an argument, not added afterwards
    unscented: bool
    controls: Array
    linear: Array
    terms: Array  # rows (i, j, k): out[i] has a multiple of x[j] x[k]
    factors: Array  # those multiples, by step
    cov: Array  # of the noise
    loading: Array  # gets the derivative in the noise, if general
    x: Array
    noise: Array
    out: Array
    root: Array
    values: Array
    status: Array  # status, step, and whether the Jacobian was at fault


class Nonlinear(NamedTuple):
    transition: Function
    observation: Function


def _call(
    typing: Any, address: Any, t: Any, x: Any, u: Any, noise: Any, out: Any
) -> Any:
    def build(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        values = [args[1], *(builder.extract_value(array, 0) for array in args[2:])]
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.int64(types.int64, types.int64, x, u, noise, out), build


call: Any = intrinsic(_call)


@lean
def _evaluate(f: Function, t: int, derivative: bool, out: Array) -> None:
    """The function, or its Jacobian row after row, at `f.x` and `f.noise`."""
    if f.status[0] != FINE:
        return
    status, m = FINE, len(f.x)
    if f.address:
        address = f.jacobian if derivative else f.address
        status = call(address, t, f.x, f.controls[at(f.controls, t)], f.noise, f.out)
        put(out, 1.0, f.out)
    else:
        B, factors = f.linear[at(f.linear, t)], f.factors[at(f.factors, t)]
        if derivative:
            put(out, 1.0, B)
        for i in range(0 if derivative else len(B)):
            out[i] = dot(B[i], f.x)
        for term in range(len(f.terms)):
            i, j, k = f.terms[term, 0], f.terms[term, 1], f.terms[term, 2]
            if derivative:
                out[i * m + j] += factors[term] * f.x[k]
                out[i * m + k] += factors[term] * f.x[j]
            else:
                out[i] += factors[term] * f.x[j] * f.x[k]
    if status == FINE and not dot(out, out) < math.inf:
        status = NOT_FINITE
    if status != FINE:
        f.status[0], f.status[1], f.status[2] = status, t, derivative


@lean
def _differentiate(
    f: Function,
    t: int,
    point: Array,
    cov: Array,
    spread: float,
    slope: Array,
    bend: Array,
) -> None:
    """The slope in `point`, which is `f.x` or `f.noise`, by symmetric differences.

    A positive `spread` takes them between sigma points. The sum of the second
    differences then goes into `f.values[3]`, and their squares into `bend`.
    """
    size, count = slope.shape
    L, centre = window(f.root, 0, (count, count)), f.root[len(f.root) - 1]
    centre = window(centre, 0, (count,))
    here, up, down = f.values[0], f.values[1], f.values[2]
    put(centre, 1.0, point)
    for j in range(count):
        # Row j of L is column j of the Cholesky factor.
        clear(L[j])
        for k in range(j, count if spread else 0):
            L[j, k] = cov[j, k]
        for r in range(j if spread else 0):
            if L[r, j] != 0.0:
                for k in range(j, count):
                    L[j, k] -= L[r, j] * L[r, k]
        sd = math.sqrt(abs(cov[j, j]))
        wide = L[j, j] > 1e-12 * cov[j, j] and L[j, j] > 1e-20 * centre[j] * centre[j]
        if wide:
            put(L[j], 1.0 / math.sqrt(L[j, j]), L[j])
        else:
            clear(L[j])
            L[j, j] = max(6e-6 * abs(centre[j]), 2e-4 * sd)
            L[j, j] = (centre[j] + L[j, j]) - centre[j] if L[j, j] > 0.0 else 6e-6
        reach = spread if wide else 1.0
        for side in range(2):
            add(point, reach if side else -reach, L[j])
            _evaluate(f, t, False, up if side else down)
            put(point, 1.0, centre)
        for i in range(size):
            slope[i, j] = (up[i] - down[i]) / (2.0 * reach)
            up[i] = (0.5 * (up[i] + down[i]) - here[i]) / reach
        if wide:
            add(f.values[3], 1.0 / reach, up)
            for i in range(size):
                add(bend[i], up[i], up)
    for i in range(size):
        for j in range(count - 1, -1, -1):
            for k in range(j + 1, count):
                slope[i, j] -= slope[i, k] * L[j, k]
            slope[i, j] /= L[j, j]


@lean
def linearize(
    f: Function, t: int, a: Array, P: Array, offsets: Array, slopes: Array, covs: Array
) -> None:
    """Write step t of an equation's intercept, matrix and noise covariance."""
    offset, slope, cov = (
        offsets[at(offsets, t)],
        slopes[at(slopes, t)],
        covs[at(covs, t)],
    )
    size, m = slope.shape
    here, lift, noise = f.values[0], f.values[3], f.cov[at(f.cov, t)]
    put(f.x, 1.0, a)
    clear(lift)
    _evaluate(f, t, False, here)
    if f.general:
        clear(cov)
    else:
        put(cov, 1.0, noise)
    # Three is the kurtosis of the normal; more inputs would need negative weights.
    spread = math.sqrt(max(3.0, m + len(f.noise))) if f.unscented else 0.0
    if f.unscented or (f.address and not f.jacobian):
        _differentiate(f, t, f.x, P, spread, slope, cov)
    else:
        _evaluate(f, t, True, window(slope, 0, (size * m,)))
    if f.general:
        B = f.loading[at(f.loading, t)]
        _differentiate(f, t, f.noise, noise, spread, B, cov)
        for i in range(size):
            for k in range(len(noise)):
                for j in range(size):
                    cov[i, j] += B[i, k] * dot(noise[k], B[j])
    for i in range(size):
        if f.address or len(f.terms):
            offset[i] = here[i] + lift[i] - dot(slope[i], a)
        for j in range(i + 1 if f.general or f.unscented else 0):
            cov[i, j] = cov[j, i] = cov[i, j] - lift[i] * lift[j]


@inline
def failed(model: Nonlinear) -> bool:
    return model.transition.status[0] != FINE or model.observation.status[0] != FINE
