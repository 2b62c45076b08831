"""Seasonal adjustment."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sm_robust as smr
from sm_robust._kalman import canonical

pytestmark = pytest.mark.filterwarnings("ignore")
AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


def series(rng, n=120):
    season = np.resize(rng.normal(0, 5, 12), n)
    season -= season[:12].mean()
    rest = 0.5 * np.arange(n) + 0.3 * rng.normal(size=n).cumsum() + rng.normal(size=n)
    return rest + season, rest


def test_the_half_yearly_random_walk_has_its_closed_form(rng):
    """For (1 - L²) y = e, the canonical season's filter is (1 - L)² (1 - F)² / 16."""
    y = rng.normal(size=40)
    found = canonical.season(y, np.ones(2), np.array([1.0, -1]), np.ones(1))
    assert_allclose(
        found[2:-2], np.convolve(y, [1, -4, 6, -4, 1], "valid") / 16, 0, 1e-4
    )


def test_a_structural_models_season_is_statsmodels(rng):
    y, params = series(rng)[0], [1, 0.1, 0.001, 0.01]
    options = {"level": "lltrend", "seasonal": 12, "use_exact_diffuse": True}
    ours = smr.UnobservedComponents(y, **options, robust=None).smooth(params)
    stock = sm.tsa.UnobservedComponents(y, **options).smooth(params)
    assert_allclose(ours.seasonally_adjusted, y - stock.seasonal.smoothed, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda y: smr.SARIMAX(y, **AIRLINE).fit(),
        lambda y: smr.ARIMA(y, order=(1, 1, 1), seasonal_order=(1, 1, 1, 12)).fit(),
        lambda y: smr.SARIMAX(y, None, (1, 0, 1), (0, 1, 1, 12), "c").fit(),
        lambda y: smr.SARIMAX(y, None, (0, 1, 1), (1, 0, 1, 12), "c").fit(),
        lambda y: smr.UnobservedComponents(y, "lltrend", seasonal=12).fit(),
        lambda y: smr.auto_arima(y, 12),
    ],
)
def test_events_stay_in_and_sway_no_other_month(rng, make):
    y, rest = series(rng)
    t = np.arange(120)
    events = 40.0 * (t == 50) + 20.0 * (t >= 80) + np.where(t == 30, np.nan, 0)
    found = make(y + events).seasonally_adjusted
    assert np.isnan(found).sum() == 1
    assert np.sqrt(np.nanmean((found - rest - events) ** 2)) < 0.6


def test_under_logs_it_is_in_the_datas_units(rng):
    y, rest = series(rng)
    res = smr.auto_arima(np.exp(y / 20), 12, log=True)
    assert np.log(res.seasonally_adjusted / np.exp(rest / 20)).std() < 0.03
    assert res.seasonally_adjusted.sum() == pytest.approx(
        np.exp(y / 20).sum(), rel=0.02
    )
    assert res.holiday_effects.empty and len(res.plot_decomposition().axes) >= 2


def test_without_seasons_it_is_the_data(rng):
    y = rng.normal(size=50)
    assert (smr.SARIMAX(y).fit().seasonally_adjusted == y).all()
    res = smr.SARIMAX(y, **AIRLINE, simple_differencing=True).smooth([0, 0, 1])
    with pytest.raises(NotImplementedError, match="simple_differencing"):
        res.seasonally_adjusted  # noqa: B018
