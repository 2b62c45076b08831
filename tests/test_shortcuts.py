"""What is there for speed gives the answers of the plain route."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sm_robust as smr
from sm_robust._engine import averaging, conditional, forward, histories, smoother
from sm_robust._engine.collapsing import collapsed
from sm_robust._engine.plan import Mixing
from sm_robust._estimation.em import Expectation
from sm_robust._estimation.factor_em import FactorSteps
from sm_robust._statespace.direct import direct_terms


def panel(rng, n=60, p=15):
    y = rng.normal(size=(n, 1)) * rng.normal(size=p) + rng.normal(size=(n, p))
    y[rng.random(y.shape) < 0.1] = np.nan
    y[7] = np.nan
    return y


@pytest.mark.parametrize("error_order", [0, 1])
def test_many_channels_are_smoothed_as_statsmodels_does(rng, error_order):
    stock = sm.tsa.DynamicFactor(panel(rng), 1, 1, error_order=error_order)
    params = stock.transform_params(rng.uniform(0.5, 1, stock.k_params))
    theirs = stock.smooth(params, cov_type="none")
    model = smr.robustify(stock, smr.Hybrid(0, 0))
    ours = model.smooth(params, cov_type="none")
    for name in ("llf_obs", "smoothed_state", "smoothed_state_cov", "filtered_state"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)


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
    draws = histories.Draws(problem, Mixing(), histories.HISTORIES)
    assert np.count_nonzero(draws.shares()) > 3
    first, *rest = (
        smoother.smooth(
            forward.kalman(conditional.given(draws.problem, draws.history(k)))
        )
        for k in range(histories.HISTORIES)
    )
    m = model.k_states
    states = np.array([one.state[:, :m] for one in rest])
    gaps = states - states.mean(axis=0)
    cov = first.cov[:, :m, :m] * draws.scale[:, None, None]
    cov += np.einsum("kti,ktj->tij", gaps, gaps) / len(gaps)
    found = averaging._average(draws, m)
    assert_allclose(found.state, states.mean(axis=0), atol=1e-7)
    assert_allclose(found.cov, cov, atol=1e-6)


@pytest.mark.parametrize("make", [arima, factors])
def test_gaussian_likelihood_in_one_call_equals_the_general_one(rng, make):
    model, params = make(rng.normal(size=50).cumsum(), rng)
    model.update(params)
    model.ssm._is_gaussian = True
    wanted = forward.gaussian_likelihood(model.ssm._problem()[0])
    assert_allclose(direct_terms(model.ssm, None, 0)[0], wanted, atol=1e-10)


def test_a_kept_kernel_forgets_the_last_model(rng):
    y = rng.normal(size=(2, 80)).cumsum(axis=1) + 9 * (rng.random((2, 80)) < 0.05)
    models = [smr.SARIMAX(row, order=(1, 1, 1), robust=smr.Hybrid()) for row in y]
    for params in ([0.5, 0.2, 1.0], [-0.3, 0.7, 2.0]):
        for model in models:
            fresh = model.filter(params, cov_type="none").llf
            assert_allclose(model.loglike(params), fresh, rtol=1e-12)


def test_likelihood_is_continuous_where_a_coefficient_is_zero(rng):
    y = rng.normal(size=100).cumsum() + 12 * (np.arange(100) > 50)
    model = smr.SARIMAX(y, order=(0, 1, 1), robust=smr.Hybrid())
    assert_allclose(model.loglike([0.0, 1.0]), model.loglike([1e-7, 1.0]), atol=1e-5)


def wide_problem(rng, n=40, p=20, m=3):
    """Independent noise, gaps, an unseen state, and a step with fewer cells than states."""
    Z = rng.normal(size=(p, m)) * (np.arange(m) < m - 1)
    y = panel(rng, n, p)
    y[9, 1:] = np.nan
    model = smr.LinearModel(
        y, design=Z, obs_cov=np.diag(rng.uniform(0.2, 3, p)), state_cov=np.eye(m),
        transition=0.3 * rng.normal(size=(m, m)), obs_intercept=rng.normal(size=p),
        initial_state_cov=np.eye(m),
    )  # fmt: skip
    return model.ssm._problem()[0]


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("odd", [None, "exact", "faint", "correlated"])
def test_collapsed_channels_give_the_same_states_and_likelihood(rng, odd, moving):
    problem = wide_problem(rng)
    H = problem.system.H
    if odd == "correlated":
        H[0, 2, 5] = H[0, 5, 2] = 0.1
    elif odd:
        H[0, 4, 4] = 1e-22 * (odd == "faint")
    scale = rng.uniform(0.5, 2, len(problem.y) if moving else 1)
    narrow, left_out = collapsed(problem, scale)
    assert narrow.y.shape[1] == 2 + {None: 0, "correlated": 2}.get(odd, 1)
    system = problem.system._replace(H=H * scale[:, None, None])
    whole, short = map(forward.kalman, (replace(problem, system=system), narrow))
    assert_allclose(
        short.record.loglike.sum() + left_out, whole.record.loglike.sum(), rtol=1e-12
    )
    whole, short = map(smoother.smooth, (whole, short))
    for name in ("state", "cov", "autocov"):
        assert_allclose(getattr(short, name), getattr(whole, name), atol=1e-11)


@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize("quarterly", [0, 2])
@pytest.mark.parametrize("blocks", [False, True])
def test_factor_m_step_is_that_of_statsmodels(rng, ar1, quarterly, blocks):
    y = panel(rng, 90, 8)
    y[np.arange(90) % 3 != 2, 8 - quarterly :] = np.nan
    options = {"k_endog_monthly": 8 - quarterly, "idiosyncratic_ar1": ar1}
    if blocks:
        options["factors"] = {f"y{i + 1}": ["all", "ab"[i % 2]] for i in range(8)}
        options["factor_orders"] = {("a", "all"): 2, "b": 3}
    stock = sm.tsa.DynamicFactorMQ(y, standardize=False, **options)
    start = stock.transform_params(rng.uniform(0.3, 0.7, stock.k_params))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = stock.fit_em(
            start, maxiter=1, em_initialization=False, return_params=True
        )
    steps = FactorSteps(smr.robustify(stock, smr.AO()))
    problem = steps.problem(start)
    moments = smoother.smooth(forward.kalman(problem))
    ours = steps.maximize(
        start, Expectation(problem, moments, np.zeros(90, bool), None)
    )
    assert_allclose(ours, theirs, atol=1e-7)


OUTPUT = (
    "llf_obs filtered_state filtered_state_cov predicted_state_cov forecasts_error_cov "
    "standardized_forecasts_error weights clipping_height smoothed_state "
    "smoothed_state_cov smoothed_state_autocov smoothing_error"
).split()
RULES = [smr.AO(b=np.inf), smr.AO(), smr.AO(per_channel=True), smr.IO(), smr.Hybrid()]


def matrices(rng, p, m):
    return {
        "design": rng.normal(size=(p, m)) * (rng.random((p, m)) < 0.8),
        "obs_cov": np.diag(rng.uniform(0.2, 3, p)),
        "transition": rng.normal(size=(m, m)) * (rng.random((m, m)) < 0.7) / (2 + m),
        "state_cov": np.eye(m),
        "initial_state_cov": np.eye(m),
    }


def assert_same_output(y, robust, given, changes):
    one, other = (
        smr.LinearModel(y, robust=robust, **keywords).smooth().filter_results
        for keywords in (given, given | changes)
    )
    # Under `Hybrid` the gain is statsmodels' own, which cannot take a redundant cell.
    for name in OUTPUT + ["kalman_gain"] * (robust != smr.Hybrid()):
        assert_allclose(
            getattr(one, name), getattr(other, name), atol=1e-9, err_msg=name
        )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("robust", RULES, ids=repr)
@pytest.mark.parametrize("twin", [False, True])
@pytest.mark.parametrize(("p", "m"), [(3, 1), (4, 5), (3, 8), (17, 2), (72, 9)])
def test_cells_one_by_one_equal_all_at_once(rng, robust, twin, p, m):
    y, given = panel(rng, 40, p), matrices(rng, p, m)
    y[[12, 30], [0, 1]] = 15
    if twin:  # two channels without noise, of which one is redundant
        y[:, 2], given["design"][1:3] = y[:, 1], 1.0
        given["obs_cov"][[1, 2], [1, 2]] = 0
    linked = given["obs_cov"].copy()
    linked[0, 1] = linked[1, 0] = 1e-290
    linked[1, 1] += 1e-250
    assert_same_output(y, robust, given, {"obs_cov": linked})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("m", range(1, 10))
def test_a_transition_per_step_equals_a_constant_one(rng, m):
    given = matrices(rng, 2, m) | {"state_intercept": rng.normal(size=m)}
    each = np.dstack([given["transition"]] * 30)
    assert_same_output(panel(rng, 30, 2), smr.AO(), given, {"transition": each})


@pytest.mark.parametrize("robust", RULES, ids=repr)
def test_gains_that_filter_leaves_for_later_are_the_smoothers(rng, robust):
    y = rng.normal(size=(30, 2)).cumsum(axis=0) / 3 + rng.normal(size=(30, 2))
    y[5, 0] = np.nan
    model = smr.LinearModel(
        y, design=[[1, 0], [1, 1]], transition=[[1, 1], [0, 1]],
        obs_cov=np.eye(2), state_cov=np.eye(2), robust=robust,
    )  # fmt: skip
    res = pickle.loads(pickle.dumps(model.filter()))
    gain = model.smooth().filter_results.kalman_gain
    assert_allclose(res.filter_results.kalman_gain, gain, atol=1e-12)
