"""`append`, `extend` and `apply` beyond the stock models, and small saved files."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, _Level
from numpy.testing import assert_allclose
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

import sm_robust as smr
from sm_robust.vehicle import M1, M2, M3

pytestmark = pytest.mark.filterwarnings("ignore")

RULES = [None, smr.AO(), smr.Hybrid()]


def drive(even, seed=0, n=70):
    rng = np.random.default_rng(seed)
    time = np.cumsum(np.full(n, 0.5) if even else rng.uniform(0.2, 0.8, n))
    log = pd.DataFrame(
        {
            "time": time,
            "speed": 15 + rng.normal(0, 0.5, n).cumsum(),
            "altitude": 100 * (1 + seed) + 0.4 * time + rng.normal(0, 2, n),
            "pitch_rate": rng.normal(0, 0.02, n),
        }
    )
    log.loc[[20, 39, 55], "altitude"] += 50
    log.loc[40:46, "altitude"] = log.loc[[12, 38, 39], "speed"] = np.nan
    return log


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("model", [M1, M2, M3])
def test_vehicles_take_more_log(model, rule):
    log, other = drive(model is M1), drive(model is M1, seed=1, n=60)
    first = model(**log[:40], robust=rule)
    res = first.smooth(1.3 * first.start_params, cov_type="none")

    def direct(rows):
        return model(**rows, robust=rule).smooth(res.params, cov_type="none")

    whole, longer = direct(log), res.append(log[40:50]).append(dict(log[50:]))
    assert type(longer.model) is model and longer.llf == pytest.approx(whole.llf)
    pd.testing.assert_frame_equal(longer.states.smoothed, whole.states.smoothed)
    pd.testing.assert_frame_equal(
        res.apply(other).states.smoothed, direct(other).states.smoothed
    )
    # Pieces of one row, and pieces without a fix.
    for start, stop in ((40, 41), (41, 44), (44, 45), (45, 60)):
        res = pickle.loads(pickle.dumps(res.extend(log[start:stop])))
        expected = direct(log[:stop]).states.filtered[start:]
        pd.testing.assert_frame_equal(res.states.filtered, expected, atol=1e-7)
    assert_allclose(
        res.append(log[60:]).filtered_state, whole.filtered_state[:, 45:], atol=1e-7
    )


def test_vehicles_go_on_with_timestamps_varying_noise_and_a_refit():
    log = drive(False)
    log["time"] = pd.to_datetime(log["time"], unit="s", utc=True)
    noise = np.diag([5, 0.005])[..., None] * np.linspace(1, 2, len(log))
    res = M2(**log[:50], obs_cov=noise[..., :50]).smooth()
    whole = M2(**log, obs_cov=noise)
    for action in (res.append, res.extend):
        found = action(log[50:], obs_cov=noise[..., 50:]).filtered_state[:, -20:]
        assert_allclose(found, whole.filter().filtered_state[:, 50:], atol=1e-8)
        with pytest.raises(ValueError, match="`obs_cov` varies"):
            action(log[50:])
    refit = res.append(log[50:], obs_cov=noise[..., 50:], refit=True)
    assert refit.llf == pytest.approx(whole.fit().llf, abs=0.01)


def test_vehicles_refuse_a_log_that_does_not_follow():
    log = drive(True)
    res = M1(**log[:50]).filter()
    for rows, message in (
        (log[45:], "so far ends at 25"),
        (log[50:].assign(time=pd.Timestamp("2024")), "same clock"),
        (
            log[50:].drop(columns="pitch_rate"),
            "columns time, speed, altitude, pitch_rate",
        ),
        (log[60:], "uneven"),
        (log[:0], "no rows"),
    ):
        with pytest.raises(ValueError, match=message):
            res.extend(rows)


def pushed(x, u, noise=0):
    return 0.9 * x + u.sum() + np.sum(noise)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("name", ["controls", "obs_controls"])
def test_controls_of_the_wrong_width_are_refused(rng, name, width):
    y, u = rng.normal(size=20), rng.normal(size=(20, 2))
    res = smr.NonlinearModel(
        y, transition=pushed, observation=pushed, state_cov=1, obs_cov=1,
        initial_state=0, initial_state_cov=1, controls=u, obs_controls=u,
    ).filter()  # fmt: skip

    def given(rows):
        return {"controls": u[rows], "obs_controls": u[rows], name: wrong[rows]}

    wrong, stream = np.ones((20, width)), res.stream()
    for call in (
        lambda: stream.update(0.5, **given(0)),
        lambda: res.extend(y[:4], **given(slice(4))),
        lambda: res.append(y[:4], **given(slice(4))),
        lambda: res.apply(y[:4], **given(slice(4))),
        lambda: res.forecast(4, **given(slice(4))),
    ):
        with pytest.raises(ValueError, match=f"`{name}` has {width} .* built with 2"):
            call()
    right = {"controls": u[0], "obs_controls": u[0]}
    assert stream.update(0.5, **right).state == res.stream().update(0.5, **right).state


def test_general_noise_keeps_its_width(rng):
    res = smr.NonlinearModel(
        rng.normal(size=20), transition=pushed, observation=pushed, noise="general",
        state_cov=np.eye(2), obs_cov=1, initial_state=0, initial_state_cov=1,
    ).filter()  # fmt: skip
    for keywords in ({"state_cov": 1}, {"controls": [1.0]}):
        with pytest.raises(ValueError, match="has 1 column.* built with"):
            res.stream().update(0.5, **keywords)


@pytest.mark.parametrize("base", [smr.RobustMLEModel, sm.tsa.statespace.MLEModel])
def test_a_class_without_clone_is_told_what_to_add(rng, base):
    class Level(_Level, base):
        def __init__(self, endog, **kwargs):
            super().__init__(endog, k_states=1, initialization="diffuse", **kwargs)

    y = rng.normal(size=50).cumsum()
    res = smr.robustify(Level(y[:40]), smr.IO()).smooth([1, 1])
    for action in (res.append, res.extend, res.apply):
        with pytest.raises(NotImplementedError, match="Level has no `clone`") as caught:
            action(y[40:])
    advice = {"Level": Level}
    exec("if True:" + str(caught.value).split(":", 1)[1], advice)
    Level.clone = advice["clone"]
    whole = smr.robustify(Level(y), smr.IO()).smooth([1, 1])
    assert_allclose(res.extend(y[40:]).filtered_state, whole.filtered_state[:, 40:])


@pytest.mark.parametrize("model", [ETSModel, sm.tsa.ExponentialSmoothing])
def test_models_without_a_filter_point_to_the_state_space_form(nile, model):
    with pytest.raises(TypeError, match="Use sm_robust.ExponentialSmoothing"):
        smr.robustify(model(nile))


@pytest.mark.parametrize("text", ["powell", ["1", "2"], pd.Series([1.0, "a"])])
@pytest.mark.parametrize("rule", RULES)
def test_text_is_no_parameter(nile, rule, text):
    model = smr.RobustUnobservedComponents(nile, "llevel", robust=rule)
    with pytest.raises(TypeError, match="`start_params` must hold numbers"):
        model.fit(text)
    with pytest.raises(TypeError, match="`params` must hold numbers"):
        model.smooth(text)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", FAMILIES)
def test_low_memory_results_forecast_and_go_on_alike(name, rule):
    family = FAMILIES[name]
    model, y, x = family.model(rule, CUT), family.data(), family.regressors
    res = model.smooth(model.start_params, cov_type="none")
    small = res.apply(y[:CUT], **x(0, CUT), fit_kwargs={"low_memory": True})
    small = pickle.loads(pickle.dumps(small))
    ours, full = (r.get_forecast(5, **x(CUT, CUT + 5)) for r in (small, res))
    pd.testing.assert_frame_equal(ours.conf_int(), full.conf_int())
    ours, full = (r.extend(y[CUT:], **x(CUT, len(y))) for r in (small, res))
    assert_allclose(ours.filtered_state, full.filtered_state, atol=1e-8)


@pytest.mark.parametrize("rule", RULES)
def test_low_memory_results_save_small(rng, rule):
    y = pd.Series(rng.normal(size=1000), pd.date_range("2024", periods=1000, freq="h"))
    model = smr.RobustUnobservedComponents(y, "llevel", seasonal=24, robust=rule)
    res = model.smooth([1, 0.1, 0.01], cov_type="opg")
    small = res.apply(y, fit_kwargs={"low_memory": True})
    assert len(pickle.dumps(small)) < len(pickle.dumps(res)) / 50
    assert_allclose(small.bse, res.bse)
