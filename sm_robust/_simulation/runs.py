"""Drawing runs of a model, with outliers of both kinds."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from .. import _checks
from .._arrays import Array
from .._memory import require_memory
from .dynamics import Dynamics, dynamics_of, split
from .laws import gaussian
from .outliers import Contamination, Outliers


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The runs that `simulate` drew. Runs are the first axis and time the last.

    Attributes
    ----------
    states : ndarray, (runs, k_states, nobs)
        The true states, innovation outliers included.
    observations : ndarray, (runs, k_endog, nobs)
        The contaminated data.
    clean : ndarray, (runs, k_endog, nobs)
        The data as they would be without the additive outliers.
    ao, io : ndarray of bool, (runs, nobs)
        Whether an additive or an innovation outlier struck at each step.
    """

    states: Array
    observations: Array
    clean: Array
    ao: Array
    io: Array
    _index: pd.Index = field(kw_only=True)
    _names: list[Any] = field(kw_only=True)

    def endog(self, run: int = 0) -> pd.Series | pd.DataFrame:
        """Return one run's observations in the form that a model takes.

        Parameters
        ----------
        run : int, default 0
            The run, counted from 0.

        Returns
        -------
        Series or DataFrame
            A copy with one row per step, a Series for one variable. It has the
            model's names and index; a simulation that outlasts an index without a
            frequency is numbered from 0.
        """
        runs = len(self.observations)
        if (run := _checks.count(run, "run", 0)) >= runs:
            raise ValueError(f"`run` must be below {runs}, the number of runs.")
        data = self.observations[run].T.copy()
        frame = pd.DataFrame(data, index=self._index, columns=self._names)
        return frame.iloc[:, 0] if len(self._names) == 1 else frame

    def __repr__(self) -> str:
        runs, k_states, nobs = self.states.shape
        return f"Simulation({runs=}, {nobs=}, {k_states=}, k_endog={len(self._names)})"


def simulate(
    model: Any,
    params: Any = None,
    *,
    nobs: int | None = None,
    runs: int = 1,
    ao: Outliers | Sequence[Outliers] | None = None,
    io: Outliers | Sequence[Outliers] | None = None,
    keep_obs_error: bool = False,
    initial_state: ArrayLike | None = None,
    rng: Any = None,
) -> Simulation:
    """Draw states and observations from a model, with outliers.

    Parameters
    ----------
    model : MLEModel or MLEResults
        A state space model or its results, left unchanged. Its data matter only if
        it concentrates out its scale or start; their gaps are not reproduced.
    params : array_like, optional
        All of the model's parameters, as `summary` shows them. Leave it out for
        results, and for a model that has none.
    nobs : int, optional
        The number of steps; by default the length of the model's data, which is
        also the most that a time-varying model allows.
    runs : int, default 1
        The number of independent series.
    ao : Outliers or list of Outliers, optional
        Additive outliers, which act on the observations and do not propagate.
    io : Outliers or list of Outliers, optional
        Innovation outliers, which act on the states and propagate. An outlier at
        step t is already in the state of step t. Lists apply in their order.
    keep_obs_error : bool, default False
        Keep the observation error at steps where `io` has ``how="replace"``. By
        default these are observed without error, as in the substitutive model of
        Ruckdeschel, Spangl and Pupashenko. Other outliers always keep it.
    initial_state : array_like, (k_states,), optional
        The state at step 0, instead of a draw from the model's initialization. In
        that draw, exactly or approximately diffuse states stay at their mean.
    rng : int or numpy.random.Generator, optional
        The seed or source of randomness. For a given seed, `nobs` and `runs`, the
        Gaussian noise is the same whatever the outliers, so scenarios pair up.

    Returns
    -------
    Simulation
        The states, observations and outlier indicators of all runs.

    Examples
    --------
    >>> from statsmodels.tsa.statespace.structural import UnobservedComponents
    >>> from sm_robust.simulation import Cauchy
    >>> model = UnobservedComponents(np.zeros(50), "llevel")
    >>> spikes = Outliers(Cauchy(5, 1), rate=0.1, how="replace")
    >>> simulate(model, [1, 1], runs=1000, ao=spikes, rng=0).observations.shape
    (1000, 1, 50)
    """
    model, results = split(model)
    nobs = _checks.count(model.nobs if nobs is None else nobs, "nobs")
    runs = _checks.count(runs, "runs")
    _checks.flag(keep_obs_error, "keep_obs_error")
    size = 3 * model.k_states + 6 * model.k_endog + 4  # doubles, by tracemalloc
    require_memory(nobs * runs * size, "Lower `nobs`, or simulate the `runs` in parts.")
    dynamics = dynamics_of(model, results, params, nobs)
    ideal_rng, ao_rng, io_rng = _streams(rng)
    first = dynamics.initial(ideal_rng, runs)
    if initial_state is not None:
        first = np.tile(_initial_state(initial_state, first.shape[1]), (runs, 1))
    state_noise = _noise(ideal_rng, dynamics.state_cov, "state_cov", nobs - 1, runs)
    obs_noise = _noise(ideal_rng, dynamics.obs_cov, "obs_cov", nobs, runs)
    (m, r), p = (first.shape[1], state_noise.shape[2]), model.k_endog
    additive = Contamination(ao, "ao", ao_rng, (nobs, runs, p), obs_noise.shape[2])
    innovation = Contamination(io, "io", io_rng, (nobs, runs, m), r)
    if not keep_obs_error:
        obs_noise[innovation.replaced] = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        states = _states(dynamics, first, state_noise, innovation)
        clean, observations = _observations(dynamics, states, obs_noise, additive)
    names = model.endog_names
    simulation = Simulation(
        *(np.stack(x, axis=-1) for x in (states, observations, clean)),
        *(x.hit.T.copy() for x in (additive, innovation)),
        _index=_index(model.data.row_labels, nobs),
        _names=list(names) if isinstance(names, list) else [names],
    )
    _warn_of_overflow(simulation.states, simulation.observations)
    return simulation


def _states(
    dynamics: Dynamics, first: Array, noise: Array, outliers: Contamination
) -> list[Array]:
    states = [outliers.on_values(0, first)]
    for t, shock in enumerate(noise, start=1):
        ideal = dynamics.advance(t - 1, states[-1], outliers.on_noise(t, shock))
        states.append(outliers.on_values(t, ideal))
    return states


def _observations(
    dynamics: Dynamics, states: list[Array], noise: Array, outliers: Contamination
) -> tuple[list[Array], list[Array]]:
    clean, observed = [], []
    for t, state in enumerate(states):
        value = dynamics.observe(t, state, noise[t])
        clean.append(value)
        if outliers.hit[t].any():
            value = dynamics.observe(t, state, outliers.on_noise(t, noise[t]))
            value = outliers.on_values(t, value)
        observed.append(value)
    return clean, observed


def _streams(rng: Any) -> list[Generator]:
    """Give the noise and each kind of outlier a generator of its own."""
    try:
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31, size=4)
        seeds = np.random.default_rng(rng).integers(2**63, size=(3, 2))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"`rng` must be a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from error
    return [np.random.default_rng(seed) for seed in seeds]


def _noise(rng: Generator, cov: Array, name: str, steps: int, runs: int) -> Array:
    stack = cov[None] if cov.ndim == 2 else cov
    if 1 < len(stack) < steps:
        raise ValueError(
            f"`nobs` exceeds the {len(stack)} steps for which the model has its "
            f"time-varying `{name}`. Lower `nobs`."
        )
    return gaussian(rng, stack[: max(steps, 1)], (steps, runs, cov.shape[-1]))


def _initial_state(value: object, k_states: int) -> Array:
    state = np.atleast_1d(_checks.finite_array(value, "initial_state"))
    if state.shape != (k_states,):
        raise ValueError(
            f"`initial_state` has shape {state.shape}, but the model has {k_states} "
            "states. Pass one value for each."
        )
    return state


def _index(labels: pd.Index | None, nobs: int) -> pd.Index:
    if labels is not None and nobs <= len(labels):
        return labels[:nobs]
    if isinstance(labels, pd.PeriodIndex):
        return pd.period_range(labels[0], periods=nobs, name=labels.name)
    if isinstance(labels, pd.DatetimeIndex) and labels.freq is not None:
        return pd.date_range(labels[0], None, nobs, labels.freq, name=labels.name)
    return pd.RangeIndex(nobs)


def _warn_of_overflow(*paths: Array) -> None:
    finite = np.all([np.isfinite(path).all(axis=(1, 2)) for path in paths], axis=0)
    if not finite.all():
        warnings.warn(
            f"{np.sum(~finite)} of {len(finite)} runs reached infinite or NaN values. "
            "The model is explosive at these parameters or outliers; lower `nobs` or "
            "leave those runs out.",
            RuntimeWarning,
            stacklevel=3,
        )
