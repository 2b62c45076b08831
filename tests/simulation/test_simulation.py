"""Simulated series against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel

from sm_robust.simulation import (
    Blocks,
    Cauchy,
    MultivariateCauchy,
    Normal,
    Outliers,
    simulate,
)

RUNS = 20_000
DATA = np.random.default_rng(0).normal(size=(30, 3))
Y = 5 + 3 * DATA[:, 0]


def linear(nobs=10, k_endog=1, mean=(0.0,), cov=None, **matrices):
    """Build a parameter-free model: random walks in unit noise, unless overridden."""
    k_states = len(mean)
    k_posdef = np.shape(matrices.get("state_cov", mean))[0]
    model = MLEModel(np.full((nobs, k_endog), np.nan), k_states, k_posdef=k_posdef)
    defaults = {
        "design": np.eye(k_endog, k_states),
        "obs_cov": np.eye(k_endog),
        "transition": np.eye(k_states),
        "selection": np.eye(k_states, k_posdef),
        "state_cov": np.eye(k_posdef),
    }
    for name, matrix in (defaults | matrices).items():
        model[name] = np.array(matrix, float)
    model.initialize_known(np.array(mean), np.eye(k_states) if cov is None else cov)
    return model


def level():
    return sm.tsa.UnobservedComponents(Y, "llevel")


def assert_moments(draws, mean, cov):
    """Hold Gaussian draws, one per row, to five standard errors in every moment."""
    variances, n = np.diag(cov), len(draws)
    assert (abs(draws.mean(0) - mean) <= 5 * np.sqrt(variances / n) + 1e-9).all()
    error = np.sqrt((np.outer(variances, variances) + np.square(cov)) / n)
    assert (abs(np.cov(draws.T) - cov) <= 5 * error + 1e-9).all()


def assert_law(draws, law):
    assert stats.kstest(np.ravel(draws), law.cdf).pvalue > 1e-5


def assert_rate(hits, rate):
    assert abs(hits.mean() - rate) < 5 * np.sqrt(rate * (1 - rate) / hits.size)


def assert_matches_prior(simulation, prior):
    """Compare with statsmodels' filter on no data, which gives the prior moments."""
    for t in range(prior.nobs):
        assert_moments(
            simulation.states[..., t],
            prior.predicted_state[:, t],
            prior.predicted_state_cov[..., t],
        )
        design = prior.design[..., t % prior.design.shape[2]]
        assert_moments(
            simulation.observations[..., t],
            prior.obs_intercept[:, t % prior.obs_intercept.shape[1]]
            + design @ prior.predicted_state[:, t],
            design @ prior.predicted_state_cov[..., t] @ design.T
            + prior.obs_cov[..., t % prior.obs_cov.shape[2]],
        )


def test_every_matrix_may_vary_in_time():
    rng, nobs = np.random.default_rng(1), 5
    roots = rng.normal(size=(2, 2, 2, nobs))
    state_cov, obs_cov = np.einsum("aikt,ajkt->aijt", roots, roots)
    model = linear(
        nobs,
        2,
        mean=[1.0, -2.0, 3.0],
        cov=np.ones((3, 3)),
        design=rng.normal(size=(2, 3, nobs)),
        obs_intercept=rng.normal(size=(2, nobs)),
        obs_cov=obs_cov,
        transition=rng.normal(size=(3, 3, nobs)),
        state_intercept=rng.normal(size=(3, nobs)),
        selection=rng.normal(size=(3, 2, nobs)),
        state_cov=state_cov,
    )
    assert_matches_prior(simulate(model, runs=RUNS, rng=0), model.ssm.filter())


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (
            sm.tsa.SARIMAX(np.full(6, np.nan), DATA[:6, 1], (2, 0, 1), trend="ct"),
            [1, 0.2, 3, 0.5, -0.3, 0.4, 2],
        ),
        (
            sm.tsa.VARMAX(np.full((6, 2), np.nan), DATA[:6, 2], trend="n"),
            [0.5, 0.1, -0.2, 0.3, 2, -1, 1, 0.5, 1],
        ),
    ],
    ids=["SARIMAX", "VARMAX"],
)
def test_stationary_models_with_regressors(model, params):
    simulation = simulate(model, params, runs=RUNS, rng=0)
    assert_matches_prior(simulation, model.filter(params, return_ssm=True))


def test_statsmodels_finds_the_innovations_white():
    params = [2.0, 0.5, 0.1]
    model = sm.tsa.UnobservedComponents(np.zeros(5000), "lltrend")
    results = model.clone(simulate(model, params, rng=0).endog()).filter(params)
    errors = results.standardized_forecasts_error[0, 2:]
    assert_moments(np.column_stack([errors[:-1:2], errors[1::2]]), 0, np.eye(2))


@pytest.mark.parametrize("exact", [False, True])
def test_diffuse_states_start_at_zero_beside_stationary_ones(exact):
    model = sm.tsa.UnobservedComponents(
        Y, "llevel", autoregressive=1, use_exact_diffuse=exact
    )
    states = simulate(model, [1, 1, 3, 0.5], nobs=1, runs=RUNS, rng=0).states
    assert_moments(states[..., 0], 0, np.diag([0, 4.0]))


def test_initial_state_overrides_the_draw():
    states = simulate(linear(), initial_state=7, runs=3, rng=0).states
    assert_array_equal(states[..., 0], 7)


def test_singular_noise_keeps_its_direction_across_units():
    direction = np.array([1e8, 0.0, 1e-8])
    cov = np.outer(direction, direction)
    model = linear(mean=np.zeros(3), cov=cov, state_cov=cov)
    states = simulate(model, runs=RUNS, rng=0).states
    assert_array_equal(states[:, 1], 0)
    assert_allclose(states[:, 0] * 1e-8, states[:, 2] * 1e8, atol=1e-12)
    assert_law(states[:, 2, 3] * 1e8, stats.norm(0, 2))


def test_concentrated_scale_equals_the_explicit_one():
    model = sm.tsa.SARIMAX(Y, order=(1, 0, 0), concentrate_scale=True)
    results = model.filter([0.5])
    model.filter([-0.9])
    explicit = sm.tsa.SARIMAX(Y, order=(1, 0, 0))
    expected = simulate(explicit, [0.5, results.scale], rng=0).observations
    assert_allclose(simulate(results, rng=0).observations, expected)
    assert_allclose(simulate(model, [0.5], rng=0).observations, expected)


def test_concentrated_start():
    model = ExponentialSmoothing(Y, initialization_method="concentrated")
    results = model.filter([0.3])
    for source in [(results,), (model, [0.3])]:
        assert_moments(
            simulate(*source, nobs=1, runs=RUNS, rng=0).states[..., 0],
            results.predicted_state[:, 0],
            results.predicted_state_cov[..., 0],
        )


def test_recursive_least_squares():
    model = sm.RecursiveLS(Y, DATA[:, 1:])
    results = model.fit()
    for source in (model, results):
        simulation = simulate(source, initial_state=[2, -1], runs=200, rng=0)
        errors = simulation.observations[:, 0] - DATA[:, 1:] @ [2, -1]
        assert_law(errors, stats.norm(0, np.sqrt(results.scale)))


def test_standardised_models_give_the_original_units():
    data = pd.DataFrame(DATA * [1, 10, 100] + [5, 0, -300])
    options = {"idiosyncratic_ar1": False}
    model = sm.tsa.DynamicFactorMQ(data, **options)
    plain = sm.tsa.DynamicFactorMQ(data, standardize=False, **options)
    params = [1, 0.5, -1, 0.6, 1, 0.3, 0.2, 0.1]
    expected = simulate(plain, params, rng=0).endog() * data.std() + data.mean()
    assert_allclose(simulate(model, params, rng=0).endog(), expected)


def test_results_keep_their_own_and_fixed_parameters():
    model = level()
    results = model.fit_constrained({"sigma2.level": 2.0}, disp=False)
    model.update([50.0, 50.0])
    expected = simulate(level(), results.params, rng=0).observations
    assert_array_equal(simulate(results, rng=0).observations, expected)


def test_the_model_is_untouched():
    model = level()
    before = model.loglike([1.0, 2.0])
    simulate(model, [30.0, 40.0], rng=0)
    assert (model["obs_cov", 0, 0], model["state_cov", 0, 0]) == (1, 2)
    assert model.ssm.loglike() == before


def test_seeds():
    def run(rng):
        return simulate(linear(), ao=Outliers(Cauchy(), rate=0.5), rng=rng).observations

    generator = np.random.default_rng(3)
    assert_array_equal(run(3), run(generator))
    assert (run(3) != run(generator)).all()
    assert_array_equal(run(np.random.RandomState(3)), run(np.random.RandomState(3)))


def test_substitutive_ao():
    ideal = simulate(linear(), runs=RUNS, rng=0)
    ao = Outliers(Cauchy(5, 2), rate=0.1, how="replace")
    real = simulate(linear(), runs=RUNS, ao=ao, rng=0)
    assert_rate(real.ao, 0.1)
    assert not real.io.any()
    assert_law(real.observations[:, 0][real.ao], stats.cauchy(5, 2))
    assert_array_equal(real.states, ideal.states)
    assert_array_equal(real.clean, ideal.observations)
    assert_array_equal((real.observations != real.clean)[:, 0], real.ao)


@pytest.mark.parametrize("keep", [False, True])
def test_substitutive_io(keep):
    io = Outliers(Cauchy(-10, 1), rate=0.1, how="replace")
    real = simulate(linear(), runs=RUNS, io=io, keep_obs_error=keep, rng=0)
    states, errors = real.states[:, 0], (real.observations - real.states)[:, 0]
    assert_rate(real.io, 0.1)
    assert_law(states[real.io], stats.cauchy(-10, 1))
    assert_law(np.diff(states)[~real.io[:, 1:]], stats.norm())
    assert_law(errors[~real.io], stats.norm())
    if keep:
        assert_law(errors[real.io], stats.norm())
    else:
        assert_array_equal(errors[real.io], 0)


def test_contaminated_normal_noise_of_both_kinds():
    model = linear(3, 2, mean=[0.0, 0.0], state_cov=[[1.0]], selection=[[0.0], [2.0]])
    cov = np.array([[0.9, 0.3], [0.3, 0.5]])
    real = simulate(
        model,
        runs=RUNS,
        ao=Outliers(Normal([25, 30], cov=cov), rate=0.2, how="noise"),
        io=Outliers(Normal(30, cov=0.25), rate=0.3, how="noise"),
        rng=0,
    )
    errors = (real.observations - real.states).transpose(0, 2, 1)
    assert_moments(errors[real.ao], [25, 30], cov)
    assert_moments(errors[~real.ao], 0, np.eye(2))
    steps = np.diff(real.states).transpose(0, 2, 1)
    assert_moments(steps[real.io[:, 1:]], [0, 60], np.diag([0, 1.0]))
    assert_moments(steps[~real.io[:, 1:]], 0, np.diag([0, 4.0]))
    assert not real.io[:, 0].any()
    assert_rate((real.ao & real.io)[:, 1:], 0.2 * 0.3)


def test_spikes_pass_and_shifts_propagate():
    model = linear(5, 2, mean=[0.0, 0.0], transition=np.diag([1, 0.5]))
    ao = [Outliers(3, at=[0, 4], variables=1), Outliers([1, 2], at=4, variables=[1, 0])]
    real = simulate(model, ao=ao, io=Outliers(8, at=2), rng=0)
    ideal = simulate(model, rng=0)
    shifts = np.array([[0, 0, 8, 8, 8], [0, 0, 8, 4, 2]])
    spikes = np.array([[0, 0, 0, 0, 2], [3, 0, 0, 0, 4]])
    assert_allclose((real.states - ideal.states)[0], shifts)
    assert_allclose((real.observations - ideal.observations)[0], shifts + spikes)
    assert_array_equal(real.ao[0], [1, 0, 0, 0, 1])
    assert_array_equal(real.io[0], [0, 0, 1, 0, 0])


def test_multivariate_cauchy():
    scatter = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 0.0]])
    law = MultivariateCauchy([1, 2, 3], scatter=scatter)
    draws = law(np.random.default_rng(0), (1, RUNS, 3))[0] - [1, 2, 3]
    assert_array_equal(draws[:, 2], 0)
    assert_law(draws[:, 0] - draws[:, 1], stats.cauchy(0, 2))
    precision = np.linalg.pinv(scatter)
    assert_law(np.einsum("ri,ij,rj->r", draws, precision, draws) / 2, stats.f(2, 1))


def test_block_signal():
    io = Outliers(Blocks(Normal(cov=100), 4), at=range(3, 9), how="replace")
    states = simulate(linear(), runs=RUNS, io=io, rng=0).states[:, 0]
    assert_rate(np.diff(states[:, 3:9]) != 0, 1 / 4)
    assert_law(states[:, 6], stats.norm(0, 10))
    assert_law(states[:, 9] - states[:, 8], stats.norm())


def test_a_function_as_the_distribution():
    ao = Outliers(lambda rng, shape: rng.uniform(size=shape), rate=1, how="replace")
    assert_law(simulate(linear(), runs=500, ao=ao, rng=0).observations, stats.uniform())


def test_a_model_may_supply_its_own_dynamics():
    class Growth:
        state_cov, obs_cov = np.zeros((1, 1)), np.full((1, 1), 0.25)

        def __init__(self, power):
            self.power = power

        def initial(self, rng, runs):
            return np.full((runs, 1), 2.0)

        def advance(self, t, states, noise):
            return states**self.power + t + noise

        def observe(self, t, states, noise):
            return states * np.exp(noise)

    class Model(MLEModel):
        param_names = ["power"]

        def _dynamics(self, params, nobs):
            return Growth(params[0])

    io = Outliers(-1, at=1, how="noise")
    real = simulate(Model(np.zeros(3), 1), [2], runs=2000, io=io, rng=0)
    assert_array_equal(real.states[-1, 0], [2, 3, 10])
    assert_law(real.observations / real.states, stats.lognorm(0.5))


@pytest.mark.parametrize("dates", [pd.date_range, pd.period_range])
@pytest.mark.parametrize("nobs", [1, 30, 40])
def test_endog_has_the_labels_of_the_model(dates, nobs):
    y = pd.Series(Y, dates("2020-01-01", periods=30, freq="D"), name="flow")
    model = sm.tsa.SARIMAX(y, trend="c")
    real = simulate(model, [1, 0.5, 1], nobs=nobs, runs=2, rng=0)
    index = dates("2020-01-01", periods=nobs, freq="D")
    expected = pd.Series(real.observations[1, 0], index, name="flow")
    pd.testing.assert_series_equal(real.endog(1), expected)
    with pytest.raises(ValueError, match="`run` must be below 2"):
        real.endog(2)


def test_overflow_is_reported():
    with pytest.warns(RuntimeWarning, match="2 of 2 runs"):
        simulate(linear(transition=[[1e100]]), runs=2, rng=0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": Y}, TypeError, "`model` must be"),
        ({"params": None}, ValueError, "`params` is missing.*sigma2.level"),
        ({"params": [1, 1, 1]}, ValueError, "`params` has shape"),
        ({"params": [1, np.nan]}, ValueError, "`params` holds NaN"),
        ({"params": [1, -1]}, ValueError, "`state_cov` is not positive"),
        ({"model": linear()}, ValueError, "has 0 parameters"),
        ({"model": level().filter([1, 1])}, ValueError, "`params` was given with"),
        ({"model": sm.tsa.SARIMAX(Y)}, ValueError, "stationary parameters"),
        ({"model": MLEModel(Y, 1), "params": None}, ValueError, "no initial"),
        ({"nobs": 0}, ValueError, "`nobs`"),
        ({"runs": 2.5}, TypeError, "`runs`"),
        ({"rng": "seed"}, TypeError, "`rng`"),
        ({"rng": -1}, ValueError, "`rng`"),
        ({"keep_obs_error": "no"}, TypeError, "`keep_obs_error`"),
        ({"initial_state": [1, 2]}, ValueError, "`initial_state` has shape"),
        ({"ao": 0.1}, TypeError, "`ao` must be"),
        ({"io": [Cauchy()]}, TypeError, "`io` must be"),
        ({"ao": Outliers(1, at=30)}, ValueError, "the last step is 29"),
        ({"io": Outliers(1, at=0, how="noise")}, ValueError, "no disturbance"),
        ({"ao": Outliers(1, at=0, variables=1)}, ValueError, "`variables` of `ao`"),
        ({"ao": Outliers([1, 2], at=0)}, ValueError, "`value` is for 2"),
        ({"ao": Outliers(Normal(cov=np.eye(2)), at=0)}, ValueError, "`cov` is for 2"),
        ({"ao": Outliers(lambda *_: 1, at=0)}, ValueError, "`value` returned shape"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        simulate(**({"model": level(), "params": [1, 1]} | arguments))


def test_models_that_cannot_be_simulated():
    with pytest.raises(ValueError, match="`nobs` exceeds the 30 steps"):
        simulate(sm.tsa.SARIMAX(Y, DATA[:, 1]), [1, 0.5, 1], nobs=31)
    with pytest.raises(ValueError, match="concentrate_scale=False"):
        simulate(sm.tsa.SARIMAX(np.zeros(9), concentrate_scale=True), [0.5])
    with pytest.raises(ValueError, match="`design` holds NaN"):
        simulate(linear(design=[[np.nan]]))
    model = linear()
    model.ssm.timing_init_filtered = True
    with pytest.raises(ValueError, match="timing_init_filtered"):
        simulate(model)
    results = level().smooth([1, 1])
    results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        simulate(results)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Outliers(1), ValueError, "exactly one of"),
        (lambda: Outliers(1, rate=0.1, at=3), ValueError, "exactly one of"),
        (lambda: Outliers(1, rate=10), ValueError, "`rate`"),
        (lambda: Outliers(1, at=-1), ValueError, "`at`"),
        (lambda: Outliers(1, at=[True, False]), TypeError, "`at`"),
        (lambda: Outliers(1, at="2020-01"), TypeError, "`at`"),
        (lambda: Outliers(1, at=1, how="swap"), ValueError, "`how`"),
        (lambda: Outliers(1, at=1, variables=[0, 0]), ValueError, "`variables`"),
        (lambda: Outliers(Cauchy, at=1), TypeError, "`value` cannot be a class"),
        (lambda: Outliers(stats.t(3), at=1), TypeError, "SciPy"),
        (lambda: Normal(np.eye(2)), ValueError, "`mean` has shape"),
        (lambda: Normal(cov=-1), ValueError, "`cov` is not positive"),
        (lambda: Normal(cov=np.ones((2, 3))), ValueError, "`cov` has shape"),
        (lambda: Cauchy(0, -1), ValueError, "`scale`"),
        (lambda: MultivariateCauchy(scatter=[[1, 2], [2, 1]]), ValueError, "`scatter`"),
        (lambda: Blocks(Normal(), 0.5), ValueError, "`mean_length`"),
    ],
)
def test_bad_outliers(build, error, message):
    with pytest.raises(error, match=message):
        build()
