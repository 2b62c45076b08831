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
from .scoring import Ascent, Point

# An ascent that only prepares a start, or tries a rival one, takes at most so many
# iterations, and has this tolerance.
_BRIEF, _LOOSE = 20, 0.05

# A start that is further than this below the best peak is not followed up.
_BEHIND = 10.0

# A fit is in doubt if it takes more than this share of the values for events, or if a
# Gaussian fit's parameters give most values a log density that is higher by this much.
# No mere difference of scale does the latter.
_MANY, _WORSE = 0.25, 0.25

# For statsmodels' optimisers: the cost of an undefined point, and the Hessian's step.
_UNDEFINED, _HESSIAN_STEP = 1e4, 0.1

_STOPPED = (
    "The fit stopped after `maxiter` iterations, short of a peak of the likelihood. Raise "
    "`maxiter`, go on with start_params=results.params, or simplify the model."
)
_UNBOUNDED = (
    "The robust likelihood has no sound peak: it grows as the noise vanishes, because some "
    "values can be fitted exactly, and then predicts the others badly. The parameters are "
    "those of a Gaussian fit instead. Drop any run of padded values, or use a model with "
    "fewer parameters."
)
_CROWDED = (
    "The fit takes about {:.0%} of the values for outliers, also when started from the "
    "classical estimates. Unless that many are bad, the model lacks something, such as a "
    "season, a regressor or logs. See results.plot_outliers() and results.compare()."
)


class Search(NamedTuple):
    """How to search. Likelihoods take the free parameters; starts are unconstrained."""

    objective: Objective
    rough: bool  # whether that is a mixture's likelihood
    coordinates: Coordinates
    starts: Sequence[Array]
    local: bool  # whether the first is the caller's, and perhaps near its peak
    despiked: Objective | None  # the Gaussian likelihood of the data without spikes
    classical: Objective | None  # and of the data as they are, if that differs
    moving: Array  # the steps whose values are no mere repeats
    maxiter: int
    callback: Callable[[Array], Any] | None

    def ascent(self, at: Objective, x: Array) -> Ascent:
        rough = self.rough and at is self.objective
        return Ascent(at, self.coordinates.centred(at, x), x, rough)

    def after(self, other: Ascent, at: Objective) -> Ascent:
        """From where an ascent of another likelihood has ended."""
        ascent = Ascent(
            at, other.coordinates, other.x, self.rough and at is self.objective
        )
        ascent.errors, ascent.information = other.errors, other.information
        return ascent

    def finish(self, ascent: Ascent) -> Ascent:
        return ascent.run(self.maxiter, callback=self.callback)


def _from_despiked(search: Search) -> list[Ascent]:
    """Ascents from the distinct Gaussian peaks, which are cheap to find; the best first."""
    ascents: list[Ascent] = []
    for x in search.starts if search.maxiter > _BRIEF else ():
        with suppress(ValueError):  # A start may lie where the model is undefined.
            peak = search.despiked and search.ascent(search.despiked, x).run(
                _BRIEF, _LOOSE
            )
            if peak and not any(old.is_near(peak.x) for old in ascents):
                ascents.append(search.after(peak, search.objective))
    return sorted(ascents, key=lambda ascent: -ascent.here.total)


def _from_classical(search: Search, origin: Ascent, in_doubt: bool) -> list[Ascent]:
    """An ascent from the classical estimates, unless gross spikes have clearly misled them."""
    with suppress(ValueError):
        peak = search.classical and search.after(origin, search.classical)
        if peak and (in_doubt or peak.here.total > origin.here.total - _BEHIND):
            return [search.after(peak.run(_BRIEF, _LOOSE), search.objective)]
    return []


def _event_share(point: Point) -> float:
    found = point.found
    counted = found.terms != 0
    return 1 - found.ordinary[counted].mean() ** (1 / found.errors.shape[1])


def _is_worse(search: Search, one: Point, other: Point) -> bool:
    """Whether the first predicts most values clearly worse than the other.

    Its likelihood may still be higher: where some values can be fitted exactly, it grows
    without bound as the noise vanishes and events take its place.
    """
    gains = (one.found.terms - other.found.terms)[
        search.moving & (one.found.terms != 0)
    ]
    return len(gains) > 0 and np.median(gains) < -_WORSE


def _highest(search: Search) -> tuple[Ascent, str | None]:
    """The highest peak that predicts no worse than a Gaussian one, and any warning."""
    if not (rivals := _from_despiked(search)):
        return search.finish(search.ascent(search.objective, search.starts[0])), None
    origin = copy.copy(rivals[0])

    def is_sound(ascent: Ascent) -> bool:
        return not _is_worse(search, ascent.here, origin.here)

    best = (
        search.ascent(search.objective, search.starts[0])
        if search.local
        else rivals.pop(0)
    )
    in_doubt = not is_sound(search.finish(best)) or _event_share(best.here) > _MANY
    # A caller's start may be meant to choose among the peaks.
    least = best.here.total - _BEHIND * (not search.local)
    for rival in rivals + _from_classical(search, origin, in_doubt):
        if (
            in_doubt
            or (rival.here.total > least and not origin.is_near(rival.x))
            or rival.here.total > best.here.total
        ):
            rival.run(_BRIEF, _LOOSE, rival=best if is_sound(best) else None)
            is_higher = rival.here.total > best.here.total + _LOOSE
            if (is_higher or not is_sound(best)) and is_sound(search.finish(rival)):
                best = rival
    if not is_sound(best):
        return origin, _UNBOUNDED
    share = _event_share(best.here)
    return best, _CROWDED.format(share) if share > _MANY else None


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
            best, doubt = _highest(search)
            x, n = best.x, len(best.here.found.terms)
            found: dict = {"fopt": -best.here.total / n, "gopt": -best.gradient / n}
            found.update(fcalls=best.calls, warnflag=int(not best.converged))
            found.update(converged=best.converged, iterations=best.iterations)
        else:
            (x, found), doubt = _by_name(search, method, options), None
    converged = found.get("converged", True)
    if doubt or not converged:
        kind = EstimationWarning if converged else ConvergenceWarning
        warnings.warn(doubt or _STOPPED, kind, stacklevel=5)
    if disp:
        print("Converged" if converged else "Stopped", end=" after ")
        count, mean = found.get("iterations", "?"), -found["fopt"]
        print(f"{count} iterations; mean log likelihood {mean:.6g}")
    settings: dict = {"start_params": search.starts[0], "maxiter": search.maxiter}
    settings["optimizer"] = method
    return Bunch(params=x, mle_retvals=found, mle_settings=settings)
