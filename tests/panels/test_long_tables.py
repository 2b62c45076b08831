"""`forecast_many`, long tables, and workers that die."""

import os
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sm_robust as smr

N = 48
INDEXES = {
    "month starts": pd.date_range("2020", periods=N + 3, freq="MS"),
    "month ends": pd.date_range("2020", periods=N + 3, freq=pd.offsets.MonthEnd()),
    "business days": pd.bdate_range("2020", periods=N + 3),
    "hours": pd.date_range("2020-03-28", periods=N + 3, freq="h", tz="Europe/Berlin"),
    "periods": pd.period_range("2020", periods=N + 3, freq="Q"),
    "integers": pd.RangeIndex(1, N + 4),
}
MONTHS = INDEXES["month starts"]


def level(y, exog=None):
    return smr.UnobservedComponents(y, "llevel", exog=exog)


def wide(rng, names="abc", index=MONTHS):
    y = 50 + rng.normal(size=(2, N, len(names)))
    y = y[0] + (y[1] - 50).cumsum(axis=0)
    y[20] += 30
    return pd.DataFrame(y, index[:N], list(names))


def long(table):
    table = table.rename_axis("ds").reset_index()
    return table.melt("ds", var_name="unique_id", value_name="y").dropna()


def check(found, name, fit, alpha=0.05, **future):
    rows, ahead = (
        found.forecasts.query("unique_id == @name"),
        fit.get_forecast(3, **future),
    )
    assert list(rows["ds"]) == list(ahead.predicted_mean.index)
    assert_allclose(rows["mean"], ahead.predicted_mean)
    assert_allclose(rows[["lower", "upper"]], ahead.conf_int(alpha=alpha))
    rows, listed = found.outliers.query("unique_id == @name"), fit.outliers()
    assert list(rows["ds"]) == list(listed.index)
    assert_allclose(rows["effect"].astype(float), listed["effect"])


@pytest.mark.parametrize("index", INDEXES)
def test_shuffled_rows_with_gaps_equal_one_by_one(rng, index):
    table = wide(rng, "ab", INDEXES[index])
    table.iloc[[1, 7, 8], 0] = np.nan
    data = long(table).sample(frac=1, random_state=0)
    before = data.copy()
    found = smr.forecast_many(level, data, 3, alpha=0.2)
    for name in table:
        check(found, name, level(table[name]).fit(), 0.2)
    assert list(found.forecasts["ds"][:3]) == list(INDEXES[index][N:])
    assert found.failures.empty and len(found.outliers) >= 2
    assert_frame_equal(data, before)
    assert_frame_equal(pickle.loads(pickle.dumps(found)).forecasts, found.forecasts)


@pytest.mark.parametrize("names", [[7, 0], pd.Categorical(["b", "a"], list("abc"))])
def test_kinds_of_name(rng, names):
    data = long(wide(rng, "ab")).assign(unique_id=pd.Index(names).repeat(N))
    found = smr.forecast_many(level, data.set_axis([0] * 2 * N), 1)
    assert list(found.forecasts["unique_id"]) == sorted(names) and found.failures.empty


def test_wide_tables_and_arrays(rng):
    table = wide(rng)
    found = smr.forecast_many(level, table, 3).forecasts
    assert_frame_equal(found, smr.forecast_many(level, long(table), 3).forecasts)
    bare = smr.forecast_many(level, table.to_numpy(), 3).forecasts
    assert list(bare["ds"][:3]) == [N, N + 1, N + 2]
    assert_allclose(bare["mean"], found["mean"])


@pytest.mark.parametrize(
    "make, options", [(level, {}), (smr.auto_arima, {"calendar": True, "log": True})]
)
def test_regressors(rng, make, options):
    x = pd.DataFrame({"price": rng.normal(size=N + 3)}, MONTHS)
    y = wide(rng)["a"] + 3 * x["price"][:N]
    y.iloc[5] = np.nan
    rows = x.assign(y=y, ds=MONTHS.strftime("%Y-%m-%d")).drop(MONTHS[5])
    data = pd.concat([rows.assign(unique_id="a"), rows[:-1].assign(unique_id="short")])
    with pytest.warns(UserWarning, match="'short'.*known for 2 of the 3 steps"):
        found = smr.forecast_many(make, data, 3, **options)
    x.iloc[5] = x.iloc[4]
    fit = make(y, exog=x[:N], **options)
    fit = fit if options else fit.fit()
    check(found, "a", fit, exog=x[N:])
    assert_allclose(smr.fit_many(make, data, **options)["short"].params, fit.params)


def test_bad_series_fail_by_name(rng):
    data = long(wide(rng, ["good", "twice", "uneven", "empty", "undated"]))
    data = pd.concat([data, data[N : N + 1]], ignore_index=True)
    data.loc[2 * N + 4, "ds"] += pd.Timedelta(days=40)
    data.loc[data["unique_id"] == "empty", "y"] = np.nan
    data.loc[4 * N, "ds"] = pd.NaT
    with pytest.warns(UserWarning, match="4 of 5 series failed") as caught:
        found = smr.forecast_many(level, data, 3)
    assert caught[0].filename == __file__
    said = found.failures.set_index("unique_id")["message"]
    assert "duplicate date 2020-01-01" in said["twice"]
    assert "no regular step" in said["uneven"] and "in each row" in said["undated"]
    assert "no observed value" in said["empty"]
    assert set(found.forecasts["unique_id"]) == {"good"}


def test_dates_coded_as_integers_are_refused(rng):
    data = long(wide(rng, "a", MONTHS.strftime("%Y%m").astype(int)))
    with pytest.warns(UserWarning, match="integers that count steps"):
        found = smr.forecast_many(level, data, 3)
    assert found.forecasts.empty and "upper" in found.forecasts


def test_bad_arguments(rng):
    data = long(wide(rng))
    for message, table, options in [
        ("`data` has the columns", data.drop(columns="ds"), {}),
        ("without a `unique_id`", data.replace({"a": None}), {}),
        ("`steps`", data, {"steps": 0}),
        ("`alpha`", data, {"alpha": 95}),
        ("`n_jobs`", data, {"n_jobs": 0}),
        ("`data` holds no series", data[:0], {}),
    ]:
        with pytest.raises(ValueError, match=message):
            smr.forecast_many(level, table, **{"steps": 3, **options})


def deadly():
    """A local function, so that workers need not import this file."""
    caller = os.getpid()

    def make(y):
        if y.name == "c" and os.getpid() != caller:
            os._exit(1)
        if y.name == "e":
            raise MemoryError("Too large.")
        return smr.UnobservedComponents(y, "llevel")

    return make


def survives(rng, n_jobs):
    table = wide(rng, "abcdefghijkl")
    with pytest.warns(UserWarning, match="2 of 12 series failed: 'c'.*worker died"):
        found = smr.forecast_many(deadly(), long(table), 3, n_jobs)
    assert list(found.failures["unique_id"]) == ["c", "e"]
    with joblib.parallel_config(backend="sequential"):
        rest = smr.forecast_many(level, table.drop(columns=["c", "e"]), 3)
    assert_frame_equal(found.forecasts, rest.forecasts)


def test_a_dead_worker_costs_only_its_series(rng):
    survives(rng, 2)


def test_a_dead_worker_on_dask(rng):
    distributed = pytest.importorskip("distributed")
    import dask

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}):
        with distributed.LocalCluster(n_workers=2, **options) as cluster:
            with distributed.Client(cluster), joblib.parallel_config(backend="dask"):
                survives(rng, None)


def test_results_under_logs_are_light_until_read(rng):
    table = wide(rng, "ab")
    with joblib.parallel_config(backend="threading"):
        fit = smr.fit_many(smr.auto_arima, table, 2, log=True)["a"]
    assert "smoothed_state" not in vars(fit.in_logs._results)
    saved = pickle.loads(pickle.dumps(fit))
    assert "smoothed_state" in vars(saved.in_logs._results)
    assert_allclose(saved.forecast(3), smr.auto_arima(table["a"], log=True).forecast(3))
