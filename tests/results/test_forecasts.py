"""Intervals, totals and simulated paths describe one future, in every model."""

import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, params_of
from numpy.testing import assert_allclose

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")


def results(name, rule, **options):
    model = FAMILIES[name].model(rule, CUT - 1)
    return model.filter(params_of(name), cov_type="none", **options)


def ahead(name, steps):
    return FAMILIES[name].regressors(CUT - 1, CUT - 1 + steps)


@pytest.mark.parametrize("rule", [smr.Hybrid(), smr.AO(), None], ids=repr)
@pytest.mark.parametrize("name", FAMILIES)
def test_paths_agree_with_intervals_and_totals(name, rule):
    res, future = results(name, rule), ahead(name, 6)
    found, runs = res.get_forecast(6, **future), 4000 if rule == smr.Hybrid() else 300
    paths = res.simulate(6, anchor="end", repetitions=runs, seed=0, **future)
    assert paths.index.equals(found.predicted_mean.index)
    paths, error = paths.to_numpy().reshape(6, -1, runs), 1.5 / runs**0.5
    if rule != smr.Hybrid() and name in ("varmax", "concentrated"):
        paths = None  # statsmodels' own paths disagree with its forecasts there.
    total = found.cumulative(0.2)
    assert_allclose(total["mean"], found.expected.cumsum())
    assert type(found.expected) is type(found.predicted_mean)
    wanted = found.conf_int(0.2), total[["lower", "upper"]]
    for ends, draws in zip(wanted, () if paths is None else (paths, paths.cumsum(0))):  # noqa: B905
        low, high = np.hsplit(ends.to_numpy(), 2)
        beyond = [draws < low[..., None], draws > high[..., None]]
        assert_allclose(np.mean(beyond, axis=3), 0.1, atol=error)


def test_classical_totals_have_their_closed_form(rng):
    res = plain.level_model(rng.normal(size=50), None, 0.5).filter()
    total, h = res.get_forecast(9).cumulative(), np.arange(1, 10)
    variance = (
        h**2 * res.predicted_state_cov[0, 0, -1] + h + 0.5 * ((h - 1) ** 2).cumsum()
    )
    assert_allclose(total["mean"], res.forecast(9).cumsum())
    assert_allclose(total["upper"] - total["lower"], 3.92 * variance**0.5, rtol=0.05)


def test_means_under_logs(rng):
    lifts = np.where(rng.random(600) < 0.1, 4.0, 1.0)
    y = 50 * np.exp(0.4 * rng.normal(size=600)) * lifts**2
    res = smr.auto_arima(y, 1, log=True)
    found = res.get_forecast(10)
    assert_allclose(found.predicted_mean, 50, rtol=0.1)
    assert_allclose(found.expected, y.mean(), rtol=0.12)
    totals = res.simulate(10, anchor="end", repetitions=4000, seed=1).sum(axis=0)
    wanted = [np.mean(totals), *np.quantile(totals, [0.1, 0.9])]
    assert_allclose(found.cumulative(0.2).iloc[-1], wanted, rtol=0.1)


def test_opposite_typos_leave_the_mean_under_logs_alone(rng):
    y = 100 * np.exp(0.05 * rng.normal(size=120))
    y[[30, 80]] *= [1000, 0.001]
    assert_allclose(smr.auto_arima(y, 1, log=True).get_forecast(3).expected, 100, 0.02)


def test_a_longer_forecast_begins_as_a_shorter_one():
    res = results("level", smr.Hybrid())
    short, long = res.get_forecast(3), res.get_forecast(30)
    again = pickle.loads(pickle.dumps(short))
    light = results("level", smr.Hybrid(), low_memory=True).get_forecast(3)
    for other in (long, again, light):
        assert_allclose(other.conf_int()[:3], short.conf_int())
        assert_allclose(other.cumulative()[:3], short.cumulative())


def test_paths_from_inside_the_sample_forget_later_data(rng):
    y = plain.local_level(rng, 120, io=0.05)[1]
    whole, part = (plain.level_model(x, smr.Hybrid()).filter() for x in (y, y[:80]))
    assert_allclose(
        whole.simulate(50, anchor=80, seed=3), part.simulate(50, anchor="end", seed=3)
    )


def test_given_shocks_make_a_path_without_events():
    res, none = results("level", smr.Hybrid()), np.zeros(5)
    path = res.simulate(5, none, none, initial_state=[2.0], anchor="end")
    assert_allclose(path, 2.0)


def test_a_nonlinear_models_paths_have_the_events(rng):
    y = rng.normal(size=200) + 40 * (rng.random(200) < 0.1)
    res = smr.NonlinearModel(
        y, transition=lambda x: 0.5 * np.tanh(x), observation=lambda x: x, state_cov=0.1,
        obs_cov=1, initial_state=0, initial_state_cov=1, robust=smr.Hybrid(),
    ).filter()  # fmt: skip
    paths = res.simulate(3, anchor="end", repetitions=1000, seed=0)
    assert_allclose(paths.mean(axis=2).ravel(), res.get_forecast(3).expected, atol=0.6)


def test_only_forecasts_have_totals():
    res = results("level", smr.Hybrid())
    for found in (res.get_prediction(5), res.get_forecast(2, signal_only=True)):
        with pytest.raises(ValueError, match="is for forecasts"):
            found.cumulative()
    with pytest.raises(ValueError, match="`alpha` must lie"):
        res.get_forecast(2).cumulative(95)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_forecast_frees_its_memory_at_once(name):
    res = results(name, smr.Hybrid())
    gc.collect()
    gc.disable()
    try:
        found = res.get_forecast(5, **ahead(name, 5))
        found.conf_int()
        raw = found.prediction_results
        parts = [weakref.ref(x) for x in (raw, raw.results, raw.oos_results)]
        del found, raw
        assert not any(part() for part in parts)
    finally:
        gc.enable()


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_last_intervals_need_no_room_for_the_rest(rng):
    res = plain.level_model(
        plain.local_level(rng, 6000, 0.02)[1], smr.Hybrid()
    ).filter()
    every = res.get_prediction().conf_int()
    for start in (5995, 5000):
        assert_allclose(res.get_prediction(start).conf_int(), every[start:], 1e-8)
    assert peak(res.get_prediction(5995).conf_int) < 6000 * 8 * 12


def test_intervals_grow_linearly_when_regressors_are_states(rng):
    x, y = rng.normal(size=(2, 900))
    options = {"exog": x[:100], "mle_regression": False}
    res = smr.UnobservedComponents(y[:100], "llevel", **options).filter([1, 0.1])
    short, long = (
        peak(res.get_forecast(h, exog=x[100 : 100 + h]).conf_int) for h in (200, 800)
    )
    assert long < 4 * short
    stock = sm.tsa.UnobservedComponents(y[:100], "llevel", **options).filter([1, 0.1])
    ours, theirs = (r.get_forecast(9, exog=5 * x[100:109]) for r in (res, stock))
    assert_allclose(np.ptp(ours.conf_int(), 1), np.ptp(theirs.conf_int(), 1), rtol=0.2)


def test_the_order_of_the_channels_changes_no_interval(rng):
    y = rng.normal(size=(200, 1)).cumsum(axis=0) + rng.normal(size=(200, 3)) * [1, 2, 3]
    y = pd.DataFrame(y + 30 * (rng.random(y.shape) < 0.05), columns=list("abc"))
    found = [
        smr.LinearModel(
            y[list(order)], design=np.ones((3, 1)), transition=1, state_cov=1,
            obs_cov=np.diag([(ord(x) - 96.0) ** 2 for x in order]), robust=smr.Hybrid(),
        ).filter().get_forecast(4).conf_int().sort_index(axis=1)
        for order in ("abc", "cab")
    ]  # fmt: skip
    assert_allclose(*found, rtol=0.01, atol=0.1)
