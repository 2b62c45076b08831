"""Standard errors, whatever the parameters' correlation."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_hess

import sm_robust as smr

all_rules = pytest.mark.parametrize(
    "robust", [smr.AO(), smr.IO(), smr.Hybrid()], ids=str
)
pytestmark = pytest.mark.filterwarnings("ignore:rLS")


def autoregression(rng, n=300, ar=(0.6,)):
    return lfilter([1], [1, *np.negative(ar)], rng.normal(size=n + 100))[100:]


@all_rules
@pytest.mark.parametrize("mean", [50, 1e4, 1e7])
def test_a_mean_changes_nothing(rng, mean, robust):
    y = autoregression(rng)
    centred, res = (
        smr.RobustSARIMAX(data, trend="c", robust=robust).fit()
        for data in (y, y + mean)
    )
    assert_allclose(res.params[1:], centred.params[1:], atol=5e-3)
    assert_allclose(res.bse[1:], centred.bse[1:], rtol=0.03)
    assert res.bse[1] == pytest.approx(np.sqrt((1 - 0.6**2) / 300), rel=0.3)
    assert res.bse[0] == pytest.approx(mean * res.bse[1], rel=0.03)


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("cov_type", ["opg", "approx", "robust_approx"])
def test_uncentred_and_collinear_regressors(rng, cov_type, robust):
    year = 2000 + np.arange(400) / 12
    X = np.c_[np.ones(400), year, year + 0.01 * rng.normal(size=400)]
    y = X @ [5, 1, -0.5] + rng.normal(size=400)
    res = smr.RobustSARIMAX(y, X, order=(0, 0, 0), robust=robust).fit(cov_type=cov_type)
    exact = sm.OLS(y, X).fit()
    assert_allclose(res.bse[:3], exact.bse, rtol=0.25)
    assert (np.abs(res.params[:3] - exact.params) < exact.bse).all()


def test_intervals_cover():
    inside = []
    for seed in range(100):
        y = 50 + autoregression(np.random.default_rng(seed), 200)
        low, high = smr.RobustSARIMAX(y, trend="c").fit().conf_int().T
        inside.append((low < [20, 0.6, 1]) & (high > [20, 0.6, 1]))
    assert (np.mean(inside, axis=0) >= 0.88).all() and np.mean(inside) < 0.99


def factor_data(rng, noise):
    factors = np.column_stack([autoregression(rng, 150, (ar,)) for ar in (0.8, 0.3)])
    return factors @ rng.normal(size=(2, 4)) + noise * rng.normal(size=(150, 4))


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_factor_model_with_a_variance_of_zero(rng, robust):
    factor = autoregression(rng, 150)
    y = factor[:, None] + rng.normal(size=(150, 3)) * [0, 1, 1]
    model = smr.RobustDynamicFactor(y, k_factors=1, factor_order=1, robust=robust)
    params = [1, 1, 1, 0, 1, 1, 0.6]
    stock = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=1).smooth(params)
    assert_allclose(model.smooth(params).bse, stock.bse, rtol=0.5)


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_a_free_rotation_leaves_the_noise_variances_alone(rng, robust):
    y = factor_data(rng, 1.0)
    res = smr.RobustDynamicFactor(y, k_factors=2, factor_order=1, robust=robust).fit()
    pinned = res.model.fit_constrained(
        {"loading.f2.y1": res.params[1]}, np.delete(res.params, 1)
    )
    assert np.isfinite(res.bse).all() and res.bse[:8].max() > 1
    assert_allclose(res.bse[8:12], pinned.bse[8:12], rtol=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_a_free_rotation_does_not_end_the_search_early(seed):
    y = factor_data(np.random.default_rng(seed), 1.0)
    res = smr.DynamicFactor(y, k_factors=2, factor_order=1).fit()
    assert res.model.fit(res.params).llf < res.llf + 0.3


def test_a_parameter_without_effect_has_no_standard_error(rng):
    X = np.c_[rng.normal(size=100), np.zeros(100)]
    res = smr.RobustSARIMAX(X[:, 0] + autoregression(rng, 100), X).fit()
    assert list(np.isnan(res.bse)) == [False, True, False, False]


@pytest.mark.parametrize("level", [1.0, 0.0])
def test_hessian_inside_and_at_a_bound(rng, level):
    y = rng.normal(size=600).cumsum() * level + rng.uniform(-1, 1, 600)
    model = smr.RobustUnobservedComponents(y, "llevel")
    params = np.array([1.0, level])
    found = model.hessian(params) * 599
    bend = approx_hess(params[:1], lambda x: model.loglike([x[0], level]), 1e-3)
    assert np.isfinite(found).all() and found[0, 0] == pytest.approx(
        bend[0, 0], rel=0.1
    )
