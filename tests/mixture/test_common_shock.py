"""A shock that several channels show is followed, and listed once. A typo is neither."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")
P, AT = 6, 150


def panel(rng, size=0.0, n=200):
    """An autoregression with correlated shocks, of which one step's are far larger."""
    cov = 0.6 + 0.4 * np.eye(P)
    shocks = rng.multivariate_normal(np.zeros(P), cov, n)
    shocks[AT] -= size * rng.uniform(0.5, 1.5, P)
    matrices = {"design": np.eye(P), "obs_cov": np.zeros((P, P)), "state_cov": cov}
    matrices.update(transition=0.4 * np.eye(P), initial_state_cov=cov)
    return lfilter([1], [1, -0.4], shocks, axis=0), matrices


def nowcast(y, matrices, rule):
    known = y[: AT + 1].copy()
    known[-1, 4:] = np.nan
    res = smr.LinearModel(known, **matrices, robust=rule).smooth()
    return res.get_prediction(AT, information_set="smoothed")


@pytest.mark.parametrize("size", [15, 300])
def test_a_nowcast_follows_it_with_a_wide_interval(rng, size):
    y, matrices = panel(rng, size)
    ours, stock = (nowcast(y, matrices, rule) for rule in (smr.Hybrid(), None))
    assert_allclose(ours.predicted_mean, stock.predicted_mean, rtol=0.05)
    low, high = ours.conf_int().reshape(2, P)[:, 4:]
    assert ((low < y[AT, 4:]) & (y[AT, 4:] < high)).all()


@pytest.mark.parametrize("size", [10, 1e3, 1e8])
def test_a_typo_moves_no_nowcast(rng, size):
    y, matrices = panel(rng)
    typo = y.copy()
    typo[AT, 0], y[AT, 0] = size, np.nan
    one, other = (nowcast(x, matrices, smr.Hybrid()) for x in (typo, y))
    assert_allclose(one.predicted_mean[0, 4:], other.predicted_mean[0, 4:], atol=0.3)


@pytest.mark.parametrize("rule", [smr.Hybrid(), smr.AO()], ids=repr)
def test_it_is_one_row_and_stays_in_the_cleaned_data(rng, rule):
    y, matrices = panel(rng, 30)
    y[60, 2] += 20
    res = smr.LinearModel(y, **matrices, robust=rule).smooth()
    rows = res.outliers()
    assert list(rows["kind"].items()) == [(60, "additive"), (AT, "common")]
    assert rows["effect"][AT] == pytest.approx((y[AT] - 0.4 * y[AT - 1]).min(), abs=0.1)
    assert (res.cleaned[61:] == y[61:]).all() and np.abs(res.adjusted).max() < 5
    assert res.outlier_regressors().iloc[AT, 1] == pytest.approx(1)
    assert res.plot_outliers()


def test_a_row_of_bad_readings_is_cleaned(rng):
    x = 0.5 * rng.normal(size=200).cumsum()
    y = x[:, None] + rng.normal(size=(200, 5))
    y[80] += [40, -25, 60, 30, -50]
    res = smr.LinearModel(
        y, design=np.ones((5, 1)), obs_cov=np.eye(5), transition=1, state_cov=0.25,
        robust=smr.Hybrid(),
    ).smooth()  # fmt: skip
    assert list(res.outliers()["kind"].items()) == [(80, "additive")] * 5
    assert np.abs(res.cleaned[80] - x[80]).max() < 2


def test_shocks_that_recur_widen_the_future(rng):
    y, matrices = panel(rng, n=400)
    wild = y * np.where(rng.random((400, 1)) < 0.15, 10, 1)
    matrices["transition"] = np.zeros((P, P))
    rule = smr.Hybrid(volatility="constant")
    found = smr.LinearModel(wild, **matrices, robust=rule).filter().get_forecast(3)
    assert_allclose(
        found.conf_int()[-1, P:], np.quantile(np.abs(wild), 0.95), rtol=0.35
    )


def test_a_factor_follows_its_panel(rng):
    factor = lfilter([1], [1, -0.5], rng.normal(size=200))
    y = factor[:, None] * rng.uniform(0.7, 1.3, 8) + 0.6 * rng.normal(size=(200, 8))
    fits = [lib.DynamicFactorMQ(y).fit(disp=False) for lib in (smr, sm.tsa)]
    y[-1] = np.append(-25 * rng.uniform(0.3, 1.7, 7), np.nan)
    ours, stock = (
        fit.apply(y).predict(199, information_set="smoothed")[0, -1] for fit in fits
    )
    assert ours == pytest.approx(stock, rel=0.15)
