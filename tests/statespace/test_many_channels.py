"""With many channels, passes and results hold no square of channels for each step."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import sm_robust as smr
from sm_robust._statespace.late import LATE

pytestmark = pytest.mark.filterwarnings("ignore")

RULES = [smr.AO(), smr.AO(per_channel=True), smr.IO(), smr.Hybrid()]


def wide(rng, p=16, n=60, start="diffuse", correlation=0.0, kind=MLEModel):
    Z, x = rng.normal(size=(p, 2)), rng.normal(size=(n, 2)).cumsum(axis=0)
    y = (x + 9 * (np.arange(n) > 30)[:, None]) @ Z.T + rng.normal(size=(n, p))
    y[rng.random(y.shape) < 0.05] = np.nan
    y[10, 1], y[20, 2], y[40] = 30, 1e9, np.nan
    model = kind(y, k_states=2)
    model["design"], model["obs_cov"] = Z, np.eye(p) + correlation
    model["transition"] = model["selection"] = model["state_cov"] = np.eye(2)
    options = {"stationary_cov": np.eye(2)} if start == "known" else {}
    model.ssm.initialize(start, **options)
    return model


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("start", ["known", "diffuse", "approximate_diffuse"])
@pytest.mark.parametrize("correlation", [0.0, 0.3])
def test_squares_are_left_until_they_are_read(rng, rule, start, correlation):
    model = smr.robustify(wide(rng, start=start, correlation=correlation), rule)
    found = model.smooth([])
    for holder in (found._results, found.filter_results):
        assert all(vars(holder).get(name) is None for name in LATE)
    last = model.filter([], low_memory=True).filter_results.forecasts_error_cov
    assert_allclose(found.forecasts_error_cov[..., -1:], last, 1e-7, 1e-7)


def test_late_squares_are_statsmodels(rng):
    stock = wide(rng, start="known")
    stock.endog[20, 2] = 0.0
    theirs, ours = stock.smooth([]), smr.robustify(stock, smr.Hybrid(0, 0)).smooth([])
    assert "forecasts_error_cov" not in vars(ours._results)
    for results in (pickle.loads(pickle.dumps(ours)), ours):
        assert_allclose(
            results.forecasts_error_cov, theirs.forecasts_error_cov, atol=1e-8
        )
        assert_allclose(
            results.smoothed_measurement_disturbance_cov,
            theirs.smoothed_measurement_disturbance_cov, atol=1e-8,
        )  # fmt: skip


def test_a_start_that_takes_long_is_recorded_whole(rng):
    stock = wide(rng)
    stock.endog[:12], stock.endog[20, 2] = np.nan, 0.0
    theirs, ours = stock.smooth([]), smr.robustify(stock, smr.Hybrid(0, 0)).smooth([])
    assert_allclose(ours.smoothed_state, theirs.smoothed_state, atol=1e-8)
    assert_allclose(ours.smoothed_state_cov, theirs.smoothed_state_cov, atol=1e-7)


def test_remove_data_leaves_no_squares(rng):
    results = smr.robustify(wide(rng), smr.Hybrid()).smooth([])
    results.remove_data()
    assert [getattr(results, name) for name in LATE] == [None] * len(LATE)


def test_a_users_results_class_can_read_them_in_its_constructor(rng):
    class Results(MLEResults):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.seen = [getattr(self, name).shape[-1] for name in LATE]

    results = smr.robustify(wide(rng), smr.AO()).smooth([], results_class=Results)
    assert results.seen == [60] * len(LATE)


@pytest.mark.parametrize("rule", [smr.AO(per_channel=True), smr.Hybrid()], ids=repr)
def test_memory_is_far_below_one_square_for_each_step(rng, rule):
    p, n = 120, 400
    model = smr.robustify(wide(rng, p, n, "known"), rule)
    model.smooth([])  # This fills any caches.
    tracemalloc.start()
    model.smooth([])
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size < 8 * n * p * p / 4


@pytest.mark.parametrize("output", [1, 2, 4, 8, 16, 12])
def test_a_part_of_the_smoothers_output_is_that_of_the_whole(rng, output):
    stock = wide(rng, start="known")
    model = smr.robustify(stock, smr.Hybrid())
    whole = model.ssm.smooth()
    for ssm in (stock.ssm, model.ssm):
        ssm.set_smoother_output(output)
    theirs, part = stock.ssm.smooth(), model.ssm.smooth()
    for name in (
        *LATE[2:],
        "smoothed_state",
        "smoothed_state_cov",
        "smoothed_state_autocov",
    ):
        if getattr(theirs, name) is None:
            assert getattr(part, name) is None
        else:
            assert_allclose(getattr(part, name), getattr(whole, name))


@pytest.mark.parametrize("rule", [smr.AO(), smr.Hybrid()], ids=repr)
@pytest.mark.parametrize(
    "steps", [(0, 59), (5, 5), (50, 63), (60, 62), (62, 64), (45, 55, 4), (55, 62, 0)]
)
def test_predictions_hold_the_squares_of_their_own_steps(rng, rule, steps):
    model = smr.robustify(wide(rng), rule)
    model["obs_cov"] = np.diag(rng.uniform(1, 2, 16))
    results = model.smooth([])
    found = results.get_prediction(*steps)
    assert results.forecasts_error_cov is not None  # Now statsmodels cuts them out.
    expected = results.get_prediction(*steps)
    assert_allclose(found.var_pred_mean, expected.var_pred_mean)
    assert_allclose(found.conf_int(), expected.conf_int())


@pytest.mark.parametrize("rule", [smr.AO(), smr.Hybrid()], ids=repr)
def test_intervals_hold_no_squares_of_other_steps(rng, rule):
    p, n = 120, 1500
    results = smr.robustify(wide(rng, p, n), rule).smooth([])
    for steps in ((n - 2, n - 1), (n, n + 1)):
        tracemalloc.start()
        results.get_prediction(*steps).conf_int()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert size < 8 * n * p * p / 3
