"""The smoother is an average of Gaussian smoothers, one for each path of events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain import panel

import sm_robust as smr
from sm_robust._kalman.filter import kalman
from sm_robust._kalman.smoother import smooth
from sm_robust._mixture.filter import Settings
from sm_robust._mixture.paths import PATHS, Draws
from sm_robust._mixture.smoother import average


def structural(y, rng):
    exog = rng.normal(size=(len(y), 1)) * (np.arange(len(y)) > 40)[:, None]
    model = smr.UnobservedComponents(
        y, "lltrend", seasonal=4, exog=exog, mle_regression=False
    )
    return model, [1, 0.1, 0.01, 0.01]


def arima(y, rng):
    return smr.SARIMAX(y, order=(1, 1, 1), trend="t"), [0.001, 0.3, -0.5, 1]


def factors(y, rng):
    model = smr.DynamicFactor(panel(rng, len(y)) + y[:, None] / 5, 1, 1)
    return model, model.transform_params(np.ones(model.k_params))


@pytest.mark.parametrize("make", [structural, arima, factors])
def test_smoother_is_the_average_of_whole_gaussian_smoothers(rng, make):
    t = np.arange(90)
    y = rng.normal(size=90) + 7 * (t > 50) + 3 * (t > 70) * (t - 70)
    y[[20, 33]] += 5, 1e9 * (make is not factors)
    y[[2, 60]] = np.nan
    model, params = make(y, rng)
    model.update(params)
    problem = model.ssm._problem()[0]
    draws = Draws(problem, Settings(), PATHS)
    assert np.count_nonzero(draws.shares()) > 3
    first, *rest = (smooth(kalman(draws.given(k))) for k in range(PATHS))
    m = model.k_states
    states = np.array([one.state[:, :m] for one in rest])
    gaps = states - states.mean(axis=0)
    cov = first.cov[:, :m, :m] * draws.scale[:, None, None]
    cov += np.einsum("kti,ktj->tij", gaps, gaps) / len(gaps)
    found = average(draws, m)
    assert_allclose(found.state, states.mean(axis=0), atol=1e-7)
    assert_allclose(found.cov, cov, atol=1e-6)
