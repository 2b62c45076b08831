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
from .steps import Terms, moved, natural_steps, quietly

# All in standard errors, or in units of the log likelihood.
_DIFFERENCE, _FLAT, _NO_GAIN = 1e-4, 2e-3, 1e-3

# Steps are measured anew this often, since they change on the way to the optimum.
_ROUND = 25


@dataclass
class _Surface:
    """Minus the log likelihood around a point, in scaled coordinates."""

    terms: Terms
    origin: Array
    here: Array
    steps: Array
    calls: int = 0

    def point(self, z: Array) -> Array:
        return self.origin + z * self.steps

    def cost(self, z: Array) -> float:
        self.calls += 1
        there = self.terms(self.point(z))
        if there is None:
            return 1e4 + float(z @ z)
        return float(self.here.sum() - there.sum())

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
        value = self.cost(z)
        return value, self.gradient(z, value)


def climb(
    terms: Terms,
    start: Array,
    maxiter: int,
    callback: Callable[[Array], Any] | None = None,
    pgtol: float = _FLAT,
) -> tuple[Array, dict[str, Any]]:
    """L-BFGS in rounds, until a freshly scaled round gains nothing."""
    x, steps, here = start, None, terms(start)
    iterations = calls = 0
    while True:
        assert here is not None
        steps = natural_steps(terms, x, here, 1.0, steps)
        surface = _Surface(terms, x, here, steps)
        best = optimize.minimize(
            surface.both,
            np.zeros(len(x)),
            jac=True,
            method="L-BFGS-B",
            callback=callback and (lambda z, s=surface: callback(s.point(z))),
            options={
                "maxiter": max(min(_ROUND + len(x), maxiter - iterations), 1),
                "gtol": pgtol,
                "ftol": 1e-9,
                "maxls": 12,
                "maxcor": 25,
            },
        )
        iterations, calls = iterations + max(best.nit, 1), calls + surface.calls
        there = terms(surface.point(best.x)) if maxiter else None
        gain = 0.0 if there is None else there.sum() - here.sum()
        if there is not None and gain > 0:
            x, here = surface.point(best.x), there
        converged = maxiter > 0 and gain < _NO_GAIN
        if converged or iterations >= maxiter:
            return x, {
                "gopt": best.jac / steps,
                "fcalls": calls,
                "warnflag": int(not converged),
                "converged": bool(converged),
                "iterations": iterations,
            }


def maximize(
    terms: Terms,
    starts: list[Array],
    method: str,
    maxiter: int,
    callback: Callable[[Array], Any] | None,
    options: dict[str, Any],
) -> Bunch:
    """The best optimum reached from `starts`, in the shape that statsmodels expects."""
    settings = {"optimizer": method, "start_params": starts[0], "maxiter": maxiter}
    best = -math.inf
    with quietly():
        for start in starts:
            here = terms(start)
            if here is None:
                continue
            if method == "lbfgs":
                pgtol = options.get("pgtol", _FLAT)
                x, report = climb(terms, start, maxiter, callback, pgtol)
            else:
                x, report = _by_name(
                    terms, start, here, method, maxiter, callback, options
                )
            there = terms(x)
            if there is not None and there.sum() > best + 10 * _NO_GAIN:
                best, params, retvals = there.sum(), x, report
                retvals["fopt"] = -best / len(there)
    if best == -math.inf:
        raise ValueError(
            "The likelihood is not finite at `start_params`. Pass values at which the "
            "model is defined."
        )
    return Bunch(params=params, mle_retvals=retvals, mle_settings=settings)


def _by_name(
    terms: Terms,
    start: Array,
    here: Array,
    method: str,
    maxiter: int,
    callback: Callable[[Array], Any] | None,
    options: dict[str, Any],
) -> tuple[Array, dict[str, Any]]:
    """Another of statsmodels' optimisers, on one scaled surface."""
    # Those optimisers expect a mean log likelihood and a start of order one.
    n = len(here)
    steps = natural_steps(terms, start, here, 1.0)
    surface = _Surface(terms, start, here, steps)
    root = math.sqrt(n)

    def cost(z: Array) -> float:
        return surface.cost((z - 1) * root) / n

    z, report, _ = _compat.optimize(
        method,
        cost,
        lambda z: surface.gradient((z - 1) * root) / root,
        lambda z: approx_hess(z, cost, epsilon=0.1 / root),
        np.ones(len(start)),
        maxiter,
        callback and (lambda z: callback(surface.point((z - 1) * root))),
        options,
    )
    return surface.point((z - 1) * root), report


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
