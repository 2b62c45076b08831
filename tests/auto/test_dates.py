"""The period and the future dates that `auto_arima` reads from an index."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import sm_robust as smr
from sm_robust._auto.dates import read_dates

SIX_DAYS = pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")
GULF = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
PERIODS = {
    **dict.fromkeys(["MS", "BMS", "WOM-1FRI", pd.offsets.MonthEnd()], 12),
    **dict.fromkeys(["QS", "3MS", "BQS", "13W", pd.DateOffset(months=3)], 4),
    **dict.fromkeys(["W", "7D", "168h", pd.DateOffset(weeks=1)], 52),
    **dict.fromkeys(["D", "24h", "1440min", pd.DateOffset(days=1)], 7),
    **dict.fromkeys(["h", "60min", "3600s"], 24),
    **dict.fromkeys(["5MS", "YS", "12MS", "2D", "30D", "5h", "3W", "30min", "s"], 1),
    **{"2MS": 6, "2QS": 2, "14D": 26, "4W": 13, "28D": 13, "6h": 4, "90min": 16},
    **{"B": 5, "C": 5, SIX_DAYS: 6, GULF: 5, pd.offsets.BusinessHour(): 8},
}


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("freq", PERIODS, ids=str)
def test_the_period_follows_from_the_length_of_a_step(freq, zone):
    dates = pd.date_range("2021-03-27 09:00", periods=60, freq=freq, tz=zone)
    for index in (dates[:40], pd.DatetimeIndex(list(dates[:40]))):
        found, period = read_dates(index, None)
        assert period == PERIODS[freq]
        assert pd.date_range(found[0], periods=41, freq=found.freq).equals(dates[:41])


def test_steps_that_pandas_has_no_name_for():
    local = pd.date_range("2021-03-20", periods=40, tz="Europe/Berlin")
    assert read_dates(pd.DatetimeIndex(list(local.tz_convert("UTC"))), None) == (
        None,
        7,
    )
    assert read_dates(pd.Index([x.isoformat() for x in local]), None) == (None, 7)
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    paid = months + pd.to_timedelta(np.resize([24, 26, 23, 25, 25], 30), "D")
    assert read_dates(paid, None) == (None, 12)
    assert read_dates(pd.date_range("2020", periods=9, freq="SMS"), None)[1] == 24


N = 64
MONTHS = pd.date_range("2010-01-01", periods=N, freq="MS")
QUARTERS = pd.period_range("2000Q1", periods=N, freq="Q")
SHOP = pd.date_range("2023-01-02", periods=N, freq=SIX_DAYS)
CLOCK = pd.date_range("2021-03-20", periods=N, freq="6h").tz_localize("Europe/Berlin")
LATE = pd.DatetimeIndex([x.replace(day=min(30, x.days_in_month)) for x in MONTHS])
MIDDLE = pd.DatetimeIndex([x.replace(day=15) for x in MONTHS])
THIRDS = pd.period_range("2000-01", periods=3 * N, freq="M")[::3]
SPELLINGS = {
    "mid-month": (MIDDLE, MIDDLE, 12),
    "the 30th": (LATE, LATE, 12),
    "date objects": (pd.Index(MIDDLE.date), MIDDLE, 12),
    "datetime objects": (MONTHS.astype(object), MONTHS, 12),
    "ISO days": (MONTHS.strftime("%Y-%m-%d"), MONTHS, 12),
    "ISO months": (MONTHS.strftime("%Y-%m"), MONTHS, 12),
    "Period objects": (QUARTERS.astype(object), QUARTERS, 4),
    "quarters as text": (QUARTERS.astype(str), QUARTERS, 4),
    "every third month": (THIRDS, THIRDS.to_timestamp(), 4),
    "six days": (pd.DatetimeIndex(list(SHOP)), SHOP, 6),
    "six hours on the clock": (CLOCK, CLOCK, 4),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_forecasts_and_new_data_continue_the_dates(name):
    labels, dates, period = SPELLINGS[name]
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(N, 2)), labels, ["a", "b"])
    y = np.resize(20 * rng.normal(size=period), N) + x.a + rng.normal(size=N)
    res = smr.auto_arima(y.iloc[:58], exog=x.iloc[:58], max_order=(0, 0, 0, 1))
    res = pickle.loads(pickle.dumps(res))
    assert res.model.seasonal_order[3] == period
    assert res.cleaned.index.equals(labels[:58])
    assert list(res.forecast(6, exog=x.iloc[58:]).index) == list(dates[58:])
    plain = res.apply(y.to_numpy()[:61], x.to_numpy()[:61])
    for method in (res.append, res.extend):
        later = method(y.iloc[58:61], x.iloc[58:61]).forecast(3, exog=x.iloc[61:])
        assert list(later.index) == list(dates[61:])
        assert_allclose(later, plain.forecast(3, exog=x.to_numpy()[61:]))


@pytest.mark.filterwarnings("ignore:.*index")
def test_uneven_and_repeated_dates():
    y = pd.Series(np.random.default_rng(0).normal(size=N), MONTHS)
    gappy, twice = y.drop(MONTHS[9]), pd.concat([y[:10], y[9:]])
    for data, message in ((gappy, "even steps"), (twice, "repeat")):
        with pytest.raises(ValueError, match=message):
            smr.auto_arima(data)
        want = smr.auto_arima(data.to_numpy()).forecast(2)
        assert_allclose(smr.auto_arima(data, 1).forecast(2), want)
        with pytest.warns(ValueWarning, match=message):
            res = smr.auto_arima(data.set_axis(data.index.date))
        assert_allclose(res.forecast(2), want)
    for period in (None, 12):
        with pytest.raises(ValueError, match="`y` go back.*sort"):
            smr.auto_arima(y[::-1], period)
