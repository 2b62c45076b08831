"""The events to come: their rates, signs and sizes, and what they do to the far future."""

import numpy as np
import plain
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sm_robust as smr
from sm_robust._mixture.constants import Seen

pytestmark = pytest.mark.filterwarnings("ignore")
WEEK = np.array([100.0, 95, 98, 105, 130, 160, 120])


def level(y, state_cov=0.1):
    return plain.level_model(y, smr.Hybrid(), state_cov).filter()


def width(res, steps):
    return np.ptp(res.get_forecast(steps).conf_int()[-1])


def test_the_history_has_the_planted_events(rng):
    y = rng.normal(size=300) + 20 * (np.arange(300) >= 100)
    y[200] -= 1e9
    state = level(y).filter_results._handover.filter
    seen = Seen(*state.history[:, : len(Seen._fields)].T)
    sure = seen.probability > 0.5
    assert (seen.step[sure] + 300).tolist() == [100, 200]
    assert_allclose(seen.size[sure], [20, -1e9], rtol=0.15)


def test_a_long_history_is_handed_on_exactly(rng):
    y = rng.normal(size=4000) + 30 * (rng.random(4000) < 0.2)
    whole, parts = level(y), level(y[:3001]).extend(y[3001:3990]).extend(y[3990:])
    one, other = whole.get_forecast(9), parts.get_forecast(9)
    assert_allclose(one.expected, other.expected)
    assert_allclose(one.conf_int(), other.conf_int())
    assert_allclose(one.expected - one.predicted_mean, 6, rtol=0.15)


@pytest.mark.parametrize("rate", [0.05, 0.2])
def test_promotions_are_expected(rng, rate):
    lifts = (rng.random(400) < rate) * rng.uniform(60, 140, 400)
    found = level(20 + rng.normal(size=400) + lifts, 1e-4).get_forecast(13)
    assert_allclose(found.predicted_mean, 20, atol=0.5)
    assert_allclose(found.expected - 20, lifts.mean(), rtol=0.08)
    low, high = found.conf_int()[-1]
    assert 17 < low < 19 and 80 < high < 170

    truth = ((rng.random((9999, 13)) < rate) * rng.uniform(60, 140, (9999, 13))).sum(1)
    total = found.cumulative(0.2).iloc[-1] - 13 * 20
    assert total["upper"] == pytest.approx(np.quantile(truth, 0.9), rel=0.2)


@pytest.mark.parametrize("promotions", [0, 0.1])
def test_one_typo_sets_neither_mean_nor_width(rng, promotions):
    y = rng.normal(size=150) + 50 * (rng.random(150) < promotions)
    typo = np.where(np.arange(150) == 70, 1e7, y)
    clean, dirty = (level(x).get_forecast(20) for x in (y, typo))
    assert_allclose(dirty.expected, clean.expected, atol=0.5)
    assert_allclose(
        dirty.cumulative().iloc[-1], clean.cumulative().iloc[-1], 0.15, atol=10
    )


def test_one_crash_is_no_trend(rng):
    y = 0.3 * rng.normal(size=300).cumsum() + rng.normal(size=300)
    y[-12:] -= 15 * np.minimum(np.arange(1, 13), 3)
    found = level(y).get_forecast(100)
    assert np.ptp(found.predicted_mean) < 0.5 and np.ptp(found.expected) < 0.1 * 45


@pytest.mark.parametrize("first", [100, 400])
@pytest.mark.parametrize("seasons", [(0, 1, 1, 7), (0, 0, 0, 0)])
def test_falls_and_recoveries_leave_no_trend(rng, first, seasons):
    """Whether the falls are early or late, and whether or not the model has a drift."""
    dip = np.zeros(900)
    for start in first + 130 * np.arange(4):
        dip[start : start + 100] = np.linspace(-1.2, 0, 100)
    week = np.log(np.resize(WEEK, 1264)) * (seasons[3] > 0)
    y = week[:900] + dip + 0.05 * rng.normal(size=900)
    res = smr.SARIMAX(y, order=(1, 1, 1), seasonal_order=seasons).fit()
    assert abs((res.forecast(364) - week[900:])[-7:].mean()) < np.log(2)


def test_a_refilled_tank_does_not_run_dry(rng):
    y, x = np.empty(500), 100.0
    for t in range(500):
        y[t] = x = 100.0 if rng.random() < 0.04 else x - 1 + 0.3 * rng.normal()
    res = smr.SARIMAX(y, order=(0, 1, 0), trend="c").fit()
    assert res.params[0] == pytest.approx(-1, abs=0.1)
    found = res.get_forecast(200)
    assert abs(found.expected[-1] - y[-1]) < 35
    assert found.predicted_mean[2] == pytest.approx(y[-1] - 3, abs=0.5)
    paths = res.simulate(200, anchor="end", repetitions=3000, rng=rng)[:, 0]
    assert_allclose(paths.mean(axis=1), found.expected, atol=6)
    assert_allclose(np.median(paths, axis=1), found.predicted_mean, atol=15)


def test_bursts_fade_from_the_far_future(rng):
    shocks = rng.normal(size=1000) + (rng.random(1000) < 0.02) * rng.uniform(
        6, 20, 1000
    )
    y = lfilter([1], [1, -0.9], shocks) + 0.5 * rng.normal(size=1000)
    res = smr.UnobservedComponents(y, "llevel", autoregressive=1).fit()
    assert width(res, 180) < 1.3 * width(res, 60)


@pytest.mark.parametrize(
    "name, options, params",
    [
        ("SARIMAX", {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 7)}, [-0.6, -0.8, 1]),
        ("UnobservedComponents", {"level": "lltrend"}, [1, 0.1, 1e-4]),
    ],
)  # fmt: skip
def test_clean_data_have_the_classical_width(name, options, params):
    empty = getattr(sm.tsa, name)(np.zeros(730), **options)
    y = smr.simulation.simulate(empty, params, rng=1).observations[0, 0]
    ours, stock = (getattr(x, name)(y, **options).filter(params) for x in (smr, sm.tsa))
    assert width(ours, 365) == pytest.approx(width(stock, 365), rel=0.15)


def test_given_rates_hold_for_the_future(rng):
    y = rng.normal(size=300)
    rare, common = (
        plain.level_model(y, smr.Hybrid(x, 0, "constant"), 0.01).filter()
        for x in (0.001, 0.3)
    )
    assert width(common, 3) > 1.2 * width(rare, 3)
