"""All that the rest of the package may ask of a rule."""

from dataclasses import fields, replace

from .. import _checks
from .._arrays import Array, State
from .._core.recursion import Filter
from .._engine import forward, likelihood, smoother
from .._engine.forward import Keep, Nonlinear, Pass
from .._engine.histories import Draws
from .._engine.plan import Mixing
from .._engine.problem import Problem
from .._engine.smoother import Smoothed
from .._engine.start import Favour, Screened, screened, settled
from .._engine.thinning import thinned

#: The doubles per step in which a smoother traces histories, by tracemalloc.
TRACE = 40


def share(value: object, name: str, interval: str) -> float:
    """Check a number against an interval written like "[0, 1)"."""
    number = _checks.real(value, name)
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"`{name}` must lie in {interval}, not at {number}.")
    return number


class Rule:
    """The base of all rules. A rule is a frozen dataclass.

    Only `_kernel` must be written. By default the start is left alone, the filter's own
    likelihood is fitted, and the classical smoother runs over the filter's steps.
    """

    #: What `summary` calls the objective, and the default `cov_type` that suits it.
    _objective = "Gaussian"
    _cov_type: str | None = None

    #: Whether the objective has ripples, which a search must see through.
    _is_rippled = False

    #: Whether the objective is one that `_core.direct` computes.
    _is_direct = False

    #: Whether the filter or the objective looks for shifts, and so needs their directions.
    _needs_directions = False

    #: Whether the smoother averages over `_draws`, given each of which it is linear.
    _has_histories = False

    #: Whether the start is judged for as long as the gain is high.
    _settles = False

    #: Whether the report takes an event that fits both ways for a shift.
    _prefers_shifts = False

    def __repr__(self) -> str:
        given = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)  # type: ignore[arg-type]
            if getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def _is_idle(self) -> bool:
        """Whether these arguments leave the Kalman filter as it is."""
        return False

    @property
    def _per_channel(self) -> bool:
        """Whether each channel has a weight of its own."""
        return False

    @property
    def _shares_gains(self) -> bool:
        """Whether gains ignore the data and the correction is a broken line in the error."""
        return False

    @property
    def _search(self) -> Mixing:
        """The mixture that the report and EM find outliers with."""
        return Mixing()

    @property
    def _predictive(self) -> Mixing | None:
        """The mixture behind forecasts and intervals; None where they are normal."""
        return None

    @property
    def _fitted_mixing(self) -> Mixing | None:
        """The mixture behind a direct objective; None for the heavy-tailed one."""
        return None

    def _kernel(self, problem: Problem, state: State, filtered: bool) -> Filter:
        """The compiled filter, from a predicted state or, for a stream, a filtered one."""
        raise NotImplementedError

    def _favour(self, problem: Problem) -> Favour | None:
        """How the start is judged; None leaves it alone."""
        return None

    def _start(self, problem: Problem) -> Screened:
        """The problem with the outliers of its diffuse start corrected."""
        return screened(problem, self._favour(problem))

    def _pass(self, start: Screened, keep: Keep, nonlinear: Nonlinear | None) -> Pass:
        problem = start.problem
        kernel = self._kernel(problem, forward.first_state(problem), False)
        return forward.recorded(problem, kernel, self._per_channel, keep, nonlinear)

    def _filter(
        self,
        start: Screened,
        keep: Keep = True,
        nonlinear: Nonlinear | None = None,
        thin: bool = False,
    ) -> Pass:
        """The filter, with the prediction beyond the data in the record's last slot.

        With `thin`, the caller can do with a problem that is `thinned`.
        """
        if self._settles:
            start = settled(start)
        if thin:
            start = replace(start, problem=thinned(start.problem))
        return forward.finished(self._pass(start, keep, nonlinear), start)

    def _terms(self, problem: Problem) -> Array:
        """Each step's part of the objective. A fit calls this over and over."""
        return self._pass(Screened(problem), False, None).record.loglike

    def _loglikeobs(self, problem: Problem, burn: int) -> Array:
        """`_terms` after the start's corrections, and with their cost."""
        start = self._start(problem)
        return likelihood.charged(self._terms(start.problem), start, burn)

    def _best_scale(self, problem: Problem, burn: int) -> float:
        return likelihood.best_scale(problem, self._loglikeobs, self._is_rippled, burn)

    def _objective_pass(self, result: Pass, problem: Problem) -> Pass:
        """The pass of the filter behind `_terms`, which may be the filter's `result`.

        Its errors are white under a right model. A clipped filter's are not, since what
        one step leaves out is still there at the next.
        """
        return result

    def _smooth(self, result: Pass) -> Smoothed:
        return smoother.smooth(result)

    def _smooth_states(self, result: Pass) -> Smoothed:
        """`_smooth` for a caller that reads only the states and their covariances."""
        return self._smooth(result)

    def _draws(self, result: Pass) -> Draws:
        """The histories behind `_smooth`, which news and the simulation smoother use."""
        raise NotImplementedError

    def _smoother_room(self, m: int) -> int:
        """The doubles per step that `_smooth` needs beyond the classical smoother's."""
        return 0

    def _misfit(self, result: Pass, own: Pass) -> str | None:
        """A warning, if the filter's and the objective's passes show the rule unsuited."""
        return None

    def _check_nonlinear(self) -> None:
        """Raise ValueError if these arguments need a linear model."""

    def _at_known_noise(self) -> "Rule":
        """The rule for a model whose variances already follow the noise."""
        return self

    def _without_shifts(self) -> tuple["Rule", bool]:
        """The rule for states that cannot jump, and whether it was asked for jumps."""
        return self, False
