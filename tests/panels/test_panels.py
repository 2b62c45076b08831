"""`smooth_many` and `fit_many`."""

import pickle

import joblib
import numpy as np
import pandas as pd
import plain
import pytest
from families import FAMILIES
from numpy.testing import assert_allclose

import sm_robust as smr


def trend(y, robust):
    return smr.LinearModel(
        y, design=[1, 0], obs_cov=1, transition=[[1, 1], [0, 1]],
        state_cov=np.diag([1, 0.01]), state_intercept=[0.1, 0], robust=robust,
    )  # fmt: skip


def level(y):
    return smr.RobustUnobservedComponents(y, "llevel")


def panel_of(rng, count, n=60):
    columns = {f"s{k}": plain.local_level(rng, n, ao=0.1)[1] for k in range(count)}
    return pd.DataFrame(columns, index=pd.date_range("2020", periods=n))


@pytest.mark.parametrize(
    "robust",
    [
        None,
        smr.AO(),
        smr.AO(b=1, norm="euclidean"),
        smr.IO(smoother="rts"),
        smr.IO(),
        smr.Hybrid(),
    ],
    ids=str,
)
def test_smooth_many_equals_one_at_a_time(rng, robust):
    panel = panel_of(rng, 60)
    panel.iloc[[0, 20, 21], :30] = np.nan
    panel.iloc[33, 58] = np.nan
    panel.iloc[1, [3, 40]] = 1e6
    many = smr.smooth_many(trend(np.zeros(5), robust).filter(), panel)
    assert many.names == list(panel) and many.index is panel.index
    for k, name in enumerate(panel):
        one = trend(panel[name].to_numpy(), robust).smooth()
        assert_allclose(many.filtered_state[k], one.filtered_state, 1e-7, 1e-7)
        assert_allclose(many.smoothed_state[k], one.smoothed_state, 1e-7, 1e-7)
        assert_allclose(many.weights[k], one.weights, atol=1e-9)
        variances = np.diagonal(one.smoothed_state_cov).T
        assert_allclose(many.smoothed_state_var[k], variances, 1e-7, 1e-7)
    assert np.isinf(many.filtered_state_var[:, 1, 0]).all()


def test_unequal_lengths_and_a_bad_series(rng):
    panel = {
        "short": rng.normal(size=10),
        "bad": [1.0, np.inf],
        "long": rng.normal(size=20),
    }
    with pytest.warns(UserWarning, match="1 of 3 series failed: 'bad'.*infinite"):
        many = smr.smooth_many(trend(np.zeros(5), smr.AO()).filter(), panel)
    assert list(many.failures) == ["bad"] and np.isnan(many.smoothed_state[1]).all()
    assert np.isnan(many.smoothed_state[0, :, 10:]).all()
    assert_allclose(
        many.smoothed_state[0, :, :10],
        trend(panel["short"], smr.AO()).smooth().smoothed_state,
    )


def test_several_channels(rng):
    y, matrices = plain.random_model(rng, 2, 3, varying=True)
    res = smr.LinearModel(y, **matrices).smooth()
    many = smr.smooth_many(res, np.stack([y + 1, y], axis=1))
    assert_allclose(many.smoothed_state[1], res.smoothed_state)
    with pytest.raises(ValueError, match="time-varying"):
        smr.smooth_many(res, [np.vstack([y, y])])


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_fit_many_keeps_the_rest(rng, n_jobs):
    panel = panel_of(rng, 3).assign(empty=np.nan)
    with pytest.warns(UserWarning, match="1 of 4 series failed: 'empty'"):
        fits = smr.fit_many(level, panel, n_jobs=n_jobs)
    assert (
        list(fits) == ["s0", "s1", "s2"]
        and "no observed value" in fits.failures["empty"]
    )
    one = level(panel["s1"]).fit()
    assert_allclose(fits.params.loc["s1"], one.params)
    pd.testing.assert_series_equal(fits["s1"].forecast(3), one.forecast(3))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FAMILIES)
def test_results_from_workers_are_whole(name):
    def make(y):
        return FAMILIES[name].model(smr.AO())

    own = make(None).fit()
    first, second, third = smr.fit_many(make, [[0]] * 3, 2).values()
    future = FAMILIES[name].regressors(own.nobs, own.nobs + 2)
    assert_allclose(first.forecast(2, **future), own.forecast(2, **future))
    assert_allclose(second.states.smoothed_cov, own.states.smoothed_cov, atol=1e-12)
    saved = pickle.loads(pickle.dumps(third))
    assert_allclose(vars(saved._results)["smoothed_state"], own.smoothed_state)
    pd.testing.assert_frame_equal(saved.outliers(), own.outliers())


def test_series_without_data_fails_by_name(rng):
    panel = panel_of(rng, 30).assign(s3=np.nan)
    with pytest.warns(UserWarning, match="'s3'.*no observed value"):
        many = smr.smooth_many(level(panel["s0"]).fit(), panel)
    assert np.flatnonzero(np.isnan(many.smoothed_state).any(axis=(1, 2))) == [3]


def test_results_from_workers_are_light_until_read(rng):
    fits = smr.fit_many(level, panel_of(rng, 2), 2)
    assert "sigma2.level" in str(fits.params) and np.isfinite(fits["s0"].bse).all()
    assert "smoothed_state" not in vars(fits["s0"]._results)
    assert not hasattr(fits["s0"], "no_such_member")
    fits["s0"].remove_data()
    assert fits["s0"].smoothed_state is None
    fits["s1"].model["design", 0, 0] = 2.0
    with pytest.raises(ValueError, match="was changed after `fit_many`"):
        fits["s1"].forecast()


@pytest.mark.parametrize("options", [{"return_params": True}, {"low_memory": True}])
def test_fit_many_passes_options_on(rng, options):
    panel = panel_of(rng, 2)
    fits = smr.fit_many(level, panel, 2, **options)
    assert_allclose(fits.params.loc["s1"], level(panel["s1"]).fit().params)


def test_fit_many_on_dask(rng):
    distributed = pytest.importorskip("distributed")
    panel = panel_of(rng, 4)
    expected = smr.fit_many(level, panel).params

    def tagged(y):
        model = smr.RobustUnobservedComponents(y, "llevel")
        model.worker = distributed.get_worker().address
        return model

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        with distributed.Client(cluster), joblib.parallel_config(backend="dask"):
            fits = smr.fit_many(tagged, panel)
    pd.testing.assert_frame_equal(fits.params, expected)
    assert all("127.0.0.1" in fit.model.worker for fit in fits.values())


def test_progress_bar(rng, capsys):
    smr.fit_many(level, panel_of(rng, 2), disp=True)
    assert "2/2" in capsys.readouterr().err
