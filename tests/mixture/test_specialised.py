"""The minimal form and the specialised loops give the answers of the general ones."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_robust as smr
from sm_robust._kalman.filter import gaussian_likelihood, kalman
from sm_robust._kalman.minimal import minimal
from sm_robust._mixture import filter as mixture
from sm_robust._mixture import smoother
from sm_robust._mixture.directions import directions_of
from sm_robust._mixture.events import COMMON
from sm_robust._mixture.filter import Settings
from sm_robust._mixture.paths import PATHS, Draws

pytestmark = pytest.mark.filterwarnings("ignore")

SEASONAL = {
    "airline": ((0, 1, 1), (0, 1, 1, 12), [-0.4, -0.6, 1.0], 14),
    "with AR terms": ((2, 1, 1), (0, 1, 1, 12), [0.5, -0.2, 0.3, -0.6, 1.0], 15),
    "quarterly": ((0, 1, 2), (0, 1, 1, 4), [-0.4, 0.1, -0.6, 1.0], 7),
}


def eventful(rng, n=150):
    t = np.arange(n)
    y = rng.normal(size=n).cumsum() + 4 * np.sin(t * np.pi / 2) + 8 * (t > 60)
    y[[30, 90, 120]] += 5, -9, 1e7
    y[[3, 45]] = np.nan
    return y


def problem_of(model, params):
    model.update(np.array(params, dtype=float))
    return model.ssm._problem()[0]


@pytest.mark.parametrize("name", SEASONAL)
def test_fewer_states_have_statsmodels_likelihood(rng, name):
    order, seasonal, params, states = SEASONAL[name]
    y, x = rng.normal(size=150).cumsum(), rng.normal(size=150)
    options = {"exog": x, "order": order, "seasonal_order": seasonal, "trend": "c"}
    params = [0.1, 2.0, *params]
    small = minimal(problem_of(smr.SARIMAX(y, **options), params))
    assert len(small.a) == states
    stock = sm.tsa.SARIMAX(y, **options, use_exact_diffuse=True)
    assert_allclose(gaussian_likelihood(small), stock.loglikeobs(params), atol=1e-7)


@pytest.mark.parametrize("name", SEASONAL)
def test_the_likelihood_in_fewer_states_is_the_filters(rng, name):
    order, seasonal, params, _ = SEASONAL[name]
    y = eventful(rng)
    model, first = (
        smr.SARIMAX(x, order=order, seasonal_order=seasonal) for x in (y, y[:80])
    )
    whole, part = (x.filter(params, cov_type="none") for x in (model, first))
    assert_allclose(model.loglikeobs(params), whole.llf_obs, atol=1e-6)
    assert_allclose(part.extend(y[80:]).llf_obs, whole.llf_obs[80:], atol=1e-6)
    stream = part.stream()
    assert_allclose(
        [stream.update(x).state for x in y[80:]],
        whole.filtered_state.T[80:],
        1e-6,
        1e-6,
    )


def test_states_that_all_matter_are_kept(rng):
    model = smr.UnobservedComponents(eventful(rng), "lltrend", seasonal=12)
    problem = problem_of(model, [1, 1, 0.1, 0.1])
    assert minimal(problem) is problem


@pytest.mark.parametrize("moving", [True, False])
@pytest.mark.parametrize("period", [2, 4, 9, 12])
def test_one_channel_equals_one_of_two_channels(rng, moving, period):
    model = smr.UnobservedComponents(eventful(rng), "lltrend", seasonal=period)
    one, mixing = (
        problem_of(model, [1, 1, 0.01, 0.1]),
        Settings(moving=moving, fades=False, unseen=(COMMON,)),
    )
    s, n = one.system, len(one.y)
    system = s._replace(d=np.zeros((1, 2)), Z=s.Z * [[1], [0]], H=np.eye(2)[None])
    two = replace(
        one, y=np.c_[one.y, np.full(n, np.nan)], system=system,
        directions=directions_of(one),
    )  # fmt: skip
    first, second = (mixture.run(x, mixing, True).record for x in (one, two))
    for name in ("loglike", "filtered", "filtered_cov"):
        assert_allclose(getattr(first, name), getattr(second, name), 1e-6, 1e-7)


@pytest.mark.parametrize("p", [3, 30])
def test_independent_channels_equal_barely_correlated_ones(rng, p):
    Z, x = rng.normal(size=(p, 2)), rng.normal(size=(60, 2)).cumsum(axis=0)
    y = (x + 12 * (np.arange(60) > 30)[:, None]) @ Z.T + rng.normal(size=(60, p))
    y[10, :2], y[20, 1], y[40, 0] = 40, 1e8, np.nan
    matrices = {"design": Z, "transition": np.eye(2), "state_cov": np.eye(2)}
    first, second = (
        smr.LinearModel(
            y, **matrices, obs_cov=np.eye(p) + tiny, robust=smr.Hybrid()
        ).smooth()
        for tiny in (0.0, 1e-30)
    )
    assert (first.weights[[10, 20, 31]] < 0.5).all()
    for name in ("llf_obs", "filtered_state", "smoothed_state", "smoothed_state_cov"):
        assert_allclose(getattr(first, name), getattr(second, name), 1e-6, 1e-6)


def seasonal_arima(y, rng, **options):
    model = smr.SARIMAX(y, order=(1, 1, 1), seasonal_order=(0, 1, 1, 4), **options)
    return model, [0.2, -0.3, -0.8, 1.0]


def with_regressor(y, rng):
    return seasonal_arima(y, rng, exog=rng.normal(size=len(y)), mle_regression=False)


def with_late_regressor(y, rng):
    x = rng.normal(size=len(y)) * (np.arange(len(y)) > 20)
    model = smr.UnobservedComponents(
        y, "lltrend", seasonal=12, exog=x, mle_regression=False
    )
    return model, [1, 1, 0.01, 0.1]


def level(y, rng):
    return smr.UnobservedComponents(y, "llevel"), [4, 1]


def with_moving_transition(y, rng):
    T = np.eye(2)[:, :, None] + [[[0], [1]], [[0], [0]]] * rng.uniform(0.5, 2, len(y))
    matrices = {"design": [[1, 0]], "obs_cov": 4, "state_cov": np.diag([1, 0.01])}
    return smr.LinearModel(y, transition=T, **matrices, robust=smr.Hybrid()), []


def with_trend(y, rng):
    model = smr.SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), trend="t")
    return model, [0.001, -0.4, -0.6, 1.0]


ONE_CHANNEL = [
    seasonal_arima,
    with_regressor,
    with_late_regressor,
    level,
    with_moving_transition,
    with_trend,
]


@pytest.mark.parametrize("make", ONE_CHANNEL)
def test_paths_side_by_side_equal_one_after_another(rng, monkeypatch, make):
    y = eventful(rng)
    y[100:103] += 30
    model, params = make(y, rng)
    draws = Draws(problem_of(model, params), Settings(), PATHS)
    assert smoother._share_a_start(draws, kalman(draws.given(0)))
    found = smoother.average(draws, model.k_states)
    monkeypatch.setattr(smoother, "_share_a_start", lambda *_: False)
    wanted = smoother.average(draws, model.k_states)
    for name in ("state", "cov", "autocov", "N", "r", "error"):
        assert_allclose(getattr(found, name), getattr(wanted, name), 1e-6, 1e-6)


@pytest.mark.parametrize("make", ONE_CHANNEL)
@pytest.mark.parametrize("rule", [smr.Hybrid(), smr.AO()], ids=repr)
@pytest.mark.parametrize("event", ["none", "spike", "shift"])
def test_the_likelihood_of_a_fit_is_that_of_the_whole_filter(rng, make, rule, event):
    """`loglike` takes the minimal form, and for one state under AO a scalar loop."""
    y = eventful(rng)
    y[1] += 80 * (event == "spike")
    y[4:] += 80 * (event == "shift")
    model, params = make(y, rng)
    model = smr.robustify(model, rule)
    wanted = model.filter(params, cov_type="none").llf
    assert_allclose(model.loglike(params), wanted, atol=1e-6)


@pytest.mark.parametrize("make", ONE_CHANNEL)
def test_the_report_is_the_same_without_the_smoothers_path(rng, make):
    model, params = make(eventful(rng), rng)
    smoothed, filtered = (
        f(params, cov_type="none") for f in (model.smooth, model.filter)
    )
    assert (
        smoothed.filter_results._likeliest()
        and not filtered.filter_results._likeliest()
    )
    assert 120 in filtered.outliers().index
    assert_frame_equal(smoothed.outliers(2), filtered.outliers(2), rtol=1e-6)


def test_one_pass_knows_what_constant_noise_would_gain(rng):
    y = rng.normal(size=300).cumsum() + rng.normal(size=300)
    y[[50, 200]] += 12
    problem = problem_of(smr.UnobservedComponents(y, "llevel"), [1, 1])
    moving, constant = (
        mixture.run(problem, Settings(moving=x), False) for x in (True, False)
    )
    gain = moving.record.loglike.sum() - constant.record.loglike.sum()
    assert gain < -0.5
    assert_allclose(moving.turbulence, gain, atol=0.2)
