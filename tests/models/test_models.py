"""Every model family keeps statsmodels' habits."""

import copy
import io
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, SPIKES, N
from numpy.testing import assert_allclose
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import sm_robust as smr

every_family = pytest.mark.parametrize("name", FAMILIES)
both_rules = pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)


@cache
def fitted(name, robust):
    return FAMILIES[name].model(robust, CUT).fit()


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    file.seek(0)
    return load_pickle(file)


@every_family
@pytest.mark.parametrize("robust", [None, smr.AO(b=np.inf)], ids=str)
def test_without_clipping_results_are_statsmodels(name, robust):
    family = FAMILIES[name]
    stock, ours = family.stock_model(), family.model(robust)
    params = stock.start_params
    assert isinstance(ours, MLEModel)
    assert_allclose(ours.loglike(params), stock.loglike(params), rtol=1e-8)
    one, other = ours.smooth(params), stock.smooth(params)
    assert isinstance(one._results, type(other._results)) and (one.weights == 1).all()
    assert_allclose(one.smoothed_state, other.smoothed_state, atol=1e-6)
    future = family.regressors(N, N + 3)
    assert_allclose(
        one.get_forecast(3, **future).conf_int(),
        other.get_forecast(3, **future).conf_int(),
        1e-6,
    )


@every_family
@both_rules
def test_fit_is_near_the_clean_fit(name, robust):
    family, res = FAMILIES[name], fitted(name, robust)
    clean = family.stock_model(CUT, spikes=False).fit(disp=False)
    future = family.regressors(CUT, CUT + 1)
    ours, expected = res.get_forecast(1, **future), clean.get_forecast(1, **future)
    assert isinstance(res._results, MLEResults) and res.mle_retvals["converged"]
    assert_allclose(res.llf, res.model.loglike(res.params))
    if robust == smr.AO():
        # The last observation is a spike, which Hybrid rightly leaves in doubt.
        assert_allclose(ours.se_mean, expected.se_mean, rtol=0.25)
        gap = np.abs(np.asarray(ours.predicted_mean - expected.predicted_mean))
        assert (gap < 1.5 * np.asarray(expected.se_mean)).all()
    listed = res.outliers()
    assert list(listed.index) == list(family.data().index[SPIKES])
    assert (listed["variable"] == "a").all() and (listed["kind"] == "additive").all()
    assert_allclose(listed["effect"], 25, atol=4.5)


@every_family
@both_rules
def test_append_and_extend_equal_one_pass(name, robust):
    family, first = FAMILIES[name], reloaded(fitted(name, robust))
    y, rest = family.data(), family.regressors(CUT, N)
    appended = first.append(y[CUT:], **rest)
    whole = first.apply(y, **family.regressors(0, N))
    assert appended.model.robust == robust
    for member in ("filtered_state", "smoothed_state", "weights", "llf"):
        assert_allclose(getattr(appended, member), getattr(whole, member), 1e-9, 1e-9)
    if whole.filter_results.filter_concentrated:
        # An extension keeps the scale, where one pass would estimate it anew.
        whole.model.ssm._trial_scale = first.scale
        whole = whole.model.smooth(first.params, cov_type="none")
    if name == "arima" and sm.__version__.startswith("0.14"):
        pytest.skip("statsmodels 0.14 takes a single row of `exog` for a constant")
    middle = reloaded(first.extend(y[CUT : CUT + 1], **family.regressors(CUT, CUT + 1)))
    last = middle.extend(y[CUT + 1 :], **family.regressors(CUT + 1, N))
    for member in ("filtered_state", "filtered_state_cov", "llf_obs"):
        assert_allclose(
            getattr(last, member), getattr(whole, member)[..., CUT + 1 :], 1e-8, 1e-8
        )
    assert_allclose(last.weights, whole.weights[CUT + 1 :], atol=1e-9)
    future = family.regressors(N, N + 2)
    assert_allclose(
        last.get_forecast(2, **future).conf_int(),
        whole.get_forecast(2, **future).conf_int(),
        1e-8,
    )
    again = middle.append(y[CUT + 1 :], **family.regressors(CUT + 1, N))
    assert_allclose(again.filtered_state, whole.filtered_state[:, CUT:], 1e-8, 1e-8)


@every_family
@both_rules
def test_habits(name, robust):
    family, res = FAMILIES[name], fitted(name, robust)
    y = family.data()[:CUT]
    assert res.states.smoothed.index.equals(y.index) and res.weights.index.equals(
        y.index
    )
    assert f"Robust rule: {robust}" in str(res.summary()) and "likelihood." in str(
        res.summary()
    )
    assert_allclose(y - res.predict(), res.resid * res.model._units()[1], atol=1e-8)
    dynamic = res.predict(dynamic=70)
    assert_allclose(dynamic[:71], res.predict()[:71])
    if not family.exog and name not in ("concentrated", "smoothing"):
        assert_allclose(dynamic[70:], res.apply(y[:70]).forecast(CUT - 70))
    assert len(res.simulate(4, anchor="end", **family.regressors(CUT, CUT + 4))) == 4
    assert len(res.impulse_responses(3)) == 4
    for figure in (res.plot_diagnostics(), res.plot_outliers(), res.plot_comparison()):
        assert figure.axes[0].lines
        plt.close(figure)
    changed = np.asarray(np.abs(res.cleaned - y) > 1e-12).reshape(CUT, -1)
    assert np.argwhere(changed).tolist() == [[t, 0] for t in SPIKES]
    classical = family.stock_model(CUT).fit(disp=False)
    assert_allclose(
        res.compare()["classical"][: len(res.params)], classical.params, 1e-3, 1e-4
    )


@every_family
def test_remove_data_keeps_the_estimates(name):
    res = reloaded(fitted(name, smr.AO()))
    res.outliers()
    slim = reloaded(res, remove_data=True)
    assert_allclose(slim.params, fitted(name, smr.AO()).params)
    assert slim.weights is None and slim.robust == smr.AO()
    with pytest.raises(ValueError, match="remove_data"):
        slim.outliers()


@every_family
@both_rules
def test_robustify(name, robust):
    family = FAMILIES[name]
    stock = family.stock_model(CUT)
    params = np.asarray(stock.start_params)
    before = stock.loglike(params)
    twin = pickle.loads(pickle.dumps(smr.robustify(stock, robust)))
    assert isinstance(twin, type(stock)) and type(stock) is family.stock
    other = twin.transform_params(0.9 * twin.untransform_params(params))
    if name != "factor_mq":  # whose copy keeps the classical standardisation
        assert_allclose(twin.loglike(other), family.model(robust, CUT).loglike(other))
    assert stock.loglike(params) == before
    appended = twin.smooth(fitted(name, robust).params, cov_type="none").append(
        family.data()[CUT:], **family.regressors(CUT, N)
    )
    assert appended.robust == robust and appended.weights.iloc[SPIKES].max() < 0.9


def test_copies_do_not_freeze_their_parameters(nile):
    model = smr.RobustUnobservedComponents(nile, "llevel", robust=None)
    model.loglike([1e4, 1e3])
    assert copy.deepcopy(model).loglike([2e4, 5e2]) == model.loglike([2e4, 5e2])


def test_robustify_arima_and_recursive_least_squares(rng):
    x = sm.add_constant(rng.normal(size=200))
    y = x @ [1.0, 2.0] + rng.normal(size=200)
    y[[0, 50, 120]] += 80
    res = smr.robustify(sm.RecursiveLS(y, x)).fit()
    assert_allclose(res.params, [1, 2], atol=0.25)
    assert list(res.outliers(6).index) == [0, 50, 120] and 0.7 < res.scale < 1.4
    arima = smr.robustify(sm.tsa.ARIMA(y, x[:, 1], order=(1, 0, 0)))
    assert_allclose(arima.fit().params, [1, 2, 0, 1], atol=0.3)
    with pytest.raises(NotImplementedError, match="statespace"):
        arima.fit(method="innovations_mle")


def test_linear_tools_refuse():
    res, y = fitted("level", smr.AO()), FAMILIES["level"].data()
    calls = [
        lambda: res.news(y),
        res.get_smoothed_decomposition,
        res.model.simulation_smoother,
        lambda: res.model.simulation_smoother(method="cfa"),
    ]
    for call in calls:
        with pytest.raises(NotImplementedError, match="robust=None"):
            call()
    for call in (
        lambda: res.cov_params_oim,
        lambda: res.model.score(res.params, method="harvey"),
    ):
        with pytest.raises(NotImplementedError, match="Gaussian likelihood"):
            call()
    with pytest.raises(NotImplementedError, match=r"fit\(\)"):
        res.model.fit_em()
    with pytest.raises(NotImplementedError, match="estimated"):
        smr.RobustExponentialSmoothing(y, initialization_method="concentrated")


def test_copy_initialization_keeps_the_start_diffuse():
    y = FAMILIES["level"].data() + 1e5
    res = smr.RobustUnobservedComponents(y, "llevel").smooth([1, 1])
    assert_allclose(
        res.apply(y, copy_initialization=True).smoothed_state, res.smoothed_state
    )


@both_rules
def test_low_memory(robust):
    full = fitted("level", robust)
    slim = FAMILIES["level"].model(robust, CUT).fit(low_memory=True)
    assert (
        slim.filtered_state is None
        and slim.filter_results.predicted_state_cov.size == 1
    )
    pd.testing.assert_series_equal(slim.forecast(3), full.forecast(3))
    assert_allclose(slim.llf, full.llf)


@pytest.mark.parametrize("method", ["simple", "heuristic"])
def test_smoothing_starts_from_clean_values(method):
    y = FAMILIES["smoothing"].data()
    clean = smr.RobustExponentialSmoothing(y, initialization_method=method).fit()
    y.iloc[0] = 1e4
    wild = smr.RobustExponentialSmoothing(y, initialization_method=method).fit()
    assert np.abs(wild.fittedvalues - clean.fittedvalues).max() < 3


def test_time_varying_linear_model_needs_its_future(rng):
    x = rng.normal(size=(1, 1, 40))
    y = 2 * x[0, 0] + rng.normal(size=40)
    fixed = {"obs_cov": 1, "transition": 1, "state_cov": 0.01}
    whole = smr.LinearModel(y, design=x, **fixed).filter()
    first = smr.LinearModel(y[:20], design=x[..., :20], **fixed).filter()
    assert_allclose(
        first.append(y[20:], design=x[..., 20:]).filtered_state, whole.filtered_state
    )
    assert_allclose(
        first.extend(y[20:], design=x[..., 20:]).filtered_state,
        whole.filtered_state[:, 20:],
    )
    assert_allclose(
        first.forecast(3, design=x[..., 20:23]),
        first.filtered_state[0, -1] * x[0, 0, 20:23],
    )
    for call in (
        lambda: first.forecast(3),
        lambda: first.extend(y[20:]),
        lambda: first.append(y[20:]),
    ):
        with pytest.raises(ValueError, match="`design` varies with time"):
            call()
