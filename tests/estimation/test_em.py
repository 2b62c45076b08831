"""Classical and robust EM."""

import warnings

import numpy as np
import pandas as pd
import plain
import pykalman
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import sm_robust as smr
from sm_robust._estimation.em import Expectation
from sm_robust._estimation.factor_em import FactorSteps
from sm_robust._kalman.filter import kalman
from sm_robust._kalman.smoother import smooth
from sm_robust._mixture import paths

TRUTH = {
    "design": np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]),
    "obs_cov": np.diag([0.5, 0.5, 1.0]),
    "transition": np.array([[0.9, 0.1], [-0.1, 0.7]]),
    "state_cov": np.diag([1.0, 0.5]),
    "initial_state_cov": 5 * np.eye(2),
}
VARIANCES = {"obs_cov": "diagonal", "state_cov": "diagonal"}
LOWER = np.tri(3, dtype=bool)
BAND = np.abs(np.subtract.outer(range(3), range(3))) < 2


def two_states(rng, n, ao=0.0, io=0.0):
    def noise(cov, rate):
        draws = rng.normal(size=(n, len(cov))) * np.diag(cov) ** 0.5
        return draws * np.where(rng.random(draws.shape) < rate, 20, 1)

    x = noise(TRUTH["state_cov"], io)
    for t in range(1, n):
        x[t] += TRUTH["transition"] @ x[t - 1]
    y = x @ TRUTH["design"].T + noise(TRUTH["obs_cov"], ao)
    return np.where(rng.random(y.shape) < 0.05, np.nan, y)


def off_by_three(y, **keywords):
    start = {"obs_cov": 3 * TRUTH["obs_cov"], "state_cov": TRUTH["state_cov"] / 3}
    return smr.LinearModel(y, **{**TRUTH, **start, "estimate": VARIANCES, **keywords})


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_iterates_are_pykalmans(rng):
    y, m = plain.random_model(rng, 3, 2, n=60, missing=0, spikes=0)
    y[[5, 30]] = np.nan
    names = {
        "transition": "transition_matrices", "design": "observation_matrices",
        "obs_cov": "observation_covariance", "state_cov": "transition_covariance",
        "initial_state": "initial_state_mean", "initial_state_cov": "initial_state_covariance",
    }  # fmt: skip
    m = {name: m[name] for name in names}
    peer = pykalman.KalmanFilter(
        **{names[k]: x for k, x in m.items()}, em_vars=list(names.values())
    )
    peer.em(np.ma.masked_invalid(y), n_iter=6)
    model = smr.LinearModel(y, **m, estimate=dict.fromkeys(m, "full"), robust=None)
    res = model.fit_em(maxiter=6, tolerance=0, accelerate=False, cov_type="none")
    for name, theirs in names.items():
        assert_allclose(
            np.squeeze(getattr(res.filter_results, name)),
            getattr(peer, theirs),
            1e-8,
            1e-10,
        )


@pytest.mark.parametrize("start", ["known", "diffuse"])
@pytest.mark.parametrize(
    "estimate",
    [
        VARIANCES,
        {"obs_cov": "full", "obs_intercept": "full", "transition": "diagonal"},
        {
            "obs_cov": BAND,
            "state_cov": "full",
            "state_intercept": "full",
            "transition": "full",
        },
        {
            "design": LOWER[:, :2],
            "obs_cov": "diagonal",
            "obs_intercept": [True, False, True],
        },
    ],
    ids=["diagonal", "full", "banded", "masked"],
)
def test_classical_em_climbs_to_the_maximum(rng, estimate, start):
    y = two_states(rng, 250)
    keywords = {"initial_state_cov": None} if start == "diffuse" else {}
    model = off_by_three(y, estimate=estimate, robust=None, **keywords)
    with pytest.warns(ConvergenceWarning, match="EM did not converge"):
        slow = model.fit_em(maxiter=15, accelerate=False, cov_type="none").mle_retvals
    assert not slow.converged and (np.diff(slow.llf) > 0).all()
    assert_allclose(slow.llf, [model.loglike(params) for params in slow.params])
    res = model.fit_em(cov_type="none")
    assert res.mle_retvals.converged and res.llf == pytest.approx(
        model.fit(cov_type="none").llf, abs=0.05
    )
    for name in estimate:
        fixed = ~model._layout.free[name].mask
        assert (
            getattr(res.filter_results, name)[..., 0][fixed]
            == model._given[name][fixed]
        ).all()


@pytest.mark.parametrize("robust", [smr.AO(), smr.IO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("ao, io", [(0, 0), (0.05, 0), (0, 0.03), (0.05, 0.03)])
def test_robust_em(rng, robust, ao, io):
    model = off_by_three(
        two_states(rng, 1500, ao, io), transition=0.5 * np.eye(2),
        estimate={**VARIANCES, "transition": "full"}, robust=robust,
    )  # fmt: skip
    params = model.fit_em(return_params=True)
    assert_allclose(params[:4], TRUTH["transition"].ravel(), atol=0.06)
    assert np.abs(np.log(params[4:] / [0.5, 0.5, 1, 1, 0.5])).max() < 0.35


@pytest.mark.parametrize("selected", [False, True])
def test_structural_zeros_and_varying_matrices(rng, selected):
    T = np.tile(np.array([[1.0, 1, 0], [0, 1, 1], [0, 0, 0]])[..., None], 400)
    T[0, 1] = rng.uniform(0.5, 1.5, 400)
    fixed = {
        "design": [[1, 0, 0], [0, 0, 1]],
        "transition": T,
        "initial_state_cov": np.eye(3),
    }
    shock = (
        {"selection": [0, 0, 1], "state_cov": 0.3}
        if selected
        else {"state_cov": np.diag([0, 0, 0.3])}
    )
    source = smr.LinearModel(np.zeros((400, 2)), obs_cov=np.eye(2), **fixed, **shock)
    y = smr.simulation.simulate(source, rng=rng).observations[0].T
    model = source.clone(
        y, estimate={"obs_cov": "diagonal", "state_cov": "full"}, robust=None
    )
    res = model.fit_em([3, 3, 1])
    assert np.count_nonzero(res.filter_results.state_cov) == 1
    assert res.llf == pytest.approx(model.fit().llf, abs=0.05)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("robust", [None, smr.AO(), smr.Hybrid()], ids=str)
def test_many_equal_values(rng, robust):
    y = rng.normal(size=200).cumsum()
    y[40:160] = y[40]
    model = smr.LinearModel(
        y, design=[1, 0], obs_cov=1, transition=[[1, 1], [0, 1]], state_cov=np.eye(2),
        estimate={"obs_cov": "full", "state_cov": "full"}, robust=robust,
    )  # fmt: skip
    res = model.fit_em(maxiter=500, tolerance=0, accelerate=robust is not None)
    assert res.mle_retvals.iter == 500 and np.isfinite(res.smoothed_state).all()
    for cov in (
        res.filter_results.state_cov[..., 0],
        res.filter_results.obs_cov[..., 0],
    ):
        assert (cov == cov.T).all() and np.linalg.eigvalsh(cov).min() >= 0


def test_shock_does_not_take_over_the_loadings():
    data = sm.datasets.macrodata.load_pandas().data[
        ["realgdp", "realcons", "realinv", "realdpi"]
    ]
    data = np.log(
        data.set_axis(pd.period_range("1959Q1", periods=len(data), freq="Q"))
    ).diff()[1:]
    shocked = data.copy()
    shocked.iloc[-12:-10] -= 15 * data.std().to_numpy()
    clean, hit = (smr.RobustDynamicFactorMQ(y).fit() for y in (data, shocked))
    assert hit.mle_retvals.converged
    assert_allclose(hit.params[:4], clean.params[:4], atol=0.03)
    assert (np.abs(hit.forecast(4) - clean.forecast(4)) < 0.1 * data.std()).all(
        axis=None
    )
    assert set(data.index[-12:-10]) <= set(hit.outliers().index)


def test_mixed_frequencies(rng):
    factor = sm.tsa.arma_generate_sample(
        [1, -0.7], [1], 150, distrvs=rng.standard_normal
    )
    index = pd.period_range("2000-01", periods=150, freq="M")
    monthly = pd.DataFrame(
        factor[:, None] + 0.5 * rng.normal(size=(150, 3)), index, list("abc")
    )
    quarterly = (monthly["a"].rolling(3).sum()[2::3] + rng.normal(size=50)).to_frame(
        "q"
    )
    quarterly.index = quarterly.index.asfreq("Q")
    monthly.iloc[70, 1] += 30
    res = smr.RobustDynamicFactorMQ(monthly, endog_quarterly=quarterly).fit()
    assert abs(np.corrcoef(res.factors.smoothed.iloc[:, 0], factor)[0, 1]) > 0.9
    assert res.outliers().loc[index[70], "variable"] == "b"


def test_refusals(rng):
    y = two_states(rng, 50)
    with pytest.raises(ValueError, match="no free parameters"):
        smr.LinearModel(y, **TRUTH).fit_em()
    with pytest.raises(ValueError, match="row 1 of `transition`.*fit"):
        off_by_three(
            y, state_cov=np.diag([1, 0]), estimate={"transition": "full"}
        ).fit_em()
    model = off_by_three(y)
    with (
        model.fix_params({"obs_cov[0,0]": 1}),
        pytest.raises(NotImplementedError, match="fix_params"),
    ):
        model.fit_em()


def test_progress_bar(rng, capsys):
    off_by_three(two_states(rng, 50)).fit_em(disp=True)
    assert "EM" in capsys.readouterr().err


@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize("quarterly", [0, 2])
@pytest.mark.parametrize("blocks", [False, True])
def test_factor_m_step_is_that_of_statsmodels(rng, ar1, quarterly, blocks):
    y = plain.panel(rng, 90, 8)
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
    moments = smooth(kalman(problem))
    ours = steps.maximize(
        start, Expectation(problem, moments, np.zeros(90, bool), None)
    )
    assert_allclose(ours, theirs, atol=1e-7)


def test_a_panel_with_ties_is_searched_under_a_constant_scale_alone(rng, monkeypatch):
    y, asked, again = plain.panel(rng, 90, 6), [], paths.again
    y[:, 0] = np.repeat(y[::3, 0], 3)

    def counted(problem, settings, learned):
        found = again(problem, settings, learned)
        asked.append(len(learned))
        return found

    monkeypatch.setattr(paths, "again", counted)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        smr.DynamicFactorMQ(y).fit(maxiter=3, return_params=True)
    assert set(asked) == {1}


def test_factor_em_ends_at_statsmodels_gain_per_step(rng):
    y = plain.panel(rng, 90, 6)
    found = smr.DynamicFactorMQ(y).fit(tolerance=1e-4).mle_retvals
    assert found.converged
    assert 0 <= np.diff(found.llf)[-1] / 3 < 1e-4 * y.size
