"""What must hold for every model."""

import copy

import numpy as np
import plain
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sm_robust._core.heavy_tailed import LOG_NORM

import sm_robust as smr

RULES = [
    smr.AO(),
    smr.AO(per_channel=True),
    smr.IO(),
    smr.IO(smoother="rts"),
    smr.Hybrid(),
]
models = st.builds(
    lambda seed, p, m, varying: plain.random_model(
        np.random.default_rng(seed), p, m, 30, varying
    ),
    st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 4), st.booleans(),
)  # fmt: skip


@given(models, st.sampled_from(RULES), st.booleans(), st.booleans())
def test_covariances_stay_symmetric_and_semi_definite(model, robust, singular, diffuse):
    y, matrices = model
    if singular:
        size = len(matrices["transition"])
        matrices["state_cov"] = plain.random_cov(np.random.default_rng(0), size, rank=1)
    res = smr.LinearModel(
        y, **(plain.diffuse(matrices) if diffuse else matrices), robust=robust
    ).smooth()
    for stack in (
        res.predicted_state_cov,
        res.filtered_state_cov,
        res.smoothed_state_cov,
    ):
        stack = np.moveaxis(stack, -1, 0)
        assert_allclose(stack, stack.transpose(0, 2, 1), rtol=1e-12, atol=1e-12)
        values = np.linalg.eigvalsh(stack)
        assert (values[:, 0] >= -1e-7 * (1 + values[:, -1])).all()


@given(
    models, st.sampled_from(RULES), st.lists(st.integers(-6, 6), min_size=3, max_size=3)
)
def test_default_norm_ignores_each_channels_units(model, robust, powers):
    y, matrices = model
    unit = 10.0 ** np.array(powers[: y.shape[1]])
    other = dict(matrices)
    other["design"] = (matrices["design"].T * unit).T
    other["obs_intercept"] = (matrices["obs_intercept"].T * unit).T
    other["obs_cov"] = (matrices["obs_cov"].T * np.outer(unit, unit)).T
    one = smr.LinearModel(y, **matrices, robust=robust).smooth()
    two = smr.LinearModel(y * unit, **other, robust=robust).smooth()
    assert_allclose(two.weights, one.weights, atol=1e-7)
    assert_allclose(two.smoothed_state, one.smoothed_state, 1e-6, 1e-6)


@given(models, st.sampled_from(RULES))
def test_no_input_is_modified(model, robust):
    y, matrices = model
    before = copy.deepcopy(model)
    linear = smr.LinearModel(y, **plain.diffuse(matrices), robust=robust)
    res = linear.smooth()
    res.outliers()
    res.cleaned[:] = 0
    assert_array_equal(y, before[0])
    assert_array_equal(linear.endog, before[0])
    for name, value in plain.diffuse(matrices).items():
        assert_array_equal(value, before[1][name])
        assert_allclose(linear[name], value, rtol=1e-15)
    assert_array_equal(linear.smooth().smoothed_state, res.smoothed_state)


def sparse_transition(rng, m):
    """Rows that copy a state, in lines and in rings, among empty and full ones."""
    T = np.eye(m)[rng.permutation(m) if rng.random() < 0.7 else rng.integers(m, size=m)]
    for i in np.flatnonzero(rng.random(m) < 0.3):
        T[i] = rng.uniform(-1, 1, m) * (rng.random(m) < rng.random()) / m
    return T


@settings(max_examples=150)
@given(
    st.integers(0, 10**6), st.sampled_from([1, 1, 2, 3]), st.integers(1, 9),
    st.sampled_from(["nothing", "transition", "all"]),
)  # fmt: skip
def test_heavy_tailed_likelihood_equals_the_plain_one(seed, p, m, varying):
    rng = np.random.default_rng(seed)
    y, matrices = plain.random_model(rng, p, m, 45, varying == "all")
    matrices["transition"] = sparse_transition(rng, m)
    if varying != "nothing":
        choices = np.dstack([matrices["transition"], sparse_transition(rng, m)])
        matrices["transition"] = choices[..., rng.integers(2, size=45)]
    matrices["design"][:, 1:][:, rng.random(m - 1) < 0.5] = 0.0
    model = smr.LinearModel(y, **matrices)
    constant = LOG_NORM / 2 * (~np.isnan(y)).sum(axis=1)
    expected = plain.heavy_tailed(y, matrices) - constant
    assert_allclose(model.loglikeobs([]), expected, rtol=1e-7, atol=1e-7)
    assert_allclose(model.filter().llf_obs, expected, rtol=1e-7, atol=1e-7)
