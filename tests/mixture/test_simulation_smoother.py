"""Draws under `Hybrid` have the smoothed mean and variance."""

import numpy as np
import pytest
from families import FAMILIES, vintages
from numpy.testing import assert_allclose, assert_array_equal

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")

DRAWS = 600


def sample(sim, *names):
    found = []
    for _ in range(DRAWS):
        sim.simulate()
        found.append([getattr(sim, name) for name in names])
    return map(np.array, zip(*found, strict=True))


def check_moments(draws, mean, cov):
    """Within five standard errors at each step."""
    variance = np.einsum("iit->it", cov)
    slack = 1e-6 * variance.max()
    error = np.sqrt(np.maximum(variance, 0) / DRAWS)
    assert (np.abs(draws.mean(axis=0) - mean) <= 5 * error + slack).all()
    squares = (draws - mean) ** 2
    # A rare history can carry most of a variance, and be drawn seldom.
    error = np.maximum(squares.std(axis=0), variance) / np.sqrt(DRAWS)
    assert (np.abs(squares.mean(axis=0) - variance) <= 5.5 * error + slack).all()


class Dial:
    """In place of a generator: picks one history, and sets at most one variate to 1."""

    def __init__(self, history, variate=-1):
        self.history, self.variate, self.used = history, variate, 0

    def choice(self, count, p):
        self.shares = p
        return self.history

    def standard_normal(self, shape):
        before, self.used = self.used, self.used + np.prod(shape)
        return 1.0 * (np.arange(before, self.used) == self.variate).reshape(shape)


def exact_moments(sim):
    """A draw is linear in its variates, so its moments need no sampling."""

    def path(*setting):
        sim.rng = Dial(*setting)
        sim.simulate()
        return sim.simulated_state

    first = path(0)
    shares, used = sim.rng.shares, sim.rng.used
    means = np.array([path(k) for k in range(len(shares))])
    mean = np.tensordot(shares, means, 1)
    gaps = np.sqrt(shares)[:, None, None] * (means - mean)
    roots = np.concatenate([gaps, [path(0, j) - first for j in range(used)]])
    return mean, np.einsum("kit,kjt->ijt", roots, roots)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_have_the_smoothed_moments(name):
    res = vintages(name, smr.Hybrid())[1]
    sim = res.model.simulation_smoother()
    mean, cov = exact_moments(sim)
    assert_allclose(mean, res.smoothed_state, atol=1e-9)
    assert_allclose(sim.posterior_mean, mean, atol=1e-9)
    assert_allclose(cov, res.smoothed_state_cov, rtol=1e-6, atol=1e-7)


def test_a_moving_scale_a_jump_and_a_last_value_in_doubt():
    rng, t = np.random.default_rng(3), np.arange(150)
    y = (0.3 * rng.normal(size=150)).cumsum() + rng.normal(size=150) * (
        1 + 4 * (t > 100)
    )
    y += 20 * (t >= 50) + 60 * (t == 149)
    y[70] = np.nan
    res = smr.UnobservedComponents(y, "llevel").smooth([1.0, 0.09])
    assert np.ptp(res.volatility) > 1
    states, errors, shocks = sample(
        res.model.simulation_smoother(method="cfa", rng=rng), "simulated_state",
        "simulated_measurement_disturbance", "simulated_state_disturbance",
    )  # fmt: skip
    check_moments(states, res.smoothed_state, res.smoothed_state_cov)
    cov = res.smoothed_measurement_disturbance_cov
    check_moments(errors, res.smoothed_measurement_disturbance, cov)
    mean, cov = res.smoothed_state_disturbance, res.smoothed_state_disturbance_cov
    check_moments(shocks[..., :-2], mean[..., :-2], cov[..., :-2])


def test_draws_follow_the_parameters_and_the_seed():
    model = FAMILIES["level"].model(smr.Hybrid())
    sim = model.simulation_smoother()
    for params in ([1.0, 1.0], [3.0, 0.1]):
        expected = model.clone(model.endog).smooth(params).smoothed_state
        model.update(params)
        sim.simulate(rng=np.random.default_rng(1))
        assert_allclose(sim.posterior_mean, expected)
    first = sim.simulated_state
    sim.simulate(random_state=np.random.default_rng(1))
    assert_array_equal(sim.simulated_state, first)
    sim.simulate()
    assert (sim.simulated_state != first).all()


def test_what_cannot_be_drawn_is_refused():
    y = np.arange(30.0)
    model = smr.UnobservedComponents(y, "llevel", exog=0 * y, mle_regression=False)
    model.update([1.0, 1.0])
    with pytest.raises(ValueError, match="diffuse state unknown"):
        model.simulation_smoother().simulate()
    with pytest.raises(NotImplementedError, match="rng"):
        model.simulation_smoother().simulate(state_disturbance_variates=y)
    with pytest.raises(ValueError, match="method"):
        model.simulation_smoother(method="gibbs")
