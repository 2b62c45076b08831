"""Maximising a robust likelihood from several starts, or by statsmodels' optimisers."""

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
from .._arrays import Array, Likelihood
from .coordinates import Coordinates
from .differences import NARROW, Objective, quietly, rough_errors, unit_slopes
from .scoring import Ascent

# An ascent that only prepares a start, or tries a rival one, takes at most so many
# iterations, and has this tolerance.
_BRIEF, _LOOSE = 20, 0.05

# A caller's start that gains more than this was far from its peak.
_FAR = 5.0

# For statsmodels' optimisers: the cost of an undefined point, and the Hessian's step.
_UNDEFINED, _HESSIAN_STEP = 1e4, 0.1


class Search(NamedTuple):
    """How to search. Likelihoods take the free parameters; starts are unconstrained."""

    objective: Objective
    rough: bool  # whether that is a mixture's likelihood
    coordinates: Coordinates
    starts: Sequence[Array]
    local: bool  # whether the first is the caller's, and perhaps near its peak
    despiked: Objective | None  # the Gaussian likelihood of the data without spikes
    classical: Objective | None  # and of the data as they are, if that differs
    maxiter: int
    callback: Callable[[Array], Any] | None

    def ascent(self, at: Objective, x: Array) -> Ascent:
        rough = self.rough and at is self.objective
        return Ascent(at, self.coordinates.centred(at, x), x, rough)

    def after(self, gaussian: Ascent) -> Ascent:
        """An ascent of the objective, from where a Gaussian one has ended."""
        ascent = Ascent(self.objective, gaussian.coordinates, gaussian.x, self.rough)
        ascent.errors = gaussian.errors
        return ascent

    def finish(self, ascent: Ascent) -> Ascent:
        return ascent.run(self.maxiter, callback=self.callback)


def _gaussian_peaks(search: Search) -> list[Ascent]:
    """The distinct peaks without the spikes, and last the classical estimates."""
    peaks: list[Ascent] = []
    tries = [(search.despiked, x) for x in search.starts] + [
        (search.classical, search.starts[0])
    ]
    for at, x in tries if search.maxiter > _BRIEF else ():
        with suppress(ValueError):  # A start may lie where the model is undefined.
            if at is not None:
                peak = search.ascent(at, x).run(_BRIEF, _LOOSE)
                peaks += [peak] * (not any(old.is_near(peak.x) for old in peaks))
    return peaks


def _highest(search: Search) -> Ascent:
    """The best of the ascents from the Gaussian peaks, which are cheap to find.

    A caller's start comes first, and alone unless it proves far off: on a long way, false
    events may take the place of a parameter that is still wrong.
    """
    ascents = []
    if search.local:
        origin = (best := search.ascent(search.objective, search.starts[0])).here.total
        if search.finish(best).here.total < origin + _FAR or not search.rough:
            return best
    for peak in _gaussian_peaks(search):
        with suppress(ValueError):
            ascents.append(search.after(peak))
    ascents.sort(key=lambda ascent: -ascent.here.total)
    if not search.local:
        best = search.finish(
            ascents.pop(0)
            if ascents
            else search.ascent(search.objective, search.starts[0])
        )
    for ascent in ascents:
        if ascent.run(_BRIEF, _LOOSE, rival=best).here.total > best.here.total + _LOOSE:
            best = search.finish(ascent)
    return best


def _by_name(search: Search, method: str, options: dict) -> tuple[Array, dict]:
    """Another of statsmodels' optimisers, in coordinates scaled at the start."""
    first = search.ascent(search.objective, search.starts[0])
    coordinates, (u, here, total) = first.coordinates, first.here
    inner = coordinates.objective(search.objective)

    def bounded(x: Array) -> Likelihood | None:
        return inner(coordinates.bounded(x))

    # Those optimisers expect no bounds, a mean log likelihood and a start of order one.
    x, n, root = coordinates.unbounded(u), len(here.terms), math.sqrt(len(here.terms))
    errors = unit_slopes(bounded, x, here, rough_errors(x, n))[0]
    longest = np.where(coordinates.high < np.inf, 1 + abs(x), np.inf)
    steps = np.minimum(root * errors, longest)

    def point(z: Array) -> Array:
        return coordinates.unconstrained(coordinates.bounded(x + (z - 1) * steps))

    def cost(z: Array) -> float:
        there = bounded(x + (z - 1) * steps)
        if there is None:
            return _UNDEFINED / n + float((z - 1) @ (z - 1))
        return (total - there.terms.sum()) / n

    def gradient(z: Array) -> Array:
        return approx_fprime(z, cost, NARROW / root, centered=True).ravel()

    costs = cost, gradient, lambda z: approx_hess(z, cost, _HESSIAN_STEP / root)
    own: Any = search.callback
    more = {"maxiter": search.maxiter, "callback": own and (lambda z: own(point(z)))}
    z, retvals = _compat.optimize(method, costs, np.ones(len(x)), options, **more)
    return point(z), {**retvals, "fopt": cost(z) - here.terms.mean()}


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
            best = _highest(search)
            x, n = best.x, len(best.here.found.terms)
            found: dict = {"fopt": -best.here.total / n, "gopt": -best.gradient / n}
            found.update(fcalls=best.calls, warnflag=int(not best.converged))
            found.update(converged=best.converged, iterations=best.iterations)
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
