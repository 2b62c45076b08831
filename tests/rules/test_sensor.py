"""`Sensor` against its plain version, and on tracks whose faults are known."""

import pickle

import numpy as np
import pandas as pd
import plain_sensor
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

RULE = smr.Sensor()


def track(seed=0, n=200, p=3, correlation=0.0):
    """A position and its rate, read by p sensors."""
    rng, sd = np.random.default_rng(seed), np.linspace(0.5, 1, p)
    model = {
        "design": np.tile([1.0, 0], (p, 1)),
        "obs_cov": np.outer(sd, sd) * np.where(np.eye(p), 1, correlation),
        "transition": np.array([[1, 0.1], [0, 1]]),
        "state_cov": np.diag([1e-4, 0.01]),
        "initial_state": np.zeros(2),
        "initial_state_cov": np.eye(2),
    }
    x = 0.01 * rng.normal(size=n).cumsum().cumsum()
    return x, x[:, None] + rng.multivariate_normal(0 * sd, model["obs_cov"], n), model


def spoiled(p=3, correlation=0.0):
    x, y, model = track(1, p=p, correlation=correlation)
    y[20:32, 0] += 9
    y[45, -1] -= 30
    x[100:] += 80
    y[100:] += 80
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    return x, y, model


def linear(y, model, rule=RULE, **given):
    return smr.LinearModel(y, **(model | given), robust=rule)


@pytest.mark.parametrize("rule", [RULE, smr.Sensor(0.1, 4)], ids=repr)
@pytest.mark.parametrize(("p", "correlation"), [(1, 0), (3, 0), (3, 0.6)])
def test_filter_equals_the_plain_one(rule, p, correlation):
    _, y, model = spoiled(p, correlation)
    a, P, bad, terms, jumps = plain_sensor.run(y, model, rule)
    results = linear(y, model, rule).filter()
    assert jumps
    assert_allclose(results.filtered_state.T, a, atol=1e-7)
    assert_allclose(np.moveaxis(results.filtered_state_cov, 2, 0), P, atol=1e-7)
    assert_allclose(results.bad_probability, bad, atol=1e-7)
    assert_allclose(results.llf_obs, terms, atol=1e-7)
    assert_allclose(results.model.loglikeobs([]), terms, atol=1e-7)


@pytest.mark.parametrize(("p", "correlation"), [(1, 0), (3, 0), (3, 0.6)])
def test_smoother_equals_the_plain_one(p, correlation):
    _, y, model = track(2, 70, p, correlation)
    y[20:32, 0] += 6
    y[45, -1] -= 30
    state, bad = plain_sensor.smooth(y, model, RULE)
    results = linear(y, model).smooth()
    assert_allclose(results.smoothed_state.T, state, atol=1e-6)
    assert_allclose(results.bad_probability, bad, atol=1e-6)


def test_bad_readings_are_named_and_a_jump_is_dated():
    x, y, model = spoiled()
    frame = pd.DataFrame(
        y, pd.date_range("2024", periods=len(y), freq="s"), list("abc")
    )
    results = linear(frame, model).smooth()
    truth = np.zeros(y.shape, bool)
    truth[20:32, 0] = truth[45, 2] = True
    found = results.bad_probability
    assert found.isna().equals(frame.isna())
    assert ((found > 0.5) != truth & ~np.isnan(y)).to_numpy().sum() <= 3
    assert np.abs(results.smoothed_state[0] - x).max() < 1.5
    assert np.abs(results.filtered_state[0] - x)[160:].max() < 1
    assert set(results.outliers()["kind"]) == {"additive", "shift"}
    assert not hasattr(linear(y, model, smr.AO()).filter(), "bad_probability")


@pytest.mark.parametrize("value", [15.0, -9999.0, 1e30, 1e200])
@pytest.mark.parametrize("in_turn", [False, True])
def test_a_dead_channel_is_never_followed(value, in_turn):
    x, y, model = track(n=600, p=2)
    y[50:, 1] = x[50:] + value
    if in_turn:
        y[::2, 0] = y[1::2, 1] = np.nan
    results = linear(y, model).smooth()
    for state in (results.filtered_state, results.smoothed_state):
        assert np.abs(state[0] - x).max() < 1.5
    assert np.nanmin(results.bad_probability[50:, 1]) > 0.99


def test_a_stuck_sensor_is_outvoted_after_a_jump():
    x, y, model = track(n=300)
    x[100:] += 80
    y[100:, 1:] += 80
    results = linear(y, model).smooth()
    assert np.abs(results.filtered_state[0] - x)[160:].max() < 1.5
    assert (np.abs(results.smoothed_state[0] - x) > 1.5).sum() <= 2
    assert results.bad_probability[105:, 0].min() > 0.99


@pytest.mark.parametrize("cut", [25, 120])  # within a burst, and within a restart
def test_streams_and_extensions_equal_one_pass(cut):
    _, y, model = spoiled()
    whole = linear(y, model).filter()
    first = pickle.loads(pickle.dumps(linear(y[:cut], model).smooth()))
    later, stream = first.extend(y[cut:]), first.stream()
    assert_allclose(later.filtered_state, whole.filtered_state[:, cut:], atol=1e-8)
    assert first.llf + later.llf == pytest.approx(whole.llf)
    for t in range(cut, len(y)):
        step, stream = stream.update(y[t]), pickle.loads(pickle.dumps(stream))
        assert_allclose(step.state, whole.filtered_state[:, t], atol=1e-8)
        assert_allclose(step.weight, whole.weights[t], atol=1e-8)


def test_a_nonlinear_model_of_linear_functions_agrees():
    _, y, model = spoiled()
    own, Z, T = dict(model), model["design"], model["transition"]
    del own["design"]
    own.update(transition=lambda x: T @ x, observation=lambda x: Z @ x)
    found = smr.NonlinearModel(y, **own, robust=RULE).smooth().smoothed_state
    assert_allclose(found, linear(y, model).smooth().smoothed_state, atol=1e-4)


def test_fit_finds_the_noise_beside_bursts():
    _, y, model = track(n=1000)
    y[np.arange(1000) % 100 > 87, 0] += 10
    results = linear(
        y, model, obs_cov=np.eye(3), estimate={"obs_cov": "diagonal"}
    ).fit()
    # As the manual says, a channel's variance is too large by its share of bad readings.
    assert_allclose(results.params, np.diag(model["obs_cov"]) / [0.88, 1, 1], rtol=0.1)
    assert_allclose(results.bse / results.params, (2 / 1000) ** 0.5, rtol=0.4)


def test_a_precise_sensor_on_a_restless_state_is_followed():
    x = np.random.default_rng(0).normal(size=300).cumsum()
    model = smr.LinearModel(
        x, design=1, obs_cov=1e-8, transition=1, state_cov=1, robust=RULE
    )
    assert np.abs(model.smooth().filtered_state[0] - x).max() < 0.01


def test_a_wild_value_in_a_diffuse_start_is_bad():
    x, y, model = track(p=1)
    y[0] += 50
    results = linear(y, model, initial_state=None, initial_state_cov=None).smooth()
    assert results.bad_probability[0, 0] > 0.9
    assert np.abs(results.smoothed_state[0] - x).max() < 1


def test_what_it_cannot_do_is_said():
    for given in ({"rate": 0}, {"rate": 0.5}, {"duration": 1}, {"duration": np.inf}):
        with pytest.raises(ValueError, match=min(given)):
            smr.Sensor(**given)
    _, y, model = track(p=1)
    with pytest.warns(SpecificationWarning, match="Sensor can do nothing"):
        linear(y.cumsum(), model, obs_cov=0, state_cov=1e4 * np.eye(2)).filter()
    wild = (
        y
        + 100
        * np.random.default_rng(0).normal(size=y.shape)
        * (np.arange(200) > 50)[:, None]
    )
    with pytest.warns(SpecificationWarning, match="may have lost track"):
        linear(wild, model).filter()
    with pytest.raises(NotImplementedError, match="Hybrid"):
        linear(y, model).simulation_smoother()


@pytest.mark.parametrize("rule", [smr.AO(), smr.AO(per_channel=True), RULE], ids=repr)
@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize("diffuse", [False, True])
def test_the_order_of_the_columns_changes_nothing(rule, correlation, diffuse):
    _, y, model = track(3, correlation=correlation)
    y += (
        np.random.default_rng(0).standard_t(1.5, y.shape)
        * (np.arange(200) % 5 == 4)[:, None]
    )
    y[::7, 1] = np.nan
    if diffuse:
        model.update(initial_state=None, initial_state_cov=None)
    one, two = (
        linear(y[:, k], model, rule, obs_cov=model["obs_cov"][np.ix_(k, k)]).smooth()
        for k in ([0, 1, 2], [2, 0, 1])
    )
    assert_allclose(one.llf_obs, two.llf_obs, atol=1e-8)
    assert_allclose(one.smoothed_state, two.smoothed_state, atol=1e-8)


def test_io_warns_where_few_shocks_make_it_overshoot():
    # The second state is all but known, and two channels let IO move it by any amount.
    y = np.random.default_rng(0).normal(size=(300, 2))
    model = {
        "design": [[1, 1], [1, -1]],
        "obs_cov": np.eye(2),
        "transition": np.diag([0.9, 0.89]),
    }
    with pytest.warns(SpecificationWarning, match="fewer shocks than states"):
        results = linear(
            y, model, smr.IO(), selection=[[1], [1]], state_cov=1e-4
        ).filter()
    plain = linear(y, model, None, selection=[[1], [1]], state_cov=1e-4).filter()
    assert results.filtered_state[:, 50:].std() > 2 * plain.filtered_state[:, 50:].std()
