"""Simulating from a nonlinear model's equations."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._kalman.equations import Equation
from .laws import gaussian


@dataclass
class NonlinearDynamics:
    """The `Dynamics` of a nonlinear model. Functions are called once per run."""

    transition: Equation
    observation: Equation
    mean: Array
    cov: Array

    def __post_init__(self) -> None:
        self.state_cov, self.obs_cov = self.transition.cov, self.observation.cov

    def initial(self, rng: np.random.Generator, runs: int) -> Array:
        return self.mean + gaussian(rng, self.cov, (runs, len(self.mean)))

    def advance(self, t: int, states: Array, noise: Array) -> Array:
        pairs = zip(states, noise, strict=True)
        return np.array([self.transition.value(t, *pair) for pair in pairs])

    def observe(self, t: int, states: Array, noise: Array) -> Array:
        pairs = zip(states, noise, strict=True)
        return np.array([self.observation.value(t, *pair) for pair in pairs])

    def sample(
        self,
        rng: np.random.Generator,
        steps: int,
        states: Array,
        errors: Array | None,
        shocks: Array | None,
    ) -> Array:
        """Observations as (step, channel, run), with the given noise or drawn noise."""

        def noise(given: Array | None, cov: Array, t: int) -> Array:
            shape = len(states), cov.shape[1]
            if given is None:
                return gaussian(rng, cov[min(t, len(cov) - 1)], shape)
            return np.broadcast_to(given[t], shape)

        out = np.empty((steps, self.observation.size, len(states)))
        for t in range(steps):
            if t:
                states = self.advance(
                    t - 1, states, noise(shocks, self.state_cov, t - 1)
                )
            out[t] = self.observe(t, states, noise(errors, self.obs_cov, t)).T
        return out
