"""Data with many exact repeats: intermittent demand and held sensor values."""

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

all_rules = pytest.mark.parametrize(
    "robust", [smr.AO(), smr.IO(), smr.Hybrid()], ids=str
)
pytestmark = pytest.mark.filterwarnings("ignore:rLS")


def demand(rng, share, n=150):
    return (rng.random(n) < share) * (1.0 + rng.poisson(9, n))


@all_rules
@pytest.mark.parametrize("share", [0.1, 0.3])
def test_intermittent_demand_is_forecast_near_its_mean(rng, share, robust):
    for _ in range(4):
        y = demand(rng, share)
        with pytest.warns(SpecificationWarning, match="exactly 0"):
            res = smr.RobustSARIMAX(y, trend="c", robust=robust).fit()
        assert res.forecast(8)[-1] == pytest.approx(y.mean(), rel=0.3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_ties_in_one_channel_leave_the_other_alone(rng, robust):
    y = np.c_[demand(rng, 0.15, 300), 5 + 2 * rng.normal(size=300)]
    res = smr.RobustVARMAX(y, order=(1, 0), robust=robust).fit()
    assert_allclose(res.forecast(8)[-1], y.mean(axis=0), rtol=0.2)
    assert res.filter_results.state_cov[1, 1, 0] == pytest.approx(4, rel=0.25)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hold", [2, 5, 20])
def test_held_values_are_followed(rng, hold):
    held = np.repeat(plain.local_level(rng, 600)[1][::hold], hold)
    y = held + 100 * (np.arange(600) == 103)
    res = smr.RobustUnobservedComponents(y, "llevel", robust=smr.Hybrid()).fit()
    assert list(res.outliers().index) == [103]
    assert np.abs(res.level.smoothed - held).mean() < 0.3 * np.diff(held[::hold]).std()


def test_going_on_among_ties_equals_one_pass(rng):
    y = np.repeat(plain.local_level(rng, 60)[1], 4)
    whole, first = (
        smr.RobustUnobservedComponents(part, "llevel", robust=smr.Hybrid()).filter(
            [1, 2]
        )
        for part in (y, y[:200])
    )
    later, stream = first.extend(y[200:]), first.stream()
    assert_allclose(later.filtered_state, whole.filtered_state[:, 200:])
    assert_allclose([stream.update(x).state for x in y[200:]], later.filtered_state.T)
    assert_allclose(later.get_forecast(3).conf_int(), whole.get_forecast(3).conf_int())
    assert (whole.volatility == 1).all()
