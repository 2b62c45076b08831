"""New data against the forecast for them."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, params_of
from numpy.testing import assert_allclose

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("rule", [None, smr.Hybrid()], ids=repr)
def test_a_regression_has_the_intervals_of_least_squares(rng, rule):
    """The control lies far from its past, so the coefficient's error is most of the width."""
    x = np.append(rng.normal(size=80), np.full(10, 12.0))
    y = 3 + 2 * x + rng.normal(size=90) + 5 * (np.arange(90) >= 80)
    res = smr.SARIMAX(y[:80], x[:80], (0, 0, 0), trend="c", robust=rule).fit(disp=False)
    found, ols = (
        res.impact(y[80:], x[80:]),
        sm.OLS(y[:80], sm.add_constant(x[:80])).fit(),
    )
    row = np.array([10, 120])
    sd = np.sqrt(row @ ols.cov_params() @ row + 10 * ols.scale)
    wanted = y[80:].sum() - row @ ols.params + np.array([0, -1.96, 1.96]) * sd
    assert_allclose(found.cumulative.iloc[-1], wanted, atol=0.45 * sd)
    assert found.pvalue < 0.05


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    family = FAMILIES[name]
    res = family.model(smr.Hybrid(), CUT, spikes=False).smooth(params_of(name))
    y, future = family.data(False)[CUT : CUT + 5], family.regressors(CUT, CUT + 5)
    found = res.impact(y + 30, **future)
    assert found.effects.index.equals(y.index)
    assert_allclose(found.effects["mean"], y + 30 - res.forecast(5, **future), atol=0.2)
    assert np.all(found.pvalue < 0.01) and np.all(found.cumulative["lower"] > 0)
    assert "Effect per step" in str(pickle.loads(pickle.dumps(found)).summary())
    assert len(found.plot().axes) == 3
    plt.close("all")


def test_spikes_before_the_campaign_do_not_sway_it(rng):
    y = 0.2 * rng.normal(size=120).cumsum() + rng.normal(size=120)
    y[100:] += 4
    spiked = y[:100] + 30 * np.isin(np.arange(100), [20, 45, 70, 96])
    clean, ours = (
        smr.UnobservedComponents(x, "llevel")
        .fit()
        .impact(y[100:])
        .effects["mean"]
        .mean()
        for x in (y[:100], spiked)
    )
    assert abs(ours - clean) < 0.4


def test_promotions_that_go_on_are_no_effect(rng):
    y = rng.normal(size=700) + 20 * (rng.random(700) < 0.15)
    found = smr.UnobservedComponents(y[:400], "llevel").fit().impact(y[400:])
    assert abs(found.effects["mean"].mean()) < 1 and found.pvalue > 0.05


def test_logs_gaps_and_labels(rng):
    days = pd.date_range("2024-01-01", periods=100)
    y = pd.Series(200 * np.exp(0.05 * rng.normal(size=100)), days, name="sales")
    res, later = smr.auto_arima(y[:90], 1, log=True), y[90:] + 50
    later.iloc[3] = np.nan
    found = res.impact(later, alpha=0.1)
    assert found.effects.iloc[3].isna().all()
    total = found.cumulative.iloc[-1]
    assert total["lower"] < 9 * 50 < total["upper"] < 1.3 * 9 * 50
    assert "Impact on sales, 9 steps" in str(found.summary())
    with pytest.raises(ValueError, match="extend"):
        res.impact(later[2:])
    with pytest.raises(ValueError, match="`alpha`"):
        res.impact(later, alpha=5)
    with pytest.raises(ValueError, match="`y` has no"):
        res.impact(np.nan * later)
