"""The rLS filters and their smoother, against independent answers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import sm_robust as smr

CASES = json.loads((Path(__file__).parents[1] / "reference" / "rls.json").read_text())
SHAPES = [(1, 1), (1, 3), (2, 2), (3, 2), (2, 4)]
height = cache(lambda rank: plain.chi_height(0.1, rank))


def cases(task):
    chosen = [case for case in CASES if case["settings"]["task"] == task]
    return pytest.mark.parametrize(
        "case", chosen, ids=[case["name"] for case in chosen]
    )


def rule(kind, **keywords):
    return smr.AO(**keywords) if kind == "AO" else smr.IO(smoother="rts", **keywords)


@cases("filter")
def test_robkalman_filters(case):
    given = {name: np.array(x, dtype=float) for name, x in case["inputs"].items()}
    F, Z, Q = given["F"], given["Z"], given["Q"]
    first = F if F.ndim == 2 else F[0]
    if F.ndim == 3:
        F, Z = np.moveaxis(np.roll(F, -1, axis=0), 0, -1), np.moveaxis(Z, 0, -1)
    method, b = case["settings"]["method"], case["settings"]["b"]
    res = smr.LinearModel(
        given["y"], design=Z, obs_cov=given["V"], transition=F, state_cov=Q,
        initial_state=first @ given["a0"],
        initial_state_cov=first @ given["Q0"] @ first.T + Q,
        robust=rule(method, b=b or np.inf, norm="euclidean"),
    ).smooth()  # fmt: skip
    ours = {
        "filtered": res.filtered_state.T,
        "smoothed": res.smoothed_state.T,
        "filtered_cov_last": res.filtered_state_cov[..., -1],
        "smoothed_cov_first": res.smoothed_state_cov[..., 0],
    }
    for name, value in ours.items():
        assert_allclose(
            value, case["outputs"][name], rtol=1e-8, atol=1e-8, err_msg=name
        )


@cases("calibrate")
def test_quadrature_heights(case):
    given = {name: np.array(x, dtype=float) for name, x in case["inputs"].items()}
    settings, (p, m) = case["settings"], given["Z"].shape
    robust = rule(
        settings["method"],
        radius=settings["r"],
        efficiency=settings["eff"],
        norm="euclidean",
    )
    res = smr.LinearModel(
        np.zeros((1, p)), design=given["Z"], obs_cov=given["V"], transition=np.eye(m),
        state_cov=np.eye(m), initial_state_cov=given["S_pred"], robust=robust,
    ).filter()  # fmt: skip
    assert_allclose(res.clipping_height[0], case["outputs"]["b_quadrature"], rtol=2e-4)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("p, m", SHAPES)
@pytest.mark.parametrize("kind", ["AO", "IO"])
def test_euclidean_norm_matches_numpy(rng, kind, p, m, varying):
    y, matrices = plain.random_model(rng, p, m, varying=varying)
    res = smr.LinearModel(
        y, **matrices, robust=rule(kind, b=1.0, norm="euclidean")
    ).smooth()
    filtered, smoothed, weights = plain.rls(y, matrices, kind, lambda _: 1.0, True)
    assert weights.min() < 0.5
    assert_allclose(res.weights, weights, atol=1e-9)
    assert_allclose(res.filtered_state.T, filtered, atol=1e-8)
    assert_allclose(res.smoothed_state.T, smoothed, atol=1e-8)


@pytest.mark.parametrize("p, m", SHAPES)
@pytest.mark.parametrize("kind", ["AO", "IO"])
def test_mahalanobis_norm_matches_numpy(rng, kind, p, m):
    y, matrices = plain.random_model(rng, p, m, varying=True)
    if kind == "IO" and p > m:
        # Z P Z' is singular here; the unit-free inverse equals Moore and Penrose's
        # once the noise is white.
        matrices["obs_cov"] = np.eye(p)
    res = smr.LinearModel(y, **matrices, robust=rule(kind)).smooth()
    filtered, smoothed, weights = plain.rls(y, matrices, kind, height)
    assert_allclose(res.weights, weights, atol=1e-8)
    assert_allclose(res.filtered_state.T, filtered, atol=1e-7)
    assert_allclose(res.smoothed_state.T, smoothed, atol=1e-7)


SMOOTHER_OUTPUT = (
    "filtered_state predicted_state filtered_state_cov predicted_state_cov forecasts "
    "smoothed_state smoothed_state_cov smoothed_state_disturbance llf "
    "smoothed_state_disturbance_cov nobs_diffuse"
).split()


@pytest.mark.parametrize("start", ["known", "diffuse"])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("p, m", SHAPES)
def test_infinite_height_is_statsmodels(rng, p, m, varying, start):
    y, matrices = plain.random_model(rng, p, m, varying=varying)
    names = SMOOTHER_OUTPUT
    if start == "diffuse":
        matrices = plain.diffuse(matrices)
        # statsmodels reports one-at-a-time forecasts during a diffuse start.
        names = [name for name in names if name != "forecasts" or p == 1]
        if varying:
            # Its diffuse smoother misplaces a time-varying transition; see below.
            names = [name for name in names if not name.startswith("smoothed")]
    else:
        names = [*names, "smoothed_state_autocov", "kalman_gain", "forecasts_error_cov"]
        names += ["standardized_forecasts_error", "smoothed_measurement_disturbance"]
    ours = (
        smr.LinearModel(y, **matrices, robust=smr.AO(b=np.inf)).smooth().filter_results
    )
    stock = smr.LinearModel(y, **matrices, robust=None).smooth().filter_results
    for name in names:
        assert_allclose(
            getattr(ours, name), getattr(stock, name), 1e-7, 1e-7, err_msg=name
        )


@pytest.mark.parametrize("p, m", SHAPES)
def test_diffuse_smoother_is_least_squares(rng, p, m):
    y, matrices = plain.random_model(rng, p, m, n=15, varying=True)
    res = smr.LinearModel(
        y, **plain.diffuse(matrices), robust=smr.AO(b=np.inf)
    ).smooth()
    mean, cov = plain.flat_prior_posterior(y, matrices)
    steps = np.arange(len(y))
    assert_allclose(res.smoothed_state.T, mean, atol=1e-7)
    assert_allclose(res.smoothed_state_cov.T, cov[steps, :, steps], 1e-6, 1e-7)
    lagged = res.smoothed_state_autocov.transpose(2, 0, 1)[:-1]
    assert_allclose(lagged, cov[steps[1:], :, steps[:-1]], 1e-6, 1e-7)


@pytest.mark.parametrize("kind", ["AO", "IO"])
def test_singular_covariances(rng, kind):
    y, matrices = plain.random_model(rng, 3, 3)
    matrices["state_cov"] = plain.random_cov(rng, 3, rank=1)
    matrices["initial_state_cov"] = np.zeros((3, 3))
    res = smr.LinearModel(
        y, **matrices, robust=rule(kind, b=1, norm="euclidean")
    ).filter()
    filtered = plain.rls(y, matrices, kind, lambda _: 1.0, True)[0]
    assert_allclose(res.filtered_state.T, filtered, rtol=1e-5, atol=1e-6)


def test_identical_noiseless_channels_equal_one(rng):
    y = plain.local_level(rng, 50, ao=0.1)[1]
    common = {"transition": 0.8, "state_cov": 1, "initial_state_cov": 3}
    one = smr.LinearModel(y, design=1, obs_cov=0, **common).smooth()
    two = smr.LinearModel(
        np.c_[y, y], design=[1, 1], obs_cov=np.zeros((2, 2)), **common
    )
    assert_allclose(two.smooth().smoothed_state, one.smoothed_state)
    assert two.loglike() == pytest.approx(one.llf, abs=10)


@pytest.mark.parametrize("kind", ["AO", "IO"])
def test_weight_matrix_is_a_change_of_scale(rng, kind):
    y, matrices = plain.random_model(rng, 2, 2)
    weighted = smr.LinearModel(
        y, **matrices, robust=rule(kind, b=2, norm=4 * np.eye(2))
    )
    simple = smr.LinearModel(y, **matrices, robust=rule(kind, b=1, norm="euclidean"))
    assert_allclose(weighted.filter().filtered_state, simple.filter().filtered_state)


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("norm", ["mahalanobis", "euclidean", np.diag([1.0, 9.0, 0.1])])
@pytest.mark.parametrize("kind", ["AO", "IO"])
def test_efficiency_is_what_clean_data_lose(rng, kind, norm, per_channel):
    _, matrices = plain.random_model(rng, 3, 3)
    n, P, Z = 200_000, matrices["initial_state_cov"], matrices["design"]
    # With a zero transition every step is the same one-step problem.
    x = rng.multivariate_normal(np.zeros(3), P, n)
    y = x @ Z.T + rng.multivariate_normal(np.zeros(3), matrices["obs_cov"], n)
    errors = []
    steady = {"efficiency": 0.85, "calibration": "steady", "per_channel": per_channel}
    for robust in (smr.AO(b=np.inf), rule(kind, norm=norm, **steady)):
        model = smr.LinearModel(
            y, design=Z, obs_cov=matrices["obs_cov"], transition=np.zeros((3, 3)),
            state_cov=P, initial_state_cov=P, robust=robust,
        )  # fmt: skip
        errors.append(np.mean((model.ssm.filter().filtered_state.T - x) ** 2))
    assert errors[0] / errors[1] == pytest.approx(0.85, abs=0.006)


def test_stepwise_heights_settle_at_the_steady_one(rng):
    y, matrices = plain.random_model(rng, 2, 3, n=200, missing=0)
    heights = [
        smr.LinearModel(y, **matrices, robust=smr.AO(norm="euclidean", calibration=how))
        .filter()
        .clipping_height
        for how in ("stepwise", "steady")
    ]
    assert np.ptp(heights[1]) == 0 and heights[0][0] != heights[0][-1]
    assert_allclose(heights[0][-1], heights[1][0], rtol=1e-7)


@pytest.mark.parametrize("calibration", ["stepwise", "steady"])
def test_unreachable_efficiency_gives_the_range(rng, calibration):
    robust = smr.AO(efficiency=0.5, calibration=calibration)
    model = plain.level_model(rng.normal(size=300), robust, state_cov=0.01)
    # Ignoring an observation leaves the predicted variance p for p / (1 + p).
    p = (0.01 + np.sqrt(0.01**2 + 4 * 0.01)) / 2
    with pytest.raises(ValueError, match=rf"efficiency.*\({1 / (1 + p):.4f}, 1\]"):
        model.filter()


def test_efficiency_of_a_known_state_is_refused(rng):
    model = smr.RobustSARIMAX(rng.normal(size=30), robust=smr.AO(efficiency=0.9))
    with pytest.raises(ValueError, match="Give a `radius`"):
        model.filter([0.5, 1.0])


def test_steady_calibration_needs_constant_matrices(rng):
    y, matrices = plain.random_model(rng, 1, 1, varying=True)
    with pytest.raises(ValueError, match="vary with time"):
        smr.LinearModel(y, **matrices, robust=smr.AO(calibration="steady")).filter()


def test_per_channel_keeps_the_good_channel(rng):
    x = rng.normal(size=(300, 2)).cumsum(axis=0)
    y = x + rng.normal(size=x.shape)
    y[20:, 0] += rng.normal(0, 100, 280)
    matrices = dict.fromkeys(
        ("design", "obs_cov", "transition", "state_cov"), np.eye(2)
    )
    apart = smr.LinearModel(y, **matrices, robust=smr.AO(per_channel=True)).filter()
    joint = smr.LinearModel(y, **matrices).filter()
    alone = plain.level_model(y[:, 1], smr.AO()).filter()
    assert apart.weights.shape == (300, 2)
    assert_allclose(apart.filtered_state[1], alone.filtered_state[0])
    assert np.std(joint.filtered_state[1] - x[:, 1]) > 2 * np.std(
        alone.filtered_state - x[:, 1]
    )


@pytest.mark.parametrize(
    "ours, stock",
    [
        (smr.RobustKalmanFilter, KalmanFilter),
        (smr.RobustKalmanSmoother, KalmanSmoother),
    ],
)
def test_low_level_classes(rng, ours, stock):
    y, matrices = plain.random_model(rng, 2, 3)
    ssm = ours(2, 3, selection=np.eye(3), **plain.diffuse(matrices))
    ssm.bind(y)
    ssm.initialize_known(matrices["initial_state"], matrices["initial_state_cov"])
    filtered, smoothed, weights = plain.rls(y, matrices, "AO", height)
    assert isinstance(ssm, stock) and ssm.clone(y).robust == smr.AO()
    assert_allclose(ssm.filter().filtered_state.T, filtered, atol=1e-8)
    assert_allclose(ssm.filter().weights, weights, atol=1e-8)
    assert_allclose(ssm.loglikeobs().sum(), ssm.loglike())
    if hasattr(ssm, "smooth"):
        assert_allclose(ssm.smooth().smoothed_state.T, smoothed, atol=1e-8)


def test_ao_warns_when_it_loses_track(rng):
    y = plain.local_level(rng, 100)[1] + 40 * (np.arange(100) >= 50)
    with pytest.warns(SpecificationWarning, match="observation 50.*Hybrid"):
        plain.level_model(y, smr.AO()).filter()


@pytest.mark.filterwarnings("error")
def test_spikes_alone_give_no_warning(rng):
    assert (
        plain.level_model(plain.local_level(rng, 2000, ao=0.1)[1], smr.AO())
        .filter()
        .nobs
    )


def test_io_warns_without_observation_noise(rng):
    model = smr.RobustSARIMAX(rng.normal(size=50), robust=smr.IO())
    with pytest.warns(SpecificationWarning, match="no observation noise.*Hybrid"):
        assert (model.smooth([0.5, 1.0]).weights == 1).all()


def local_level(cls, y, **keywords):
    ssm = cls(y[:, None], 1, **keywords)
    for name in "design", "obs_cov", "transition", "selection", "state_cov":
        ssm[name] = [[1.0]]
    return ssm


@pytest.mark.parametrize("start", ["approximate_diffuse", "diffuse"])
@pytest.mark.parametrize("gap", [20, 40])
def test_smoothed_variance_over_a_leading_gap(rng, start, gap):
    y = rng.normal(size=40)
    y[:gap] = np.nan
    stock = local_level(KalmanSmoother, y, initialization=start).smooth()
    ours = local_level(
        smr.RobustKalmanSmoother, y, initialization=start, robust=smr.AO(b=np.inf)
    ).smooth()
    assert_allclose(ours.smoothed_state_cov, stock.smoothed_state_cov, 1e-9, 1e-9)


def test_decomposition_at_infinite_height(rng):
    y, start = rng.normal(size=10), "approximate_diffuse"
    stock = local_level(KalmanSmoother, y, initialization=start).smooth()
    ours = local_level(
        smr.RobustKalmanSmoother, y, initialization=start, robust=smr.AO(b=np.inf)
    ).smooth()
    assert_allclose(
        ours.get_smoothed_decomposition()[0], stock.get_smoothed_decomposition()[0]
    )
