"""Maximising a robust likelihood, by the default optimiser or one of statsmodels'."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.numdiff import approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning
from statsmodels.tools.tools import Bunch

from .. import _compat
from .._arrays import Array
from .coordinates import Coordinates
from .scoring import RIPPLED, ROUGH, SMOOTH, Climb
from .steps import Terms, moved, natural_steps, quietly

# In standard errors.
_DIFFERENCE = 1e-4

_ROUGH_ITERATIONS = 20


@dataclass(frozen=True)
class Search:
    """How to search. The mixture likelihood is `rippled` by its pruning."""

    maxiter: int
    callback: Callable[[Array], Any] | None
    coordinates: Coordinates
    rippled: bool
    stand_in: Terms | None  # a cheap, smooth likelihood whose maximum is a good start


def _start(terms: Terms, x: Array, search: Search) -> Climb:
    """The default search, from x or from the stand-in's maximum if that is better."""
    manner = RIPPLED if search.rippled else SMOOTH
    if search.stand_in is not None and search.maxiter > _ROUGH_ITERATIONS:
        with suppress(ValueError):
            rough = Climb(search.stand_in, search.coordinates, ROUGH, x)
            rough.run(_ROUGH_ITERATIONS, None)
            climb = Climb(terms, search.coordinates, manner, rough.x, rough.errors)
            here = terms(x)
            if here is None or climb.here.total > here.sum():
                return climb
    return Climb(terms, search.coordinates, manner, x)


def _by_name(
    climb: Climb, terms: Terms, method: str, search: Search, options: dict
) -> tuple[Array, dict[str, Any]]:
    """Another of statsmodels' optimisers, in coordinates scaled where `climb` starts."""
    x, here = climb.x, climb.here.terms
    # Those optimisers expect a mean log likelihood and a start of order one.
    n, root = len(here), math.sqrt(len(here))
    steps = root * natural_steps(terms, x, here, 1.0)

    def point(z: Array) -> Array:
        return x + (z - 1) * steps

    def cost(z: Array) -> float:
        there = terms(point(z))
        if there is None:
            return 1e4 / n + float((z - 1) @ (z - 1))
        return (climb.here.total - there.sum()) / n

    def gradient(z: Array) -> Array:
        value, step, slopes = cost(z), _DIFFERENCE / root, np.empty(len(z))
        for i in range(len(z)):
            slopes[i] = (cost(moved(z, i, step)) - value) / step
            if abs(slopes[i]) > 20 / root:
                # This may be one of the mixture's small jumps; the other side tells.
                behind = (value - cost(moved(z, i, -step))) / step
                slopes[i] = min(slopes[i], behind, key=abs)
        return slopes

    callback = search.callback
    z, retvals, _ = _compat.optimize(
        method, cost, gradient, lambda z: approx_hess(z, cost, epsilon=0.1 / root),
        np.ones(len(x)), search.maxiter, callback and (lambda z: callback(point(z))),
        options,
    )  # fmt: skip
    return point(z), {**retvals, "fopt": cost(z) - here.mean()}


def _check_options(method: str, options: dict[str, Any]) -> None:
    for name in ("bounds", "constraints"):
        if options.get(name) is not None:
            raise NotImplementedError(
                f"`{name}` cannot be passed to `fit` under a robust rule, whose optimiser "
                "has coordinates of its own. Use `transform_params` or `fix_params`."
            )
    # statsmodels itself adds these two.
    unused = sorted(set(options) - {"approx_grad", "epsilon"})
    if method == "lbfgs" and unused:
        warnings.warn(
            f"`{unused[0]}` has no effect: the default optimiser of a robust model takes "
            "no options but `maxiter`. Leave it out, or choose a `method`.",
            ValueWarning,
            stacklevel=6,
        )


def maximize(
    terms: Terms, start: Array, method: str, search: Search, options: dict[str, Any]
) -> Bunch:
    """The optimum reached from `start`, in the shape that statsmodels expects."""
    _check_options(method, options)
    with quietly():
        climb = _start(terms, start, search)
        # "lbfgs" is what statsmodels passes when the user has chosen nothing.
        if method == "lbfgs":
            converged = climb.run(search.maxiter, search.callback)
            x, n = climb.x, len(climb.here.terms)
            chain = np.where(search.coordinates.squared, 2 * x, 1.0)
            retvals = {
                "fopt": -climb.here.total / n,
                "gopt": -chain * climb.gradient / climb.errors / n,
                "fcalls": climb.calls,
                "warnflag": int(not converged),
                "converged": converged,
                "iterations": climb.iterations,
            }
        else:
            x, retvals = _by_name(climb, terms, method, search, options)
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
