"""Starts that the first observations barely identify: slow seasons, collinear regressors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import sm_robust as smr

both_rules = pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
SEASONS = [(24, 3, 200), (52, 4, 300), (52.18, 8, 300), (365, 3, 800)]
SPIKES = [2, 5, 17, 40, 90, 150]


def seasonal(rng, period, n):
    angle = 2 * np.pi * np.arange(n) / period
    level = 500 + rng.normal(0, 0.1, n).cumsum()
    signal = level + 100 * np.sin(angle) + 30 * np.cos(2 * angle)
    return signal, signal + rng.uniform(-1.7, 1.7, n)


def model(y, period, harmonics, robust):
    return smr.RobustUnobservedComponents(
        y, "llevel", freq_seasonal=[{"period": period, "harmonics": harmonics}],
        stochastic_freq_seasonal=[False], robust=robust,
    )  # fmt: skip


def least_squares(y, X, level_variance):
    """The first state and its variances, given a random walk and unit noise."""
    walk = toeplitz(np.r_[0, np.ones(len(y) - 1)], np.zeros(len(y)))
    weighted = np.linalg.solve(np.eye(len(y)) + level_variance * walk @ walk.T, X)
    cov = np.linalg.inv(X.T @ weighted)
    return cov @ weighted.T @ y, np.diag(cov)


@pytest.mark.parametrize("period, harmonics, n", SEASONS)
def test_smoothed_harmonics_equal_least_squares(rng, period, harmonics, n):
    y = seasonal(rng, period, n)[1]
    angles = 2 * np.pi * np.outer(np.arange(n), np.arange(1, harmonics + 1)) / period
    waves = np.dstack([np.cos(angles), np.sin(angles)]).reshape(n, -1)
    state, variances = least_squares(y, np.c_[np.ones(n), waves], 0.01)
    res = model(y, period, harmonics, smr.AO(b=1e9)).smooth([1, 0.01], cov_type="none")
    assert_allclose(res.smoothed_state[:, 0], state, atol=2e-3)
    assert_allclose(np.diag(res.smoothed_state_cov[..., 0]), variances, rtol=1e-3)


@pytest.mark.parametrize("robust", [smr.AO(b=np.inf), smr.AO(b=1e9)], ids=str)
def test_smoothed_regression_on_the_year_equals_least_squares(rng, robust):
    X = np.c_[np.ones(200), 2000 + np.arange(200) / 12]
    y = X @ [-3000, 1.5] + rng.normal(size=200)
    res = smr.LinearModel(
        y, design=X.T[None], obs_cov=1, transition=np.eye(2), state_cov=np.diag([0.01, 0]),
        robust=robust,
    ).smooth()  # fmt: skip
    state, variances = least_squares(y, X, 0.01)
    assert_allclose(res.smoothed_state[:, 0], state, rtol=1e-5)
    assert_allclose(np.diag(res.smoothed_state_cov[..., 0]), variances, rtol=1e-3)


@both_rules
@pytest.mark.parametrize("spikes", [[], SPIKES], ids=["clean", "spikes"])
@pytest.mark.parametrize("period, harmonics, n", SEASONS)
def test_fit(rng, period, harmonics, n, spikes, robust):
    signal, y = seasonal(rng, period, n)
    clean = model(y, period, harmonics, None).fit(disp=False)
    y[spikes] += 40
    res = model(y, period, harmonics, robust).fit()
    assert res.params[0] == pytest.approx(clean.params[0], rel=0.2)
    assert np.abs(res.predict(information_set="smoothed") - signal).max() < 1.5
    # Hybrid may describe a level that barely moves by a few small shifts.
    found = res.outliers()
    assert list(found.index[found["effect"].abs() > 2.5]) == spikes


@both_rules
def test_units_offsets_and_continuation(rng, robust):
    y = seasonal(rng, 52, 450)[1]
    y[SPIKES] += 40
    base = model(y, 52, 4, robust).smooth([1, 0.01], cov_type="none")
    other = model(1e3 * y + 1e7, 52, 4, robust).smooth([1e6, 1e4], cov_type="none")
    assert_allclose(
        (other.fittedvalues[1:] - 1e7) / 1e3, base.fittedvalues[1:], atol=1e-3
    )
    first = model(y[:420], 52, 4, robust).smooth([1, 0.01], cov_type="none")
    assert_allclose(first.extend(y[420:]).filtered_state, base.filtered_state[:, 420:])
    many = smr.smooth_many(base, np.tile(y[:, None], 12))
    assert_allclose(many.smoothed_state[-1], base.smoothed_state, atol=1e-6)
