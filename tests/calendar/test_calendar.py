"""Seasons, holidays and trading days that follow from the dates."""

import pickle

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")
WEEK = np.array([100.0, 95, 98, 105, 130, 160, 120])


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def daily(rng, days=1200, tz=None):
    """A shop with a week, a year and American holidays: the data, and their mean."""
    dates = pd.date_range("2019-01-01", periods=days, tz=tz)
    off = np.isin(dates.date, list(holidays.US(years=range(2019, 2024))))
    mean = WEEK[dates.day_of_week] + 15 * np.sin(2 * np.pi * dates.day_of_year / 365.25)
    mean = pd.Series(mean - 60 * (off & (dates.day_of_week < 5)), dates, name="sales")
    return mean + 3 * rng.normal(size=days), mean


@pytest.fixture(scope="module")
def shop():
    y, mean = daily(np.random.default_rng(0))
    y.iloc[[200, 700]] += [1e4, -300]
    return y, mean, smr.auto_arima(y[:1000], calendar="US")


def test_holidays_are_forecast_and_spikes_listed(shop):
    y, mean, res = shop
    assert rms(res.forecast(200) - mean[1000:]) < 1.5
    assert res.outliers(5).index.tolist() == [y.index[200], y.index[700]]
    assert res.holiday_effects["effect"]["Labor Day"] == pytest.approx(-60, abs=6)
    rest = res.seasonally_adjusted
    assert rest.iloc[200] > 9000 and rest.drop(res.outliers().index).std() < 3.3
    assert len(res.plot_decomposition().axes) == 4


def test_new_data_and_files_need_no_regressors(shop):
    y, mean, res = shop
    longer, later = res.append(y[1000:1100]), res.extend(y[1000:1099].to_numpy())
    later = pickle.loads(pickle.dumps(later)).extend(y[1099:1100])
    assert_allclose(later.forecast(100), longer.forecast(100))
    assert rms(longer.forecast(100) - mean[1100:]) < 1.5
    assert rms(res.apply(y[800:1100]).forecast(100) - mean[1100:]) < 1.5
    assert rms(res.append(y[1000:1100], refit=True).forecast(99) - mean[1100:-1]) < 1.5
    paths = res.simulate(60, anchor="end", repetitions=200, seed=0)
    assert rms(paths.median(axis=1) - mean[1000:1060]) < 1.5
    assert res.impact(y[1000:1030] + 20).effects["mean"].mean() == pytest.approx(
        20, abs=2
    )
    with pytest.raises(ValueError, match="needs dates"):
        res.apply(y.to_numpy())


def test_with_regressors_gaps_and_a_time_zone(rng):
    y, mean = daily(rng, tz="America/New_York")
    x = pd.DataFrame({"price": rng.normal(size=1200)}, y.index)
    kept = (rng.random(1100) > 0.1) | (np.arange(1100) % 1099 == 0)
    res = smr.auto_arima(
        (y - 8 * x.price)[:1100][kept], exog=x[:1100][kept], calendar="US"
    )
    assert res.params["price"] == pytest.approx(-8, abs=0.4) and res.nobs == 1100
    found = res.forecast(100, exog=x[1100:])
    assert found.index.equals(y.index[1100:])
    assert rms(found - (mean - 8 * x.price)[1100:]) < 1.5


def test_business_days_without_their_holidays(rng):
    y, mean = daily(rng, 400)
    is_open = (y.index.day_of_week < 5) & (mean > WEEK[y.index.day_of_week] - 30)
    found = smr.auto_arima(y[:330][is_open[:330]], calendar=True).forecast(10)
    assert (found.index.day_of_week < 5).all()
    assert np.median(np.abs(found - mean[found.index])) < 4


@pytest.mark.parametrize(
    "shape", [dict, pd.Series, lambda x: pd.Series(x).reset_index()]
)
def test_days_of_ones_own(rng, shape):
    dates = pd.date_range("2022-01-01", periods=330)
    sales = dates[[20, 90, 146, 230, 321]]
    mean = 50 + 40 * dates.isin(sales)
    y = pd.Series(mean + rng.normal(size=330), dates)[:300]
    res = smr.auto_arima(y, calendar=shape(dict.fromkeys(sales.strftime("%F"), "sale")))
    assert_allclose(res.forecast(30), mean[300:], atol=3)


@pytest.mark.parametrize("step", ["h", "15min"])
def test_a_sharp_day_follows_the_clock(rng, step):
    dates = pd.date_range("2024-03-08", "2024-04-05", freq=step, tz="Europe/Berlin")
    mean = pd.Series(50 + 400.0 * (dates.hour == 6) * (dates.day_of_week < 5), dates)
    y = (mean + 5 * rng.normal(size=len(dates)))[:"2024-03-29"]
    assert (
        rms(smr.auto_arima(y, calendar=True).forecast(len(dates) - len(y)) - mean) < 4
    )


def test_weeks_have_a_year_under_logs(rng):
    weeks = pd.period_range("2015-01-05", periods=312, freq="W")
    t = np.arange(312)
    mean = pd.Series(
        np.exp(0.006 * t + 0.5 * np.cos(2 * np.pi * t * 7 / 365.25)), weeks
    )
    res = smr.auto_arima(
        (mean * np.exp(0.03 * rng.normal(size=312)))[:260], calendar=True
    )
    assert res.log and rms(np.log(res.forecast(52) / mean[260:])) < 0.03


def test_a_level_that_has_just_moved_stays(rng):
    y, mean = daily(rng, 900)
    y[780:] += 40
    res = smr.auto_arima(y[:800], calendar="US")
    assert (res.forecast(100) - mean[800:])[-14:].mean() == pytest.approx(40, abs=5)


@pytest.mark.parametrize("step, months", [("M", 1), ("Q", 3)])
def test_trading_days_and_easter_where_the_data_have_them(rng, step, months):
    periods = pd.period_range("1995-01", periods=140, freq=step)
    days = pd.date_range("1995-01-01", periods[-1].end_time)
    eve = [
        easter(x) - pd.Timedelta(days=k) for x in set(days.year) for k in range(1, 9)
    ]
    trade = 3.0 * (days.day_of_week == 5) + 2.0 * np.isin(days.date, eve)
    season = np.resize(rng.normal(100, 10, 12 // months), 140)
    mean = pd.Series(trade, days).groupby(days.to_period(step)).sum() + season
    noise = 0.3 * rng.normal(size=140)
    res = smr.auto_arima((mean + noise)[:128], calendar=True, log=False)
    effects = res.holiday_effects["effect"]
    assert_allclose(effects[["Saturday", "Easter"]], [3, 16], rtol=0.15)
    assert rms(res.forecast(12) - mean[128:]) < 0.4 and len(res.outliers()) == 0
    plain = smr.auto_arima(pd.Series(season + noise, periods), calendar=True)
    assert len(plain.holiday_effects) <= 1


@pytest.mark.parametrize(
    "index, calendar, error, message",
    [
        (pd.RangeIndex(60), True, ValueError, "needs a date for every value"),
        (pd.date_range("2020", periods=60), "Atlantis", ValueError, "country code such as"),
        (pd.date_range("2020", periods=60), 7, TypeError, "cannot be read"),
        (pd.date_range("2020", periods=30).repeat(2), True, ValueError, "repeat or"),
    ],
)  # fmt: skip
def test_refusals(rng, index, calendar, error, message):
    with pytest.raises(error, match=message):
        smr.auto_arima(pd.Series(rng.normal(size=60), index), calendar=calendar)


@pytest.mark.parametrize("step", ["h", "D", "W", "MS", "QS", "YS"])
@pytest.mark.parametrize("n", [8, 20, 70])
@pytest.mark.parametrize("noise", [0, 1])
def test_short_and_flat_series_get_a_sensible_forecast(rng, step, n, noise):
    y = pd.Series(
        50 + noise * rng.normal(size=n), pd.date_range("1950", periods=n, freq=step)
    )
    assert_allclose(smr.auto_arima(y, calendar="US").forecast(30), 50, atol=6)


def test_a_date_that_is_listed_every_year_suggests_a_calendar(rng):
    dates = pd.date_range("2019-01-01", "2022-12-31")
    y = pd.Series(rng.normal(size=len(dates)) - 20 * (dates.day_of_year == 40), dates)
    with pytest.warns(
        SpecificationWarning, match="09 February is listed in 4 .*calendar="
    ):
        smr.UnobservedComponents(y, "llevel").smooth([1, 0.01]).outliers()
