"""Diffuse starts: wild first values, ties, rounding residue and continuity."""

import tracemalloc
import warnings

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")
both_rules = pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
all_rules = pytest.mark.parametrize(
    "robust", [smr.AO(), smr.IO(), smr.Hybrid()], ids=str
)
Components = smr.RobustUnobservedComponents


@all_rules
@pytest.mark.parametrize("period", [2, 4, 6, 12])
def test_even_period_gives_the_level_of_statsmodels(rng, period, robust):
    steps = np.arange(100)
    y = 50 + 0.2 * steps + np.resize(rng.normal(0, 5, period), 100)
    y += rng.uniform(-1, 1, 100)
    options = {"level": "lltrend", "freq_seasonal": [{"period": period}]}
    params = [1, 0.05, 1e-4, 1e-3]
    ours = Components(y, **options, robust=robust).smooth(params, cov_type="none")
    stock = UnobservedComponents(y, **options).smooth(params)
    assert_allclose(ours.level.smoothed, stock.level.smoothed, atol=0.2)
    assert_allclose(ours.forecast(period), stock.forecast(period), atol=0.3)
    assert ours.model.loglike(params) == pytest.approx(ours.llf, rel=1e-9)


@both_rules
@pytest.mark.parametrize("where", ["transition", "design", "sine", "gap"])
def test_rounding_residue_decides_no_rank(rng, where, robust):
    y, steps = plain.local_level(rng, 60)[1], np.arange(60)
    T, Z = np.eye(2), np.array([[1.0, 0.0]])
    if where == "transition":
        T[0, 1] = np.sin(np.pi)
    elif where == "design":
        Z[0, 1] = np.cos(np.pi / 2)
    else:
        turn = np.pi if where == "sine" else np.pi / 2
        Z, y[1] = np.array([[np.ones(60), np.sin(turn * steps)]]), np.nan
    noisy, exact = (
        smr.LinearModel(
            y, design=design, obs_cov=1, transition=transition,
            state_cov=np.diag([1.0, 0]), robust=robust,
        )
        for design, transition in ((Z, T), (Z.round(9), T.round(9)))
    )  # fmt: skip
    assert_allclose(noisy.smooth().smoothed_state, exact.smooth().smoothed_state)
    assert noisy.loglike() == pytest.approx(exact.loglike())


@pytest.mark.parametrize("unit", [1e-12, 1e14])
def test_a_regressor_in_odd_units_is_no_residue(rng, unit):
    x = rng.normal(size=60)
    y = 3 + 2 * x + rng.uniform(-1, 1, 60)
    res = smr.LinearModel(
        y, design=np.array([[np.ones(60), unit * x]]), obs_cov=1, transition=np.eye(2),
        state_cov=np.zeros((2, 2)), robust=smr.AO(b=1e9),
    ).smooth()  # fmt: skip
    assert_allclose(res.smoothed_state[::-1, 0] * [unit, 1], np.polyfit(x, y, 1))


@both_rules
@pytest.mark.parametrize("size", [-90, 1100, 1e12])
@pytest.mark.parametrize(
    "period, n, at", [(12, 28, 21), (12, 28, 9), (7, 16, 12), (4, 9, 5), (4, 9, 2)]
)
def test_season_seen_twice_blames_the_value_that_stands_out(
    rng, period, n, at, size, robust
):
    y = 100 + rng.uniform(-5, 5, n)
    y[at] += size
    res = Components(y, "llevel", seasonal=period, robust=robust).smooth([25, 0.1, 0.1])
    assert np.abs(res.cleaned - 100).max() < 20
    assert np.abs(res.forecast(period) - 100).max() < 20
    assert list(res.outliers().index) == [at]


@both_rules
@pytest.mark.parametrize("period, n, at", [(12, 28, 21), (12, 30, 8), (7, 17, 11)])
def test_fit_with_a_season_seen_twice(rng, period, n, at, robust):
    for _ in range(4):
        y = 100 + 5 * rng.normal(size=n)
        y[at] = 1200
        res = Components(y, "llevel", seasonal=period, robust=robust).fit()
        assert max(res.cleaned.max(), res.forecast(period).max()) < 200


@both_rules
@pytest.mark.parametrize("at", [1, 5, 6])
def test_nine_quarters_can_be_fitted(rng, at, robust):
    for _ in range(12):
        y = np.resize([50.0, 120, 180, 90], 9) + 5 * rng.normal(size=9)
        y[at] = 9000
        res = Components(y, "llevel", seasonal=4, robust=robust).fit()
        assert np.isfinite(res.get_forecast(4).conf_int()).all()


@both_rules
@pytest.mark.parametrize("year", [0, 2, 5])
@pytest.mark.parametrize("period", [4, 7, 12])
def test_season_without_noise(rng, period, year, robust):
    right = np.tile(rng.integers(50, 200, period).astype(float), 6)
    y, at = right.copy(), year * period + 1
    y[at] = 9000
    res = Components(y, "llevel", seasonal=period, robust=robust).fit()
    assert_allclose(res.cleaned, right, atol=1e-3)
    assert_allclose(res.forecast(period), right[:period], atol=1e-3)
    assert list(res.outliers().index) == [at]


@both_rules
@pytest.mark.parametrize("first", [[9, 0], [-9, 4], [0, 9]], ids=str)
def test_a_bad_first_slope_is_forgotten(rng, first, robust):
    for _ in range(25):
        y = 100 + 0.5 * np.arange(60) + 3 * rng.normal(size=60)
        y[:2] += first
        res = Components(y, "lltrend", robust=robust).filter([9, 0, 0], cov_type="none")
        assert abs(res.forecast(1)[0] - 130) < 5


@both_rules
@pytest.mark.parametrize("levels", [1, 40])
def test_sensors_that_report_in_turn_need_little_memory(rng, levels, robust):
    p, n = 80, 450
    x, y = 0.1 * rng.normal(size=n).cumsum(), np.full((n, p), np.nan)
    y[np.arange(n), np.arange(n) % p] = x + rng.normal(size=n)
    y[[0, 30], [0, 30]] += 20
    model = smr.LinearModel(
        y, design=np.tile(np.eye(levels), (p // levels, 1)), obs_cov=np.eye(p),
        transition=np.eye(levels), state_cov=0.01 * np.eye(levels), robust=robust,
    )  # fmt: skip
    tracemalloc.start()
    try:
        assert np.isfinite(model.loglike())
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert abs(model.filter().filtered_state[0, 0] - x[0]) < 3


@pytest.mark.parametrize("at", [0, 1, 5])
def test_replacement_is_the_smoothed_value_without_it(rng, at):
    y = 0.3 * np.arange(40) + rng.uniform(-1, 1, 40) + np.resize([3, -1, 0, 2, -4], 40)
    options, params = {"seasonal": 5, "use_exact_diffuse": True}, [1, 0.1, 0.01, 0.1]
    # Six diffuse values are followed by eighteen more.
    gap = np.where(np.arange(24) == at, np.nan, y[:24])
    smoothed = UnobservedComponents(gap, "lltrend", **options).smooth(params)
    expected = smoothed.smoothed_state[[0, 2], at].sum()
    for size in (50, 1e9, 1e200):
        wild = y + size * (np.arange(40) == at)
        res = Components(wild, "lltrend", **options).filter(params, cov_type="none")
        assert res.filtered_state[[0, 2], at].sum() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("robust", [smr.IO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("at", [3, 8, 17])
def test_an_early_shift_is_no_run_of_spikes(rng, at, robust):
    season = np.resize(rng.normal(0, 5, 12), 72)
    signal = 100 + season + 40 * (np.arange(72) >= at)
    y = signal + rng.uniform(-1, 1, 72)
    res = Components(y, "llevel", seasonal=12, robust=robust).smooth([1, 0.01, 0.01])
    assert res.outliers()["kind"].to_dict() == {at: "shift"}
    assert np.abs(res.predict(information_set="smoothed") - signal).max() < 1.5


@both_rules
def test_a_peak_that_fails_once_is_no_crowd_of_spikes(rng, robust):
    signal = np.resize([10.0] * 6 + [200], 56)
    y = signal + rng.uniform(-1, 1, 56)
    y[13] = 10
    res = Components(y, "llevel", seasonal=7, robust=robust).smooth([1, 0.01, 0.01])
    assert list(res.outliers().index) == [13]
    assert_allclose(res.forecast(7), signal[:7], atol=1.5)


def largest_step(values):
    """The largest change between neighbours, over what its own neighbours suggest."""
    steps = np.diff(values)
    return np.abs(steps[1:-1] - (steps[:-2] + steps[2:]) / 2).max()


def test_likelihood_is_continuous_as_first_values_become_outliers(rng):
    y = np.resize([3, -1, 0, -2], 60) + rng.uniform(-1, 1, 60)
    y[[1, 9, 14]] += [12, -8, 10]
    model = Components(y, "llevel", seasonal=4)
    scales = np.exp(np.linspace(0, 3, 3000))
    assert largest_step([model.loglike([s, s / 50, s / 50]) for s in scales]) < 1e-3


def test_likelihood_is_continuous_as_a_cycle_slows_down(rng):
    y = 5 * np.sin(np.arange(120) / 6) + rng.uniform(-1, 1, 120)
    model = Components(y, "llevel", cycle=True, stochastic_cycle=True)
    turns = np.linspace(0.05, 0.5, 1500)
    assert largest_step([model.loglike([1, 0.1, 1, turn]) for turn in turns]) < 5e-3


def test_clean_start_is_left_alone(rng):
    y = rng.uniform(-1, 1, 60) + np.resize([3, -1, 0, -2], 60)
    options = {"level": "lltrend", "seasonal": 4, "use_exact_diffuse": True}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours = Components(y, **options, robust=smr.AO(b=1e9)).smooth([1, 0.1, 0.1, 0.1])
    stock = UnobservedComponents(y, **options).smooth([1, 0.1, 0.1, 0.1])
    assert_allclose(ours.filtered_state, stock.filtered_state, atol=1e-9)
    assert_allclose(ours.smoothed_state, stock.smoothed_state, atol=1e-9)


@pytest.mark.parametrize("robust", [smr.AO(b=np.inf), smr.AO(b=1e9)], ids=str)
@pytest.mark.parametrize("kind", ["waves", "years", "unseen"])
def test_collinear_regressors_are_smoothed_to_least_squares(rng, kind, robust):
    steps = np.arange(500)
    angles = 2 * np.pi * np.outer(steps, [1, 2, 3]) / 365
    X = np.c_[np.ones(500), np.cos(angles), np.sin(angles)]
    if kind == "years":
        X = np.vander(2000 + steps / 52, 2)
    basis = np.linalg.qr(X)[0]
    y = basis @ rng.normal(0, 300, X.shape[1]) + rng.uniform(-1, 1, 500)
    X = np.c_[X, np.zeros((500, int(kind == "unseen")))]
    eye = np.eye(X.shape[1])
    res = smr.LinearModel(
        y, design=X.T[None], obs_cov=1, transition=eye, state_cov=0 * eye, robust=robust
    ).smooth()
    assert_allclose(X @ res.smoothed_state[:, 0], basis @ (basis.T @ y), atol=1e-3)
    assert res.outliers().empty


@both_rules
def test_wild_values_do_not_raise_the_least_noise(rng, robust):
    y = plain.local_level(rng, 40)[1]
    first = plain.level_model(y, robust).filter().extend([1e30])
    stream = first.stream()
    steps = [stream.update(value) for value in y[-1] + np.zeros(5)]
    assert steps[-1].forecast_cov[0, 0] < 100
