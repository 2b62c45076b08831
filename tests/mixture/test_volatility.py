"""The moving scale of the noise, and intervals from the predictive distribution."""

import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

NAMES = (
    "SARIMAX ARIMA UnobservedComponents VARMAX DynamicFactor DynamicFactorMQ".split()
)


def turbulent(rng, channels=1, n=900):
    """A local level whose noise is five times as large in the middle third."""
    sd = np.repeat([1.0, 5.0, 1.0], n // 3)
    level = np.cumsum(sd * rng.normal(size=n))
    return sd, level, level[:, None] + sd[:, None] * rng.normal(size=(n, channels))


def common_level(y, robust, **keywords):
    p = y.shape[1]
    return smr.LinearModel(
        y, design=np.ones(p), obs_cov=np.eye(p), transition=1, state_cov=1, robust=robust,
        **keywords,
    )  # fmt: skip


@pytest.mark.parametrize("channels", [1, 4])
def test_turbulence_is_a_scale_and_no_string_of_events(rng, channels):
    sd, level, y = turbulent(rng, channels)
    res = common_level(y, smr.Hybrid()).smooth()
    for third in np.split(res.volatility / sd, 3):
        assert np.median(third) == pytest.approx(1, abs=0.25)
    assert len(res.outliers()) <= 4
    errors, classical = (
        x.smoothed_state[0] - level for x in (res, common_level(y, None).smooth())
    )
    assert errors.std() < 1.05 * classical.std()
    inside = np.abs(errors) < 1.96 * res.smoothed_state_cov[0, 0] ** 0.5
    low, high = res.get_prediction().conf_int()[:, [0, channels]].T
    for hits in (inside, (low < y[:, 0]) & (y[:, 0] < high)):
        assert all(0.88 < third.mean() < 0.995 for third in np.split(hits, 3))


def test_constant_noise_is_found_and_costs_nothing(rng):
    moving = 0
    for _ in range(20):
        y = plain.local_level(rng, 300)[1]
        res, stock = (
            plain.level_model(y, rule).smooth() for rule in (smr.Hybrid(), None)
        )
        moving += (res.volatility != 1).any()
        assert np.std(res.smoothed_state - stock.smoothed_state) < 0.1
        assert res.llf > stock.llf - 6
    assert moving <= 2


@pytest.mark.parametrize(
    "robust", [smr.Hybrid(volatility="constant"), smr.AO(), smr.IO(), None], ids=str
)
@pytest.mark.filterwarnings("ignore")
def test_other_rules_hold_the_scale(rng, robust):
    y = pd.Series(
        turbulent(rng, n=150)[2][:, 0], pd.period_range("2000", periods=150, freq="M")
    )
    res = smr.UnobservedComponents(y, "llevel", robust=robust).smooth([1, 1])
    assert (res.volatility == 1).all() and res.volatility.index.equals(y.index)


def test_bad_volatility():
    with pytest.raises(ValueError, match="`volatility` must be one of 'learned'"):
        smr.Hybrid(volatility=True)


def test_forecasts_have_the_present_scale(rng):
    y = turbulent(rng)[2][:, 0]
    calm, wild = (
        plain.level_model(y[:n], smr.Hybrid()).filter().get_forecast(2)
        for n in (300, 600)
    )
    assert (wild.se_mean > 2.5 * calm.se_mean).all()
    assert (
        np.ptp(wild.conf_int(), axis=1) > 2.5 * np.ptp(calm.conf_int(), axis=1)
    ).all()


@pytest.mark.parametrize("last", [0.0, 5.0, 25.0])
@pytest.mark.parametrize("alpha", [0.2, 0.01])
def test_interval_holds_its_share_of_the_filters_own_density(rng, last, alpha):
    y = np.append(plain.local_level(rng, 60, ao=0.05)[1], 0.0)
    y[-1] = y[-2] + last
    res = plain.level_model(np.append(y, 0.0), smr.Hybrid()).filter()
    low, high = res.get_prediction(len(y)).conf_int(alpha=alpha)[0]
    ssm = plain.level_model(np.append(y, 0.0), smr.Hybrid()).ssm

    def density(value):
        ssm.bind(np.append(y, value))
        return np.exp(ssm.loglikeobs()[-1])

    grid = np.linspace(low, high, 401)
    inside = integrate.simpson([density(x) for x in grid], x=grid)
    assert 1 - inside == pytest.approx(alpha, rel=0.05)


@pytest.mark.parametrize("name", FAMILIES)
def test_forecast_is_the_prediction_of_missing_values(name):
    family = FAMILIES[name]
    model, future = family.model(smr.Hybrid(), CUT), family.regressors(CUT, CUT + 4)
    res = model.smooth(model.start_params, cov_type="none")
    ahead = res.get_forecast(4, **future)
    blank = res.append(np.nan * family.data()[CUT : CUT + 4], **future)
    inside = blank.get_prediction(CUT)
    assert_allclose(ahead.predicted_mean, inside.predicted_mean, 1e-7, 1e-7)
    assert_allclose(ahead.se_mean, inside.se_mean, 1e-6)
    assert_allclose(ahead.conf_int(), inside.conf_int(), 1e-6, 1e-6)
    both = res.get_prediction(CUT - 3, CUT + 3, **future)
    pd.testing.assert_frame_equal(
        both.conf_int()[3:], ahead.conf_int(), check_freq=False
    )
    frame = both.summary_frame(alpha=0.1)
    assert (frame["mean_ci_lower"] < frame["mean_ci_upper"]).all()


def test_dynamic_prediction_forgets_later_data(rng):
    y = turbulent(rng, n=150)[2][:, 0]
    whole, part = (plain.level_model(x, smr.Hybrid()).filter() for x in (y, y[:80]))
    assert_allclose(
        whole.get_prediction(70, 99, dynamic=10).conf_int()[10:],
        part.get_forecast(20).conf_int(),
    )
    with pytest.raises(ValueError, match="`alpha` must lie"):
        part.get_forecast(1).conf_int(alpha=5)


def test_a_temporary_change_fades_from_the_forecast(rng):
    level, y = plain.local_level(rng, 120, step=0.1)
    y[-4:] += 30 * 0.7 ** np.arange(4)
    forecast = plain.level_model(y, smr.Hybrid(), 0.01).filter().forecast(12)
    assert_allclose(forecast, level[-1] + 30 * 0.7 ** np.arange(4, 16), atol=1.5)


def test_em_weighs_turbulent_steps_less(rng):
    sd, _, y = turbulent(rng, 3, n=1500)
    y[:, 2] += 3**0.5 * sd * rng.normal(size=len(y))
    free = {"obs_cov": "diagonal", "state_cov": "full"}
    res = common_level(y, smr.Hybrid(), estimate=free).fit_em()
    assert_allclose(res.params / res.params[:2].mean(), [1, 1, 4, 1], rtol=0.25)
    assert res.mle_retvals.converged and res.mle_retvals.outliers[-1] < 30
    own = res.volatility * res.params[0] ** 0.5 / sd
    assert np.median(own) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", [*NAMES, "ExponentialSmoothing"])
def test_short_names_default_to_hybrid(rng, name):
    y = rng.normal(size=(80, 1)) + rng.normal(size=(80, 3))
    y[40, 0] += 30
    y = y if name in ("VARMAX", "DynamicFactor", "DynamicFactorMQ") else y[:, 0]
    options = {
        "UnobservedComponents": {"level": "llevel"},
        "DynamicFactor": {"k_factors": 1, "factor_order": 1},
    }.get(name, {})
    ours = getattr(smr, name)
    stock = getattr(sm.tsa.statespace if name[0] == "E" else sm.tsa, name)
    res = ours(y, **options).fit()
    assert isinstance(res.model, stock) and res.robust == smr.Hybrid()
    assert list(res.outliers().index) == [40]
    for robust in (smr.Hybrid(), smr.AO(), None):
        later = ours(y, **options, robust=robust).smooth(res.params).append(y[:3])
        assert later.robust == robust and type(later.model) is ours
    if name != "ARIMA":
        assert getattr(smr, f"Robust{name}")(y, **options).robust == smr.AO()


def test_ao_warns_where_it_lags(rng):
    y = sm.tsa.arma_generate_sample(
        [1, -0.5], [1], 400, distrvs=rng.standard_normal
    ).cumsum()
    with pytest.warns(SpecificationWarning, match="lags behind.*Hybrid"):
        smr.RobustSARIMAX(y, order=(1, 1, 0)).smooth([0.5, 1.0], cov_type="none")
