"""A model states its seasonal periods; other waves are cycles, and have no seasonal events."""

import numpy as np
import pytest

import sm_robust as smr
from sm_robust._mixture.directions import directions_of
from sm_robust._mixture.events import SEASONAL

Y = np.cos(np.arange(60.0))


def has_seasonal_events(model, params=None):
    model.update(model.start_params if params is None else params)
    return SEASONAL in directions_of(model.ssm._problem()[0]).kind


def rotation(period, **keywords):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    matrices = {"design": [1, 0], "obs_cov": 1, "state_cov": np.eye(2)}
    return smr.LinearModel(Y, transition=[[c, s], [-s, c]], **matrices, **keywords)


@pytest.mark.parametrize(
    "periods, wanted",
    [(None, True), (12, True), ([7, 24], True), (7, False), ([], False)],
)
def test_a_wave_is_a_season_if_a_stated_period_is_a_multiple_of_its_own(
    periods, wanted
):
    assert has_seasonal_events(rotation(12, seasonal_periods=periods)) == wanted


def test_stock_models_state_theirs():
    UC = smr.UnobservedComponents
    assert has_seasonal_events(UC(Y, "llevel", seasonal=4))
    assert has_seasonal_events(UC(Y, "llevel", freq_seasonal=[{"period": 7.5}]))
    assert has_seasonal_events(smr.SARIMAX(Y, seasonal_order=(0, 1, 0, 4)))
    assert not has_seasonal_events(UC(Y, "llevel", cycle=True), [1, 1, 0.5])


def test_a_clone_keeps_them():
    assert not has_seasonal_events(rotation(12, seasonal_periods=7).clone(Y[:30]))


@pytest.mark.parametrize("periods", [1, -4, np.nan, "12"])
def test_a_period_is_a_number_from_two_on(periods):
    with pytest.raises((TypeError, ValueError), match="seasonal_periods"):
        rotation(12, seasonal_periods=periods)
