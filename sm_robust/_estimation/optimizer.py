"""Maximising a robust likelihood, in coordinates measured in standard errors."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tools.tools import Bunch

from .. import _compat
from .._kernels.jit import Array
from .curvature import curvature
from .steps import Terms, moved, natural_steps, quietly

# All in standard errors, or in units of the log likelihood.
_DIFFERENCE, _FLAT, _NO_GAIN = 1e-4, 2e-3, 1e-3

# Steps are measured anew this often, since they change on the way to the optimum.
_ROUND = 15

# Beyond this many parameters a Hessian costs more than the fit.
_MOST_POLISHED = 16


@dataclass(frozen=True)
class Search:
    """How to search. The mixture likelihood is `rippled` by its pruning."""

    maxiter: int
    callback: Callable[[Array], Any] | None
    rippled: bool

    def watching(self, point: Callable[[Array], Array]) -> Any:
        """The callback, for an optimiser whose coordinates `point` translates."""
        callback = self.callback
        return None if callback is None else lambda z: callback(point(z))


@dataclass
class _Surface:
    """Minus the log likelihood around a point, in scaled coordinates."""

    terms: Terms
    origin: Array
    here: Array
    steps: Array
    calls: int = 0

    def __post_init__(self) -> None:
        self.total = self.here.sum()

    def point(self, z: Array) -> Array:
        return self.origin + z * self.steps

    def cost(self, z: Array) -> float:
        self.calls += 1
        there = self.terms(self.point(z))
        return 1e4 + float(z @ z) if there is None else self.total - there.sum()

    def gradient(self, z: Array, value: float | None = None) -> Array:
        value = self.cost(z) if value is None else value
        slopes = np.empty(len(z))
        for i in range(len(z)):
            slopes[i] = (self.cost(moved(z, i, _DIFFERENCE)) - value) / _DIFFERENCE
            if abs(slopes[i]) > 20:
                # This may be one of the mixture's small jumps; the other side tells.
                behind = (value - self.cost(moved(z, i, -_DIFFERENCE))) / _DIFFERENCE
                slopes[i] = min(slopes[i], behind, key=abs)
        return slopes

    def both(self, z: Array) -> tuple[float, Array]:
        value = self.cost(z) if z.any() else 0.0
        return value, self.gradient(z, value)


def _poll(
    terms: Terms, x: Array, here: Array, steps: Array
) -> tuple[Array, Array] | None:
    """A better point a few steps away, which a ripple may hide from the gradient."""
    for reach in (1.5, -1.5):
        for i, step in enumerate(steps):
            point = moved(x, i, reach * step)
            there = terms(point)
            if there is not None and there.sum() > here.sum() + 10 * _NO_GAIN:
                return point, there
    return None


def _polish(terms: Terms, x: Array, here: Array, steps: Array) -> Array:
    """Newton steps on wide differences, which see through the mixture's ripples.

    Without them the estimate would depend, by a tenth of a standard error, on which
    ripple rounding errors had led to.
    """
    found = curvature(terms, x, 0.3, 0.3 * steps)
    if not np.isfinite(found.hessian).all():
        return x
    values, vectors = np.linalg.eigh(-found.hessian)
    inverse = (vectors / np.maximum(values, 0.005)) @ vectors.T
    for _ in range(4):
        sides = [
            terms(x + sign * unit) for unit in np.diag(found.steps) for sign in (1, -1)
        ]
        totals = np.array([np.nan if side is None else side.sum() for side in sides])
        move = inverse @ np.nan_to_num(totals[::2] - totals[1::2]) / 2
        there = terms(x + move * found.steps)
        if there is None or there.sum() < here.sum() - 0.03:
            break
        x = x + move * found.steps
        if np.abs(move).max() < 0.05:
            break
    return x


def _climb(
    terms: Terms, x: Array, here: Array, search: Search, flat: float
) -> tuple[Array, dict[str, Any]]:
    """L-BFGS in rounds, until a freshly scaled round gains nothing."""
    polished = search.rippled and len(x) <= _MOST_POLISHED
    # Once a round gains this little, its scaling was right and its optimum is good.
    least_gain = 0.5 if polished else 0.05
    steps, iterations, calls = None, 0, 0
    while True:
        steps = natural_steps(terms, x, here, 1.0, steps)
        surface = _Surface(terms, x, here, steps)
        best = optimize.minimize(
            surface.both,
            np.zeros(len(x)),
            jac=True,
            method="L-BFGS-B",
            callback=search.watching(surface.point),
            options={
                "maxiter": max(min(_ROUND + len(x), search.maxiter - iterations), 1),
                "gtol": 60 * flat if polished else flat,
                "ftol": 1e-4 if polished else 1e-9,
                "maxls": 5 if polished else 10,
                "maxcor": 25,
            },
        )
        iterations, calls = iterations + max(best.nit, 1), calls + surface.calls
        there = terms(surface.point(best.x)) if search.maxiter else None
        gain = 0.0 if there is None else there.sum() - here.sum()
        if there is not None and gain > 0:
            x, here = surface.point(best.x), there
        converged = search.maxiter > 0 and gain < (
            least_gain if best.status != 1 else _NO_GAIN
        )
        if converged and (better := _poll(terms, x, here, steps)) is not None:
            (x, here), converged = better, False
        if converged or iterations >= search.maxiter:
            return _polish(terms, x, here, steps) if converged and polished else x, {
                "gopt": best.jac / steps,
                "fcalls": calls,
                "warnflag": int(not converged),
                "converged": bool(converged),
                "iterations": iterations,
            }


def _by_name(
    terms: Terms, x: Array, here: Array, method: str, search: Search, options: dict
) -> tuple[Array, dict[str, Any]]:
    """Another of statsmodels' optimisers, on one scaled surface."""
    # Those optimisers expect a mean log likelihood and a start of order one.
    n, root = len(here), math.sqrt(len(here))
    surface = _Surface(terms, x, here, natural_steps(terms, x, here, 1.0))

    def point(z: Array) -> Array:
        return surface.point((z - 1) * root)

    def cost(z: Array) -> float:
        return surface.cost((z - 1) * root) / n

    z, retvals, _ = _compat.optimize(
        method,
        cost,
        lambda z: surface.gradient((z - 1) * root) / root,
        lambda z: approx_hess(z, cost, epsilon=0.1 / root),
        np.ones(len(x)),
        search.maxiter,
        search.watching(point),
        options,
    )
    return point(z), retvals


def maximize(
    terms: Terms, start: Array, method: str, search: Search, options: dict[str, Any]
) -> Bunch:
    """The optimum reached from `start`, in the shape that statsmodels expects."""
    with quietly():
        here = terms(start)
        if here is None:
            raise ValueError(
                "The likelihood is not finite at `start_params`. Pass values at which "
                "the model is defined."
            )
        if method == "lbfgs":
            x, retvals = _climb(terms, start, here, search, options.get("pgtol", _FLAT))
        else:
            x, retvals = _by_name(terms, start, here, method, search, options)
        there = terms(x)
    retvals["fopt"] = np.nan if there is None else -there.mean()
    settings = {"optimizer": method, "start_params": start, "maxiter": search.maxiter}
    return Bunch(params=x, mle_retvals=retvals, mle_settings=settings)


def report(fit: Bunch, disp: Any) -> None:
    retvals = fit.mle_retvals
    if not retvals.get("converged", True):
        warnings.warn(
            "The robust likelihood was not maximised to convergence. Raise `maxiter`, "
            "or pass other `start_params`.",
            ConvergenceWarning,
            stacklevel=5,
        )
    if disp:
        status = "Converged" if retvals.get("converged", True) else "Stopped"
        print(
            f"{status} after {retvals.get('iterations', '?')} iterations; "
            f"mean log likelihood {-retvals['fopt']:.6g}"
        )
