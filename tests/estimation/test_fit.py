"""The robust likelihood and its maximisation."""

import numpy as np
import plain
import pytest
from families import FAMILIES
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sm_robust as smr


def level(y, robust=smr.AO(), **keywords):  # noqa: B008
    return smr.RobustUnobservedComponents(y, "llevel", robust=robust, **keywords)


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_likelihood_is_a_density(robust):
    ssm = plain.level_model([0.0], robust, initial_state_cov=2).ssm

    def density(log_y):
        ssm.bind(np.array([np.exp(log_y)]))
        return 2 * np.exp(ssm.loglike() + log_y)

    parts = [integrate.quad(density, *ends)[0] for ends in ((-20, 0), (0, 4), (4, 80))]
    assert sum(parts) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("robust", [smr.AO(), smr.IO(), smr.Hybrid()], ids=str)
def test_clean_data_give_the_classical_estimate(rng, robust):
    y = plain.local_level(rng, 4000)[1]
    ours, stock = level(y, robust).fit(), level(y, None).fit(disp=False)
    assert_allclose(ours.params, stock.params, rtol=0.05)
    assert_allclose(ours.bse, stock.bse, rtol=0.3)


@pytest.mark.parametrize("size", [10, 1e6, 1e30])
def test_spikes_of_any_size(rng, size):
    series = [plain.local_level(rng, 500, ao=0.1, size=size)[1] for _ in range(25)]
    errors = np.log([level(y).fit(return_params=True) for y in series])
    assert np.sqrt(np.mean(errors**2)) < 0.3


@pytest.mark.parametrize("robust", [smr.IO(), smr.Hybrid()], ids=str)
def test_shifts_do_not_inflate_the_level_variance(rng, robust):
    y = plain.local_level(rng, 1500, io=0.05, size=20)[1]
    assert np.abs(np.log(level(y, robust).fit().params)).max() < 0.3


def test_autoregression_with_spikes(rng):
    data = lfilter([1], [1, -0.8], rng.normal(size=(15, 400)))
    data += (rng.random(data.shape) < 0.05) * rng.normal(0, 15, data.shape)
    estimates = [smr.RobustSARIMAX(y).fit().params[0] for y in data]
    assert np.median(estimates) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("rate", [0, 0.02, 0.08])
@pytest.mark.parametrize(
    "order, params", [((0, 2, 0), [1.0]), ((1, 1, 0), [0.8, 1.0])], ids=str
)
def test_models_with_a_high_gain(rng, order, params, rate):
    estimates = []
    for _ in range(12):
        y = lfilter([1], [1, -params[0] * order[0]], rng.normal(size=250))
        for _ in range(order[1]):
            y = y.cumsum()
        y += (rng.random(250) < rate) * rng.normal(0, 30, 250)
        estimates.append(smr.RobustSARIMAX(y, order=order).fit(return_params=True))
    assert np.sqrt(np.mean(np.log(np.divide(estimates, params)) ** 2)) < 0.3


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("seed", range(5))
def test_default_start_finds_the_optimum_near_the_truth(seed, robust):
    rng = np.random.default_rng(seed)
    slope = 5 + rng.normal(0, 0.05, 200).cumsum()
    y = plain.local_level(rng, 200, ao=0.05, size=30, step=0.3)[1] + slope.cumsum()
    y += np.tile([20, -5, -40, 25], 50)
    model = smr.RobustUnobservedComponents(y, "lltrend", seasonal=4, robust=robust)
    told = model.fit([1, 0.09, 0.0025, 1e-6], return_params=True)
    assert model.loglike(model.fit(return_params=True)) > model.loglike(told) - 0.2


@pytest.mark.parametrize(
    "start", [[1e-8, 1], [1, 0], [1e6, 1e6], [1e-4, 1e-4]], ids=str
)
def test_far_starts_and_variances_of_zero(rng, start):
    model = level(plain.local_level(rng, 400, ao=0.05)[1])
    search = optimize.minimize(lambda x: -model.loglike(np.exp(x)), [0, 0], tol=1e-3)
    assert_allclose(model.fit(start).params, np.exp(search.x), rtol=2e-3)


def test_classical_fit_keeps_covariances_semi_definite(rng):
    y = rng.normal(size=(200, 1)) + 0.05 * rng.normal(size=(200, 3))
    band = np.abs(np.subtract.outer(range(3), range(3))) < 2
    model = smr.LinearModel(
        y, design=[1, 1, 1], obs_cov=np.eye(3), transition=0.5, state_cov=0.1,
        estimate={"obs_cov": band}, robust=None,
    )  # fmt: skip
    res = model.fit(cov_type="none")
    assert np.linalg.eigvalsh(res.filter_results.obs_cov[..., 0]).min() > -1e-6


def test_a_subclass_keeps_its_starting_values(nile):
    class Own(smr.RobustUnobservedComponents):
        start_params = [123.0, 45.0]

    start = Own(nile, "llevel").fit().mle_settings["start_params"]
    assert_allclose(start**2, Own.start_params)


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_concentrated_scale_equals_a_free_one(rng, robust):
    y = 30 * plain.local_level(rng, 300, ao=0.05, size=50)[1]
    free, tight = (
        smr.RobustSARIMAX(
            y, order=(0, 1, 1), concentrate_scale=flag, robust=robust
        ).fit()
        for flag in (False, True)
    )
    assert_allclose([tight.params[0], tight.scale], free.params, rtol=5e-3)
    assert_allclose(tight.bse[0], free.bse[0], rtol=0.1)
    one, other = tight.get_forecast(3), free.get_forecast(3)
    assert_allclose(one.conf_int(0.2), other.conf_int(0.2), atol=1)
    # The 95% ends lie where the spikes begin, so they need exactly equal estimates.
    same = free.model.filter([tight.params[0], tight.scale]).get_forecast(3)
    assert_allclose(one.conf_int(), same.conf_int(), 1e-6)


def test_derivatives(rng):
    model = level(plain.local_level(rng, 800, ao=0.05)[1])
    params = np.array([1.1, 0.9])
    slope = approx_fprime(params, model.loglike, centered=True)
    assert_allclose(model.score(params), slope, rtol=1e-4)
    assert_allclose(model.score_obs(params).sum(axis=0), slope, rtol=1e-4)
    bend = approx_hess(params, model.loglike, epsilon=0.02)
    assert_allclose(model.hessian(params) * 799, bend, rtol=0.05)


@pytest.mark.parametrize("robust", [smr.IO(), smr.Hybrid()], ids=str)
def test_mixture_standard_errors_are_steady(rng, robust):
    for _ in range(12):
        y = plain.local_level(rng, 500)[1]
        res, stock = level(y, robust).fit(), level(y, None).fit(disp=False)
        assert_allclose(res.bse, stock.bse, rtol=0.15)
    assert_allclose(np.diag(res.cov_params_approx) ** 0.5, stock.bse, rtol=0.5)


@pytest.mark.parametrize("cov_type", ["opg", "approx", "robust", "robust_approx"])
def test_covariance_types_agree_on_clean_data(rng, cov_type):
    y = plain.local_level(rng, 2000)[1]
    assert_allclose(
        level(y).fit(cov_type=cov_type).bse, level(y, None).fit(disp=0).bse, rtol=0.3
    )


def test_fix_params(rng):
    model = level(plain.local_level(rng, 300, ao=0.1)[1])
    res = model.fit_constrained({"sigma2.level": 1.0})
    grid = np.linspace(0.5, 2, 151)
    best = grid[np.argmax([model.loglike([x, 1.0]) for x in grid])]
    assert_allclose(res.params, [best, 1.0], atol=0.01)
    assert np.isfinite(res.bse[0]) and np.isnan(res.bse[1])


@pytest.mark.parametrize("method", ["bfgs", "nm", "powell"])
def test_other_optimizers(rng, method):
    model, seen = level(plain.local_level(rng, 300, ao=0.1)[1]), []
    assert_allclose(
        model.fit(method=method, callback=seen.append).llf, model.fit().llf, atol=0.05
    )
    assert seen


def test_stopping_early_warns(nile, capsys):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not level(nile).fit(maxiter=1, disp=True).mle_retvals["converged"]
    assert "Stopped" in capsys.readouterr().out


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("where", [[0], [1], [7], [0, 1], [2, 11, 14]], ids=str)
@pytest.mark.parametrize("size", [30, 1e6, 1e30])
def test_wild_first_values_do_not_poison_the_rest(rng, size, where, exact, robust):
    y = (
        1000
        + plain.local_level(rng, 120, step=0.3)[1]
        + 5 * np.sin(np.arange(120) * np.pi / 6)
    )

    def smooth(y):
        model = smr.RobustUnobservedComponents(
            y, "lltrend", seasonal=12, use_exact_diffuse=exact, robust=robust
        )
        return model.smooth([1, 0.1, 1e-4, 0.01], cov_type="none")

    clean, wild = (
        smooth(y),
        smooth(y + size * np.bincount(where, [1, -2, 3][: len(where)], 120)),
    )
    assert np.abs(wild.smoothed_state - clean.smoothed_state).max() < 3
    assert set(where) <= set(wild.outliers().index) and wild.weights[where].max() < 0.2


def test_first_jump_is_not_clipped(nile):
    gaps = nile.copy()
    gaps.iloc[:3] = np.nan
    res = level(gaps, smr.AO(b=30, norm="euclidean")).filter([15000, 1500])
    assert res.filtered_state[0, 3] == nile.iloc[3] and res.weights.iloc[3] == 1


def test_late_channel_with_a_wild_first_value(rng):
    x = rng.normal(size=(150, 2)).cumsum(axis=0)
    y = x + rng.normal(size=x.shape)
    y[:90, 1], y[90, 1] = np.nan, 1e5
    matrices = dict.fromkeys(
        ("design", "obs_cov", "transition", "state_cov"), np.eye(2)
    )
    state = smr.LinearModel(y, **matrices).filter().filtered_state.T
    assert np.abs(state - x)[90:].max() < 5


def test_equal_spikes_crowd_the_start(rng):
    x, y = plain.local_level(rng, 200)
    y[[1, 2, 3, 7, 8, 10]] += 1e6
    assert (
        np.abs(plain.level_model(y, smr.AO()).smooth().smoothed_state[0] - x).max() < 8
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_one_call_kernel_equals_the_general_route(name):
    model = FAMILIES[name].model(smr.AO())
    params = model.start_params
    assert_allclose(
        model.loglike(params), model.filter(params, cov_type="none").llf, rtol=1e-12
    )


@pytest.mark.parametrize("size", [0, 6.5, 30, 1e9])
def test_one_call_kernel_corrects_the_start_alike(rng, size):
    y = plain.local_level(rng, 100, step=0.3)[1] + size * (np.arange(100) == 4)
    model = smr.RobustSARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    params = np.array([-0.7, -0.8, 1.5])
    assert_allclose(
        model.loglikeobs(params)[13:], model.filter(params).llf_obs[13:], rtol=1e-10
    )
