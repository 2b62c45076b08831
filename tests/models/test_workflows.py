"""The workflows of statsmodels' notebooks run under `Hybrid`, on data that it ships."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.forecasting.stl import STLForecast

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")

MACRO = sm.datasets.macrodata.load_pandas().data
MACRO.index = pd.period_range("1959Q1", periods=len(MACRO), freq="Q")


def test_news_of_one_series():
    y = MACRO["infl"] - MACRO["infl"].mean()
    before = smr.ARIMA(y[:-5], order=(1, 0, 0), trend="n").fit()
    after = before.append(y[-5:-4])
    news = before.news(after, start="2008Q3", end="2009Q2")
    change = after.predict("2008Q4", "2009Q2") - before.forecast(4)[1:]
    assert_allclose(news.impacts["total impact"][1:], change)
    assert_allclose(news.news, y["2008Q3"] - before.forecast().item())
    assert "Details of news" in str(news.summary(include_details_tables=True))
    crash = after.news(
        y[:-3], start="2009Q1", periods=1
    )  # Prices fell at an annual 9%.
    assert crash.news.item() < -5
    assert_allclose(crash.update_impacts, crash.total_impacts, rtol=0.1)


def test_news_of_a_factor_model_with_a_ragged_edge():
    y = 100 * np.log(MACRO[["realgdp", "realcons", "realinv", "realdpi"]]).diff()[1:]
    old, new = y[:"2008Q3"].copy(), y[:"2008Q4"].copy()
    old.iloc[-1, 0] = new.iloc[-1, 0] = np.nan
    old.iloc[-2, 1] += 0.2
    before = smr.DynamicFactor(old - y.mean(), k_factors=1, factor_order=2).fit()
    after = before.apply(new - y.mean())
    news = after.news(before, start="2008Q4", periods=4, impacted_variable="realgdp")
    change = after.forecast(3) - before.forecast(4)[1:]
    assert_allclose(news.impacts["total impact"][1:], change["realgdp"])
    by_series = news.get_impacts(groupby=lambda name: name)
    assert_allclose(by_series.sum(), news.total_impacts["realgdp"])
    assert len(news.details_by_impact) == len(news.details_by_update) > 4
    assert "realinv" in str(news.summary_details(groupby="updated variable"))
    assert len(news.data_revisions) == 1 and len(news.data_updates) == 4


class Drifting(sm.tsa.statespace.MLEModel):
    """A VAR(1) whose intercepts and coefficients are random walks."""

    def __init__(self, y):
        lagged, p = sm.add_constant(y.shift().iloc[1:]).to_numpy(), y.shape[1]
        m = p * (p + 1)
        super().__init__(y.iloc[1:], k_states=m)
        self["design"] = np.stack([np.kron(np.eye(p), row) for row in lagged], axis=-1)
        self["transition"] = self["selection"] = np.eye(m)
        self.ssm.initialize("known", stationary_cov=5 * np.eye(m))


def gibbs(model, method, without_events=False, rounds=40):
    """The draws of the states, and of the variances of the errors and the steps."""
    rng, p, m = np.random.default_rng(0), model.k_endog, model.k_states
    sim = model.simulation_smoother(method=method)
    sim.rng = rng
    obs_cov, state_var = np.eye(p), np.full(m, 0.01)
    states, variances = [], []
    for _ in range(rounds):
        model["obs_cov"], model["state_cov"] = obs_cov, np.diag(state_var)
        if model.robust is None:  # statsmodels' CFA smoother takes no generator.
            sim.simulate(rng.normal(size=(m, model.nobs)))
        else:
            sim.simulate()
        x = sim.simulated_state
        errors = model.endog - np.einsum("imt,mt->ti", model["design"], x)
        steps = np.ma.masked_array(np.diff(x))
        if without_events:
            errors = errors[~sim.simulated_spikes.any(axis=0)]
            steps.mask = sim.simulated_shifts[:, :-1]
        scatter = np.eye(p) + errors.T @ errors
        obs_cov = stats.invwishart.rvs(p + 3 + len(errors), scatter, random_state=rng)
        squares = 0.01 + (steps**2).sum(axis=1).data
        state_var = squares / rng.chisquare(6 + steps.count(axis=1))
        states.append(x)
        variances.append(np.append(np.diag(obs_cov), state_var))
    return np.array(states[rounds // 2 :]), np.array(variances[rounds // 2 :])


def var_data():
    growth = 100 * np.log(MACRO["realgdp"]).diff()
    return MACRO[["infl", "unemp", "tbilrate"]].assign(gdp=growth)[1:]


@pytest.mark.parametrize("method", ["cfa", "kfs"])
def test_the_gibbs_sampler_of_a_drifting_var(method):
    model = smr.robustify(Drifting(var_data()), smr.Hybrid())
    with pytest.warns(UserWarning, match="volatility='constant'"):
        states, variances = gibbs(model, method, rounds=16)
    assert states.shape == (8, 20, 201) and np.isfinite(variances).all()
    assert 0.5 < states[:, 7].mean() < 1.1  # unemployment on its own lag


def test_the_gibbs_sampler_withstands_a_typing_error():
    y = var_data()
    clean, spoilt = Drifting(y), Drifting(y)
    spoilt.endog[100, 3] += 50
    rule = smr.Hybrid(io_rate=0, volatility="constant")
    before, after = (
        gibbs(smr.robustify(model, rule), "cfa", True)[1].mean(axis=0)
        for model in (clean, spoilt)
    )
    assert after[3] == pytest.approx(before[3], rel=0.3)
    # The intercepts mix slowly, also under statsmodels, so a mean would be noise.
    assert np.median(after[4:]) == pytest.approx(np.median(before[4:]), rel=0.5)
    stock = gibbs(smr.robustify(spoilt, None), "cfa")[1].mean(axis=0)
    assert stock[3] > 10 * after[3]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (smr.ARIMA, {"order": (1, 1, 0), "trend": "t"}),
        (smr.SARIMAX, {"order": (1, 1, 0), "trend": "c"}),
        (smr.ExponentialSmoothing, {"trend": True}),
        (smr.UnobservedComponents, {"level": "lltrend"}),
    ],
)
def test_stl_forecasts(model, options):
    y = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean()["1985":]
    seen, later = y[:-12].copy(), y[-12:]
    seen.iloc[-30] += 30
    res = STLForecast(seen, model, model_kwargs=options, robust=True).fit()
    assert res.model_result.robust == smr.Hybrid()
    assert seen.index[-30] in res.model_result.outliers().index
    assert_allclose(res.forecast(12), later, atol=1.5)
    interval = res.get_prediction(later.index[0], later.index[-1]).conf_int()
    assert (np.diff(interval, axis=1) < 4).all() and "STL" in str(res.summary())
