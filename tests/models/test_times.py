"""Models on uneven times, against the same matrices written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sm_robust as smr

START = {"obs_cov": 0.25, "initial_state": [0, 0], "initial_state_cov": np.eye(2)}
RULES = [None, smr.AO(), smr.Hybrid(), smr.Sensor()]


def moves(dt):
    return np.array([[1, dt], [0, 1]])


def shocks(dt):
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def log(n=60, intensity=1.0):
    rng = np.random.default_rng(0)
    gaps = rng.integers(0, 9, n) / 4  # Some are zero.
    x, y = np.zeros(2), []
    for dt in gaps:
        y.append(x[0] + 0.5 * rng.normal())
        x = moves(dt) @ x + rng.multivariate_normal([0, 0], intensity * shocks(dt))
    return np.append(0, gaps[:-1].cumsum()), np.array(y)


def by_hand(t, y, intensity=1.0, **given):
    T, Q = (np.dstack([*map(f, np.diff(t)), f(1)]) for f in (moves, shocks))
    own = {"design": [1, 0], "transition": T, "state_cov": intensity * Q}
    return smr.LinearModel(y, **own, **START, **given)


def linear(t, y, **given):
    own = {"design": [1, 0], "transition": moves, "state_cov": lambda dt: shocks(dt)}
    return smr.LinearModel(y, times=t, **own, **START, **given)


def forward(x, dt):
    return moves(dt) @ x


def position(x):
    return x[:1]


def nonlinear(t, y, **given):
    own = {"transition": forward, "observation": position, "state_cov": shocks}
    return smr.NonlinearModel(y, times=t, **own, **START, **given)


def dated(t):
    return pd.Timestamp("2024-03-31 01:59:30", tz="Europe/Berlin") + pd.to_timedelta(
        t, "s"
    )


@pytest.mark.parametrize("build", [linear, nonlinear])
@pytest.mark.parametrize("stamps", [np.asarray, dated])
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_every_way_to_go_on_equals_one_pass(build, stamps, rule):
    t, y = log()
    when, options = stamps(t), {"robust": rule, "estimate": {"state_cov": "scale"}}
    whole = build(when, y, **options).filter([2.0], cov_type="none")
    if rule != smr.Hybrid():  # whose events depend on the kind of model
        hand = by_hand(t, y, 2.0, robust=rule).filter()
        assert_allclose(whole.filtered_state, hand.filtered_state, atol=1e-6)
    first = build(when[:50], y[:50], **options).smooth([2.0], cov_type="none")
    first, expected = pickle.loads(pickle.dumps(first)), whole.filtered_state[:, 50:]
    longer = first.append(y[50:], times=when[50:])
    assert_allclose(longer.filtered_state[:, 50:], expected, atol=1e-6)
    one = first.extend(y[50:51], times=when[50:51])
    rest = one.extend(y[51:], times=when[51:])
    assert_allclose(rest.filtered_state, expected[:, 1:], atol=1e-6)
    stream = first.stream()
    for k in range(10):
        step = stream.update(y[50 + k], time=when[50 + k])
        assert_allclose(step.state, expected[:, k], atol=1e-6)
        stream = pickle.loads(pickle.dumps(stream))
    ahead = first.get_forecast(10, times=when[50:])
    assert np.isfinite(ahead.conf_int()).all()
    if rule != smr.Hybrid():
        blank = by_hand(t, np.append(y[:50], [np.nan] * 10), 2.0, robust=rule).filter()
        assert_allclose(ahead.predicted_mean, blank.forecasts[0, 50:], atol=1e-5)
        assert_allclose(ahead.var_pred_mean, blank.forecasts_error_cov[0, 0, 50:], 1e-5)


@pytest.mark.parametrize("build", [linear, nonlinear])
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_simulations_begin_at_the_first_future_time(build, rule):
    t, y = log()
    results, later = build(t, y, robust=rule).smooth(), t[-1] + np.array([20, 21])
    paths = results.simulate(2, anchor="end", repetitions=300, times=later, rng=0)
    level, rate = results.filtered_state[:, -1]
    assert np.median(paths[0]) == pytest.approx(level + 20 * rate, abs=15)
    assert np.std(paths[0]) > 40  # The shocks alone give 52.


@pytest.mark.parametrize("build", [linear, nonlinear])
def test_fit_finds_the_intensity(build):
    model = build(*log(400, 4.0), estimate={"state_cov": "scale"}, robust=smr.Sensor())
    results = model.fit()
    assert results.param_names == ["state_cov.scale"]
    assert results.params[0] == pytest.approx(4, abs=1.2) and 0.2 < results.bse[0] < 0.8
    with pytest.raises(NotImplementedError, match="Use `fit"):
        model.fit_em()


@pytest.mark.parametrize("build", [linear, nonlinear])
def test_bad_times_are_refused(build):
    y = np.arange(4.0)
    with pytest.raises(ValueError, match="`times` decreases in row 2"):
        build([0, 2, 1, 3], y)
    for times in ([0, 1, 2], [0, 1, np.nan, 3], list("abcd"), [0, 1, 2, np.inf], 1.0):
        with pytest.raises(ValueError, match="`times`"):
            build(times, y)
    with pytest.raises(TypeError, match="Pass `times`"):
        build(None, y)
    with pytest.raises(ValueError, match="varies with time"):
        build(y, y, estimate={"state_cov": "diagonal"})
    results = build(y, y).filter()
    for call in (results.append, results.extend, results.forecast):
        first = 1 if call == results.forecast else [1.0]
        with pytest.raises(ValueError, match="decreases in row 4"):
            call(first, times=[2])
        with pytest.raises(ValueError, match="one time per row"):
            call(first, times=dated([5]))
        with pytest.raises(ValueError, match="Pass `times=`"):
            call(first)
    stream = results.stream()
    with pytest.raises(ValueError, match="`time` decreases in row 4"):
        stream.update(1.0, time=2)
    with pytest.raises(ValueError, match="`time` needs"):
        stream.update(1.0)
    assert stream.update(3.0, time=3).forecast == results.filtered_state[0, -1]


def test_times_that_nothing_depends_on_are_refused():
    with pytest.raises(ValueError, match="would change nothing"):
        smr.LinearModel(
            [1, 2], times=[0, 1], design=1, obs_cov=1, transition=1, state_cov=1
        )


@pytest.mark.parametrize("build", [linear, nonlinear])
def test_a_simulation_crosses_the_end_of_the_data_by_the_given_times(build):
    still = {"state_shocks": np.zeros((4, 2)), "measurement_shocks": np.zeros((4, 1))}
    model = build([0, 1], [0.0, 0.0])
    path = model.simulate([], 4, initial_state=[0, 1], times=[6, 8], **still)
    assert_allclose(np.ravel(path), [0, 1, 6, 8])
