"""The appendix of arXiv:1204.3358, as properties of the filters on random models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plain import random_model

import sm_robust as smr

seeds = st.integers(0, 2**32 - 1)
sizes = st.integers(1, 4)
heights = st.floats(0.05, 5)
norms = pytest.mark.parametrize("norm", ["euclidean", "mahalanobis"])
noise_may_vanish = pytest.mark.filterwarnings("ignore:rLS.IO can do nothing here")


def pinv(x):
    return np.linalg.pinv(x, rcond=1e-10, hermitian=True)


def of_rank(rng, rows, columns, rank):
    """Singular values near 1 or exactly 0, so that the rank is beyond doubt."""
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (rows, columns))
    return left[:, :rank] * rng.uniform(0.5, 2, rank) @ right[:rank]


class Step:
    """One correction from a prediction of zero, in the paper's symbols."""

    def __init__(self, rng, Z, Sigma, V):
        self.rng, self.Z, self.Sigma, self.V = rng, Z, Sigma, V
        self.C = Z @ Sigma @ Z.T + V
        self.K = Sigma @ Z.T @ pinv(self.C)
        self.Z_Sigma = Sigma @ Z.T @ pinv(Z @ Sigma @ Z.T)

    def draw(self, cov):
        """A vector from the range of `cov`."""
        return cov @ self.rng.normal(size=len(cov))

    def filter(self, y, rule):
        identity = np.eye(len(self.Sigma))
        return smr.LinearModel(
            y[None],
            design=self.Z,
            obs_cov=self.V,
            transition=identity,
            state_cov=identity,
            initial_state_cov=self.Sigma,
            robust=rule,
        ).ssm.filter()

    def correction(self, y, rule):
        return self.filter(y, rule).filtered_state[:, 0]


@st.composite
def steps(draw, singular_noise=False):
    rng, p, m = np.random.default_rng(draw(seeds)), draw(sizes), draw(sizes)
    Z = of_rank(rng, p, m, draw(st.integers(1, min(p, m))))
    root = of_rank(rng, m, m, draw(st.integers(1, m)))
    noise = of_rank(rng, p, p, draw(st.integers(0, p)) if singular_noise else p)
    return Step(rng, Z, root @ root.T, noise @ noise.T)


@norms
@noise_may_vanish
@given(step=steps(singular_noise=True))
def test_unclipped_io_is_the_kalman_correction_at_any_rank(norm, step):
    y = step.draw(step.C)
    # Finite, because an infinite height would select the classical filter.
    correction = step.correction(y, smr.IO(b=1e9, norm=norm))
    assert_allclose(correction, step.Z_Sigma @ step.Z @ step.K @ y, atol=1e-7)
    assert_allclose(correction, step.K @ y, atol=1e-7)


@norms
@noise_may_vanish
@given(step=steps(singular_noise=True))
def test_fully_clipped_io_turns_the_estimated_signal_into_the_kalman_correction(
    norm, step
):
    """With no error left the filter applies Z^Σ, so this is Z^Σ Z K = K."""
    y = step.draw(step.C)
    correction = step.correction(step.Z @ step.K @ y, smr.IO(b=1e-12, norm=norm))
    assert_allclose(correction, step.K @ y, atol=1e-7)


@given(step=steps(), share=st.floats(1e-12, 0.99))
def test_io_follows_the_papers_formula_at_any_rank(step, share):
    y = step.draw(step.C)
    error = y - step.Z @ step.K @ y
    rule = smr.IO(b=share * np.linalg.norm(error), norm="euclidean")
    expected = step.Z_Sigma @ (y - share * error)
    assert_allclose(step.correction(y, rule), expected, atol=1e-7)


@norms
@given(seed=seeds, p=sizes, m=sizes, b=heights, power=st.integers(0, 100))
def test_ao_shortens_each_correction_to_at_most_b(norm, seed, p, m, b, power):
    y, matrices = random_model(np.random.default_rng(seed), p, m, n=12, missing=0)
    y[::3] *= 10.0**power
    res = smr.LinearModel(y, **matrices, robust=smr.AO(b=b, norm=norm)).ssm.filter()
    Z, V = matrices["design"], matrices["obs_cov"]
    for t, row in enumerate(y):
        a, Sigma = res.predicted_state[:, t], res.predicted_state_cov[..., t]
        K = Sigma @ Z.T @ np.linalg.inv(Z @ Sigma @ Z.T + V)
        metric = np.eye(m) if norm == "euclidean" else pinv(K @ Z @ Sigma)
        kalman = K @ (row - matrices["obs_intercept"] - Z @ a)
        move = res.filtered_state[:, t] - a
        assert move @ metric @ move <= b**2 * (1 + 1e-6)
        weight = min(1, b / np.sqrt(kalman @ metric @ kalman))
        assert_allclose(move, weight * kalman, atol=1e-7)


@given(step=steps(), b=heights)
def test_io_error_is_bounded_in_the_papers_seminorm_for_any_shift(step, b):
    visible = step.Z_Sigma @ step.Z
    noise, direction = step.draw(step.V), step.rng.normal(size=len(step.Sigma))
    whiten = pinv(step.Sigma)

    def seminorm(x):
        return np.sqrt(abs((visible @ x) @ whiten @ (visible @ x)))

    gain = np.linalg.norm(step.Z_Sigma.T @ whiten @ step.Z_Sigma, 2) ** 0.5
    bound = gain * (np.linalg.norm(noise) + b)
    for size in (1, 1e3, 1e6, 1e9):
        x = size * direction
        estimate = step.correction(step.Z @ x + noise, smr.IO(b=b, norm="euclidean"))
        assert seminorm(estimate - x) <= bound * (1 + 1e-3)


@norms
@given(seed=seeds, p=sizes, m=sizes, b=heights, power=st.integers(5, 9))
def test_io_tracks_the_signal_through_shifts_that_kalman_loses(
    norm, seed, p, m, b, power
):
    rng = np.random.default_rng(seed)
    _, matrices = random_model(rng, p, m, n=1)
    del matrices["obs_intercept"], matrices["state_intercept"]
    Z, T, V = (matrices[name] for name in ("design", "transition", "obs_cov"))
    x = rng.normal(size=(12, m))
    x[2::4] *= 10.0**power
    for t in range(1, len(x)):
        x[t] += T @ x[t - 1]
    noise = rng.normal(size=(len(x), p))

    def signal_errors(rule):
        res = smr.LinearModel(x @ Z.T + noise, **matrices, robust=rule).ssm.filter()
        return np.linalg.norm((res.filtered_state.T - x) @ Z.T, axis=1)

    if norm == "euclidean":
        bound = np.linalg.norm(noise, axis=1) + b
    else:
        # The estimated error varies less than the error, so V bounds its length.
        scales = np.sqrt(np.linalg.eigvalsh(V))
        bound = scales[-1] * (np.linalg.norm(noise, axis=1) / scales[0] + b)
    assert (signal_errors(smr.IO(b=b, norm=norm)) <= bound * (1 + 1e-3)).all()
    assert (signal_errors(None) > 10 * bound).any()
