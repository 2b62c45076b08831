"""The Gaussian sum filter over spikes and shifts."""

from dataclasses import dataclass, replace

from .. import _checks
from .._arrays import State
from .._core.filter import Filter
from .._kalman.filter import Keep, Nonlinear, Pass
from .._kalman.problem import Problem
from .._kalman.smoother import Smoothed
from .._mixture import filter as mixture
from .._mixture import smoother
from .._mixture.filter import Settings
from .._outliers.report import reconciled
from .._outliers.start import Search
from ._base import Rule, Trait
from ._objectives import Mixture


@dataclass(frozen=True, repr=False)
class Hybrid(Rule):
    """Withstand spikes, follow whatever lasts, and learn how turbulent the data are.

    Each step is ordinary noise, a spike, or a change of the level, the slope or a season.
    The filter is a Gaussian sum over the likeliest explanations, and later observations
    decide between them. One wild newest value moves the state by a bounded amount.

    Parameters
    ----------
    ao_rate : float, optional
        The prior share of steps with a spike, in [0, 0.5). Zero rules spikes out. By
        default the filter learns it as it goes, starting from under 1%.
    io_rate : float, optional
        The same for all other events together. With both rates zero, the rule is the
        classical filter.
    volatility : {"learned", "constant"}, default "learned"
        Whether one factor on all the model's variances may move over time. Where the
        noise is constant and normal, "learned" finds that. "constant" suits a model
        whose variances are known, or already vary with time.

    Examples
    --------
    >>> Hybrid(io_rate=0, volatility="constant")
    Hybrid(io_rate=0.0, volatility='constant')
    """

    ao_rate: float | None = None
    io_rate: float | None = None
    volatility: str = "learned"

    def __post_init__(self) -> None:
        _checks.choice(self.volatility, "volatility", ("learned", "constant"))
        for name in ("ao_rate", "io_rate"):
            if getattr(self, name) is not None:
                rate = _checks.within(getattr(self, name), name, "[0, 0.5)")
                object.__setattr__(self, name, rate)

    @property
    def _is_idle(self) -> bool:
        return self.ao_rate == 0 and self.io_rate == 0

    @property
    def _mixture(self) -> Settings:
        return Settings(self.ao_rate, self.io_rate, self.volatility == "learned")

    @property
    def _objective(self) -> Mixture:
        return Mixture(self._mixture, True)

    @property
    def _search(self) -> Search:
        return Search.under(self._mixture)

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        return mixture.from_state(problem, self._mixture, state, filtered)

    def _filter(self, problem: Problem, keep: Keep, model: Nonlinear | None) -> Pass:
        return mixture.run(problem, self._mixture, bool(keep), model)

    def _smooth(self, problem: Problem, result: Pass) -> Smoothed:
        draws, known = reconciled(problem, result, self._mixture)
        return replace(smoother.smooth(result, draws), likeliest=known)

    def _misfit(self, result: Pass, own: Pass) -> None:
        return None

    def _suited(self, trait: Trait) -> Rule:
        if trait == "known noise":
            return replace(self, volatility="constant")
        return replace(self, io_rate=0.0) if trait == "constant states" else self
