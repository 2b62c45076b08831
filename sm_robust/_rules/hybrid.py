"""The mixture filter over histories of spikes and shifts."""

from dataclasses import dataclass, replace

from .. import _checks
from .._arrays import Array, State
from .._core.recursion import Filter
from .._engine import averaging, forward, histories
from .._engine.forward import Keep, Nonlinear, Pass
from .._engine.observable import observable
from .._engine.plan import Mixing
from .._engine.problem import Problem, moments
from .._engine.smoother import Smoothed
from .._engine.start import Favour, Screened, favour_of, loosened
from .base import TRACE, Rule, share

# The copies of the state's moments that the smoother adds, by tracemalloc.
_COPIES = 2


@dataclass(frozen=True, repr=False)
class Hybrid(Rule):
    """Withstand spikes, follow whatever lasts, and learn how turbulent the data are.

    Each step is ordinary noise, a spike, or a change of the level, the slope or a season.
    The filter keeps the likeliest histories and averages over them; later observations
    decide between the kinds. One wild newest value moves the state by a bounded amount.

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

    _objective = "mixture"
    _cov_type = "opg"  # ripples make the Hessian noisy, and leave the scores sound
    _is_rippled = _needs_directions = _has_histories = _is_direct = True

    def __post_init__(self) -> None:
        _checks.choice(self.volatility, "volatility", ("learned", "constant"))
        for name in ("ao_rate", "io_rate"):
            if getattr(self, name) is not None:
                rate = share(getattr(self, name), name, "[0, 0.5)")
                object.__setattr__(self, name, rate)

    @property
    def _is_idle(self) -> bool:
        return self.ao_rate == 0 and self.io_rate == 0

    @property
    def _mixing(self) -> Mixing:
        return Mixing(self.ao_rate, self.io_rate, self.volatility == "learned")

    _search = _predictive = _fitted_mixing = _mixing

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        plan, (p, m) = (
            forward.plan_for(problem, self._mixing),
            problem.system.Z.shape[1:],
        )
        if not plan.fits(state):
            state = plan.first(*moments(state, m), state.A[:m])
        return plan.kernel(state, p, filtered)

    def _favour(self, problem: Problem) -> Favour:
        return favour_of(self._mixing)

    def _pass(self, start: Screened, keep: Keep, nonlinear: Nonlinear | None) -> Pass:
        return forward.mixture(start.problem, self._mixing, bool(keep), nonlinear)

    def _terms(self, problem: Problem) -> Array:
        return forward.mixture_likelihood(problem, self._mixing)

    def _loglikeobs(self, problem: Problem, burn: int) -> Array:
        return super()._loglikeobs(observable(loosened(problem)), burn)

    def _draws(self, result: Pass) -> histories.Draws:
        return histories.with_hindsight(
            result.problem, self._mixing, histories.HISTORIES, result
        )

    def _smooth(self, result: Pass) -> Smoothed:
        draws = self._draws(result)
        return replace(averaging.smooth(result, draws), likeliest=draws.likeliest())

    def _smooth_states(self, result: Pass) -> Smoothed:
        return averaging.smooth(result, self._draws(result), brief=True)

    def _smoother_room(self, m: int) -> int:
        return _COPIES * (m * m + m) + TRACE // 2

    def _at_known_noise(self) -> Rule:
        return replace(self, volatility="constant")

    def _without_shifts(self) -> tuple[Rule, bool]:
        return replace(self, io_rate=0.0), bool(self.io_rate)
