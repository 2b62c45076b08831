"""Temporary changes: in any number of channels, and kept out of the states."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sm_robust as smr
from sm_robust._outliers import windows

pytestmark = pytest.mark.filterwarnings("ignore")

H = np.array([[1.0, 0.5, 0.0], [0.5, 2.0, 0.0], [0.0, 0.0, 1.0]])
Z = np.array([1.0, -2.0, 0.5])


def fade(n, step):
    return (np.arange(n) >= step) * 0.7 ** np.abs(np.arange(n) - step)


def shared_level(y):
    return smr.LinearModel(
        y, design=Z[:, None], obs_cov=H, transition=1, state_cov=0.25, initial_state=0,
        initial_state_cov=0.25, robust=smr.Hybrid(volatility="constant"),
    ).smooth()  # fmt: skip


def channels(rng, n):
    level = rng.normal(0, 0.5, n).cumsum()
    return np.outer(level, Z) + rng.multivariate_normal(np.zeros(3), H, n)


def test_channels_against_dense_least_squares(rng):
    n = 70
    walk = 0.25 * (1 + np.minimum.outer(np.arange(n), np.arange(n)))
    cov = np.kron(walk, np.outer(Z, Z)) + np.kron(np.eye(n), H)
    X = np.zeros((n, 3, 2))
    X[:, 2, 0], X[:, :, 1] = fade(n, 20), np.outer(fade(n, 45), Z / Z[1])
    y = channels(rng, n) + X @ [15, 40]
    y[22, 2] = y[47, 0] = np.nan
    seen, res = ~np.isnan(y.ravel()), shared_level(y)
    cov, columns = cov[seen][:, seen], X.reshape(-1, 2)[seen]
    gls = sm.GLS(y.ravel()[seen], columns, cov).fit(cov_type="fixed scale")
    listed = res.outliers()
    assert listed["kind"].to_dict() == {20: "temporary", 45: "temporary"}
    assert_allclose(listed["effect"], gls.params, rtol=1e-8)
    assert_allclose(listed["score"], gls.tvalues, rtol=1e-8)
    assert_allclose(res.adjusted, y - X @ gls.params, atol=1e-7)
    paths = np.column_stack([fade(n + 3, 20), fade(n + 3, 45)])
    assert_allclose(res.outlier_regressors(3), paths, atol=1e-12)

    # The level, and its variance with that of the effects in it.
    cross = np.kron(walk, Z)[:, seen]
    weights = np.linalg.solve(cov, cross.T).T
    moved = weights @ columns
    spread = np.diag(walk - weights @ cross.T + moved @ gls.cov_params() @ moved.T)
    level = weights @ (y.ravel()[seen] - columns @ gls.params)
    assert_allclose(res.smoothed_state[0], level, atol=0.25)
    assert_allclose(res.smoothed_state_cov[0, 0, 44:48], spread[44:48], rtol=0.15)


def test_windows_hand_on_a_change_that_is_still_fading(rng, monkeypatch):
    y, steps, lists = channels(rng, 300), range(20, 290, 17), []
    for k, step in enumerate(steps):
        y[:, k % 3] += 40 * fade(300, step)
    for effort in (2e3, np.inf):
        monkeypatch.setattr(windows, "_EFFORT", effort)
        lists.append(shared_level(y).outliers())
    assert lists[0]["kind"].to_dict() == dict.fromkeys(steps, "temporary")
    assert_allclose(lists[0]["effect"], lists[1]["effect"], rtol=0.02)


@pytest.mark.parametrize("age", [1, 3, 7, 60])
def test_what_is_listed_stays_neither_in_the_level_nor_in_far_forecasts(rng, age):
    params, step, count = [0.5, 0.5, 0.6, -0.3], 149 - age, 0
    for _ in range(6):
        walk, cycle = rng.normal(0, 0.5**0.5, (2, 150))
        y = (0.2 + walk).cumsum() + lfilter([1], [1, -0.6, 0.3], cycle)
        clean, res = (
            smr.UnobservedComponents(x, "rwdrift", autoregressive=2).smooth(params)
            for x in (y, y - 15 * fade(150, step))
        )
        if (step, "temporary") in res.outliers()["kind"].items():
            count += 1
            assert_allclose(res.level.smoothed, clean.level.smoothed, atol=15 / 4)
            assert res.forecast(30)[-1] > clean.forecast(30)[-1] - 15 / 6
    assert count >= (5 if age > 5 else 0)


def test_draws_have_the_smoothed_moments(rng):
    y = rng.normal(size=60).cumsum() + 25 * fade(60, 30)
    model = smr.UnobservedComponents(y, "llevel")
    res, sampler, draws = model.smooth([0.1, 1.0]), model.simulation_smoother(), []
    for _ in range(400):
        sampler.simulate(random_state=rng)
        draws.append(sampler.simulated_state[0, 30])
    assert res.outliers()["kind"][30] == "temporary"
    assert_allclose(np.mean(draws), res.smoothed_state[0, 30], atol=0.2)
    assert_allclose(np.var(draws), res.smoothed_state_cov[0, 0, 30], rtol=0.25)
