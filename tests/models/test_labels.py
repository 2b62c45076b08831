"""Rows and columns go by their labels, and small arguments mean what statsmodels' do."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")

DAYS = pd.date_range("2020-01-01", periods=50)
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(50, 2)), DAYS, ["price", "visits"])
Y = pd.DataFrame(RNG.normal(size=(50, 3)), DAYS, list("abc")).add(3 * X.price, axis=0)
MODELS = {
    "SARIMAX": (partial(smr.SARIMAX, order=(1, 0, 0)), Y.a),
    "ARIMA": (partial(smr.ARIMA, order=(1, 0, 0)), Y.a),
    "components": (partial(smr.UnobservedComponents, level="llevel"), Y.a),
    "VARMAX": (smr.VARMAX, Y),
    "factor": (partial(smr.DynamicFactor, k_factors=1, factor_order=1), Y),
    "robustify": (lambda y, **x: smr.robustify(sm.tsa.VARMAX(y, **x), None), Y),
}


def smoothed(model):
    return model.smooth(model.start_params, cov_type="none")


def backwards(table):
    return table if table.ndim == 1 else table.iloc[:, ::-1]


@pytest.fixture(params=MODELS)
def fitted(request):
    make, y = MODELS[request.param]
    return y, smoothed(make(y[:40], exog=X[:40]))


def test_future_regressors_go_by_their_labels(fitted):
    res, right = fitted[1], X[40:].to_numpy()
    start = {"anchor": "end", "initial_state": np.zeros(res.model.k_states), "rng": 1}
    for call in (
        lambda x: res.forecast(10, exog=x),
        lambda x: res.get_prediction(35, 49, exog=x).conf_int(),
        lambda x: res.simulate(10, anchor="end", exog=x, seed=1),
        lambda x: res.model.simulate(res.params, 10, exog=x, **start),
    ):
        unnamed, others = pd.DataFrame(right), X[40:].add_prefix("next_")
        for x in (backwards(X[40:]), X[40:][::-1], unnamed, others):
            assert_allclose(call(x), call(right))
        with pytest.raises(ValueError, match="`exog`.*'cost'.*'price'"):
            call(X[40:].set_axis(["visits", "cost"], axis=1))
        with pytest.raises(ValueError, match="`exog` go back.*sort"):
            call(X[:10][::-1])
    row = X.iloc[40][::-1]
    assert_allclose(res.forecast(1, exog=row), res.forecast(1, exog=right[:1]))


@pytest.mark.parametrize("action", ["append", "extend", "apply"])
def test_new_data_go_by_their_labels(fitted, action):
    (y, res), rows = fitted, slice(0 if action == "apply" else 40, 45)
    y, x, method = y[rows], X[rows], getattr(res, action)
    want = res.apply(fitted[0][:45].to_numpy(), X[:45].to_numpy())
    want = want.forecast(5, exog=X[45:].to_numpy())
    assert_allclose(
        method(backwards(y), backwards(x)[::-1]).forecast(5, exog=X[45:]), want
    )
    if action != "apply":
        unnamed = [pd.DataFrame(z.to_numpy(), z.index) for z in (y, x)]
        for new in (unnamed, (y, x.to_numpy())):
            assert_allclose(method(*new).forecast(5, exog=backwards(X[45:])), want)
        with pytest.raises(ValueError, match="`endog` has the columns"):
            method(pd.DataFrame(y).add_prefix("other_"), x)
    with pytest.raises(ValueError, match="`exog` has the columns"):
        method(y, x[["visits"]])
    with pytest.raises(ValueError, match="`endog` go back.*sort"):
        method(y[::-1], x[::-1])


def test_monthly_and_quarterly_channels_go_by_name():
    monthly = Y[:48].set_axis(pd.period_range("2020-01", periods=48, freq="M"))
    quarterly = X[:16].set_axis(pd.period_range("2020Q1", periods=16, freq="Q"))
    res = smoothed(smr.DynamicFactorMQ(monthly[:42], endog_quarterly=quarterly[:14]))
    for method, first in ((res.append, 14), (res.extend, 14), (res.apply, 0)):
        m, q = monthly[3 * first :], quarterly[first:]
        swapped = method(backwards(m), endog_quarterly=backwards(q))
        pd.testing.assert_frame_equal(
            swapped.forecast(2), method(m, endog_quarterly=q).forecast(2)
        )
    with pytest.raises(ValueError, match="sort"):
        smr.DynamicFactorMQ(monthly[::-1], endog_quarterly=quarterly)


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.to_period(), DAYS.date, DAYS.strftime("%Y-%m-%d"), DAYS - DAYS[0]],
)
def test_dates_that_go_back_are_refused(index):
    y = Y.a.set_axis(index).iloc[np.r_[:20, 21, 20, 22:50]]
    level = {"design": 1, "obs_cov": 1, "transition": 1, "state_cov": 1}
    for make in (
        smr.SARIMAX,
        smr.ExponentialSmoothing,
        partial(smr.LinearModel, **level),
        lambda y: smr.robustify(sm.tsa.SARIMAX(y)),
        lambda y: smr.SARIMAX(y.to_numpy(), y),
    ):
        with pytest.raises(ValueError, match="go back.*sort"):
            make(y)


def test_differenced_pandas_data_are_not_lost():
    res = smoothed(smr.SARIMAX(Y.a[:40], order=(1, 1, 0), simple_differencing=True))
    for method in (res.append, res.extend):
        with pytest.raises(NotImplementedError, match="`apply`"):
            method(Y.a[40:])
    assert_allclose(res.apply(Y.a).model.endog[:, 0], np.diff(Y.a))


def test_irregular_and_other_indexes_are_kept():
    want = smoothed(smr.SARIMAX(Y.a.to_numpy())).forecast(2)
    ties, gaps = DAYS[:25].repeat(2), DAYS.where(np.arange(50) != 7)
    for index in (ties, gaps, np.arange(50)[::-1], [f"s{-k}" for k in range(50)]):
        y = Y.a.set_axis(index)
        assert_allclose(smoothed(smr.SARIMAX(y)).forecast(2), want)
    y = Y.a.set_axis(ties)
    res = smoothed(smr.SARIMAX(y[:41]))
    for method in (res.append, res.extend):
        assert method(y[41:]).cleaned.index[-1] == ties[-1]
        with pytest.raises(ValueError, match="go back"):
            method(y[30:])


def test_regressors_in_another_order_of_rows():
    y, x = Y.a.reset_index(drop=True), X.reset_index(drop=True)
    order = RNG.permutation(40)
    for fit in (
        lambda y, x: smoothed(smr.SARIMAX(y, x)),
        lambda y, x: smr.auto_arima(y, 1, x),
    ):
        want = fit(y[:40].to_numpy(), x[:40].to_numpy()).forecast(10, exog=x[40:])
        assert_allclose(
            fit(y[:40], x.iloc[order]).forecast(10, exog=x[40:][::-1]), want
        )


@pytest.mark.parametrize("none", [np.empty((50, 0)), X[[]], pd.DataFrame()])
@pytest.mark.parametrize("name", [*list(MODELS)[:-1], "auto"])
def test_an_exog_without_columns_is_none(name, none):
    make, y = MODELS.get(name, (None, Y.a))
    fit = (
        partial(smr.auto_arima, period=1)
        if name == "auto"
        else lambda y, exog: smoothed(make(y, exog=exog))
    )
    res, want = fit(y[:40], exog=none[:40]), fit(y[:40], exog=None)
    assert_allclose(res.forecast(10, exog=none[40:]), want.forecast(10))
    for action in ("append", "extend", "apply"):
        later = getattr(res, action)(y[40:], none[40:])
        assert_allclose(later.forecast(2), getattr(want, action)(y[40:]).forecast(2))


@pytest.mark.parametrize("rule", [None, smr.AO(), smr.Hybrid()])
def test_a_number_given_to_conf_int_is_alpha(rule):
    ahead = smoothed(smr.SARIMAX(Y.a, robust=rule)).get_forecast(2)
    assert_allclose(ahead.conf_int(0.5), ahead.summary_frame(alpha=0.5).iloc[:, 2:])
    assert_allclose(ahead.conf_int("endpoint", 0.5), ahead.conf_int(0.5))
    with pytest.raises(TypeError, match="`alpha`"):
        ahead.conf_int(0.5, alpha=0.1)


def test_a_whole_float_is_a_count():
    level = {"design": 1, "obs_cov": 1, "transition": 1, "state_cov": 1}
    own = smr.LinearModel(Y.a, **level, estimate={"obs_cov": "diagonal"})
    for fit in (smr.SARIMAX(Y.a).fit, own.fit_em, smr.DynamicFactorMQ(Y).fit):
        assert_allclose(fit(maxiter=1e1).params, fit(maxiter=10).params)
        with pytest.raises(TypeError, match="`maxiter`"):
            fit(maxiter=2.5)


TRENDS = {
    "drift": (partial(smr.ARIMA, order=(0, 1, 1), trend="t"), Y.a),
    "ARIMA": (partial(smr.ARIMA, order=(1, 0, 0), trend="ct"), Y.a),
    "SARIMAX": (partial(smr.SARIMAX, order=(1, 0, 0), trend="ct"), Y.a),
    "square": (partial(smr.SARIMAX, order=(1, 0, 1), trend=[1, 0, 1]), Y.a),
    "VARMAX": (partial(smr.VARMAX, trend="ct"), Y),
    "slope": (partial(smr.VARMAX, trend="t"), Y),
}


@pytest.mark.parametrize("rule", [None, smr.Hybrid()])
@pytest.mark.parametrize("offset, regressors", [(1, False), (7, False), (1, True)])
@pytest.mark.parametrize("name", TRENDS)
def test_a_time_trend_goes_on(name, offset, regressors, rule):
    make, y = TRENDS[name]
    make = partial(make, trend_offset=offset, robust=rule)
    y = y.add(0.5 * np.arange(50), axis=0)

    def x(start, end):
        return {"exog": X[start:end]} if regressors else {}

    res = step = smoothed(make(y[:40], **x(0, 40)))

    def direct(end):
        return make(y[:end], **x(0, end)).smooth(res.params, cov_type="none")

    for start, end in ((40, 42), (42, 43), (43, 44), (44, 46)):
        step, whole = step.extend(y[start:end], **x(start, end)), direct(end)
        assert_allclose(step.predict(), whole.fittedvalues[start:])
        ahead = step.forecast(1, **x(end, end + 1))
        assert_allclose(ahead, direct(end + 1).fittedvalues[end:])
        for steps in (1, 3):
            given = x(end, end + steps)
            assert_allclose(
                step.forecast(steps, **given), whole.forecast(steps, **given)
            )
            given.update(anchor="end", seed=0)
            draws = (r.simulate(steps, **given) for r in (step, whole))
            assert_allclose(*draws, atol=1e-5)
    want = direct(50).fittedvalues
    assert_allclose(step.append(y[46:], **x(46, 50)).fittedvalues, want[44:])
    assert_allclose(res.append(y[40:], **x(40, 50)).fittedvalues, want)
    assert_allclose(step.apply(y, **x(0, 50)).fittedvalues, want)


@pytest.mark.parametrize("moves", [1, 2, 3, 5])
def test_a_factor_models_channel_that_seldom_moves(moves):
    rng = np.random.default_rng(moves)
    factor = lfilter([1], [1, -0.7], rng.normal(size=150))
    y = pd.DataFrame(factor[:, None] + 0.6 * rng.normal(size=(150, 6)))
    y[5] = 0.25 * np.isin(np.arange(150), 5 + 5 * rng.choice(28, moves, replace=False))
    res = smr.DynamicFactorMQ(y).fit()
    assert abs(np.corrcoef(res.factors.smoothed.iloc[:, 0], factor)[0, 1]) > 0.9
    assert res.get_forecast(1).se_mean.iloc[0, 5] == pytest.approx(y[5].std(), rel=0.3)


@pytest.fixture
def twins():
    """A linear model, as a nonlinear one and as statsmodels' own."""
    T, cov = np.array([[0.9, 0.2], [0, 0.5]]), np.array([[2.0, 0.6], [0.6, 1]])
    start = {"initial_state": np.array([1.0, -1]), "initial_state_cov": 3 * cov}
    shared = {"state_cov": cov, "obs_cov": cov[::-1, ::-1], **start}
    y = np.zeros((6, 2))
    ours = smr.NonlinearModel(
        y, transition=lambda x: T @ x, observation=lambda x: x, **shared
    )
    return ours, smr.LinearModel(
        y, transition=T, design=np.eye(2), robust=None, **shared
    )


@pytest.mark.parametrize(
    "name", ["measurement_shocks", "state_shocks", "initial_state"]
)
def test_nonlinear_simulate_scales_draws_as_statsmodels_does(twins, name):
    draws = *RNG.normal(size=(2, 6, 2)), RNG.normal(size=2)
    flag = {f"pretransformed_{name}": False}
    assert_allclose(*(model.simulate([], 6, *draws, **flag) for model in twins))


def test_nonlinear_simulate_takes_a_seed_and_refuses_the_rest(twins):
    model = twins[0]
    for simulate in (partial(model.simulate, []), model.smooth().simulate):
        for name in ("seed", "random_state"):
            assert_allclose(simulate(6, **{name: 3}), simulate(6, rng=3))
        for wrong in ({"sed": 3}, {"exog": np.ones(6)}, {"obs_cov": np.eye(2)}):
            with pytest.raises((TypeError, ValueError), match=f"`{min(wrong)}`"):
                simulate(6, **wrong)
        with pytest.raises(TypeError, match="both give the seed"):
            simulate(6, rng=1, seed=2)


def test_a_stream_reads_a_pandas_row_by_its_names(rng):
    y = pd.DataFrame(rng.normal(size=(41, 2)) + [0, 50], columns=["a", "b"])
    res = smr.VARMAX(y[:40]).fit()
    one, other = (res.stream().update(y.iloc[40][x]) for x in (["a", "b"], ["b", "a"]))
    np.testing.assert_array_equal(one.state, other.state)
