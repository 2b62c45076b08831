"""`backtest` against refits by hand."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from families import FAMILIES
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")


def band(ahead):
    return np.column_stack([ahead.predicted_mean, ahead.conf_int(alpha=0.05)])


@pytest.mark.parametrize("name", FAMILIES)
def test_each_origin_is_a_fit_to_its_own_past(name):
    family = FAMILIES[name]
    model, origin = family.model(smr.AO()), family.data().index[69]
    found = model.filter(model.start_params, cov_type="none").backtest(3, [origin])
    future, rows = family.regressors(70, 73), found.forecasts.xs(origin, level="origin")
    own = family.model(smr.AO(), 70).fit().get_forecast(3, **future)
    stock = family.stock_model(70).fit(disp=False).get_forecast(3, **future)
    assert_allclose(rows.loc["robust"], band(own))
    assert_allclose(rows.loc["classical"], band(stock), 1e-3, 1e-3)
    assert rows.loc["naive"].index.equals(own.predicted_mean.index)
    found.plot()
    plt.close("all")


def test_scores_and_the_naive_forecast(rng):
    y = np.tile([0.0, 5, 9, 2], 15) + rng.normal(size=60).cumsum()
    y[[47, 57]], y[55] = np.nan, 99
    found = smr.UnobservedComponents(y, "llevel", seasonal=4).fit().backtest(6, 2, 0.2)
    assert list(found.forecasts.index.unique("origin")) == [47, 53]
    naive = found.forecasts.loc["naive"].loc[47]
    assert_allclose(naive["mean"], y[[44, 45, 46, 43, 44, 45]])
    sd = np.sqrt(np.nanmean((y[4:48] - y[:44]) ** 2) * np.array([1, 1, 1, 2, 2, 2]))
    assert_allclose(naive["upper"] - naive["mean"], 1.2815516 * sd)
    for method in ("robust", "classical", "naive"):
        scores = [
            (abs(x - m), b - a + 10 * max(a - x, x - b, 0), a <= x <= b)
            for x, (m, a, b) in zip(
                y[48:], found.forecasts.loc[method].values, strict=True
            )
            if x == x
        ]
        assert_allclose(
            found.loc[method, ["error", "interval", "cover"]], np.mean(scores, 0)
        )
    assert_frame_equal(pickle.loads(pickle.dumps(found)).forecasts, found.forecasts)


@pytest.mark.parametrize(
    "freq, options",
    [("MS", {}), ("MS", {"log": True}), ("D", {"calendar": True, "log": True})],
)
def test_auto_arima_chooses_again_without_later_data(rng, freq, options):
    index, period = (
        pd.date_range("2015", periods=120, freq=freq),
        7 + 5 * (freq == "MS"),
    )
    x = pd.Series(rng.normal(size=120), index, name="x")
    y = 30 + x + 4 * (np.arange(120) % period == 0) + rng.normal(size=120).cumsum() / 3
    y[90:] *= np.exp(np.arange(30) / 5)
    res = smr.auto_arima(y[:-2], exog=x[:-2], **options).append(y[-2:], exog=x[-2:])
    found = pickle.loads(pickle.dumps(res)).backtest(4, [str(index[89].date())])
    own = smr.auto_arima(y[:90], exog=x[:90], **options)
    rows = found.forecasts.droplevel("origin")
    assert_allclose(rows.loc["robust"], band(own.get_forecast(4, exog=x[90:94])))
    assert_allclose(rows.loc["classical", "mean"], rows.loc["robust", "mean"], 0.1)
    assert_allclose(rows.loc["naive", "mean"], y[90 - period :][:4])


def test_matrices_that_vary_with_time(rng):
    y, d = rng.normal(size=(2, 40))
    given = {"design": 1, "obs_cov": 1, "transition": 1, "state_cov": 1}
    found = smr.LinearModel(y, obs_intercept=d, **given).filter().backtest(2, [29])
    own = smr.LinearModel(y[:30], obs_intercept=d[:30], **given).filter()
    ahead = own.get_forecast(2, obs_intercept=d[30:32])
    assert_allclose(found.forecasts.loc["robust"], band(ahead))


def test_bad_arguments(rng):
    res = smr.UnobservedComponents(rng.normal(size=40), "llevel").fit()
    for message, *arguments in [
        ("`steps`", 0, 2),
        ("`origins`", 2, 0),
        ("later half", 25, 1),
        ("labels of the data", 2, [38]),
        ("labels of the data", 2, ["2020"]),
        ("fit up to 0 failed", 2, [0]),
        ("`alpha`", 2, 2, 5),
    ]:
        with pytest.raises(ValueError, match=message):
            res.backtest(*arguments)
