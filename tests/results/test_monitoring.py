"""Streams for monitoring, against the batch filter on the same data."""

import pickle

import numpy as np
import pandas as pd
import plain
import pytest
from families import CUT, FAMILIES, N, params_of
from numpy.testing import assert_allclose
from scipy import stats

import sm_robust as smr

LEVEL = {"design": 1, "obs_cov": 1, "transition": 1, "state_cov": 0.1}
KNOWN = {"initial_state": 0, "initial_state_cov": 2}

pytestmark = pytest.mark.filterwarnings("ignore")


def ends(steps, alpha=0.05):
    """As statsmodels lays them out."""
    return [step.conf_int(alpha).T.ravel() for step in steps]


@pytest.mark.parametrize("rule", [smr.AO(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("name", FAMILIES)
def test_intervals_and_forecasts_equal_the_batch(name, rule):
    family = FAMILIES[name]
    first = family.model(rule, CUT).filter(params_of(name), cov_type="none")
    rest, new = family.data()[CUT:], family.regressors(CUT, N)
    stream, steps = first.stream(), []
    for t, y in enumerate(rest.to_numpy()):
        stream = pickle.loads(pickle.dumps(stream)) if t == 5 else stream
        steps.append(stream.update(y, new["exog"].iloc[t] if new else None))
    batch, future = first.extend(rest, **new), family.regressors(N, N + 4)
    assert_allclose(ends(steps), batch.get_prediction().conf_int(), 1e-6, 1e-6)
    assert_allclose(stream.forecast(4, **future), batch.forecast(4, **future), 1e-6)
    assert stream.nobs == N
    for k in range(family.channels):  # A value lies at the end of its own interval.
        own = ends(steps[7:8], np.ravel(steps[7].pvalue)[k])[0][k :: family.channels]
        assert np.abs(own - np.ravel(rest.iloc[7])[k]).min() < 1e-6


@pytest.mark.parametrize(
    "make",
    [
        lambda y, x: smr.SARIMAX(y, order=(1, 0, 0), trend="ct"),
        lambda y, x: smr.ARIMA(y, x, order=(1, 1, 0), trend="t"),
        lambda y, x: smr.SARIMAX(y, x, mle_regression=False),
        lambda y, x: smr.UnobservedComponents(y, "llevel", exog=x),
    ],
)
def test_trends_and_promotions(rng, make):
    x = 1.0 * (np.arange(130) % 9 == 0)
    y = rng.normal(size=130) + x * rng.uniform(10, 60, 130) + np.arange(130) / 10
    first = make(y[:110], x[:110]).fit()
    has_exog, stream = first.model.data.orig_exog is not None, first.stream()
    steps = [stream.update(y[t], x[t] if has_exog else None) for t in range(110, 130)]
    batch = first.extend(y[110:], exog=x[110:] if has_exog else None)
    assert_allclose(ends(steps), batch.get_prediction().conf_int(), 1e-6)


@pytest.mark.parametrize("as_periods", [False, True])
def test_logs_with_a_calendar(rng, as_periods):
    days = pd.date_range("2023", periods=160)
    logs = 3 + 0.5 * (days.dayofweek > 4) + 0.05 * rng.normal(size=160)
    y = pd.Series(np.exp(logs), days.to_period() if as_periods else days)
    first = smr.auto_arima(y[:150], calendar=True, log=True)
    stream = first.stream()
    assert_allclose(stream.forecast(9), first.forecast(9))
    steps = [stream.update(value) for value in y[150:]]
    batch = first.extend(y[150:])
    assert_allclose(ends(steps), batch.get_prediction().conf_int(), 1e-6)
    assert_allclose(pickle.loads(pickle.dumps(stream)).forecast(9), batch.forecast(9))


def test_forecasts_have_the_drift_of_recurring_shifts(rng):
    y = rng.normal(size=200) + 12 * (np.arange(200) // 10)
    whole = smr.LinearModel(y, **LEVEL, **KNOWN, robust=smr.Hybrid()).filter()
    stream = smr.LinearModel([np.nan], **LEVEL, **KNOWN, robust=smr.Hybrid()).stream()
    for value in y:
        stream.update(value)
    assert_allclose(stream.forecast(30), whole.forecast(30))
    assert np.ptp(stream.forecast(30)) > 12


@pytest.mark.parametrize("rule", [None, smr.IO(), smr.Sensor(), smr.Hybrid()], ids=str)
@pytest.mark.parametrize("is_linear", [True, False])
def test_from_no_data_and_read_at_any_time(rng, rule, is_linear):
    def make(y):
        if is_linear:
            return smr.LinearModel(y, **LEVEL, **KNOWN, robust=rule)
        return smr.NonlinearModel(
            y, transition=lambda x: 0.9 * x, observation=lambda x: x + np.sin(x) / 4,
            obs_cov=1, state_cov=0.1, **KNOWN, robust=rule,
        )  # fmt: skip

    y = plain.local_level(rng, 140, ao=0.1)[1]
    y[9] = np.nan
    late, prompt, whole = (
        make([np.nan]).stream(),
        make([np.nan]).stream(),
        make(y).filter(),
    )
    steps = [late.update(value) for value in y]
    assert_allclose([step.state for step in steps], whole.filtered_state.T, 1e-7)
    pvalues = [prompt.update(value).pvalue for value in y]
    assert_allclose(
        pvalues, [pickle.loads(pickle.dumps(x)).pvalue for x in steps], 1e-6
    )
    if rule is None:
        z = (y - whole.forecasts[0]) / np.sqrt(whole.forecasts_error_cov[0, 0])
        assert_allclose(pvalues, 2 * stats.norm.sf(abs(z)))
        with pytest.raises(AttributeError, match="needs robust=Hybrid"):
            _ = steps[0].event


def test_a_diffuse_start_expects_anything():
    stream = smr.LinearModel([np.nan], **LEVEL, robust=smr.Hybrid()).stream()
    first, second = stream.update(1e4), stream.update(1e4)
    assert list(first.conf_int()) == [-np.inf, np.inf] and first.pvalue == 1
    assert 2 < np.ptp(second.conf_int()) < 10 and second.event is None


def test_a_spike_is_revised_to_a_shift(rng):
    stream = smr.UnobservedComponents([np.nan], "llevel").stream([1, 0.01])
    y = 0.7 * rng.normal(size=80)
    y[40] += 15
    y[60:] += 15
    events = [step.event for step in [stream.update(value) for value in y]]
    assert events[39] is None and events[59] == ("additive", 19)
    assert events[60] == ("additive", 0) and events[63] == ("shift", 3)


def test_forecasts_at_given_times(rng):
    given = {**LEVEL, "transition": lambda dt: np.exp(-dt / 9)}
    res = smr.LinearModel(
        rng.normal(size=30), **given, times=np.arange(30) ** 1.2
    ).filter()
    assert_allclose(
        res.stream().forecast(2, times=[60, 70]), res.forecast(2, times=[60, 70])
    )
    assert np.isfinite(res.backtest(2, 2).to_numpy()).all()


def test_bad_input_leaves_the_stream_usable(rng):
    x = pd.DataFrame(rng.normal(size=(41, 2)), columns=["a", "b"])
    res = smr.SARIMAX(pd.Series(rng.normal(size=40)), x[:40]).fit()
    stream = res.stream()
    for exog in (None, [1.0], [1.0, np.nan], np.ones((2, 1))):
        with pytest.raises(ValueError, match="`exog`"):
            stream.update(0.0, exog)
    with pytest.raises(ValueError, match="`exog` has shape"):
        stream.forecast(3, x[:2])
    step = stream.update(0.0, x.iloc[40][::-1])
    assert_allclose(step.forecast, res.forecast(exog=x[40:]))
    with pytest.raises(ValueError, match="`alpha`"):
        step.conf_int(95)
    with pytest.raises(ValueError, match="cannot take `exog`"):
        smr.LinearModel([1.0], **LEVEL).filter().stream().update(1.0, 2.0)
    with pytest.raises(ValueError, match="`endog` holds data"):
        res.model.stream(res.params)
    with pytest.raises(ValueError, match="`params` is needed"):
        smr.SARIMAX([np.nan]).stream()
