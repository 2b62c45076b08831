"""`auto_arima`: its likelihood, its choices, awkward data, and results for logs."""

import pickle
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_robust as smr
from sm_robust._auto.arma import Orders
from sm_robust._auto.search import Form, Search

SEASONS = np.array([3.0, -1.0, -4.0, 2.0])


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def sales(n=80, seed=0):
    """Quarterly, with growth, seasons and noise that all multiply."""
    logs = 4 + (0.04 + 0.02 * noise(n, seed)).cumsum() + 0.05 * np.resize(SEASONS, n)
    index = pd.period_range("2000Q1", periods=n, freq="Q")
    return pd.Series(np.exp(logs), index, name="sales")


def choice(results):
    return results.candidates.iloc[0, :4].tolist()


@pytest.mark.parametrize(
    "orders", [(0, 0, 0, 0), (2, 0, 0, 0), (0, 2, 0, 1), (1, 2, 1, 0), (3, 1, 1, 1)]
)
@pytest.mark.parametrize("n", [16, 70])
def test_the_search_has_statsmodels_likelihood(orders, n):
    x, (p, q, P, Q) = noise(n, 1)[:, None], orders
    y = 5 + lfilter([1, 0.4], [1, -0.5], noise(n)) + 2 * x[:, 0]
    y[[3, 11]] = np.nan
    search, model = (
        Search(y, x[:, :0], x, 4),
        (Form(False, 0, 0), Orders(*orders, True)),
    )
    aicc = search.aicc(*model)
    stock = sm.tsa.SARIMAX(y, x, (p, 0, q), (P, 0, Q, 4), "c")
    stock.ssm.tolerance = 0
    params, count = search.params(*model), n - 2
    penalty = 2 * len(params) * count / (count - len(params) - 1)
    assert aicc == pytest.approx(penalty - 2 * stock.loglike(params), abs=1e-5)
    if n > 16 and sum(orders) < 4:
        assert stock.fit(params, disp=False).llf < stock.loglike(params) + 0.05


def test_finds_an_autoregression_and_its_mean():
    results = smr.auto_arima(lfilter([1], [1, -0.5, 0.6], noise(300)) - 20)
    assert choice(results) == [(2, 0, 0), (0, 0, 0, 0), "c", False]
    assert results.robust == smr.Hybrid() and not results.log
    assert results.forecast(50)[-1] == pytest.approx(-20, abs=0.3)
    table = results.candidates
    assert len(table) > 5 and table.score.is_monotonic_increasing
    assert table.order[0] == results.model.order


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("log", [False, True])
def test_spikes_do_not_sway_the_choice(seed, log):
    y = sales(seed=seed) if log else 100 * np.log(sales(seed=seed)) - 380
    spiked, gappy, at = y.copy(), y.copy(), [17, 44, 61]
    spiked.iloc[at] *= [4, 0.3, 3]
    gappy.iloc[at] = np.nan
    results, told = smr.auto_arima(spiked), smr.auto_arima(gappy)
    assert results.log == log and results.model.seasonal_order[1::2] == (1, 4)
    assert choice(results) == choice(told)
    assert set(y.index[at]) <= set(results.outliers().index)
    assert_allclose(results.forecast(4), told.forecast(4), rtol=0.02)


def test_a_shift_in_stationary_data_is_followed():
    results = smr.auto_arima(noise(120) + 12 * (np.arange(120) >= 100))
    assert_allclose(results.forecast(20), 12, atol=1)


@pytest.mark.parametrize("unit", [1e-8, 1e9])
@pytest.mark.parametrize("log", [None, False])
def test_units_do_not_matter(unit, log):
    one, other = (smr.auto_arima(k * sales(48), log=log) for k in (1, unit))
    assert choice(one) == choice(other)
    assert_allclose(other.forecast(4) / unit, one.forecast(4), rtol=2e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [4, 5, 7, 11, 12, 13, 16])
def test_short_series(n):
    y = 50 + noise(n, n)
    forecast = smr.auto_arima(y, 4).get_forecast(3)
    assert_allclose(forecast.predicted_mean, 50, atol=5)
    assert np.isfinite(forecast.conf_int()).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("n", [4, 5, 6, 9])
def test_a_short_series_keeps_its_level_or_its_last_rise(n):
    for seed in range(12):
        y = 100 + 30 * noise(n, seed)
        ahead = smr.auto_arima(y).forecast(1)[0]
        assert y.min() - y.std() < ahead < y.max() + y.std()
        y = 100 + 10 * np.arange(n) + noise(n, seed)
        assert y[-1] - 1 < smr.auto_arima(y).forecast(1)[0] < y[-1] + 15


@pytest.mark.parametrize(
    "path",
    [np.zeros(44), np.full(44, 2.0), 3 + 0.1 * np.arange(44), np.resize(SEASONS, 44)],
)
def test_series_without_noise(path):
    with pytest.warns(EstimationWarning, match="exactly"):
        results = smr.auto_arima(path[:40], 4)
    assert_allclose(results.forecast(4), path[40:], atol=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = smr.auto_arima(path[:40] + 30 * (np.arange(40) == 21), 4)
    assert_allclose(results.forecast(4), path[40:], atol=1e-4)


@pytest.mark.parametrize("wrong", [0, -150])
def test_gaps_and_a_spike_that_has_no_log(wrong):
    y, truth = sales(), sales(84)
    y.iloc[[0, 1, 2, 30, 31, 32, 33, 34, 79]] = np.nan
    y.iloc[70] = wrong
    results = smr.auto_arima(y)
    assert results.log and y.iloc[70] == wrong
    assert_allclose(results.forecast(4), truth[80:], rtol=0.15)
    assert_allclose(results.cleaned, truth[:80].where(y.notna()), rtol=0.05)
    effect = results.outliers().effect[y.index[70]]
    assert effect == pytest.approx(wrong - truth.iloc[70], rel=0.05)


def test_ordinary_zeros_rule_out_logs():
    y = np.floor(sales() / 100)
    assert (y == 0).sum() > 3 and not smr.auto_arima(y).log


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("wanders", [False, True])
def test_regressors(intercept, wanders):
    x = pd.DataFrame({"price": noise(104, 1)})
    y = 3 * x.price + (noise(104).cumsum() if wanders else noise(104)) - 40
    y[30] += 25
    x = sm.add_constant(x) if intercept else x
    results = smr.auto_arima(y[:100], exog=x[:100])
    assert results.params["price"] == pytest.approx(3, abs=0.3)
    assert results.model.order[1] == wanders
    assert_allclose(results.forecast(4, exog=x[100:]), y[100:], atol=4)


def test_given_choices_are_kept():
    results = smr.auto_arima(sales(), log=False, d=2, D=0, max_order=(1, 0, 0, 0))
    assert set(results.candidates.order) == {(0, 2, 0), (1, 2, 0)}
    assert choice(results)[1:] == [(0, 0, 0, 0), "n", False]


@pytest.mark.parametrize(
    "y, options, message",
    [
        (noise(3), {}, "at least 4"),
        (np.ones((20, 2)), {}, "fit_many"),
        (noise(20), {"period": 0}, "`period`"),
        (noise(20), {"log": True}, "zero or less"),
        (noise(20), {"log": "auto"}, "`log`"),
        (noise(20), {"D": 1}, "`period` above 1"),
        (noise(5), {"d": 4}, "too few"),
        (noise(5), {"d": 7}, "too few"),
        (noise(20), {"max_order": 2}, "`max_order`"),
        (noise(20), {"exog": noise(19)}, "`exog` has shape"),
        (noise(20), {"exog": np.full(20, np.nan)}, "`exog` holds NaN"),
        (sales().drop(pd.Period("2003Q1")), {}, "even steps"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smr.auto_arima(y, **options)


@pytest.fixture(scope="module")
def logs():
    y = sales(84)
    y.iloc[40] *= 2
    return y, smr.auto_arima(y[:80])


def test_predictions_are_in_the_datas_units(logs):
    y, results = logs
    stock = sm.tsa.SARIMAX(np.log(y[:80]), **results.candidates.iloc[0, :3])
    theirs = smr.robustify(stock, smr.Hybrid()).smooth(results.params).get_forecast(4)
    ours = results.get_forecast(4)
    pd.testing.assert_series_equal(results.forecast(4), np.exp(theirs.predicted_mean))
    pd.testing.assert_frame_equal(
        ours.conf_int(0.1), np.exp(theirs.conf_int(alpha=0.1))
    )
    table = ours.summary_frame()
    assert_allclose(table["mean"], y[80:], rtol=0.15)
    width = table.mean_ci_upper - table.mean_ci_lower
    assert_allclose(width / table.mean_se, 4, rtol=0.3)
    assert_allclose(results.predict(50), y[50:80], rtol=0.15)
    assert_allclose((results.fittedvalues + results.resid)[8:], y[8:80])
    assert_allclose(results.simulate(4, anchor="end"), y[80:], rtol=0.5)
    walk = smr.auto_arima(y, 1, log=True, d=2, max_order=(0, 0, 0, 0))
    row = walk.compare().loc["forecast.sales"]
    assert row.robust == pytest.approx(walk.forecast(1).iloc[0])
    assert row.classical == pytest.approx(y.iloc[-1] ** 2 / y.iloc[-2])


def test_the_report_is_in_the_datas_units(logs):
    y, results = logs
    row = results.outliers().loc[y.index[40]]
    assert row.factor == pytest.approx(2, rel=0.05)
    assert row.effect == pytest.approx(y.iloc[40] - results.cleaned.iloc[40], rel=1e-3)
    for corrected in (results.cleaned, results.adjusted):
        assert_array_equal(np.flatnonzero(corrected != y[:80]), [40])
        assert corrected.name == "sales"
    assert "logs" in str(results.summary())
    assert results.plot_outliers().axes[0].get_ylabel() == "log of sales"
    plt.close("all")
    with pytest.raises(AttributeError, match=r"in_logs\.forecasts"):
        _ = results.forecasts


def test_new_data_come_in_the_datas_units(logs):
    y, results = logs
    results = pickle.loads(pickle.dumps(results))
    whole, stream = results.apply(y), pickle.loads(pickle.dumps(results.stream()))
    assert_allclose(whole.fittedvalues[80:], y[80:], rtol=0.1)
    assert_allclose([stream.update(x).forecast[0] for x in y[80:]], whole.predict(80))
    assert np.isfinite(stream.update(None).forecast).all() and stream.nobs == 85
    for later in (results.append(y[80:]), results.extend(y[80:])):
        assert_allclose(later.forecast(2), whole.forecast(2))
        assert_allclose(later.resid[-4:], whole.resid[-4:])
    for method in (results.append, results.extend, results.apply, stream.update):
        with pytest.raises(ValueError, match="zero or less"):
            method([0.0])
    assert results.candidates.log.all()


@pytest.mark.parametrize(
    "make, options",
    [
        (smr.auto_arima, {"period": 4}),
        (partial(smr.auto_arima, period=4), {"n_jobs": 2}),
        (lambda y: smr.auto_arima(y, 4), {}),
    ],
)
def test_panel(make, options):
    panel = {"a": sales(40).to_numpy(), "b": noise(40), "short": noise(2)}
    with pytest.warns(UserWarning, match="1 of 3 series failed"):
        fits = smr.fit_many(make, panel, **options)
    assert list(fits.params.index) == ["a", "b"]
    for name, fit in fits.items():
        alone = smr.auto_arima(panel[name], 4)
        assert choice(fit) == choice(alone)
        assert_allclose(fit.forecast(3), alone.forecast(3))
