"""A linear model from its matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _times
from .._arrays import Array
from .._estimation.layout import Layout
from .._estimation.linear_em import LinearSteps
from ..rules import Rule
from ..rules._use import DEFAULT
from .matrix_model import MatrixModel


class LinearModel(MatrixModel):
    """A linear Gaussian state space model, given by its matrices.

    ::

        y[t]   = obs_intercept + design x[t] + noise,        noise ~ N(0, obs_cov)
        x[t+1] = state_intercept + transition x[t] + selection shock,
                                                             shock ~ N(0, state_cov)

    Any matrix may vary with time, along its last axis.

    Parameters
    ----------
    endog : array_like
        The data, one row per step, with NaN for missing values.
    design : array_like
        Channels by states.
    obs_cov : array_like
        Channels by channels.
    transition : array_like or callable
        States by states; ``transition[..., t]`` leads from t to t + 1.
    state_cov : array_like or callable
        Shocks by shocks.
    times : array_like, optional
        Each row's time, never decreasing. `transition` and `state_cov` may then be
        functions of the time `dt` to the next row, which for timestamps is in seconds.
    selection : array_like, optional
        States by shocks. The identity by default.
    obs_intercept, state_intercept : array_like, optional
        Zero by default.
    initial_state, initial_state_cov : array_like, optional
        The prediction for the first observation and its covariance. Without them the
        start is diffuse.
    seasonal_periods : float or list of float, optional
        The lengths of the model's seasons, in steps; an empty list if it has none. By
        default every undamped wave of `transition` counts as a season.
    estimate : dict, optional
        Maps a matrix's name to "full", "diagonal" or a Boolean mask of its free
        entries; the given values are then the start. Other entries keep their values,
        and so do variances given as zero. "scale" estimates one factor on a covariance.
    robust : Rule or None, default AO()
        The rule. None is the classical filter.

    Examples
    --------
    >>> y = [0.1, -0.2, 0.3, 50.0, 0.2]
    >>> model = LinearModel(y, design=1, obs_cov=1, transition=1, state_cov=0.1,
    ...                     initial_state=0, initial_state_cov=1)
    >>> model.filter().weights.round(2)
    array([1.  , 1.  , 1.  , 0.03, 1.  ])
    """

    _em_steps = LinearSteps

    def __init__(
        self,
        endog: ArrayLike,
        *,
        design: ArrayLike,
        obs_cov: ArrayLike,
        transition: ArrayLike | Callable,
        state_cov: ArrayLike | Callable,
        times: ArrayLike | None = None,
        selection: ArrayLike | None = None,
        obs_intercept: ArrayLike | None = None,
        state_intercept: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        initial_state_cov: ArrayLike | None = None,
        seasonal_periods: ArrayLike | None = None,
        estimate: Any = None,
        robust: Rule | None = DEFAULT,
    ) -> None:
        endog = _checks.observations(endog)
        n, p = len(endog), 1 if endog.ndim == 1 else endog.shape[1]
        timed, (transition, state_cov) = _times.timed(
            times, n, False, transition=transition, state_cov=state_cov
        )
        m = _checks.order(transition, "transition")
        r = m if selection is None else _checks.order(state_cov, "state_cov")
        if r > m:
            raise ValueError(
                f"`state_cov` has {r} shocks for {m} states. Pass selection @ state_cov "
                "@ selection.T as `state_cov`, without `selection`."
            )
        d = np.zeros(p) if obs_intercept is None else obs_intercept
        c = np.zeros(m) if state_intercept is None else state_intercept
        given = _checks.matrices(
            n,
            transition=(transition, m, m),
            design=(design, p, m),
            selection=(np.eye(m) if selection is None else selection, m, r),
            obs_cov=(obs_cov, p, p),
            state_cov=(state_cov, r, r),
            obs_intercept=(d, p),
            state_intercept=(c, m),
        )
        varying = (x for x in given if given[x].ndim == 3 - x.endswith("intercept"))
        self._varying = frozenset(varying).difference(timed) | (
            timed.keys() & {"times"}
        )
        if (periods := seasonal_periods) is not None:
            periods = _checks.finite_array(periods, "seasonal_periods").ravel()
            _checks.within(periods.min(initial=2), "seasonal_periods", "[2, inf)")
        self.seasonal_periods = periods
        super().__init__(endog, k_states=m, k_posdef=r, robust=robust)
        for name, value in given.items():
            self.ssm[name] = value.copy()

        if initial_state_cov is not None:
            mean = np.zeros(m) if initial_state is None else initial_state
            mean = _checks.matrix(mean, "initial_state", (m,))
            cov = _checks.matrix(initial_state_cov, "initial_state_cov", (m, m))
            given.update(initial_state=mean, initial_state_cov=cov)
            self.ssm.initialize_known(mean, cov)
        elif initial_state is None:
            self.ssm.initialize_diffuse()
        else:
            raise ValueError(
                "`initial_state` needs `initial_state_cov`. Pass zeros if the state is "
                "known exactly, or leave both out for a diffuse start."
            )
        estimable = {name: x for name, x in given.items() if name != "selection"}
        self._layout = Layout(estimate, estimable, self._varying)
        given.update(timed, estimate=self._layout.choices)
        self._given = {**given, "seasonal_periods": seasonal_periods}

    def simulate(self, *args: Any, **kwargs: Any) -> Any:
        """As in statsmodels. Steps beyond the data take their matrices or `times`."""
        if (led := self._leading_to(kwargs)) is not None:
            return led.simulate(*args, **kwargs)
        return super().simulate(*args, **kwargs)

    def _write(self, params: Array) -> None:
        matrices = self._layout.matrices(params)
        starts = {x: matrices.pop(x) for x in list(matrices) if x.startswith("initial")}
        for name, value in matrices.items():
            self.ssm[name] = value
        if starts and not self.ssm._continues:
            given = self._given | starts
            mean, cov = given["initial_state"], given["initial_state_cov"]
            self.ssm.initialize("known", constant=mean, stationary_cov=cov)
            # statsmodels picks complex arithmetic by the matrices alone.
            self.ssm["selection"] = given["selection"].astype(params.dtype)

    def _future(self, params: Any, count: int, given: dict[str, Any]) -> dict[str, Any]:
        self._require_future(given, count)
        if "times" in self._varying:
            gaps = _times.clock(given.pop("times"), count).gaps
            given.update({k: x * f(gaps) for k, (f, x) in self._of_gap(params).items()})
        for name in self._varying - {"times"}:
            shape = self.ssm.shapes[name][:-1]
            future = _checks.matrix(given[name], name, shape, count).reshape(*shape, -1)
            given[name] = np.broadcast_to(future, (*shape, count))
        return given
