"""A heading around the seam at pi, against the same track turned away from it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

RULES = [
    None,
    smr.AO(),
    smr.IO(),
    smr.Hybrid(),
    smr.Sensor(),
    smr.Weighted(lambda d: 1 / (1 + d)),
]


def wrapped(x):
    return np.angle(np.exp(1j * x))


def compass(y, start, **given):
    own = {"state_cov": 0.02**2, "obs_cov": 0.05**2, "initial_state_cov": 0.01}
    functions = {"transition": lambda x: x, "observation": wrapped}
    return smr.NonlinearModel(y, **functions, **own, initial_state=start, **given)


def readings():
    rng = np.random.default_rng(0)
    y = 0.02 * rng.normal(size=80).cumsum() + 0.05 * rng.normal(size=80)
    y[30], y[40] = 1.0, np.nan
    return y


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
)
@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_south_equals_north(rule, method):
    y, options = readings(), {"robust": rule, "method": method}
    seam = wrapped(y + np.pi)
    north = compass(y, 0, **options).smooth()
    south = compass(seam, np.pi, angles=[0], **options).smooth()
    assert_allclose(south.smoothed_state - np.pi, north.smoothed_state, atol=1e-6)
    assert_allclose(south.resid, north.resid, atol=1e-6)
    assert south.llf == pytest.approx(north.llf)
    pd.testing.assert_frame_equal(south.outliers(), north.outliers(), atol=1e-4)
    first = compass(seam[:5], np.pi, angles=[0], **options).filter()
    stream, expected = first.stream(), south.filtered_state[0, 5:]
    assert_allclose([stream.update(x).state[0] for x in seam[5:]], expected, atol=1e-6)
    assert_allclose(first.extend(seam[5:]).filtered_state[0], expected, atol=1e-6)


def test_fit_is_the_same_at_the_seam():
    y, options = readings(), {"estimate": {"obs_cov": "diagonal"}}
    south = compass(
        pd.Series(wrapped(y + np.pi), name="yaw"), np.pi, angles=["yaw"], **options
    )
    assert_allclose(
        south.fit().params, compass(y, 0, **options).fit().params, rtol=0.01
    )


def test_bad_angles_are_named():
    for angles in ([1], [-1], [True], ["yaw"], [0.5]):
        with pytest.raises(ValueError, match="`angles` holds"):
            compass([0.1, 0.2], 0, angles=angles)
    with pytest.warns(SpecificationWarning, match="degrees"):
        compass([170.0, 171.0], 3, angles=[0])
