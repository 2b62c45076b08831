"""Residuals, their tests, and the meaning of what results inherit from statsmodels."""

import numpy as np
import plain
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

RULES = [smr.AO(), smr.IO(), smr.Hybrid()]
all_rules = pytest.mark.parametrize("robust", RULES, ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:rLS")


def ljung_box(res):
    return res.test_serial_correlation("ljungbox", lags=10)[0, 1, -1]


@all_rules
@pytest.mark.parametrize("spikes", [0, 0.03])
def test_a_right_model_passes(rng, spikes, robust):
    rejected = []
    for _ in range(60):
        y = lfilter([1], [1, -0.5], rng.normal(size=200)).cumsum()
        y += 30 * (rng.random(200) < spikes)
        model = smr.RobustSARIMAX(y, order=(1, 1, 0), robust=robust)
        res = model.filter([0.5, 1], cov_type="none")
        rejected.append([ljung_box(res), res.test_heteroskedasticity(None)[0, 1]])
    assert (np.mean(np.less(rejected, 0.05), axis=0) < 0.17).all()


@all_rules
def test_a_spike_hides_no_autocorrelation(rng, robust):
    y = lfilter([1], [1, -0.5], rng.normal(size=300))
    y[150] += 1000
    res = smr.RobustSARIMAX(y, order=(0, 0, 0), robust=robust).fit()
    assert ljung_box(res) < 1e-6 and res.test_normality(None)[0, 1] < 1e-6
    assert res.standardized_forecasts_error[0, 150] > 300
    correlogram = res.plot_diagnostics(lags=5).axes[-1]
    assert correlogram.get_title() == "Correlogram"
    assert correlogram.lines[-1].get_ydata()[1] == pytest.approx(0.5, abs=0.15)


@all_rules
@pytest.mark.parametrize("step", [1, 3, 6, 12, 40])
def test_an_early_spike_shows_its_size(rng, step, robust):
    y = plain.local_level(rng, 100, step=0.3)[1]
    y[step] += 31
    model = smr.RobustUnobservedComponents(y, "lltrend", robust=robust)
    res = model.filter([1, 0.1, 1e-3], cov_type="none")
    assert res.standardized_forecasts_error[0, step] > 8


@all_rules
def test_small_errors_are_the_classical_ones(rng, robust):
    y = np.sin(np.arange(60)) + 0.2 * rng.normal(size=60)
    stock = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    ours = smr.robustify(stock, robust).filter([1, 0.2]).standardized_forecasts_error
    classical = stock.filter([1, 0.2]).standardized_forecasts_error
    assert np.corrcoef(ours[0, 1:], classical[0, 1:])[0, 1] > 0.97


@all_rules
@pytest.mark.parametrize("size", [1e-3, 0.3, 1, 2, 4, 10, 100, 1e4])
def test_variance_ratios_give_the_trend_or_a_warning(size, robust, recwarn):
    gdp = 100 * np.log(sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy())
    cycle, trend = sm.tsa.filters.hpfilter(size * gdp, 1600)
    model = smr.RobustUnobservedComponents(size * gdp, "lltrend", robust=robust)
    level = model.smooth([1, 0, 1 / 1600], cov_type="none").level.smoothed
    told = any("ratios" in str(w.message) for w in recwarn)
    assert told == (size >= 10) or size in (2, 4)
    assert len(recwarn) or np.sqrt(np.mean((level - trend) ** 2)) < cycle.std()


def regression(rng):
    X = sm.add_constant(rng.normal(size=(200, 2)))
    return X @ [1, 2, 3] + rng.normal(size=200), X


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_recursive_least_squares_ignore_spikes(rng, robust):
    y, X = regression(rng)
    clean = sm.OLS(y.copy(), X).fit()
    y[[30, 90, 150, 199]] += 200
    res = smr.robustify(sm.RecursiveLS(y, X), robust).fit()
    assert (np.abs(res.params - clean.params) < 1.5 * clean.bse).all()
    assert_allclose(res.bse, clean.bse, rtol=0.25)
    assert res.rsquared == pytest.approx(clean.rsquared, abs=0.02)


@pytest.mark.filterwarnings("ignore")
@all_rules
def test_recursive_coefficients_do_not_jump(rng, robust):
    y, X = regression(rng)
    y[120:] += 8
    res = smr.robustify(sm.RecursiveLS(y, X), robust).fit()
    assert np.ptp(res.recursive_coefficients.smoothed[:, :-1], axis=1).max() < 1e-6


@pytest.mark.parametrize("robust", [smr.IO(), smr.Hybrid(io_rate=0.05)], ids=str)
def test_shifts_of_constant_coefficients_are_declined(rng, robust):
    with pytest.warns(SpecificationWarning, match="constant"):
        smr.robustify(sm.RecursiveLS(*regression(rng)), robust)


@pytest.mark.parametrize("robust", [*RULES, smr.IO(smoother="rts")], ids=str)
def test_inherited_fields_mean_what_the_manual_says(rng, robust):
    y = plain.local_level(rng, 80)[1] + 20 * (np.arange(80) >= 50)
    y[20] += 20
    model = smr.RobustUnobservedComponents(y, "lltrend", robust=robust)
    out = model.smooth([1, 1, 0.01], cov_type="none").filter_results
    T, x, P = (
        out.transition[..., 0],
        out.smoothed_state,
        out.predicted_state_cov[..., 5:-1],
    )
    assert_allclose(out.smoothed_measurement_disturbance[0], y - x[0], atol=1e-8)
    shocks = out.smoothed_state_disturbance[:, :-1]
    assert_allclose(shocks, x[:, 1:] - T @ x[:, :-1], atol=1e-8)
    gain = T @ P[:, 0] / out.forecasts_error_cov[0, 0, 5:]
    assert_allclose(out.kalman_gain[:, 0, 5:], gain)
    if isinstance(robust, smr.AO) or robust == smr.IO(smoother="rts"):
        moves = np.einsum("ijt,jt->it", P, out.scaled_smoothed_estimator[:, 4:-1])
        assert_allclose(out.predicted_state[:, 5:-1] + moves, x[:, 5:], atol=1e-8)
