"""The paper's models and outliers, and the procedures run on them."""

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, KalmanSmoother

import sm_robust as smr
from sm_robust.simulation import Cauchy, MultivariateCauchy, Normal, Outliers, simulate

RATE = 0.1

PAPER_RULES = {
    "Kalman": None,
    "rLS.IO": smr.IO(norm="euclidean", calibration="steady", smoother="rts"),
    "rLS.AO": smr.AO(norm="euclidean", calibration="steady"),
}


@dataclass(frozen=True)
class Model:
    name: str
    nobs: int
    matrices: dict
    situations: dict  # the keywords of `simulate` for each

    def linear(self, rule=None):
        blank = np.zeros((self.nobs, len(self.matrices["design"])))
        return smr.LinearModel(blank, **self.matrices, robust=rule)

    def sample(self, situation, runs, seed, **changes):
        keywords = {**self.situations[situation], **changes}
        return simulate(self.linear(), runs=runs, rng=seed, **keywords)

    def estimate(self, rule, observations):
        """Filtered and smoothed states, as (2, runs, states, time)."""
        results = self.linear(rule).smooth()
        if getattr(rule, "calibration", None) == "steady":
            # Calibrate once rather than once per series.
            height = float(results.clipping_height[-1])
            results = self.linear(replace(rule, radius=None, b=height)).smooth()
        panel = observations.transpose(2, 0, 1)
        panel = panel[..., 0] if panel.shape[2] == 1 else panel
        states = smr.smooth_many(results, panel, disp=False)
        return np.array([states.filtered_state, states.smoothed_state])

    def stock(self, observations):
        """The same from statsmodels alone."""
        matrices = dict(self.matrices)
        start = matrices.pop("initial_state"), matrices.pop("initial_state_cov")
        p, m = matrices["design"].shape
        states = []
        for y in observations:
            # Freezing the gain early, as statsmodels does by default, is approximate.
            ssm = KalmanSmoother(p, m, selection=np.eye(m), tolerance=0, **matrices)
            ssm.bind(y.T.copy())
            ssm.initialize_known(*start)
            results = ssm.smooth(SMOOTHER_STATE)
            states.append([results.filtered_state, results.smoothed_state])
        return np.swapaxes(states, 0, 1)


def _matrices(F, Z, Q, V, a0, Q0):
    """The paper's start is one step before the first observation; ours is at it."""
    F, Z = np.array(F, float), np.array(Z, float)
    Q, V, Q0 = (np.diag(np.array(x, float)) for x in (Q, V, Q0))
    return {
        "transition": F,
        "design": Z,
        "state_cov": Q,
        "obs_cov": V,
        "initial_state": F @ a0,
        "initial_state_cov": F @ Q0 @ F.T + Q,
    }


def _situations(how, ao, io):
    return {
        "ideal": {},
        "AO": {"ao": Outliers(ao, rate=RATE, how=how)},
        "IO": {"io": Outliers(io, rate=RATE, how=how)},
    }


SIM_A = Model(
    "SimA",
    50,
    _matrices(F=[[1]], Z=[[1]], Q=[1], V=[1], a0=[1], Q0=[1]),
    _situations("replace", ao=Cauchy(5, 1), io=Cauchy(-10, 1)),
)
SIM_B_SCALE = 0.001
SIM_B = Model(
    "SimB",
    50,
    _matrices(
        F=[[1, 1, 0], [0, 1, 1], [0, 0, 0]],
        Z=[[1, 0, 0], [0, 0, 1]],
        Q=[0, 0, 0.001],
        V=[0.1, 0.001],
        a0=[0, 0, 0],
        Q0=[1, 0.1, 0.001],
    ),
    _situations(
        "replace",
        ao=Cauchy(0, SIM_B_SCALE),
        io=MultivariateCauchy(scatter=[0, 0, 0.001]),
    ),
)
WALK = Model(
    "Random walk",
    100,
    _matrices(
        F=[[1, 1], [0, 0]],
        Z=[[0.3, 1], [-0.3, 1]],
        Q=[0, 9],
        V=[9, 9],
        a0=[20, 0],
        Q0=[0, 0],
    ),
    _situations("noise", ao=Normal([25, 30], cov=0.9), io=Normal([25, 30], cov=0.9)),
)
AR2 = Model(
    "AR(2)",
    100,
    _matrices(F=[[1, -0.9], [1, 0]], Z=[[1, 0]], Q=[1, 0], V=[1], a0=[0, 0], Q0=[0, 0]),
    _situations("noise", ao=Normal(10, cov=0.1), io=Normal([30, 0], cov=[0.1, 0])),
)
