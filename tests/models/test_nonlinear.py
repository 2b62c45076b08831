"""The extended and unscented filters."""

import pickle

import numba
import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose

import sm_robust as smr

RULES = [None, smr.AO(), smr.IO(smoother="rts")]
NOISE = {
    "state_cov": np.diag([1e-3, 4e-3]),
    "obs_cov": np.diag([0.01, 0.02]),
    "initial_state": np.array([1.0, 0.0]),
    "initial_state_cov": 0.1 * np.eye(2),
}


def swing(x):
    return np.array([x[0] + 0.1 * x[1], 0.98 * x[1] - 0.3 * np.sin(x[0])])


def swing_jacobian(x):
    return np.array([[1.0, 0.1], [-0.3 * np.cos(x[0]), 0.98]])


def position(x):
    return np.array([np.sin(x[0]), x[1] + 0.2 * x[0] ** 2])


def position_jacobian(x):
    return np.array([[np.cos(x[0]), 0.0], [0.4 * x[0], 1.0]])


def pushed(x, u):
    return swing(x) + np.array([0.0, u[0]])


def pendulum(y, **keywords):
    return smr.NonlinearModel(
        y, **{"transition": swing, "observation": position, **NOISE, **keywords}
    )


def pendulum_data(n, spikes=0.05):
    outliers = smr.simulation.Outliers(smr.simulation.Normal(0, cov=9), rate=spikes)
    sample = smr.simulation.simulate(pendulum(np.zeros((n, 2))), ao=outliers, rng=1)
    return sample.states[0], sample.observations[0].T.copy()


def plain_ekf(y, f, df, z, dz, matrices, kind, height):
    a, P = matrices["initial_state"], matrices["initial_state_cov"]
    steps = []
    for row in y:
        seen = ~np.isnan(row)
        Z, H = dz(a)[seen], matrices["obs_cov"][np.ix_(seen, seen)]
        move, _, K = plain.correction(kind, height, (row - z(a))[seen], P, Z, H)
        now, cov = a + move, P - K @ Z @ P
        T = df(now)
        a, P = f(now), T @ cov @ T.T + matrices["state_cov"]
        steps.append((now, cov @ T.T @ np.linalg.pinv(P), a))
    smoothed = [steps[-1][0]]
    for now, gain, ahead in steps[-2::-1]:
        smoothed.append(now + gain @ (smoothed[-1] - ahead))
    return np.array([step[0] for step in steps]), np.array(smoothed[::-1])


def plain_ukf(y):
    def through(function, a, P):
        offsets = np.sqrt(3) * np.linalg.cholesky(P).T
        points = np.vstack([a, a + offsets, a - offsets])
        weights = np.array([1 / 3, *[1 / 6] * 4])
        values = np.array([function(x) for x in points])
        mean = weights @ values
        spread = weights[:, None] * (values - mean)
        return mean, (values - mean).T @ spread, (points - a).T @ spread

    a, P, steps = NOISE["initial_state"], NOISE["initial_state_cov"], []
    for row in y:
        mean, cov, cross = through(position, a, P)
        K = cross @ np.linalg.inv(cov + NOISE["obs_cov"])
        now = a + K @ (row - mean)
        a, P, cross = through(swing, now, P - K @ cross.T)
        P = P + NOISE["state_cov"]
        steps.append((now, cross @ np.linalg.inv(P), a))
    smoothed = [steps[-1][0]]
    for now, gain, ahead in steps[-2::-1]:
        smoothed.append(now + gain @ (smoothed[-1] - ahead))
    return np.array([step[0] for step in steps]), np.array(smoothed[::-1])


@pytest.mark.parametrize("form", ["ekf", "ukf", "general ekf", "general ukf"])
@pytest.mark.parametrize("robust", [*RULES, smr.IO(), smr.Hybrid()], ids=str)
def test_linear_functions_give_the_linear_filter(rng, robust, form):
    y, m = plain.random_model(rng, 2, 3)
    linear = smr.LinearModel(y, **m, robust=robust).smooth()
    T, c = m.pop("transition"), m.pop("state_intercept")
    Z, d = m.pop("design"), m.pop("obs_intercept")
    functions = {"transition": lambda x: c + T @ x, "observation": lambda x: d + Z @ x}
    if "general" in form:
        functions = {
            "transition": lambda x, u, v: c + T @ x + v,
            "observation": lambda x, w, e: d + Z @ x + e,
            "noise": "general",
        }
    res = smr.NonlinearModel(
        y, **functions, **m, method=form[-3:], robust=robust
    ).smooth()
    for name in (
        "filtered_state",
        "smoothed_state",
        "smoothed_state_cov",
        "llf",
        "weights",
    ):
        assert_allclose(
            getattr(res, name), getattr(linear, name), 1e-8, 1e-8, err_msg=name
        )
    assert_allclose(
        res.get_forecast(3).conf_int(), linear.get_forecast(3).conf_int(), 1e-8
    )
    assert_allclose(res.predict(dynamic=30), linear.predict(dynamic=30), 1e-8, 1e-8)
    pd.testing.assert_frame_equal(res.outliers(), linear.outliers())


@pytest.mark.parametrize("robust", RULES, ids=str)
def test_ekf_matches_numpy(robust):
    # Following spikes makes the pendulum chaotic, so IO gets clean data.
    y = pendulum_data(80, spikes=0 if isinstance(robust, smr.IO) else 0.05)[1]
    y[5::7, 0] = np.nan
    kind = None if robust is None else type(robust).__name__
    heights = {rank: plain.chi_height(0.1, rank) for rank in (1, 2)}
    expected = plain_ekf(
        y, swing, swing_jacobian, position, position_jacobian, NOISE, kind, heights.get
    )
    exact = {
        "transition_jacobian": swing_jacobian,
        "observation_jacobian": position_jacobian,
    }
    for keywords, tolerance in ((exact, 1e-8), ({}, 1e-5)):
        res = pendulum(y, robust=robust, **keywords).smooth()
        assert_allclose(
            [res.filtered_state.T, res.smoothed_state.T], expected, tolerance, tolerance
        )


def test_ukf_matches_numpy():
    y = pendulum_data(60, spikes=0)[1]
    res = pendulum(y, method="ukf", robust=None).smooth()
    assert_allclose(
        [res.filtered_state.T, res.smoothed_state.T], plain_ukf(y), atol=1e-10
    )


@pytest.mark.parametrize("robust", RULES, ids=str)
def test_quadratic_filter_matches_numpy(rng, robust):
    y, m = plain.random_model(rng, 3, 3)
    del m["obs_intercept"], m["state_intercept"]
    A, B, Z, eye = (
        0.002 * rng.normal(size=(3, 9)),
        m["transition"],
        m["design"],
        np.eye(3),
    )
    heights = {rank: plain.chi_height(0.1, rank) for rank in (1, 2, 3)}
    expected = plain_ekf(
        y, lambda x: A @ np.kron(x, x) + B @ x,
        lambda x: A @ (np.kron(eye, x[:, None]) + np.kron(x[:, None], eye)) + B,
        lambda x: Z @ x, lambda x: Z, m, robust and type(robust).__name__, heights.get,
    )  # fmt: skip
    res = smr.QuadraticModel(y, quadratic=A, **m, robust=robust).smooth()
    assert_allclose([res.filtered_state.T, res.smoothed_state.T], expected, 1e-8, 1e-8)


def test_compiled_functions_stay_out_of_python(monkeypatch):
    y = pendulum_data(50)[1]
    expected = pendulum(y, transition_jacobian=swing_jacobian).smooth().smoothed_state
    functions = {
        "transition": swing,
        "observation": position,
        "transition_jacobian": swing_jacobian,
    }
    model = pendulum(y, **{name: numba.njit(f) for name, f in functions.items()})
    monkeypatch.delattr("sm_robust._kalman.equations.Equation._call")
    assert_allclose(model.smooth().smoothed_state, expected, atol=1e-9)


@pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
def test_rules_beat_the_classical_filter(robust):
    x, y = pendulum_data(300)
    errors = [
        np.std(pendulum(y, robust=rule).smooth().smoothed_state - x)
        for rule in (robust, None)
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize("robust", [None, smr.AO(), smr.Hybrid()], ids=str)
def test_controls_carry_through_append_extend_and_stream(rng, robust, method):
    y, u = pendulum_data(40)[1], rng.normal(0, 0.05, 40)
    options = {"transition": pushed, "robust": robust, "method": method}
    whole = pendulum(y, controls=u, **options).filter()
    first = pickle.loads(
        pickle.dumps(pendulum(y[:30], controls=u[:30], **options).filter())
    )
    assert_allclose(
        first.append(y[30:], controls=u[30:]).filtered_state, whole.filtered_state
    )
    later = whole.filtered_state[:, 30:]
    assert_allclose(
        first.extend(y[30:], controls=u[30:]).filtered_state, later, atol=1e-9
    )
    stream = pickle.loads(pickle.dumps(first.stream()))
    states = [stream.update(y[t], controls=u[t - 1]).state for t in range(30, 40)]
    assert_allclose(np.transpose(states), later, atol=1e-9)
    with pytest.raises(ValueError, match="`controls` varies with time"):
        first.forecast(2)


def test_forecasts_and_simulations_follow_the_functions():
    index = pd.period_range("2000-01", periods=30, freq="M")
    res = pendulum(
        pd.DataFrame(pendulum_data(30)[1], index=index, columns=["a", "b"])
    ).filter()
    x, expected = res.filtered_state[:, -1], []
    for _ in range(5):
        x = swing(x)
        expected.append(position(x))
    assert_allclose(res.forecast(5), expected)
    zero = np.zeros((5, 2))
    quiet = res.simulate(5, zero, zero, res.predicted_state[:, -1], anchor="end")
    pd.testing.assert_frame_equal(quiet, res.forecast(5))
    draws = res.model.simulate([], 1, initial_state=x, repetitions=2000, rng=0)
    assert_allclose(
        [draws["a"].var(axis=1), draws["b"].var(axis=1)], [[0.01], [0.02]], rtol=0.15
    )


@pytest.mark.parametrize(
    "how, method", [("fit", "ekf"), ("fit_em", "ekf"), ("fit_em", "ukf")]
)
def test_noise_is_estimated_despite_spikes(how, method):
    functions = {"transition": numba.njit(swing), "observation": numba.njit(position)}
    free = {"obs_cov": "diagonal", "state_cov": "diagonal"}
    start = {"obs_cov": 3 * NOISE["obs_cov"], "state_cov": NOISE["state_cov"] / 3}
    model = pendulum(
        pendulum_data(1500)[1], **functions, **start, estimate=free, method=method
    )
    res = getattr(model, how)()
    assert res.mle_retvals["converged"] and np.isfinite(res.bse).all()
    assert np.abs(np.log(res.params / [0.01, 0.02, 1e-3, 4e-3])).max() < 0.35


@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit])
def test_faults_name_the_step(compile_):
    y, clock = np.ones(9), np.arange(9.0)
    noise = {"state_cov": 1, "obs_cov": 1, "initial_state": 1, "initial_state_cov": 1}
    faults = {
        "gave NaN.* at step 4": lambda x, u: x * (np.nan if u[0] == 4 else 1.0),
        r"returned shape \(2,\).* at step 4": lambda x, u: (
            np.ones(2) if u[0] == 4 else x
        ),
        "raised ZeroDivisionError at step 4": lambda x, u: x * (1 // (int(u[0]) - 4)),
    }
    for message, function in faults.items():
        model = smr.NonlinearModel(
            y,
            transition=compile_(function),
            observation=lambda x: x,
            controls=clock,
            **noise,
        )
        with pytest.raises(ValueError, match=f"`transition` {message}"):
            model.filter()


def test_divergence_names_the_step():
    model = smr.QuadraticModel(
        np.full(50, np.nan), quadratic=1, transition=1, design=1, state_cov=1, obs_cov=1,
        initial_state=2, initial_state_cov=1,
    )  # fmt: skip
    with pytest.raises(ValueError, match=r"at step \d+"):
        model.filter()


def test_a_seed_repeats_a_simulation():
    model = pendulum(np.zeros((5, 2)))
    assert_allclose(model.simulate([], 5, rng=0), model.simulate([], 5, rng=0))


def test_linear_tools_refuse():
    res = pendulum(pendulum_data(20)[1], robust=None).smooth()
    for call in (
        res.impulse_responses,
        res.get_smoothed_decomposition,
        res.model.simulation_smoother,
    ):
        with pytest.raises(NotImplementedError, match="linear"):
            call()
