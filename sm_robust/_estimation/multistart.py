"""Maximising a robust likelihood from several starts, or by statsmodels' optimisers."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning
from statsmodels.tools.tools import Bunch

from .. import _compat
from .._arrays import Array
from .bhhh import SAME, TOLERANCE, Ascent
from .coordinates import Coordinates
from .differences import NARROW, Terms, quietly, rough_errors, unit_scores

# An ascent that only prepares a start, or tries a rival one, takes at most so many
# iterations. Its tolerance: at a Gaussian peak, by whether a mixture follows, and as a rival.
_BRIEF, _OF_START, _OF_RIVAL = 20, (0.1, 0.5), 0.01

# A mixture's roughness alone carries an ascent away from the Gaussian peak, but seldom
# gains it this much. A start the second figure below that peak shows it was not misled.
_MOVED, _BEHIND = 5.0, 20.0

# For statsmodels' optimisers: the cost of an undefined point, and the Hessian's step.
_UNDEFINED, _HESSIAN_STEP = 1e4, 0.1


class Search(NamedTuple):
    """How to search. Likelihoods take the free parameters; starts are unconstrained."""

    terms: Terms
    rough: bool  # whether that is a mixture's likelihood
    coordinates: Coordinates
    starts: Sequence[Array]
    local: bool  # whether the first is the caller's, and perhaps near its peak
    gaussian: Terms | None  # the likelihood of the data without spikes
    at_peak: bool  # whether the first start is its peak
    maxiter: int
    callback: Callable[[Array], Any] | None

    def ascent(self, coordinates: Coordinates | None = None) -> Ascent:
        """From the first start."""
        own = coordinates or self.coordinates.centred(self.terms, self.starts[0])
        return Ascent(self.terms, own, self.starts[0], self.rough)

    def finish(self, ascent: Ascent) -> tuple[Ascent, bool]:
        return ascent, ascent.run(self.maxiter, callback=self.callback)


def _from_gaussian(search: Search) -> list[Ascent]:
    """For each start, an ascent from the Gaussian likelihood's peak nearest to it."""
    if search.gaussian is None or search.maxiter <= _BRIEF:
        return []
    ascents = []
    for k, x in enumerate(search.starts):
        with suppress(ValueError):  # A start may lie where the model is undefined.
            centred = search.coordinates.centred(search.gaussian, x)
            first = None
            if k or not search.at_peak:
                first = Ascent(search.gaussian, centred, x, False)
                first.run(_BRIEF, _OF_START[search.rough])
                centred, x = first.coordinates, first.x
            ascents.append(Ascent(search.terms, centred, x, search.rough))
            ascents[-1].errors = (first or ascents[-1]).errors
    return ascents


def _nearest(search: Search) -> tuple[Ascent, bool]:
    """The ascent from the caller's start, and whether it converged.

    On a long way, false events may take the place of a parameter that is still wrong.
    So a start that proves far off gets a second try, by the Gaussian peak.
    """
    origin = (best := search.ascent()).here.total
    _, converged = search.finish(best)
    is_far = search.rough and best.here.total > origin + _MOVED
    for ascent in _from_gaussian(search) if is_far else ():
        if ascent.here.total > best.here.total + TOLERANCE:
            best, converged = search.finish(ascent)
    return best, converged


def _is_needless(ascent: Ascent, best: Ascent, origin: Ascent, is_own: bool) -> bool:
    """Whether an ascent has little chance against the best, which set out from `origin`.

    The start itself has one if the outliers moved the estimates and left them in doubt.
    """
    if (is_near := best.distance(ascent, origin) < SAME) or not is_own:
        return is_near
    gained, lacking = (x.here.total - origin.here.total for x in (best, ascent))
    if best.rough and (gained < _MOVED or lacking < -_BEHIND):
        return True
    return best.is_interior() or best.distance(best, origin) < SAME


def _highest(search: Search) -> tuple[Ascent, bool]:
    """The best of the ascents from all starts, and whether it converged.

    The Gaussian likelihood is cheap and smooth, so its peaks are the first places to try.
    """
    ascents, own = _from_gaussian(search), None
    if not (ascents and search.at_peak):
        own = search.ascent(ascents[0].coordinates if ascents else None)
        ascents.append(own)
    best, *rest = sorted(ascents, key=lambda ascent: -ascent.here.total)
    origin = copy.copy(best)
    _, converged = search.finish(best)
    for ascent in rest:
        if not (converged and _is_needless(ascent, best, origin, ascent is own)):
            ascent.run(_BRIEF, _OF_RIVAL, rival=best)
            if ascent.here.total > best.here.total + TOLERANCE:
                best, converged = search.finish(ascent)
    return best, converged


def _by_name(search: Search, method: str, options: dict) -> tuple[Array, dict]:
    """Another of statsmodels' optimisers, in coordinates scaled at the start."""
    first = search.ascent()
    coordinates, (u, here, total) = first.coordinates, first.here
    inner = coordinates.terms(search.terms)

    def bounded(x: Array) -> Array | None:
        return inner(coordinates.bounded(x))

    # Those optimisers expect no bounds, a mean log likelihood and a start of order one.
    x, n, root = coordinates.unbounded(u), len(here), math.sqrt(len(here))
    errors = unit_scores(bounded, x, here, rough_errors(x, n))[0]
    longest = np.where(coordinates.high < np.inf, 1 + abs(x), np.inf)
    steps = np.minimum(root * errors, longest)

    def point(z: Array) -> Array:
        return coordinates.unconstrained(coordinates.bounded(x + (z - 1) * steps))

    def cost(z: Array) -> float:
        there = bounded(x + (z - 1) * steps)
        if there is None:
            return _UNDEFINED / n + float((z - 1) @ (z - 1))
        return (total - there.sum()) / n

    def gradient(z: Array) -> Array:
        return approx_fprime(z, cost, NARROW / root, centered=True).ravel()

    costs = cost, gradient, lambda z: approx_hess(z, cost, _HESSIAN_STEP / root)
    own: Any = search.callback
    more = {"maxiter": search.maxiter, "callback": own and (lambda z: own(point(z)))}
    z, retvals = _compat.optimize(method, costs, np.ones(len(x)), options, **more)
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


def maximize(search: Search, method: str, options: dict[str, Any], disp: Any) -> Bunch:
    """The optimum, in the shape that statsmodels expects."""
    _check_options(method, options)
    with quietly():
        # "lbfgs" is what statsmodels passes when the user has chosen nothing.
        if method == "lbfgs":
            best, converged = (_nearest if search.local else _highest)(search)
            x, n = best.x, len(best.here.terms)
            found: dict = {"fopt": -best.here.total / n, "gopt": -best.gradient / n}
            found.update(fcalls=best.calls, warnflag=int(not converged))
            found.update(converged=converged, iterations=best.iterations)
        else:
            x, found = _by_name(search, method, options)
    if not (converged := found.get("converged", True)):
        warnings.warn(
            "The robust likelihood was not maximised to convergence. Raise `maxiter`, "
            "or pass other `start_params`.",
            ConvergenceWarning,
            stacklevel=5,
        )
    if disp:
        print("Converged" if converged else "Stopped", end=" after ")
        count, mean = found.get("iterations", "?"), -found["fopt"]
        print(f"{count} iterations; mean log likelihood {mean:.6g}")
    settings: dict = {"start_params": search.starts[0], "maxiter": search.maxiter}
    settings["optimizer"] = method
    return Bunch(params=x, mle_retvals=found, mle_settings=settings)
