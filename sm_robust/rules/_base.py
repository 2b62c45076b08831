"""All that the rest of the package may ask of a rule."""

from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np

from .._arrays import State
from .._core.filter import Filter, WeightedFilter
from .._kalman import filter as kalman
from .._kalman import smoother
from .._kalman.filter import Keep, Nonlinear, Pass
from .._kalman.problem import Problem
from .._kalman.smoother import Smoothed
from .._mixture.filter import Settings
from .._outliers.start import Search
from ._misfit import lagging
from ._objectives import HeavyTailed, Objective

#: What may be special about a model: that it is nonlinear, that its variances already
#: follow the noise, or that its states cannot jump.
Trait = Literal["nonlinear", "known noise", "constant states"]


class Rule:
    """The base of all rules. To write one, subclass it and define `weight`.

    The filter then keeps that share of each Kalman correction, and the covariances stay
    the classical ones. As under `AO`, the parameters are fitted by a heavy-tailed
    likelihood, spikes in a diffuse start are replaced, and the smoother is the classical
    backward pass. Results can be saved if the class can be imported.

    See Also
    --------
    Weighted : The same from a function.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Gate(Rule):
    ...     limit: float = 3.0
    ...
    ...     def weight(self, distance):
    ...         return float(distance <= self.limit)
    >>> Gate().weight(5.0)
    0.0
    """

    def weight(self, distance: float) -> float:
        """The share of a step's Kalman correction to keep.

        Parameters
        ----------
        distance : float
            The Mahalanobis length of the step's innovation, over its observed channels.

        Returns
        -------
        float
            In [0, 1]. The Kalman filter's is 1, and 0 leaves the state at its prediction.
        """
        raise NotImplementedError(
            f"{type(self).__name__} defines no `weight`. Give a subclass of Rule the "
            "method `weight(self, distance)`, or use Weighted(function)."
        )

    def __repr__(self) -> str:
        every: tuple = fields(self) if is_dataclass(self) else ()
        pairs = ((x, getattr(self, x.name)) for x in every)
        given = (f"{x.name}={value!r}" for x, value in pairs if value != x.default)
        return f"{type(self).__name__}({', '.join(given)})"

    # The rest is for the package's own rules, and may change between releases.

    @property
    def _objective(self) -> Objective:
        """The likelihood that the rule is fitted by."""
        return _HEAVY_TAILED

    @property
    def _search(self) -> Search | None:
        """What is sought in a diffuse start; None leaves it alone."""
        return _SPIKES

    @property
    def _mixture(self) -> Settings | None:
        """The Gaussian sum that is the filter, and so gives intervals, news and draws."""
        return None

    @property
    def _is_idle(self) -> bool:
        """Whether the rule's arguments leave the Kalman filter as it is."""
        return False

    @property
    def _per_channel(self) -> bool:
        """Whether each channel has a weight of its own."""
        return False

    #: Whether those weights are the probabilities that the readings are good.
    _judges_readings = False

    @property
    def _shares_gains(self) -> bool:
        """Whether the correction is a broken line in the error, and smoothing classical."""
        return False

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        """The compiled filter, from a predicted state or, for a stream, a filtered one."""
        p, weight = problem.y.shape[1], partial(checked_weight, self)
        return WeightedFilter(state, p, filtered, weight, problem.trusted)

    def _filter(self, problem: Problem, keep: Keep, model: Nonlinear | None) -> Pass:
        kernel = self._kernel(problem, problem.start(), False)
        return kalman.run(problem, kernel, keep, model, self._per_channel)

    def _smooth(self, problem: Problem, result: Pass) -> Smoothed:
        """After a pass, which had the problem with its start corrected."""
        return smoother.smooth(result)

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        """A warning, if the filter's and the objective's passes show the rule unsuited."""
        return lagging(f"The filter of {type(self).__name__}", result, own)

    def _suited(self, trait: Trait) -> "Rule":
        """The rule for such a model. It raises ValueError if there is none."""
        return self


def checked_weight(rule: Rule, distance: float) -> float:
    share = rule.weight(distance)
    if isinstance(share, np.ndarray | np.bool_) and share.size == 1:
        share = share.item()
    if not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise ValueError(
            f"`weight` returned {share!r} at the distance {distance:g}. It must return one "
            "number in [0, 1]; cap a larger one with min(1, ...)."
        )
    return float(share)


_HEAVY_TAILED, _SPIKES = HeavyTailed(), Search(settles=True)
