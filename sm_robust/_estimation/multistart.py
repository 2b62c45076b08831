"""Maximising a robust likelihood from several starts, or by statsmodels' optimisers."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    ValueWarning,
)
from statsmodels.tools.tools import Bunch

from .. import _compat
from .._arrays import Array, Likelihood
from .coordinates import Coordinates
from .differences import NARROW, Objective, quietly, rough_errors, unit_slopes
from .safety import UNSOUND, SafetyNet, too_few
from .scoring import Ascent

# An ascent that only prepares a start, or tries a rival one, takes at most so many
# iterations, and has this tolerance.
_BRIEF, _LOOSE = 20, 0.05

# A start that is further than this below the best peak is not followed up.
_BEHIND = 10.0

# For statsmodels' optimisers: the cost of an undefined point, and the Hessian's step.
_UNDEFINED, _HESSIAN_STEP = 1e4, 0.1

_STOPPED = (
    "The fit stopped after `maxiter` iterations, short of a peak of the likelihood. Raise "
    "`maxiter`, go on with start_params=results.params, or simplify the model."
)


class Search(NamedTuple):
    """How to search. Likelihoods take the free parameters; starts are unconstrained."""

    objective: Objective
    rough: bool  # whether that is a mixture's likelihood
    coordinates: Coordinates
    starts: Sequence[Array]
    cancelling: Callable[[Array], list[Array]]  # a point with other ARMA coefficients
    local: bool  # whether the first is the caller's, and perhaps near its peak
    despiked: Objective | None  # the Gaussian likelihood of the data without spikes
    classical: Objective | None  # and of the data as they are, if that differs
    safety: SafetyNet
    maxiter: int
    callback: Callable[[Array], Any] | None

    def ascent(self, at: Objective, x: Array) -> Ascent:
        rough = self.rough and at is self.objective
        return Ascent(at, self.coordinates.centred(at, x), x, rough)

    def after(self, other: Ascent, at: Objective, x: Array | None = None) -> Ascent:
        """With what another ascent has measured, from x or from where that has ended."""
        x, rough = other.x if x is None else x, self.rough and at is self.objective
        ascent = Ascent(at, other.coordinates, x, rough)
        ascent.errors, ascent.information = other.errors, other.information
        return ascent

    def finish(self, ascent: Ascent) -> Ascent:
        return ascent.run(self.maxiter, callback=self.callback)


def _from_despiked(search: Search) -> list[Ascent]:
    """Ascents from the distinct Gaussian peaks, which are cheap to find; the best first."""
    ascents: list[Ascent] = []
    if search.despiked is None or search.maxiter <= _BRIEF:
        return ascents
    for x in search.starts:
        with suppress(ValueError):  # A start may lie where the model is undefined.
            peak = search.ascent(search.despiked, x).run(_BRIEF, _LOOSE)
            if not any(old.is_near(peak.x) for old in ascents):
                ascents.append(search.after(peak, search.objective))
    return sorted(ascents, key=lambda ascent: -ascent.here.total)


def _from_classical(search: Search, origin: Ascent, in_doubt: bool) -> list[Ascent]:
    """An ascent from the classical estimates, unless gross spikes have clearly misled them."""
    with suppress(ValueError):
        peak = search.classical and search.after(origin, search.classical)
        if peak and (in_doubt or peak.here.total > origin.here.total - _BEHIND):
            return [search.after(peak.run(_BRIEF, _LOOSE), search.objective)]
    return []


def _from_peak(search: Search, peak: Ascent) -> list[Ascent]:
    """Ascents towards its neighbours: with smaller variances, and along an ARMA ridge."""
    ascents, ridge = [], []
    if peak.second is not None:
        ascents.append(search.after(peak, search.objective, peak.second))
    for x in search.cancelling(peak.x):
        with suppress(ValueError):
            if not peak.is_near(x):
                ridge.append(search.after(peak, search.objective, x))
        if ridge and ridge[0].here.total < peak.here.total - _BEHIND:
            break  # The ridge is level, so all of it is far behind.
    return ascents + sorted(ridge, key=lambda ascent: -ascent.here.total)[:1]


def _highest(search: Search) -> tuple[Ascent, str | None]:
    """The highest sound peak, and any warning about it."""
    rivals = _from_despiked(search)
    origin = copy.copy(rivals[0]) if rivals else None
    if search.local or not rivals:
        rivals.insert(0, search.ascent(search.objective, search.starts[0]))
    best = search.finish(rivals.pop(0))
    verdict = search.safety.judge(best, origin or best)
    if origin is None:
        return best, verdict.warning
    # A caller's start may be meant to choose among the peaks.
    behind = math.inf if verdict.warning else 0.0 if search.local else _BEHIND
    rivals += _from_classical(search, origin, bool(verdict.warning))
    for rival in rivals + ([] if search.local else _from_peak(search, best)):
        if rival.here.total > best.here.total - behind:
            rival.run(_BRIEF, _LOOSE, rival=best if verdict.is_sound else None)
            if rival.here.total > best.here.total + _LOOSE or not verdict.is_sound:
                if (own := search.safety.judge(search.finish(rival), origin)).is_sound:
                    best, verdict = rival, own
    return best if verdict.is_sound else origin, verdict.warning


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
            stacklevel=7,
        )


def maximize(search: Search, method: str, options: dict[str, Any], disp: Any) -> Bunch:
    """The optimum, in the shape that statsmodels expects."""
    _check_options(method, options)
    with quietly():
        # "lbfgs" is what statsmodels passes when the user has chosen nothing.
        if method == "lbfgs":
            best, doubt = _highest(search)
            doubt = doubt or too_few(best)
            x, n = best.x, len(best.here.found.terms)
            found: dict = {"fopt": -best.here.total / n, "gopt": -best.gradient / n}
            found.update(fcalls=best.calls, warnflag=int(not best.converged))
            found.update(converged=best.converged, iterations=best.iterations)
        else:
            (x, found), doubt = _by_name(search, method, options), None
    converged = found.get("converged", True)
    if not converged:
        text = UNSOUND if doubt == UNSOUND else _STOPPED
        warnings.warn(text, ConvergenceWarning, stacklevel=6)
    if doubt and doubt != UNSOUND:
        warnings.warn(doubt, EstimationWarning, stacklevel=6)
    if disp:
        print("Converged" if converged else "Stopped", end=" after ")
        count, mean = found.get("iterations", "?"), -found["fopt"]
        print(f"{count} iterations; mean log likelihood {mean:.6g}")
    settings: dict = {"start_params": search.starts[0], "maxiter": search.maxiter}
    settings["optimizer"] = method
    return Bunch(params=x, mle_retvals=found, mle_settings=settings)
