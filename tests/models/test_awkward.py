"""Data as they come: odd units, ties, gaps, containers and mistakes."""

import warnings

import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.tools import compute_smoothed_state_weights

import sm_robust as smr

both_rules = pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
MODELS = {
    "level": lambda y, **k: smr.RobustUnobservedComponents(y, "llevel", **k),
    "seasonal": lambda y, **k: smr.RobustUnobservedComponents(
        y, "lltrend", seasonal=12, **k
    ),
    "airline": lambda y, **k: smr.RobustSARIMAX(
        y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), **k
    ),
    "smoothing": lambda y, **k: smr.RobustExponentialSmoothing(y, **k),
}
level = MODELS["level"]


def monthly(rng, n=150, season=5.0):
    steps = np.arange(n)
    return (
        0.1 * steps
        + plain.local_level(rng, n, step=0.4)[1]
        + season * np.sin(steps * np.pi / 6)
    )


@both_rules
@pytest.mark.parametrize("name", MODELS)
def test_units_and_offsets(rng, name, robust):
    y = monthly(rng, season=5.0 * (name in ("seasonal", "airline")))
    y[[3, 40, 100]] += [20, -15, 25]
    base, close = MODELS[name](y, robust=robust).fit(), 0.01
    for scale, offset in ((1e-6, 0), (1e6, 0), (1, 1e7)):
        res = MODELS[name](scale * y + offset, robust=robust).fit()
        for signal in ("filtered", "smoothed"):
            ours, expected = (
                r.predict(information_set=signal, signal_only=True) for r in (res, base)
            )
            assert_allclose((ours - offset) / scale, expected, atol=close)
        assert_allclose(
            (res.get_forecast(6).conf_int() - offset) / scale,
            base.get_forecast(6).conf_int(),
            atol=2 * close,
        )
        assert res.outliers()["kind"].to_dict() == base.outliers()["kind"].to_dict()
        assert_allclose(
            res.outliers()["effect"] / scale, base.outliers()["effect"], atol=close
        )


@pytest.mark.parametrize("start", [70, 140])
@pytest.mark.parametrize(
    "shock", [[-20] * 4, [-30, -22, -15, -9, -6]], ids=["flat", "fading"]
)
@pytest.mark.parametrize("name", ["seasonal", "airline"])
@pytest.mark.parametrize(
    "robust, most", [(smr.AO(), 3.0), (smr.Hybrid(), 1.5)], ids=str
)
def test_shock_of_several_months(rng, robust, most, name, shock, start):
    y = monthly(rng)
    clean = MODELS[name](y, robust=None).fit(disp=False).forecast(12)
    y[start : start + len(shock)] += shock
    assert (
        np.abs(MODELS[name](y, robust=robust).fit().forecast(12) - clean).max() < most
    )


@pytest.mark.parametrize(
    "robust, most", [(smr.AO(), 1.0), (smr.Hybrid(), 0.5)], ids=str
)
def test_spikes_on_one_weekday(rng, robust, most):
    y = plain.local_level(rng, 280, step=0.2)[1] + np.tile([3, 1, 0, 0, 1, -2, -3], 40)
    options = {"level": "llevel", "seasonal": 7}
    clean = smr.RobustUnobservedComponents(y, **options, robust=None).fit(disp=False)
    y[7 * np.array([1, 6, 13, 14, 22, 29, 33, 37, 38]) + 2] += 25
    res = smr.RobustUnobservedComponents(y, **options, robust=robust).fit()
    assert np.abs(res.seasonal.smoothed - clean.seasonal.smoothed).max() < most


def ties(rng, kind):
    y = plain.local_level(rng, 200)[1]
    if kind == "stuck":
        y[40:160] = y[40]
    elif kind == "zeros":
        y = np.where(rng.random(200) < 0.75, 0.0, rng.poisson(3, 200))
    elif kind == "rounded":
        y = np.round(0.2 * rng.normal(size=200) + 0.05 * rng.normal(size=200).cumsum())
    return y


@both_rules
@pytest.mark.parametrize("kind", ["stuck", "zeros", "rounded"])
def test_heavy_ties_keep_a_usable_scale(rng, kind, robust):
    y = ties(rng, kind)
    clean = level(y, robust=None).fit(disp=False).get_forecast(1).se_mean[0]
    y[20] += 1e4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = level(y, robust=robust).fit()
    assert 0.4 * clean < res.get_forecast(1).se_mean[0] < 2.5 * clean
    assert np.isfinite(res.smoothed_state).all() and 20 in res.outliers().index
    assert len(res.outliers()) < 20


@both_rules
@pytest.mark.parametrize("kind", ["stuck", "zeros", "rounded"])
def test_em_keeps_a_usable_scale_among_ties(rng, kind, robust):
    y, free = ties(rng, kind), {"obs_cov": "full", "state_cov": "full"}
    clean = level(y, robust=None).fit(disp=False).get_forecast(1).se_mean[0]
    y[20] += 1e4
    res = plain.level_model(y, robust, estimate=free).fit_em()
    assert 0.4 * clean < res.get_forecast(1).se_mean[0] < 2.5 * clean
    assert 20 in res.outliers().index and len(res.outliers()) < 20


@both_rules
def test_constant_series(robust):
    model = level(np.full(50, 3.0), robust=robust)
    with pytest.raises(ValueError, match="`endog` never changes"):
        model.fit()
    res = model.smooth([1, 1], cov_type="none")
    assert_allclose(res.forecast(2), 3.0)
    assert res.outliers().empty


@both_rules
def test_leading_and_trailing_gaps(rng, robust):
    y = plain.local_level(rng, 150, ao=0.05)[1] + 500
    bare = level(y, robust=robust).fit()
    padded = level(np.r_[[np.nan] * 20, y, [np.nan] * 10], robust=robust).fit()
    assert_allclose(padded.params, bare.params, rtol=0.01)
    assert_allclose(padded.filtered_state[:, 20:-10], bare.filtered_state, atol=0.02)
    assert list(padded.outliers().index - 20) == list(bare.outliers().index)


@both_rules
@pytest.mark.parametrize("start", ["estimated", "simple", "heuristic"])
def test_exponential_smoothing_starts_across_gaps(rng, start, robust):
    y = plain.local_level(rng, 200, step=0.5)[1] + 500
    whole = smr.RobustExponentialSmoothing(y, robust=None).fit(disp=False)
    y[[0, 1, 4, 50]] = np.nan
    res = MODELS["smoothing"](y, initialization_method=start, robust=robust).fit()
    assert res.params[0] == pytest.approx(whole.params[0], abs=0.1)
    assert_allclose(res.forecast(), whole.forecast(), atol=0.5)


def test_cycle_starts_inside_its_bounds_when_noise_alternates(rng):
    y = np.diff(rng.normal(size=120))
    options = {"cycle": True, "damped_cycle": True, "stochastic_cycle": True}
    assert level(y, **options, robust=None).start_params[-1] == 0
    res = level(y, **options).fit()
    assert 0 < res.params[-1] < 1 and res.llf > res.model.loglike(
        res.model.start_params
    )


@both_rules
@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_very_short_series(rng, n, robust):
    y = rng.normal(size=n)
    res = plain.level_model(y, robust).smooth()
    assert np.isfinite(res.smoothed_state).all() and res.outliers().empty
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fitted = level(y, robust=robust).fit()
    except ValueError as error:
        assert n < 4 and "`endog`" in str(error)
    else:
        assert np.isfinite(fitted.forecast(2)).all()


@pytest.mark.filterwarnings("ignore")
@both_rules
@pytest.mark.parametrize("how", ["fit", "fit_em"])
@pytest.mark.parametrize("second", ["identical", "sparse"])
def test_awkward_second_channel(rng, second, how, robust):
    x, y = plain.local_level(rng, 300, ao=0.03, size=30)
    other = (
        y
        if second == "identical"
        else np.where(rng.random(300) < 0.8, np.nan, x + rng.normal(size=300))
    )
    model = smr.LinearModel(
        np.c_[y, other], design=[1, 1], obs_cov=np.eye(2), transition=1, state_cov=1,
        estimate={"obs_cov": "diagonal", "state_cov": "full"}, robust=robust,
    )  # fmt: skip
    if second == "identical":
        with pytest.warns(EstimationWarning, match="identical.*Drop one"):
            res = getattr(model, how)()
        assert np.median(np.abs(res.smoothed_state[0] - y)) < 0.5
        return
    res = getattr(model, how)()
    assert np.sqrt(np.mean((res.smoothed_state[0] - x) ** 2)) < 1.5


def read_only(y):
    y = y.copy()
    y.flags.writeable = False
    return y


CONTAINERS = {
    "list": lambda y: [None if np.isnan(x) else int(x) for x in y],
    "float32": lambda y: y.astype(np.float32),
    "Int64": lambda y: pd.Series(y).astype("Int64"),
    "Float64 frame": lambda y: pd.DataFrame({"y": y}).astype("Float64"),
    "masked": lambda y: np.ma.array(
        np.nan_to_num(y, nan=999).astype(int), mask=np.isnan(y)
    ),
    "read-only": read_only,
    "strided": lambda y: np.repeat(y, 2)[::2],
    "column": lambda y: y[:, None],
}
INDEXES = {
    "period": pd.period_range("2001Q1", periods=60, freq="Q"),
    "time zone": pd.date_range("2021-03-01", periods=60, tz="Europe/Berlin"),
    "no frequency": pd.to_datetime("2020") + pd.to_timedelta(np.arange(60) ** 2, "D"),
    "years": pd.Index(range(1900, 1960)),
    "labels": pd.Index([f"row {k}" for k in range(60)]),
}


@pytest.fixture
def counts(rng):
    y = np.round(10 * plain.local_level(rng, 60)[1])
    y[[10, 30]] = np.nan, 900
    return y


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(counts, kind):
    expected, res = level(counts).fit(), level(CONTAINERS[kind](counts)).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(np.ravel(res.cleaned), expected.cleaned)
    appended = res.append(
        CONTAINERS[kind](counts)[:5]
        if kind not in ("Int64", "Float64 frame")
        else counts[:5]
    )
    assert_allclose(appended.filtered_state, expected.append(counts[:5]).filtered_state)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", INDEXES)
def test_indexes_are_kept(counts, kind):
    index = INDEXES[kind]
    res, expected = level(pd.Series(counts, index)).fit(), level(counts).fit()
    for member in (res.weights, res.cleaned, res.resid, res.states.smoothed):
        assert member.index.equals(index)
    assert list(res.outliers().index) == [index[30]]
    assert_allclose(res.forecast(2), expected.forecast(2))
    res.plot_outliers(threshold=1.5).canvas.draw()
    early, late = pd.Series(counts, index)[:50], pd.Series(counts, index)[50:]
    first = level(early).smooth(res.params)
    pd.testing.assert_frame_equal(
        first.append(late).states.smoothed, res.states.smoothed, check_freq=False
    )
    assert first.extend(late).weights.index.equals(index[50:])


GOOD = {
    "design": np.eye(2),
    "obs_cov": np.eye(2),
    "transition": np.eye(2),
    "state_cov": np.eye(2),
}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"endog": [[1, np.inf]]}, "`endog` holds an infinite"),
        ({"endog": [["a", "b"]]}, "`endog` must hold real"),
        ({"endog": np.zeros((0, 2))}, "`endog` has shape"),
        ({"endog": np.zeros((3, 2, 2))}, "`endog` has shape"),
        ({"endog": [[1, 2], [3]]}, "`endog` has rows of unequal"),
        ({"design": np.eye(3)}, "`design` has shape"),
        ({"design": np.ones((9, 2, 2))}, "time as the last axis"),
        ({"transition": [[1, np.nan], [0, 1]]}, "`transition` holds NaN"),
        ({"obs_cov": [1, 1]}, "numpy.diag"),
        ({"obs_cov": [[1, 0.5], [0, 1]]}, "`obs_cov` is not symmetric"),
        ({"state_cov": [[1, 2], [2, 1]]}, "`state_cov` is not positive semi"),
        ({"initial_state_cov": -np.eye(2)}, "`initial_state_cov` is not positive semi"),
        ({"initial_state": [0, 0]}, "needs `initial_state_cov`"),
        ({"estimate": {"noise": "full"}}, "`estimate` names 'noise'"),
        ({"estimate": {"obs_cov": "all"}}, "'full', 'diagonal'"),
        ({"estimate": {"obs_cov": [True]}}, "Boolean mask of shape"),
        ({"estimate": ["obs_cov"]}, "`estimate` must map"),
        ({"robust": "AO"}, "`robust` must be a rule"),
        ({"robust": smr.AO}, "`robust` must be a rule"),
        ({"robust": smr.AO(norm=np.eye(3))}, "`norm` is 3 by 3"),
        (
            {
                "endog": np.full((900, 2), np.nan),
                "transition": 9 * np.eye(2),
                "initial_state_cov": np.eye(2),
            },
            "overflowed",
        ),
    ],
)
def test_bad_models(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smr.LinearModel(**{"endog": np.ones((9, 2)), **GOOD, **change}).smooth()


@pytest.mark.parametrize(
    "rule, keywords",
    [
        (smr.AO, {"radius": 1}), (smr.AO, {"radius": np.nan}), (smr.AO, {"radius": "0.1"}),
        (smr.AO, {"efficiency": 0}), (smr.AO, {"b": -1}), (smr.AO, {"b": 1, "radius": 0.1}),
        (smr.AO, {"norm": "l1"}), (smr.AO, {"norm": [[1, 2], [2, 1]]}),
        (smr.IO, {"calibration": "once"}), (smr.IO, {"per_channel": "yes"}),
        (smr.IO, {"smoother": "best"}), (smr.Hybrid, {"ao_rate": 0.7}),
        (smr.Hybrid, {"io_rate": -1}),
    ],
)  # fmt: skip
def test_bad_rules(rule, keywords):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(keywords))}`"):
        rule(**keywords)


def test_rules_are_immutable_values():
    assert (
        smr.AO() == smr.AO(radius=0.1) != smr.IO()
        and len({smr.AO(norm=np.eye(2))}) == 1
    )
    with pytest.raises(AttributeError):
        smr.AO().radius = 0.2


def test_bad_parameters_and_empty_data(nile):
    with pytest.raises(ValueError, match="`obs_cov` is not positive"):
        level(nile).loglike([-1, 1])
    with pytest.raises(ValueError, match="`state_cov` holds NaN"):
        level(nile).smooth([1, np.nan])
    with pytest.raises(ValueError, match="`endog` has no observed value"):
        level(nile * np.nan).fit()
    with pytest.raises(ValueError, match="`threshold`"):
        level(nile).smooth([1e4, 1e3]).outliers(-1)


@pytest.mark.parametrize("robust", [smr.AO(), None], ids=str)
def test_impossible_request_is_refused_at_once(robust):
    eye = np.eye(1000)
    model = smr.LinearModel(
        np.zeros(2_000_000),
        design=eye[0],
        obs_cov=1,
        transition=eye,
        state_cov=eye,
        estimate={"obs_cov": "full"},
        robust=robust,
    )
    for call in (model.smooth, model.fit, model.fit_em):
        with pytest.raises(MemoryError, match="low_memory"):
            call()


def test_impossible_forecast_or_simulation_is_refused_at_once(nile):
    res = level(nile.to_numpy()).smooth([1e4, 1e3])
    with pytest.raises(MemoryError, match="fewer steps"):
        res.forecast(10**12)
    with pytest.raises(MemoryError, match="`runs` in parts"):
        smr.simulation.simulate(res, runs=10**11)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda y: level(None), "`endog`"),
        (lambda y: level(np.c_[y, y**2]), "`endog` has 2 columns"),
        (
            lambda y: smr.robustify(UnobservedComponents(np.c_[y, y**2], "llevel")),
            "`endog` has 2 columns",
        ),
        (lambda y: level(y).loglike([1, 1, 1]), "`params` has 3 value"),
        (lambda y: level(y).smooth([1]), "sigma2.irregular, sigma2.level"),
        (lambda y: level(y).fit(start_params=[1]), "`params` has 1 value"),
        (lambda y: level(y).fit(maxiter="many"), "`maxiter`"),
        (lambda y: level(y).fit(bounds=[(0, 1)] * 2), "`bounds`"),
        (lambda y: smr.fit_many(level, [y], n_jobs="two"), "`n_jobs`"),
        (lambda y: smr.fit_many(level, [y], n_jobs=0), "`n_jobs`"),
    ],
)
def test_bad_calls(nile, call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call(nile)


def test_unused_optimiser_option_warns(nile):
    with pytest.warns(ValueWarning, match="`pgtol` has no effect"):
        level(nile).fit(pgtol=1e-9)


@both_rules
def test_start_without_any_noise(nile, robust):
    model = level(nile, robust=robust)
    assert_allclose(model.fit(start_params=[0, 0]).params, model.fit().params)


@both_rules
@pytest.mark.parametrize("seed", range(4))
def test_slow_seasonality_with_a_diffuse_start(seed, robust):
    rng = np.random.default_rng(seed)
    steps = np.arange(800)
    signal = (
        50 + 10 * np.sin(2 * np.pi * steps / 365) + 3 * np.cos(6 * np.pi * steps / 365)
    )
    y = signal + rng.normal(size=800) + 40 * (steps % 97 == 50)
    options = {
        "freq_seasonal": [{"period": 365, "harmonics": 3}],
        "stochastic_freq_seasonal": [False],
    }
    res = smr.RobustUnobservedComponents(y, "llevel", **options, robust=robust).fit()
    assert res.params[0] == pytest.approx(1, abs=0.2)
    assert np.abs(res.predict(information_set="smoothed") - signal).max() < 1.5
    assert np.diagonal(res.smoothed_state_cov).max() < 5


def test_smoothing_weights_are_refused(nile):
    res = level(nile).smooth([1e4, 1e3])
    with pytest.raises(NotImplementedError, match="linear in the data"):
        compute_smoothed_state_weights(res)


def test_one_shift_in_a_stiff_level_is_listed_once(rng):
    y = rng.normal(size=(10, 600)) + 0.9 * (np.arange(600) >= 300)
    for row in y:
        found = plain.level_model(row, smr.AO(), state_cov=0.0).smooth().outliers()
        shifts = found[found["kind"] == "shift"]
        assert len(shifts) == 1 and abs(shifts.index[0] - 300) < 30
        assert shifts["effect"].iloc[0] == pytest.approx(0.9, abs=0.3)
