"""Spikes and shifts together, the tracking smoother, and the outlier report."""

import itertools

import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sm_robust as smr

RULES = [smr.AO(), smr.IO(), smr.Hybrid(), None]


def errors(rng, robust, ao, io, runs=12):
    total = np.zeros(2)
    for _ in range(runs):
        x, y = plain.local_level(rng, 500, ao, io)
        res = plain.level_model(y, robust).ssm.smooth()
        total += [
            np.mean((e[0] - x) ** 2) for e in (res.filtered_state, res.smoothed_state)
        ]
    return total / runs


def test_all_histories_enumerated():
    """Six steps allow all 4**6 histories, each with its own plain Kalman filter."""
    y, rates = np.array([0.3, -0.5, 4.2, 3.6, 0.9, 1.0]), [0.8975, 0.05, 0.05, 0.0025]
    # Clean, a spike, a shift, and both at once: their laws, and the shift's share.
    laws = stats.norm(), stats.t(1, scale=5), stats.t(3, scale=5), stats.t(3, scale=5)
    kinds = np.array(list(itertools.product(range(4), repeat=len(y))))
    a, P, weights, steps = np.zeros(len(kinds)), np.ones(len(kinds)), 1.0, []
    for value, kind in zip(y, kinds.T, strict=True):
        v, F = value - a, P + 1
        densities = [law.pdf(v / F**0.5) / F**0.5 for law in laws]
        weights = weights * np.take(rates, kind) * np.choose(kind, densities)
        shift = (75 * F + v * v) / 4
        extra = np.choose(kind, [0, (25 * F + v * v) / 2, 0, shift / 2])
        P = P + np.choose(kind, [0, 0, shift, shift / 2])
        gain = P / (P + 1 + extra)
        steps.append((a, P, a + gain * v, P * (1 - gain)))
        a, P = steps[-1][2], steps[-1][3] + 1
    smoothed = [steps[-1][2]]
    for now, ahead in zip(steps[-2::-1], steps[:0:-1], strict=True):
        smoothed.append(now[2] + now[3] / ahead[1] * (smoothed[-1] - ahead[0]))
    robust = smr.Hybrid(0.05, 0.05, volatility="constant")
    res = plain.level_model(y, robust, initial_state_cov=1).smooth()
    assert res.llf == pytest.approx(np.log(np.sum(weights)), abs=0.1)
    assert_allclose(
        res.smoothed_state[0], np.average(smoothed[::-1], 1, weights), atol=0.15
    )


@pytest.mark.parametrize(
    "ao, io, most", [(0, 0, 0.47), (0.1, 0, 0.72), (0, 0.1, 0.8), (0.05, 0.05, 1.0)]
)
def test_smoother_accuracy(rng, ao, io, most):
    # The mixed case varies too much for 12 series; validation/accuracy.py has 400.
    assert errors(rng, smr.Hybrid(), ao, io)[1] < most


def test_tracking_smoother_beats_its_filter(rng):
    filtered, smoothed = errors(rng, smr.IO(), 0, 0.1)
    assert smoothed < 0.62 < filtered


@pytest.mark.parametrize("robust", [smr.IO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("size", [30, 1e4, 1e8])
def test_jumps_stay_jumps_with_several_states(rng, robust, size):
    steps = np.arange(120)
    level = 0.2 * steps + size * (steps >= 60)
    y = level + 3 * np.sin(steps * np.pi / 2) + rng.normal(size=120)
    model = smr.RobustUnobservedComponents(y, "lltrend", seasonal=4, robust=robust)
    res = model.smooth([1, 0.01, 1e-4, 0.01], cov_type="none")
    assert np.abs(res.smoothed_state[0] - level)[:-1].max() < 1.5
    assert np.abs(res.smoothed_state[1] - 0.2)[:-1].max() < 0.2
    assert res.outliers()["kind"].to_dict() == {60: "shift"}


def test_filter_is_causal_and_deterministic(rng):
    y = plain.local_level(rng, 200, 0.05, 0.05)[1]
    whole, again = (plain.level_model(y, smr.Hybrid()).smooth() for _ in range(2))
    part = plain.level_model(y[:120], smr.Hybrid()).filter()
    assert (whole.smoothed_state == again.smoothed_state).all()
    assert (whole.filtered_state[:, :120] == part.filtered_state).all()


def test_intervals_cover(rng):
    x, y = plain.local_level(rng, 4000, 0.05, 0.05)
    res = plain.level_model(y, smr.Hybrid()).smooth()
    for mean, cov in (
        (res.filtered_state, res.filtered_state_cov),
        (res.smoothed_state, res.smoothed_state_cov),
    ):
        assert 0.93 < np.mean(np.abs(mean[0] - x) < 1.96 * cov[0, 0] ** 0.5) < 0.98


def test_doubt_over_the_last_observation(rng):
    y = plain.local_level(rng, 100)[1]
    doubtful = plain.level_model(np.append(y, y[-1] + 30), smr.Hybrid()).filter()
    low, high = doubtful.get_forecast(1).conf_int()[0]
    assert low < y[-1] and y[-1] + 30 < high
    for offset in (0, 30):
        settled = doubtful.extend([y[-1] + offset] * 6).get_forecast(1)
        assert (
            abs(settled.predicted_mean[0] - y[-1] - offset) < 1
            and settled.se_mean[0] < 2.5
        )


@pytest.mark.parametrize(
    "sizes", [[15, 15], [15, 15, 15], [20, 21, 19, 20], [30, -12, 50, 18]], ids=str
)
def test_runs_of_spikes(rng, sizes):
    x, y = plain.local_level(rng, 200, step=0.5)
    y[100 : 100 + len(sizes)] += sizes
    res = plain.level_model(y, smr.Hybrid(), 0.25).smooth()
    assert np.abs(res.smoothed_state[0] - x).max() < 3
    assert res.outliers()["kind"].to_dict() == dict.fromkeys(
        range(100, 100 + len(sizes)), "additive"
    )


def test_airline_model(rng):
    steps = np.arange(180)
    y = plain.local_level(rng, 180, step=0.5)[1] + 5 * np.sin(steps * np.pi / 6)
    y += 15 * (steps >= 70) - 15 * (steps == 120)
    model = smr.RobustSARIMAX(
        y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), robust=smr.Hybrid()
    )
    listed = model.fit().outliers()
    assert listed["kind"].to_dict() == {70: "shift", 120: "additive"}
    assert_allclose(listed["effect"], [15, -15], atol=3)


def test_channels_are_named(rng):
    x = rng.normal(0, 0.3, (150, 2)).cumsum(axis=0)
    x[50:, 1] += 12
    Z = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 0.5]])
    y = pd.DataFrame(x @ Z.T + rng.normal(size=(150, 3)), columns=["a", "b", "c"])
    y.loc[20, "c"] += 15
    y.loc[90, ["a", "b"]] += [-20, 1e5]
    res = smr.LinearModel(
        y,
        design=Z,
        obs_cov=np.eye(3),
        transition=np.eye(2),
        state_cov=0.09 * np.eye(2),
        robust=smr.Hybrid(),
    ).smooth()
    rows = list(res.outliers()[["kind", "variable"]].itertuples(name=None))
    assert rows == [
        (20, "additive", "c"),
        (50, "shift", "b"),
        (90, "additive", "a"),
        (90, "additive", "b"),
    ]
    assert np.abs(res.smoothed_state.T - x).max() < 2


@pytest.mark.parametrize("robust", RULES, ids=str)
def test_effects_and_scores_are_regression_dummies(rng, robust):
    steps = np.arange(80)
    dummies = np.c_[steps == 0, steps == 25, steps >= 50].astype(float)
    y = 5 + dummies @ [9, -8, 6] + rng.normal(size=80)
    ols = sm.OLS(y, sm.add_constant(dummies)).fit(cov_type="fixed scale")
    res = plain.level_model(y, robust, state_cov=0).smooth()
    listed = res.outliers()
    assert listed["kind"].to_dict() == {0: "additive", 25: "additive", 50: "shift"}
    assert_allclose(listed["effect"], ols.params[1:], rtol=1e-3)
    assert_allclose(listed["score"], ols.tvalues[1:], rtol=1e-3)
    assert_allclose(res.cleaned, y - dummies[:, :2] @ ols.params[1:3], atol=1e-2)


@pytest.mark.parametrize("robust", RULES, ids=str)
def test_clean_data_list_next_to_nothing(rng, robust):
    y = plain.local_level(rng, 5000)[1]
    res = plain.level_model(y, robust).filter()
    assert len(res.outliers()) <= 5
    low = res.outliers(threshold=2)
    assert len(low) > 100 and (low["score"].abs() > 2).all()
    pd.testing.assert_frame_equal(low[low["score"].abs() > 3], res.outliers(3))


def test_nile(nile):
    res = smr.RobustUnobservedComponents(nile, "llevel", robust=smr.Hybrid()).fit()
    assert {str(k): v for k, v in res.outliers()["kind"].items()} == {"1899": "shift"}
    assert res.outliers()["effect"].iloc[0] == pytest.approx(
        nile[28:].mean() - nile[:28].mean(), abs=3
    )
    assert {str(k): v for k, v in res.outliers(2.8)["kind"].items()} == {
        "1899": "shift",
        "1913": "additive",
    }
    pd.testing.assert_series_equal(res.cleaned, nile)
    figure = res.plot_outliers(2.8)
    figure.canvas.draw()
    assert [text.get_text()[:4] for text in figure.axes[0].texts] == ["1899", "1913"]


def test_a_rate_of_zero_rules_a_kind_out(rng):
    y = plain.local_level(rng, 100)[1] + 30 * (np.arange(100) == 50)
    assert set(
        plain.level_model(y, smr.Hybrid(ao_rate=0)).smooth().outliers()["kind"]
    ) == {"shift"}
    classical = plain.level_model(y, None).smooth()
    assert_allclose(
        plain.level_model(y, smr.Hybrid(0, 0)).smooth().smoothed_state,
        classical.smoothed_state,
    )
