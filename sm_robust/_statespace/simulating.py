"""statsmodels' simulation smoother, for the Gaussian sum filter."""

import warnings
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import simulation_smoother as stock

from .._arrays import Array, per_step
from .._kalman.problem import Problem
from .._mixture.sampling import Generator, Sampler, noise
from .._outliers.report import reconciled
from .reading import time_first


def _same(one: Problem, other: Problem) -> bool:
    arrays = ((x.y, *x.system, x.a, x.P, x.A) for x in (one, other))
    pairs = zip(*arrays, strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


class PathSimulationSmoother:
    """Draws of the states given the data, at the model's current parameters.

    Attributes
    ----------
    simulated_state : ndarray
        The last draw, with time as the last axis. Draws have the mean `smoothed_state`
        and the covariance `smoothed_state_cov`.
    simulated_measurement_disturbance, simulated_state_disturbance : ndarray
        What that draw implies, outliers included.
    simulated_spikes, simulated_shifts : ndarray of bool
        Where the draw has a spike in a channel, and a jump of a state to the next step.
    posterior_mean : ndarray
        The mean of the draws.

    Notes
    -----
    A moving noise scale widens and narrows each path, which adds to its steps. A sampler
    that draws variances needs ``Hybrid(volatility="constant")``, and should leave out the
    spikes and shifts.
    """

    _has_warned = False

    def __init__(self, model: Any, rng: Generator | int | None) -> None:
        self.model, self.rng = model, stock.check_random_state(rng)
        self._key: tuple[Any, Problem] | None = None

    def _follow_model(self) -> None:
        ssm = self.model
        current = ssm._problem()[0]
        if self._key and self._key[0] == ssm.robust and _same(self._key[1], current):
            return
        self._problem, start, result, _, variance = ssm._forward(False)
        if result.state.A.any():
            raise ValueError(
                "The data leave a diffuse state unknown, so it cannot be drawn. Give it a "
                "known initialization, or take it out of the model."
            )
        draws = reconciled(self._problem, result, ssm.robust._mixture)[0]
        if self._key and np.ptp(draws.scale) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The noise's scale moves, so variances that are estimated from these draws "
                "will drift. In a Gibbs sampler use Hybrid(volatility='constant').",
                stacklevel=3,
            )
        self._sampler = Sampler(result, draws, variance)
        self._corrected = np.abs(start.problem.y - self._problem.y) > 0
        self.posterior_mean = self._sampler.mean.T.copy()
        self._key = ssm.robust, current._replace(y=current.y.copy())

    def simulate(
        self,
        simulation_output: int = -1,
        *variates: Any,
        rng: Generator | int | None = None,
        random_state: Generator | int | None = None,
        update_posterior: bool = True,
        **named_variates: Any,
    ) -> None:
        """Make one draw.

        Parameters
        ----------
        simulation_output : int, optional
            Has no effect: states and disturbances are always drawn.
        *variates, **named_variates
            statsmodels' variates are refused, as they do not determine a draw.
        rng, random_state : int or Generator, optional
            The source of this draw, by either of statsmodels' names.
        update_posterior : bool, default True
            Whether to look for changes of the model since the last draw.
        """
        given = (*variates, *named_variates.values())
        if np.ndim(simulation_output) or any(x is not None for x in given):
            raise NotImplementedError(
                "Under Hybrid a draw also picks a path of outliers, so `simulate` "
                "takes no variates. Pass `rng` for a repeatable draw."
            )
        seed = random_state if rng is None else rng
        source = self.rng if seed is None else stock.check_random_state(seed)
        if update_posterior or self._key is None:
            self._follow_model()
        (path, events), p = self._sampler.draw(source), self.model.k_endog
        self.simulated_state, self.simulated_shifts = path.T, events.T[p:]
        self.simulated_spikes = events.T[:p] | self._corrected.T
        self._imply_disturbances(path[:, :, None], source)

    def _imply_disturbances(self, x: Array, rng: Generator) -> None:
        n, s = len(x), self._problem.system
        error = self._problem.y - s.d - (s.Z @ x)[:, :, 0]
        if np.isnan(error).any():
            error = np.where(np.isnan(error), noise(s.H, n, rng), error)
        moves = x[1:] - per_step(s.T, n)[:-1] @ x[:-1] - per_step(s.c, n)[:-1, :, None]
        moves = np.concatenate([moves, noise(s.Q[-1], 1, rng)[:, :, None]])
        shock = np.linalg.pinv(time_first(self.model.selection)) @ moves
        self.simulated_measurement_disturbance = error.T
        self.simulated_state_disturbance = shock[:, :, 0].T
