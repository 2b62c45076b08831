"""The compiled Gaussian sum filter equals the plain NumPy one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plain import random_model
from plain_mixture import GaussianSum

import sm_robust as smr
from sm_robust._kalman.problem import COUNTS
from sm_robust._mixture.events import COMMON
from sm_robust._mixture.filter import plan_for

pytestmark = pytest.mark.filterwarnings("ignore")

RULES = [
    smr.Hybrid(),
    smr.Hybrid(volatility="constant"),
    smr.Hybrid(ao_rate=0.1, io_rate=0.05),
    smr.Hybrid(ao_rate=0),
    smr.Hybrid(io_rate=0),
]


def assert_equal_filters(y, matrices, rule, period=None):
    seasons = {} if period is None else {"seasonal_periods": [period]}
    model = smr.LinearModel(y, **matrices, **seasons, robust=rule)
    found, problem = model.filter(), model.ssm._problem()[0]
    table = plan_for(problem, rule._mixture).events
    plain = GaussianSum(problem.system, table, rule, period or model.k_states)
    loglike, state, cov, clean = plain.filter(problem.y, problem.a, problem.P)
    assert_allclose(found.llf_obs, loglike, atol=1e-6)
    assert_allclose(found.filtered_state.T, state, atol=1e-6)
    assert_allclose(found.filtered_state_cov.T, cov, 1e-6, 1e-6)
    assert_allclose(found.weights, clean, atol=1e-6)
    return found


@settings(max_examples=15)
@given(
    st.integers(0, 9999), st.integers(1, 5), st.integers(1, 3), st.sampled_from(RULES)
)
def test_random_models_with_correlated_noise_and_gaps(seed, p, m, rule):
    assert_equal_filters(*random_model(np.random.default_rng(seed), p, m, n=25), rule)


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("p", [1, 3])
def test_every_kind_of_event_in_a_trend_with_seasons(rng, p, rule):
    T = np.zeros((5, 5))
    T[:2, :2], T[2, 2:], T[3, 2], T[4, 3] = [[1, 1], [0, 1]], -1, 1, 1
    t = np.arange(44)
    signal = (
        9 * (t > 12) + 2 * (t - 22) * (t > 22) + 12 * (t > 28) * np.cos(t * np.pi / 2)
    )
    y = signal[:, None] + rng.normal(size=(44, p))
    y[6, :2] += 15
    y[[9, 35], 0] = np.nan
    matrices = {"design": [[1, 0, 1, 0, 0]] * p, "obs_cov": np.eye(p), "transition": T}
    matrices.update(
        state_cov=np.diag([0.2, 0.001, 0.01, 0, 0]), initial_state_cov=np.eye(5)
    )
    found = assert_equal_filters(y, matrices, rule, period=4)
    assert found.weights[13] < 0.5


def test_many_channels_keep_fewer_components(rng):
    y, matrices = random_model(rng, 45, 2, n=6, spikes=0.02)
    matrices["obs_cov"] = np.diag(np.diag(matrices["obs_cov"]))
    assert_equal_filters(y, matrices, smr.Hybrid())


@pytest.mark.parametrize("p", [3, 5])
def test_common_shocks(rng, p):
    y, matrices = random_model(rng, p, 3, n=20, spikes=0.0)
    y[[8, 9, 15]] *= 30
    found = assert_equal_filters(y, matrices, smr.Hybrid())
    state = found.filter_results._handover.filter
    assert state.statistics[0, COUNTS + COMMON] > 0.5
