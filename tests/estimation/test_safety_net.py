"""A fit does not end where the noise has vanished and events explain the data."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import sm_robust as smr

WEEK = np.array([100.0, 95, 98, 105, 130, 160, 120])


@pytest.mark.parametrize("seed, years", [(0, 3), (1, 3), (2, 4)])
def test_estimated_seasons_do_not_fit_their_first_year_exactly(seed, years):
    rng, t = np.random.default_rng(seed), np.arange(12 * years)
    y = 20 * np.sin(t * np.pi / 6) + 2 * rng.normal(size=len(t)).cumsum()
    y += 100 + 3 * rng.normal(size=len(t))
    res = smr.ExponentialSmoothing(y, seasonal=12).fit()
    stock = sm.tsa.statespace.ExponentialSmoothing(y, seasonal=12).fit(disp=False)
    assert len(res.outliers()) <= 1
    assert res.scale == pytest.approx(stock.scale, rel=0.35)


@pytest.mark.parametrize("typos", [2, 4, 8])
def test_a_price_list_loses_its_typos(rng, typos):
    price = np.repeat(10 + rng.choice([0.25, 0.5, -0.25], 6).cumsum(), 50)
    y = price.copy()
    y[15 + 10 * rng.choice(28, typos, replace=False)] *= 10
    res = smr.UnobservedComponents(y, "llevel").fit()
    assert np.abs(res.cleaned - price).max() < 0.5
    # Typos that are more common than an interval's tail belong inside it.
    alpha = 0.05 if typos / len(y) < 0.025 else 0.1
    assert np.ptp(res.get_forecast(1).conf_int(alpha)) < 3


def launch(rng, zeros, days):
    sales = np.resize(WEEK, days) + 10 * rng.normal(size=days)
    return np.r_[np.zeros(zeros), sales.round()]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_zeros_before_a_launch_do_not_make_outliers_of_the_sales(seed):
    y = launch(np.random.default_rng(seed), 250, 35)
    for res in smr.auto_arima(y, 7), smr.ExponentialSmoothing(y, seasonal=7).fit():
        assert (res.outliers()["kind"] == "additive").sum() <= 7


def test_a_start_without_noise_is_left_for_a_sound_peak(rng):
    y = launch(rng, 250, 35)
    model = smr.SARIMAX(y, order=(0, 1, 1), seasonal_order=(1, 0, 1, 7))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = model.fit([-0.93, 0.99, 0.76, 1e-6])
    assert 30 < res.params[-1] < 3000


def test_many_outliers_are_withstood_and_warned_of(rng):
    level = 0.3 * rng.normal(size=300).cumsum()
    y = (
        level
        + rng.normal(size=300)
        + (rng.random(300) < 0.35) * rng.normal(0, 100, 300)
    )
    with pytest.warns(EstimationWarning, match=r"about 3\d% of the values"):
        res = smr.UnobservedComponents(y, "llevel").fit()
    assert np.std(res.smoothed_state[0] - level) < 0.7


def test_a_fit_that_stops_short_says_what_to_try(rng):
    model = smr.UnobservedComponents(rng.normal(size=200).cumsum(), "lltrend")
    with pytest.warns(ConvergenceWarning, match="Raise `maxiter`"):
        assert not model.fit([50, 50, 50], maxiter=1).mle_retvals["converged"]


@pytest.mark.parametrize("name", ["realgdp", "unemp", "cpi", "tbilrate", "m1", "infl"])
def test_a_restart_gains_nothing(name):
    y = sm.datasets.macrodata.load_pandas().data[name].to_numpy()
    for model in (
        smr.SARIMAX(y, order=(1, 1, 1)),
        smr.UnobservedComponents(y, "lltrend"),
    ):
        res = model.fit()
        assert res.mle_retvals["converged"]
        assert model.fit(res.params).llf < res.llf + 0.5


@pytest.mark.parametrize(
    "make, n",
    [
        (lambda y: smr.SARIMAX(y, order=(1, 0, 0), trend="c"), 3),
        (lambda y: smr.UnobservedComponents(y, "lltrend"), 5),
        (lambda y: smr.ExponentialSmoothing(y, trend=True), 5),
    ],
)
def test_no_more_values_than_parameters_are_warned_of(make, n):
    y = np.array([10.3, 11.1, 10.6, 12.0, 12.4, 11.9])
    with pytest.warns(EstimationWarning, match="intervals can be far too narrow"):
        make(y[:n]).fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Only")
        make(y[: n + 1]).fit()


def test_many_outliers_do_not_hide_that_a_fit_stopped_short(rng):
    y = rng.normal(size=300) + (rng.random(300) < 0.35) * rng.normal(0, 100, 300)
    model = smr.UnobservedComponents(y, "llevel")
    with pytest.warns(Warning) as caught:
        assert model.fit([3, 0.3], maxiter=1).mle_retvals["converged"] is False
    assert {x.category for x in caught} == {ConvergenceWarning, EstimationWarning}
