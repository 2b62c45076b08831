"""The kinds of event in the outlier report, the data without them, and the pictures."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import sm_robust as smr
from sm_robust._outliers import report, whitening, windows

pytestmark = pytest.mark.filterwarnings("ignore")

AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
PARAMS = [-0.6, -0.7, 1.0]
RULES = [smr.Hybrid(), smr.AO(), smr.IO(), None]
SHAPES = {
    "additive": lambda k: 1.0 * (k == 0),
    "shift": lambda k: 1.0 * (k >= 0),
    "temporary": lambda k: (k >= 0) * 0.7 ** np.abs(k),
    "seasonal": lambda k: 1.0 * ((k >= 0) & (k % 12 == 0)),
    "slope": lambda k: np.maximum(k + 1.0, 0),
}
PLANTED = {
    30: ("additive", 15),
    55: ("shift", -15),
    80: ("temporary", 20),
    105: ("seasonal", 15),
    140: ("slope", 6),
}


def airline(rng, n=180):
    ma = np.convolve([1, PARAMS[0]], np.r_[1, np.zeros(11), PARAMS[1]])
    ar = np.convolve([1, -1], np.r_[1, np.zeros(11), -1])
    y = 100 + lfilter(ma, ar, rng.normal(size=n)) + 8 * np.sin(np.arange(n) * np.pi / 6)
    return pd.Series(y, pd.period_range("2000-01", periods=n, freq="M"), name="y")


def shapes(n):
    columns = [SHAPES[kind](np.arange(n) - t) for t, (kind, _) in PLANTED.items()]
    return np.column_stack(columns)


def eventful(rng, robust=RULES[0]):
    clean = airline(rng)
    y = clean + shapes(180) @ [size for _, size in PLANTED.values()]
    return clean, y, smr.SARIMAX(y, **AIRLINE, robust=robust).smooth(PARAMS)


@pytest.mark.parametrize("robust", RULES, ids=str)
def test_every_kind_is_named_dated_and_taken_off(rng, robust):
    _, y, res = eventful(rng, robust)
    listed, X = res.outliers(), res.outlier_regressors(24)
    assert listed["kind"].to_dict() == {y.index[t]: k for t, (k, _) in PLANTED.items()}
    assert_allclose(listed["effect"], [size for _, size in PLANTED.values()], rtol=0.2)
    assert_allclose(X, shapes(204), atol=1e-8)
    assert X.index.equals(pd.period_range("2000-01", periods=204, freq="M"))
    assert list(X.columns[:2]) == ["additive.2002-07", "shift.2004-08"]
    pd.testing.assert_series_equal(
        res.adjusted, y - shapes(180) @ listed["effect"].to_numpy()
    )
    assert np.flatnonzero(res.cleaned != y).tolist() == [30]


@pytest.mark.parametrize("gaps", [[], [3, 54, 81, 82, 117]], ids=["whole", "gaps"])
def test_statsmodels_reproduces_the_effects(rng, gaps):
    y = eventful(rng)[1]
    y.iloc[gaps] = np.nan
    res = smr.SARIMAX(y, **AIRLINE, robust=smr.Hybrid(volatility="constant"))
    res = res.smooth(PARAMS)
    listed = res.outliers()
    stock = sm.tsa.SARIMAX(
        y,
        res.outlier_regressors(),
        **AIRLINE,
        mle_regression=False,
        use_exact_diffuse=True,
    ).filter(PARAMS)
    effects, errors = (
        stock.filtered_state[-5:, -1],
        stock.filtered_state_cov[-5:, -5:, -1],
    )
    assert_allclose(listed["effect"], effects, rtol=1e-6)
    assert_allclose(listed["score"], effects / np.diag(errors) ** 0.5, rtol=1e-6)
    assert res.adjusted.isna().equals(y.isna())


def test_regressors_serve_a_stock_fit_and_its_forecast(rng):
    y = eventful(rng)[1]
    res = smr.SARIMAX(y[:168], **AIRLINE).fit()
    X, listed = res.outlier_regressors(12), res.outliers()
    stock = sm.tsa.SARIMAX(y[:168], X[:168], **AIRLINE).fit(disp=False, maxiter=200)
    assert_allclose(stock.params[X.columns], listed["effect"], rtol=0.03)
    assert np.abs(stock.forecast(12, exog=X[168:]) - y[168:]).max() < 8


def test_a_shock_follows_the_models_own_response(rng):
    shocks = rng.normal(size=150) + 25 * (np.arange(150) == 70)
    y = lfilter([1], [1, -1.2, 0.8], shocks)
    res = smr.SARIMAX(y, order=(2, 0, 0)).smooth([1.2, -0.8, 1.0])
    assert res.outliers()["kind"].to_dict() == {70: "shift"}
    response = lfilter([1], [1, -1.2, 0.8], np.arange(155) == 70)
    assert_allclose(res.outlier_regressors(5)["shift.70"], response, atol=1e-10)


def test_channels_against_dense_least_squares(rng):
    n, Z, H = 60, np.array([1.0, -2.0]), np.array([[1.0, 0.5], [0.5, 2.0]])
    cov = np.kron(toeplitz(0.5 ** np.arange(n)) / 0.75, np.outer(Z, Z))
    cov += np.kron(np.eye(n), H)
    X = np.zeros((n, 2, 2))
    X[20, 0, 0], X[40:, :, 1] = 1.0, np.outer(0.5 ** np.arange(20), Z / Z[1])
    y = (np.linalg.cholesky(cov) @ rng.normal(size=2 * n)).reshape(n, 2) + X @ [20, 60]
    gls = sm.GLS(y.ravel(), X.reshape(-1, 2), cov).fit(cov_type="fixed scale")
    res = smr.LinearModel(
        pd.DataFrame(y, columns=["a", "b"]), design=Z[:, None], obs_cov=H, transition=0.5,
        state_cov=1, initial_state=0, initial_state_cov=1 / 0.75,
        robust=smr.Hybrid(volatility="constant"),
    ).smooth()  # fmt: skip
    assert list(res.outlier_regressors()) == ["additive.20.a", "shift.40.b"]
    assert_allclose(res.outliers()["effect"], gls.params, rtol=1e-8)
    assert_allclose(res.outliers()["score"], gls.tvalues, rtol=1e-8)
    assert_allclose(res.adjusted, y - X @ gls.params, atol=1e-7)


@pytest.mark.parametrize("size", [20, 1e4, 1e9])
@pytest.mark.parametrize("length", [2, 3, 4])
def test_a_run_of_equal_readings_is_additive(rng, length, size):
    x, y = plain.local_level(rng, 200, step=0.5)
    y[100 : 100 + length] = np.round(x[100]) + size
    res = plain.level_model(y, smr.Hybrid(), 0.25).filter()
    run = dict.fromkeys(range(100, 100 + length), "additive")
    assert res.outliers()["kind"].to_dict() == run
    assert np.abs(res.cleaned - x).max() < 4


def test_kinds_are_told_apart_better_where_errors_are_correlated(rng, monkeypatch):
    """The model is a random walk, and the steps repeat part of the third before them."""
    lags, models = np.arange(150) - 100, []
    for kind in ["shift", "temporary"] * 60:
        steps = lfilter([1], [1, 0, 0, -0.7], rng.normal(0, 0.7, 150))
        y = steps.cumsum() + 7 * SHAPES[kind](lags)
        models.append((smr.SARIMAX(y, order=(0, 1, 0)), kind))

    def wrong():
        lists = [(model.filter([1.0]).outliers(), kind) for model, kind in models]
        return sum(listed["kind"].get(100) != kind for listed, kind in lists)

    whitened = wrong()
    monkeypatch.setattr(whitening, "_WORTH", np.inf)
    assert whitened < wrong()


@pytest.mark.parametrize("kind", ["shift", "temporary"])
@pytest.mark.parametrize("seed", range(5))
def test_a_fall_in_two_steps_is_no_pair_of_events_that_cancel(kind, seed):
    lags = np.arange(100) - 50
    y = np.random.default_rng(seed).normal(size=100).cumsum()
    y -= 15 * (lags == 0) + 150 * SHAPES[kind](lags - 1)
    listed = smr.SARIMAX(y, order=(0, 1, 0)).filter([1.0]).outliers()
    assert list(listed.index) == [50, 51] and (listed["effect"] < 0).all()


def test_a_long_excursion_is_two_shifts(rng):
    y = plain.local_level(rng, 200, step=0.5)[1]
    y[100:120] += 20
    listed = plain.level_model(y, smr.Hybrid(), 0.25).filter().outliers()
    assert listed["kind"].to_dict() == {100: "shift", 120: "shift"}


@pytest.mark.parametrize("size", [1e12, 1e100])
def test_an_enormous_spike_leaves_the_other_rows_alone(rng, size):
    _, y, res = eventful(rng)
    y = y.copy()
    y.iloc[30] = size
    wild = smr.SARIMAX(y, **AIRLINE).smooth(PARAMS)
    assert_allclose(wild.outliers()["effect"][1:], res.outliers()["effect"][1:], 1e-6)
    assert_allclose(wild.adjusted, res.adjusted, atol=1e-5)


def test_windows_agree_with_one_search(rng, monkeypatch):
    y, lists = plain.local_level(rng, 1500, 0.03, 0.02)[1], []
    for effort in (1e4, np.inf):
        monkeypatch.setattr(windows, "_EFFORT", effort)
        lists.append(plain.level_model(y, smr.Hybrid()).filter().outliers())
    assert len(lists[0]) > 30
    pd.testing.assert_frame_equal(*lists, rtol=1e-3)


def test_turbulence_is_no_string_of_events(rng):
    noise = rng.normal(size=600) * np.repeat([1, 8, 1], 200)
    y = rng.normal(0, 0.3, 600).cumsum() + noise + 15 * (np.arange(600) == 60)
    listed = smr.UnobservedComponents(y, "llevel").fit().outliers()
    assert listed.loc[60, "kind"] == "additive" and len(listed) <= 3


def test_spikes_beside_turbulence_are_still_found(rng):
    sd = np.repeat([1, 8, 1], [200, 100, 100])
    y = (0.3 * sd * rng.normal(size=400)).cumsum() + sd * rng.normal(size=400)
    y[[170, 340]] += 10
    listed = smr.UnobservedComponents(y, "llevel").smooth([1, 0.09]).outliers()
    assert {170, 340} <= set(listed.index) and len(listed) <= 4


@pytest.mark.parametrize("kind", SHAPES)
def test_an_event_on_the_first_step_of_an_extension(rng, kind):
    y = airline(rng).to_numpy()
    res = smr.SARIMAX(y[:120], **AIRLINE).smooth(PARAMS)
    listed = res.extend(y[120:] + 20 * SHAPES[kind](np.arange(60))).outliers()
    assert listed["kind"].to_dict() == {0: kind}


def test_starts_and_stops_are_listed_and_the_driving_is_not(rng):
    legs = [(np.zeros(80), 300 + 20 * rng.normal(size=60).cumsum()) for _ in range(3)]
    y = np.concatenate([*itertools.chain(*legs), np.zeros(80)]).cumsum()
    model = smr.UnobservedComponents(y + 2 * rng.normal(size=500), "lltrend")
    listed = model.smooth([4, 1e-6, 1e-6]).outliers()
    slopes = set(listed.index[listed["kind"] == "slope"])
    assert {80, 140, 220, 280, 360, 420} <= slopes and len(listed) <= 15


def test_nothing_listed(rng):
    y = rng.uniform(-1, 1, 50)
    res = plain.level_model(y, smr.Hybrid()).smooth()
    assert res.outlier_regressors(3).shape == (53, 0)
    assert_array_equal(res.adjusted, y)
    with pytest.raises(ValueError, match="`steps`"):
        res.outlier_regressors(-1)


def test_regressors_need_the_future_matrices_only_if_they_use_them(rng):
    x, step = rng.normal(size=100), 30.0 * (np.arange(100) >= 50)
    y = 2 * x + step + rng.normal(size=100)
    model = smr.UnobservedComponents(y, "llevel", exog=x, mle_regression=False)
    assert_allclose(model.smooth([1, 0.01]).outlier_regressors(2)[-3:], 1.0)
    design = (1 + 0.3 * np.sin(np.arange(100)))[None, None]
    y = design[0, 0] * step + rng.normal(size=100)
    res = smr.LinearModel(
        y, design=design, obs_cov=1, transition=1, state_cov=0.01
    ).smooth()
    assert res.outlier_regressors().shape == (100, 1)
    with pytest.raises(ValueError, match="`steps`.*vary"):
        res.outlier_regressors(1)


def test_a_list_of_the_first_release_keeps_its_values(rng):
    y = plain.local_level(rng, 100)[1]
    res = plain.level_model(y, smr.Hybrid()).smooth()
    old = [[20, 60], [0, 0], [False, True], [9.0, 7.0], [8.0, 6.0], [1.5, 0.0]]
    res._results._events = report.Events(*map(np.array, old))
    res = pickle.loads(pickle.dumps(res))
    assert res.outliers()["kind"].to_dict() == {20: "additive", 60: "shift"}
    assert res.cleaned[20] == 1.5
    plt.close(res.plot_outliers())
    with pytest.raises(ValueError, match="0.1.0"):
        res.outlier_regressors()


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_the_curve_of_seasonal_data_is_the_trend(rng):
    res = smr.UnobservedComponents(airline(rng), "lltrend", seasonal=12)
    res = res.smooth([1, 0.2, 1e-3, 0.05])
    figure = res.plot_outliers(100)
    assert_allclose(figure.axes[0].lines[1].get_ydata(), res.level.smoothed, atol=1e-6)
    assert legend(figure) == ["data", "trend (Hybrid)", "95% band"]
    plt.close(figure)


def test_the_legend_has_each_kind_shown_and_no_hidden_band(rng):
    figure = eventful(rng)[2].plot_outliers()
    kinds = ["spike", "temporary", "seasonal", "shift", "slope"]
    assert legend(figure)[-5:] == kinds and len(figure.axes[0].texts) == 5
    y = rng.normal(size=80).cumsum() + 20 * (np.arange(80) >= 40)
    figure = smr.SARIMAX(y, order=(0, 1, 0)).smooth([1.0]).plot_outliers()
    assert legend(figure) == ["data", "adjusted (Hybrid)", "shift"]
    plt.close("all")


@pytest.mark.parametrize("figsize", [None, (5, 9)])
def test_a_crowded_wide_picture(rng, figsize):
    y = rng.normal(size=(120, 1)).cumsum(axis=0) + rng.normal(size=(120, 9))
    y += 25 * (rng.random(y.shape) < 0.06)
    res = smr.LinearModel(
        pd.DataFrame(y, pd.date_range("2020-01-01", periods=120)).add_prefix("s"),
        design=np.ones((9, 1)), obs_cov=np.eye(9), transition=1, state_cov=1,
    ).smooth()  # fmt: skip
    figure = res.plot_outliers(figsize=figsize)
    figure.canvas.draw()
    assert "6 of 9 channels" in figure.get_supxlabel()
    boxes = [text.get_window_extent() for ax in figure.axes for text in ax.texts]
    assert len(boxes) >= 6
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert not res.plot_outliers(variables=list(range(9))).get_supxlabel()
    plt.close("all")
