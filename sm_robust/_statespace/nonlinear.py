"""The filter and smoother behind a nonlinear model's `ssm`."""

from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Array, System
from .._compat import MATRICES
from .._kalman.equations import Bound, Equation
from .._kalman.filter import Keep, Pass
from .._kalman.problem import Problem
from .._memory import require_memory
from .._mixture.directions import find_directions, without_lags
from .._outliers.start import Screened
from ..rules._use import acting, filtered, not_linear
from .filters import RobustSimulationSmoother
from .reading import read_start, time_last
from .results import Outcome


def blank_system(equations: tuple[Equation, ...], n: int, unscented: bool) -> System:
    """Arrays for the linearised matrices; those that cannot change get one slot."""
    parts, m = [], equations[0].size
    for e in equations[::-1]:
        straight = e.linear is not None and e.terms is not None and len(e.terms) == 0
        slopes = len(e.linear) if straight and e.linear is not None else n
        covs = n if e.general or (unscented and not straight) else len(e.cov)
        parts.append(np.zeros((1 if straight else n, e.size)))
        parts += [np.zeros((slopes, e.size, m)), np.zeros((covs, e.size, e.size))]
    return System(*parts)


class NonlinearSmoother(RobustSimulationSmoother):
    """Linearises along the rule's filter; results hold the linearised matrices."""

    _is_linear = False

    #: The transition and the observation, set by the model.
    _equations: tuple[Equation, Equation]
    _unscented = False

    def _left_to_statsmodels(self, options: dict[str, Any]) -> bool:
        return False

    def _is_empty(self) -> bool:
        return False

    def _filter(self, *args: Any, **kwargs: Any) -> Any:
        raise not_linear("This method of statsmodels")

    def simulation_smoother(self, *args: Any, **kwargs: Any) -> Any:
        """Refused: it needs a linear model."""
        raise not_linear("The simulation smoother")

    def _linearized(self, problem: Problem, keep: Keep) -> tuple[Pass, list[Bound]]:
        n, m = len(problem.y), self.k_states
        bound = [Bound(e, m, n) for e in self._equations]
        model = bound[0].kernel(self._unscented), bound[1].kernel(self._unscented)
        start = Screened(problem, problem)
        return filtered(acting(self._robust), start, keep, model), bound

    def _blank_problem(self) -> Problem:
        acting(self._robust)._suited("nonlinear")
        transition = self._equations[0]
        for e, name in zip(self._equations, ("state_cov", "obs_cov"), strict=True):
            _checks.covariance(_checks.finite_array(e.cov, name), name)
        require_memory(3 * self.nobs * self.k_states**2, "Feed a `stream()` instead.")
        y = np.array(self.endog.T, dtype=float, order="C")
        system = blank_system(self._equations, len(y), self._unscented)
        nothing = np.zeros((self.k_states, 0))
        if self._handover is not None:
            a, P, A = self._handover.predicted(self.initialization.constant)
            return Problem(y, system, a, P, A, nothing, self._handover)
        a, P, A, _ = read_start(self.initialization, system, exact=False)
        if A.size:
            raise ValueError("A nonlinear model needs a known `initial_state`.")

        # Shift directions are read off the first step, before any data move the state.
        first = blank_system(self._equations, 1, self._unscented)
        probe = Problem(np.full_like(y[:1], np.nan), first, a, P, A, nothing)
        probe = probe._replace(directions=find_directions(first, nothing, None))
        loading = self._linearized(probe, False)[1][0].loading[0]
        shocks = loading if transition.general else np.eye(self.k_states)
        shocks = shocks[:, np.einsum("tii->i", transition.cov) > 0]
        directions = without_lags(find_directions(first, shocks, None))
        return Problem(y, system, a, P, A, shocks, None, directions, self._tie_weights)

    def _problem(self) -> tuple[Problem, float]:
        return self._problem_and_loadings()[0], 0.0

    def _problem_and_loadings(self) -> tuple[Problem, list[Array | None]]:
        result, bound = self._linearized(self._blank_problem(), False)
        loadings = [b.loading if b.equation.general else None for b in bound]
        return result.problem, loadings

    def _forward(self, keep: Keep) -> tuple[Problem, Screened, Pass, float, float]:
        result = self._linearized(self._blank_problem(), keep)[0]
        problem = result.problem
        return problem, Screened(problem, problem), result, 1.0, 0.0

    def _new_results(self, outcome: Outcome) -> Any:
        results, s = super()._new_results(outcome), outcome.problem.system
        names = (name for name in MATRICES if name != "selection")
        for name, matrix in zip(names, s, strict=True):
            setattr(results, name, time_last(matrix))
            results.shapes[name] = getattr(results, name).shape
        results.time_invariant, results._is_linear = False, False
        results._equations = self._equations
        return results

    def extend(self, endog: Any, start: int = 0, end: Any = None, **kwargs: Any) -> Any:
        """Steps `start` to `end`, and then `endog`, whose equations are `future`."""
        future, end = kwargs.pop("future", None), self.nobs if end is None else end
        twin = super().extend(endog, start, end, **kwargs)
        twin._unscented = self._unscented
        twin._equations = tuple(e.steps(start, end) for e in self._equations)
        if len(endog):
            pairs = zip(twin._equations, future, strict=True)
            joined = (e.then(end - start, later, len(endog)) for e, later in pairs)
            twin._equations = tuple(joined)
        return twin
