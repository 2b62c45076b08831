"""Two ways to write one model give the same answers."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from plain import panel

import sm_robust as smr


@pytest.mark.parametrize("error_order", [0, 1])
def test_many_channels_are_smoothed_as_statsmodels_does(rng, error_order):
    stock = sm.tsa.DynamicFactor(panel(rng), 1, 1, error_order=error_order)
    params = stock.transform_params(rng.uniform(0.5, 1, stock.k_params))
    theirs = stock.smooth(params, cov_type="none")
    model = smr.robustify(stock, smr.Hybrid(0, 0))
    ours = model.smooth(params, cov_type="none")
    for name in ("llf_obs", "smoothed_state", "smoothed_state_cov", "filtered_state"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)


def test_caches_forget_the_last_model(rng):
    y = rng.normal(size=(2, 80)).cumsum(axis=1) + 9 * (rng.random((2, 80)) < 0.05)
    models = [smr.SARIMAX(row, order=(1, 1, 1), robust=smr.Hybrid()) for row in y]
    for params in ([0.5, 0.2, 1.0], [-0.3, 0.7, 2.0]):
        for model in models:
            fresh = model.filter(params, cov_type="none").llf
            assert_allclose(model.loglike(params), fresh, rtol=1e-12)


def test_likelihood_is_continuous_where_a_coefficient_is_zero(rng):
    y = rng.normal(size=100).cumsum() + 12 * (np.arange(100) > 50)
    model = smr.SARIMAX(y, order=(0, 1, 1), robust=smr.Hybrid())
    assert_allclose(model.loglike([0.0, 1.0]), model.loglike([1e-7, 1.0]), atol=1e-5)


OUTPUT = (
    "llf_obs filtered_state filtered_state_cov predicted_state_cov forecasts_error_cov "
    "standardized_forecasts_error weights clipping_height smoothed_state "
    "smoothed_state_cov smoothed_state_autocov smoothing_error"
).split()
RULES = [smr.AO(b=np.inf), smr.AO(), smr.AO(per_channel=True), smr.IO(), smr.Hybrid()]


def matrices(rng, p, m):
    return {
        "design": rng.normal(size=(p, m)) * (rng.random((p, m)) < 0.8),
        "obs_cov": np.diag(rng.uniform(0.2, 3, p)),
        "transition": rng.normal(size=(m, m)) * (rng.random((m, m)) < 0.7) / (2 + m),
        "state_cov": np.eye(m),
        "initial_state_cov": np.eye(m),
    }


def assert_same_output(y, robust, given, changes):
    one, other = (
        smr.LinearModel(y, robust=robust, **keywords).smooth().filter_results
        for keywords in (given, given | changes)
    )
    # Under `Hybrid` the gain is statsmodels' own, which cannot take a redundant element.
    for name in OUTPUT + ["kalman_gain"] * (robust != smr.Hybrid()):
        assert_allclose(
            getattr(one, name), getattr(other, name), atol=1e-9, err_msg=name
        )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("robust", RULES, ids=repr)
@pytest.mark.parametrize("twin", [False, True])
@pytest.mark.parametrize(("p", "m"), [(3, 1), (4, 5), (3, 8), (17, 2), (72, 9)])
def test_independent_noise_equals_barely_correlated_noise(rng, robust, twin, p, m):
    y, given = panel(rng, 40, p), matrices(rng, p, m)
    y[[12, 30], [0, 1]] = 15
    if twin:  # two channels without noise, of which one is redundant
        y[:, 2], given["design"][1:3] = y[:, 1], 1.0
        given["obs_cov"][[1, 2], [1, 2]] = 0
    linked = given["obs_cov"].copy()
    linked[0, 1] = linked[1, 0] = 1e-290
    linked[1, 1] += 1e-250
    assert_same_output(y, robust, given, {"obs_cov": linked})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("m", range(1, 10))
def test_a_transition_per_step_equals_a_constant_one(rng, m):
    given = matrices(rng, 2, m) | {"state_intercept": rng.normal(size=m)}
    each = np.dstack([given["transition"]] * 30)
    assert_same_output(panel(rng, 30, 2), smr.AO(), given, {"transition": each})


@pytest.mark.parametrize("robust", RULES, ids=repr)
def test_gains_that_filter_leaves_for_later_are_the_smoothers(rng, robust):
    y = rng.normal(size=(30, 2)).cumsum(axis=0) / 3 + rng.normal(size=(30, 2))
    y[5, 0] = np.nan
    model = smr.LinearModel(
        y, design=[[1, 0], [1, 1]], transition=[[1, 1], [0, 1]],
        obs_cov=np.eye(2), state_cov=np.eye(2), robust=robust,
    )  # fmt: skip
    res = pickle.loads(pickle.dumps(model.filter()))
    gain = model.smooth().filter_results.kalman_gain
    assert_allclose(res.filter_results.kalman_gain, gain, atol=1e-12)
