"""Maximising a robust likelihood, by the default optimiser or one of statsmodels'."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning
from statsmodels.tools.tools import Bunch

from .. import _compat
from .._arrays import Array
from .coordinates import Coordinates
from .scoring import FINE, ROUGH, Climb
from .steps import NARROW, Terms, quietly, rough_errors, unit_scores

_ROUGH_ITERATIONS = 20

# Ripples alone carry a climb away from the Gaussian peak, but seldom gain it this much.
_MOVED = 5.0

# They gain it about this much at the least, so that peak need not be found any closer.
_NEAR_ENOUGH = 0.5

# A start this far below the Gaussian peak shows that no outliers misled that peak.
_BEHIND = 20.0


@dataclass(frozen=True)
class Search:
    """How to search. Likelihoods take the free parameters; starts are unconstrained."""

    maxiter: int
    callback: Callable[[Array], Any] | None
    coordinates: Coordinates
    gaussian: Terms | None  # that of the data without spikes
    local: bool  # whether the start is the caller's, and perhaps near its peak
    at_peak: bool  # whether it is the peak of that Gaussian likelihood
    others: Sequence[Array]  # further starts
    coarse: bool  # whether the likelihood has ripples


def _from_gaussian(terms: Terms, start: Array, search: Search) -> list[Climb]:
    """For each start, a climb from the Gaussian likelihood's peak nearest to it."""
    if search.gaussian is None or search.maxiter <= _ROUGH_ITERATIONS:
        return []
    gaussian, climbs = search.gaussian, []
    for x in (start, *search.others):
        with suppress(ValueError):  # A start may lie where the model is undefined.
            centred = search.coordinates.centred(gaussian, x)
            errors = None
            if not (search.at_peak and x is start):
                rough = Climb(gaussian, centred, x)
                rough.run(_ROUGH_ITERATIONS, _NEAR_ENOUGH if search.coarse else ROUGH)
                centred, x, errors = rough.coordinates, rough.x, rough.errors
            climbs.append(
                Climb(terms, centred, x, errors, search.coarse, from_peak=True)
            )
    return climbs


def _nearest(terms: Terms, start: Array, search: Search) -> tuple[Climb, bool]:
    """The climb from the caller's start, and whether it converged.

    On a long way, false events may take the place of a parameter that is still wrong.
    So a start that proves far off gets a second try, by the Gaussian peak.
    """
    centred = search.coordinates.centred(terms, start)
    best = Climb(terms, centred, start, coarse=search.coarse)
    origin = best.here.total
    converged = best.run(search.maxiter, FINE, search.callback)
    is_far = search.coarse and best.here.total > origin + _MOVED
    for climb in _from_gaussian(terms, start, search) if is_far else ():
        if climb.here.total > best.here.total + FINE:
            best, converged = climb, climb.run(search.maxiter, FINE, search.callback)
    return best, converged


def _is_needless(climb: Climb, best: Climb, origin: Climb, is_own: bool) -> bool:
    """Whether a climb has little chance against the best, which set out from `origin`.

    The start itself has one if the outliers moved the estimates and left them in doubt.
    """
    if best.is_near(climb, origin):
        return True
    if not is_own:
        return False
    gained, lacking = (x.here.total - origin.here.total for x in (best, climb))
    if best.coarse and (gained < _MOVED or lacking < -_BEHIND):
        return True
    return best.is_firm() or best.is_near(origin)


def _highest(terms: Terms, start: Array, search: Search) -> tuple[Climb, bool]:
    """The best of the climbs from all starts, and whether it converged.

    The Gaussian likelihood is cheap and smooth, so its peaks are the first places to try.
    """
    climbs = _from_gaussian(terms, start, search)
    own = None
    if not (climbs and search.at_peak):
        centred = (
            climbs[0].coordinates
            if climbs
            else search.coordinates.centred(terms, start)
        )
        climbs.append(own := Climb(terms, centred, start, coarse=search.coarse))
    best, *rest = sorted(climbs, key=lambda climb: -climb.here.total)
    origin = copy.copy(best)
    converged = best.run(search.maxiter, FINE, search.callback)
    for climb in rest:
        if converged and _is_needless(climb, best, origin, climb is own):
            continue
        climb.run(_ROUGH_ITERATIONS, ROUGH / 10, top=best)
        if climb.here.total > best.here.total + FINE:
            best, converged = climb, climb.run(search.maxiter, FINE, search.callback)
    return best, converged


def _by_name(
    climb: Climb, terms: Terms, method: str, search: Search, options: dict
) -> tuple[Array, dict[str, Any]]:
    """Another of statsmodels' optimisers, in coordinates scaled where `climb` stands."""
    coordinates, (u, here, total) = climb.coordinates, climb.here
    inner = coordinates.terms(terms)

    def bounded(x: Array) -> Array | None:
        return inner(coordinates.bounded(x))

    # Those optimisers expect no bounds, a mean log likelihood and a start of order one.
    x, n, root = coordinates.unbounded(u), len(here), math.sqrt(len(here))
    errors = unit_scores(bounded, x, here, rough_errors(x, n))[0]
    steps = np.minimum(
        root * errors, np.where(coordinates.high < np.inf, 1 + abs(x), np.inf)
    )

    def point(z: Array) -> Array:
        return coordinates.unconstrained(coordinates.bounded(x + (z - 1) * steps))

    def cost(z: Array) -> float:
        there = bounded(x + (z - 1) * steps)
        if there is None:
            return 1e4 / n + float((z - 1) @ (z - 1))
        return (total - there.sum()) / n

    callback = search.callback
    z, retvals, _ = _compat.optimize(
        method, cost, lambda z: approx_fprime(z, cost, NARROW / root, centered=True).ravel(),
        lambda z: approx_hess(z, cost, epsilon=0.1 / root),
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
        # "lbfgs" is what statsmodels passes when the user has chosen nothing.
        if method == "lbfgs":
            route = _nearest if search.local else _highest
            climb, converged = route(terms, start, search)
            x, n = climb.x, len(climb.here.terms)
            retvals = {
                "fopt": -climb.here.total / n,
                "gopt": -climb.gradient / n,
                "fcalls": climb.calls,
                "warnflag": int(not converged),
                "converged": converged,
                "iterations": climb.iterations,
            }
        else:
            climb = Climb(terms, search.coordinates.centred(terms, start), start)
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
