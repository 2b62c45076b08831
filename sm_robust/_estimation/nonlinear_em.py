"""The M-step for the noise of a nonlinear model."""

from typing import Any

import numpy as np

from .._arrays import Array
from .._kalman.problem import Problem
from .linear_em import LinearSteps


class NonlinearSteps(LinearSteps):
    """The linear M-step, on the model as linearised at the current parameters."""

    # The linearisation moves with the parameters.
    monotone = False

    def problem(self, params: Array) -> Problem:
        self.model.update(params, includes_fixed=True)
        self._problem, self._loadings = self.model.ssm._problem_and_loadings()
        self._params = params
        self._noise_is_whole = not self.model.ssm._unscented
        return self._problem

    def _noise_maps(self) -> tuple[Any, Any]:
        sizes = self.model.k_endog, self.model.k_states
        maps = zip(self._loadings[::-1], sizes, strict=True)
        first, second = (np.eye(size)[None] if B is None else B for B, size in maps)
        return first, second
