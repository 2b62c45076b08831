"""A fit ends in a result, at the best peak within reach, wherever it starts."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.signal import lfilter
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import sm_robust as smr
from sm_robust._auto import arma
from sm_robust._estimation.scoring import bounded_step

both_rules = pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
pytestmark = pytest.mark.filterwarnings("ignore")

CYCLE = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}


@given(st.integers(0, 10_000), st.integers(1, 8))
def test_a_bounded_step_is_the_best_one(seed, k):
    rng = np.random.default_rng(seed)
    root, target = rng.normal(size=(k + 2, k)), 3 * rng.normal(size=k + 2)
    low, high = (
        -rng.exponential(size=k) * (rng.random(k) < 0.7),
        rng.exponential(size=k),
    )
    best = optimize.lsq_linear(root, target, (low, high), method="bvls").x
    assert_allclose(
        bounded_step(root.T @ root, root.T @ target, low, high), best, atol=1e-6
    )


@both_rules
@pytest.mark.parametrize("period, n", [(4, 9), (4, 7), (7, 15)])
def test_fewer_errors_than_it_takes_end_in_a_result(period, n, robust):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        y = np.resize(rng.uniform(50, 200, period), n) + 5 * rng.normal(size=n)
        y[5] = 9000
        model = smr.RobustUnobservedComponents(
            y, "llevel", seasonal=period, robust=robust
        )
        assert np.isfinite(model.fit().forecast(period)).all()


@both_rules
@pytest.mark.parametrize("series", ["unemp", "tbilrate", "infl"])
def test_cycles_are_not_beaten_from_the_classical_estimates(series, robust):
    y = sm.datasets.macrodata.load_pandas().data[series].to_numpy()
    stock = sm.tsa.UnobservedComponents(
        y, "rwalk", **CYCLE, cycle_period_bounds=(6, 48)
    )
    start = stock.fit(stock.fit(method="powell", disp=False).params, disp=False).params
    model = smr.robustify(stock, robust)
    assert model.fit().llf > model.fit(start).llf - 1


@both_rules
@pytest.mark.parametrize(
    "make, start",
    [
        (lambda y: sm.tsa.SARIMAX(y, order=(0, 1, 1)), [-1, 1]),
        (lambda y: sm.tsa.ARIMA(y, order=(0, 1, 1)), [-1, 1]),
        (lambda y: ExponentialSmoothing(y), [0.9999, 0]),
        (
            lambda y: sm.tsa.UnobservedComponents(
                y, "llevel", **CYCLE, cycle_period_bounds=(4, 20)
            ),
            [1, 0, 1, np.pi / 2, 1],
        ),
    ],
    ids=["SARIMAX", "ARIMA", "smoothing", "cycle"],
)  # fmt: skip
def test_starts_on_a_bound(rng, make, start, robust):
    y = rng.normal(size=120) + 0.05 * rng.normal(size=120).cumsum()
    model = smr.robustify(make(y), robust)
    res = model.fit(start)
    assert res.llf > model.fit().llf - 5
    assert model.fit(res.params).llf == pytest.approx(res.llf, abs=0.3)


def test_both_ends_of_an_arma_ridge_are_searched():
    """White noise leaves the likelihood level where the AR and MA roots cancel."""
    starts, misses = ([0, -0.8, 0.95, 1], [0, 0.7, -0.9, 1], [0, -0.8, 0.5, 1]), 0
    for seed in range(20):
        y = np.random.default_rng(seed).normal(size=25)
        model = smr.SARIMAX(y, order=(1, 0, 1), trend="c")
        own, *others = (
            model.loglike(model.fit(x, return_params=True)) for x in (None, *starts)
        )
        misses += max(others) > own + 0.5
    assert misses <= 1


def test_a_start_beyond_a_bound_is_refused(rng):
    with pytest.raises(ValueError, match="`start_params`.*bounds"):
        smr.RobustSARIMAX(rng.normal(size=50)).fit([1.5, 1])


@both_rules
@pytest.mark.parametrize("seasonal", [(0, 0, 0, 0), (1, 0, 0, 7)])
@pytest.mark.parametrize("order", [(2, 0, 0), (0, 0, 2), (1, 1, 0)])
def test_a_large_mean_or_drift_beside_a_regressor(rng, order, seasonal, robust):
    x = rng.normal(size=126)
    y = x[:120] + lfilter([1], [1, -0.5], rng.normal(size=120))
    course = 1e5 * np.arange(126.0) ** order[1]
    plain, moved = (
        smr.RobustSARIMAX(data, x[:120], order, seasonal, "c", robust=robust)
        .fit()
        .forecast(6, exog=x[120:])
        for data in (y, y + course[:120])
    )
    assert_allclose(moved - course[120:], plain, atol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"error_order": 2},
        {"error_order": 1, "error_var": True},
        {"error_cov_type": "unstructured"},
        {"factor_order": 0, "exog": np.cos(np.arange(150))},
    ],
    ids=lambda options: " ".join(options),
)
def test_factor_models_in_any_units(rng, options):
    y = lfilter([1], [1, -0.7], rng.normal(size=150))[:, None] + rng.normal(
        size=(150, 3)
    )
    options = {"k_factors": 1, "factor_order": 1, **options}
    units = np.array([1e-4, 1, 1e4])
    plain, scaled = (
        smr.RobustDynamicFactor(x, **options).fit() for x in (y, y * units)
    )
    classical = sm.tsa.DynamicFactor(y, **options)
    classical.update(classical.start_params)  # Or its `fit` fails under `error_var`.
    stock = classical.fit(disp=False, maxiter=200)
    assert scaled.llf == pytest.approx(plain.llf, abs=0.1)
    assert plain.llf > plain.model.loglike(stock.params) - 0.1


def test_arima_starts_at_the_regression(rng):
    X = 2000 + np.c_[np.arange(200) / 12, rng.normal(size=200)]
    y = X @ [0.3, 0.2] - 900 + rng.normal(size=200)
    model = sm.tsa.ARIMA(y, X, order=(1, 0, 0), enforce_stationarity=False)
    start = smr.robustify(model).start_params
    assert_allclose(start[:3], sm.OLS(y, sm.add_constant(X)).fit().params, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"order": (2, 0, 0), "trend": "c"},
        {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 4), "use_exact_diffuse": True},
        {"order": (1, 1, 0), "seasonal_order": (1, 0, 0, 4), "trend": "c"},
        {"order": (1, 1, 1), "simple_differencing": True},
    ],
)
def test_the_banded_arima_fit_has_statsmodels_estimates(rng, options):
    x = rng.normal(size=200)
    model = sm.tsa.SARIMAX(np.zeros(200), **{**options, "simple_differencing": False})
    params = np.r_[np.full(model.k_params - 1, 0.3), 1.0]
    y = 2 * x + smr.simulation.simulate(model, params, rng=rng).observations[0, 0, :]
    stock = sm.tsa.SARIMAX(y, x, **options)
    wanted = stock.fit(disp=False)
    period = max(stock.seasonal_periods, 1)
    (p, d, q), (P, D, Q, _) = options["order"], stock.seasonal_order
    orders = arma.Orders(p, q, P, Q, "trend" in options)
    fit = arma.fit(arma.differenced(np.c_[x, y], d, D, period), 0, orders, period, 0.0)
    found = fit.params(orders, fit.slopes[:1])
    assert_allclose((found - wanted.params) / wanted.bse, 0, atol=0.1)


def test_an_offsets_rounding_errors_do_not_grow_on_a_rough_likelihood():
    gaps = []
    for rng in map(np.random.default_rng, range(8)):
        y = rng.normal(size=120).cumsum() / 3 + rng.normal(size=120)
        y[[3, 40, 100]] += [20, -15, 6]
        options = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
        one, other = (smr.SARIMAX(y + offset, **options).fit() for offset in (0, 1e7))
        gaps.append((one.params - other.params) / one.bse)
    assert_allclose(gaps, 0, atol=1e-7)
