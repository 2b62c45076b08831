"""Online filtering."""

import pickle

import numpy as np
import plain
import pytest
from families import CUT, FAMILIES
from numpy.testing import assert_allclose

import sm_robust as smr

RULES = [
    None,
    smr.AO(),
    smr.AO(per_channel=True),
    smr.AO(efficiency=0.95, norm="euclidean"),
    smr.IO(),
    smr.Hybrid(),
]
INTO = ("transition", "state_cov", "state_intercept")


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("robust", RULES, ids=str)
def test_stream_equals_the_batch_filter(rng, robust, varying):
    y, m = plain.random_model(rng, 2, 3, n=60, varying=varying)
    whole = smr.LinearModel(y, **m, robust=robust).filter()
    changing = plain.diffuse(m) if varying else {}
    early = {name: x[..., :20] for name, x in changing.items()}
    stream = smr.LinearModel(y[:20], **{**m, **early}, robust=robust).filter().stream()
    steps = []
    for t in range(20, 60):
        stream = pickle.loads(pickle.dumps(stream))
        steps.append(
            stream.update(
                y[t], **{k: x[..., t - (k in INTO)] for k, x in changing.items()}
            )
        )
    assert stream.nobs == 60
    for ours, theirs in (
        ("state", whole.filtered_state.T),
        ("state_cov", whole.filtered_state_cov.T),
        ("forecast", whole.forecasts.T),
        ("forecast_cov", whole.forecasts_error_cov.T),
        ("weight", whole.weights),
    ):
        assert_allclose(
            [getattr(step, ours) for step in steps], theirs[20:], 1e-8, 1e-9
        )


@pytest.mark.parametrize("name", ["level", "factor_mq", "own"])
def test_stock_models(name):
    family = FAMILIES[name]
    model = family.model(smr.AO(), CUT)
    first = model.filter(model.start_params, cov_type="none")
    stream, rest = first.stream(), family.data()[CUT:]
    forecasts = [stream.update(row).forecast for row in rest.to_numpy()]
    assert_allclose(np.squeeze(forecasts), first.extend(rest).predict())


def test_steady_height_carries_over(rng):
    y = plain.local_level(rng, 30, ao=0.2)[1]
    robust = smr.AO(norm="euclidean", calibration="steady")
    stream = plain.level_model(y[:3], robust, initial_state_cov=9).filter().stream()
    whole = plain.level_model(y, robust, initial_state_cov=9).filter()
    assert_allclose(
        [stream.update(x).state[0] for x in y[3:]], whole.filtered_state[0, 3:]
    )


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_memory_is_constant_and_results_untouched(rng, robust):
    res = plain.level_model(rng.normal(size=30), robust).filter()
    stream = res.stream()
    first = stream.update(0.5).state
    sizes = []
    for _ in range(2):  # The first round fills the history of events.
        for value in rng.normal(size=8000) + 20 * (np.arange(8000) % 10 == 0):
            stream.update(value)
        # That has a row for each event, and a column for each of a few components.
        history = np.atleast_2d(stream._filter.state.history)
        sizes.append((len(pickle.dumps(stream)) - history.nbytes, len(history)))
    assert sizes[1][0] < sizes[0][0] + 16 and sizes[1][1] == sizes[0][1]
    assert len(stream._segment.inputs) <= stream._segment.length
    assert res.stream().update(0.5).state == first


def test_bad_input_leaves_the_stream_usable(rng):
    y, m = plain.random_model(rng, 2, 2, varying=True)
    stream = smr.LinearModel(y, **m).filter().stream()
    now = {name: x[..., 0] for name, x in plain.diffuse(m).items()}
    faults = [
        (ValueError, "`y` has shape", [1.0], now),
        (ValueError, "`y` is infinite", [1.0, np.inf], now),
        (TypeError, "`y` must hold real", ["a", "b"], now),
        (ValueError, "`design` varies with time", [1, 2], {}),
        (
            ValueError,
            "`obs_cov` is not positive",
            [1, 2],
            {**now, "obs_cov": -np.eye(2)},
        ),
        (ValueError, "`design` has shape", [1, 2], {**now, "design": np.eye(3)}),
        (TypeError, "unknown keyword `F`", [1, 2], {**now, "F": 1}),
    ]
    for error, message, value, step in faults:
        with pytest.raises(error, match=message):
            stream.update(value, **step)
    assert stream.update(None, **now).weight == 1 and stream.nobs == len(y) + 1
