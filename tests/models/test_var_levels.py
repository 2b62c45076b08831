"""A VAR whose roots are at or just beyond one."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from statsmodels.tools.sm_exceptions import EstimationWarning

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RULES = [smr.Hybrid(), smr.AO()]


def levels(rng, n=240, root=1.004):
    y = np.zeros((n, 2))
    shocks = rng.normal(size=(n, 2)) @ [[1.0, 0.3], [0.0, 0.5]]
    for t in range(1, n):
        y[t] = [root, 1.0] * y[t - 1] + [0.5, 0.3] + shocks[t]
    return y + np.array([400.0, 900.0])


def largest_root(results):
    return abs(np.linalg.eigvals(results.filter_results.transition[..., 0])).max()


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("enforce", [True, False])
@pytest.mark.parametrize(("order", "trend"), [(1, "c"), (2, "ct"), (4, "n")])
def test_predictions_are_as_good_as_least_squares(rng, rule, enforce, order, trend):
    clean, x = levels(rng), rng.normal(size=(240, 1))
    clean += x.cumsum(axis=0)
    y = clean.copy()
    y[[0, 90], [0, 1]] += 25
    options = {"order": (order, 0), "trend": trend, "enforce_stationarity": enforce}
    results = smr.VARMAX(y[:200], x[:200], robust=rule, **options).fit(cov_type="none")
    peer = sm.tsa.VAR(clean[:200], x[:200]).fit(order, trend=trend).params
    whole = sm.tsa.VAR(clean, x).fit(order, trend=trend)
    errors = (clean[order:] - whole.endog_lagged @ peer)[-40:]
    ours = results.apply(y, exog=x).resid[-40:]
    assert (abs(ours).mean(axis=0) < 1.5 * abs(errors).mean(axis=0)).all()
    assert largest_root(results) < 1 or not enforce
    assert 90 in results.outliers().index
    for go_on in (results.append, results.extend):
        assert_allclose(go_on(y[200:], exog=x[200:]).resid[-40:], ours, atol=1e-6)
    ends = results.get_forecast(1, exog=x[200:201]).conf_int()[0]
    assert_allclose(ends[2:] - ends[:2], 3.92 * np.sqrt(whole.sigma_u.diagonal()), 0.3)


def test_the_likelihood_is_conditional_on_the_first_level(rng):
    y, A = levels(rng, 60, 1.01), np.array([[1.01, 0.0], [0.001, 1.0]])
    c = np.mean(y[1:] - y[:-1] @ A.T, axis=0)
    rule = smr.Hybrid(1e-12, 0, volatility="constant")
    terms = smr.VARMAX(y, robust=rule).loglikeobs(np.r_[c, A.ravel(), 1, 0, 1])
    expected = multivariate_normal(c).logpdf(y[1:] - y[:-1] @ A.T)
    assert_allclose(terms[1:], expected, atol=1e-6)


def test_explosive_data_are_fitted_or_warned_of(rng):
    y = levels(rng, 150, 1.03)
    free = smr.VARMAX(y, enforce_stationarity=False).fit()
    assert largest_root(free) == pytest.approx(1.03, abs=0.003)
    with pytest.warns(EstimationWarning, match="enforce_stationarity=False"):
        assert largest_root(smr.VARMAX(y).fit()) < 1


def test_the_stable_fit_beside_a_fixed_intercept_beats_random_walks(rng):
    y, fixed = levels(rng, root=1.006), {"intercept.y2": 0.3}
    stable = smr.VARMAX(y).fit_constrained(fixed)
    walks = {"L1.y1.y1": 1, "L1.y2.y1": 0, "L1.y1.y2": 0, "L1.y2.y2": 1}
    assert 0.9999 < largest_root(stable) < 1
    assert stable.llf > smr.VARMAX(y).fit_constrained(fixed | walks).llf - 1


@pytest.mark.parametrize("order", [(2, 0), (1, 1)])
def test_other_uses_keep_the_start(rng, order):
    y = levels(rng, 120, 1.01)
    y[:3, 0] = y[50] = np.nan
    stock = sm.tsa.VARMAX(y[:110], order=order, enforce_stationarity=False)
    results = smr.robustify(stock, smr.Hybrid()).fit()
    assert largest_root(results) > 1
    short = results.apply(y[:6])
    assert_allclose(short.fittedvalues, results.fittedvalues[:6])
    for same in (
        results.extend(y[110:]).apply(y[:110]),
        results.apply(y[:110], copy_initialization=True),
        pickle.loads(pickle.dumps(results)).apply(y[:110]),
    ):
        assert same.llf == pytest.approx(results.llf)
    revised = y.copy()
    revised[105] += 0.5
    news = results.apply(revised).news(results, start=120, end=120)
    assert abs(news.total_impacts.to_numpy()).max() < 30
    assert abs(results.predict(100, 112, dynamic=True) - y[100:113]).max() < 15
    assert abs(results.simulate(3, anchor="end", rng=0) - y[110:113]).max() < 15
    assert abs(results.cleaned - y[:110])[~np.isnan(y[:110])].max() < 5
    assert np.isfinite(results.bse).all()


def test_stationary_data_and_no_rule_keep_the_stationary_start(rng):
    params = np.array([0, 0, 0.5, 0, 0, 0.5, 1, 0, 1])
    for y, rule in ((rng.normal(size=(80, 2)), smr.Hybrid()), (levels(rng), None)):
        found = smr.VARMAX(y, robust=rule).filter(params).filter_results
        assert_allclose(found.initial_state_cov, np.eye(2) / 0.75)
