"""Regression coefficients, their standard errors, and columns that carry nothing."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import sm_robust as smr

both_rules = pytest.mark.parametrize("robust", [smr.AO(), smr.Hybrid()], ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:rLS")

STEPS = np.arange(150)


@both_rules
@pytest.mark.parametrize("cov_type", [None, "opg", "approx", "robust_approx", "robust"])
@pytest.mark.parametrize("x, error", [(STEPS >= 100, 1), (STEPS == 100, 0.5**0.5)])
def test_an_intervention_in_a_random_walk(rng, x, error, cov_type, robust):
    """Its estimate rests on one or two steps, whose scores it sets to zero."""
    steps = rng.normal(size=150)
    y = steps.cumsum() + 20 * x
    y[40] += 30
    res = smr.SARIMAX(y, 1.0 * x, order=(0, 1, 0), robust=robust).fit(cov_type=cov_type)
    exact = sm.OLS(np.diff(y), np.diff(1.0 * x)).fit().params[0]
    assert res.params[0] == pytest.approx(exact, abs=0.2)
    assert res.bse[0] == pytest.approx(error * steps.std(), rel=0.2)


def promotions(rng, spread, n=200):
    x = 1.0 * (rng.permutation(n) < n // 8)
    lifts = x * rng.normal(100, spread, n)
    return 200 + rng.normal(size=n).cumsum() + 5 * rng.normal(size=n) + lifts, x, lifts


MODELS = {
    "SARIMAX": lambda y, x: smr.SARIMAX(y, x, order=(0, 1, 1)),
    "ARIMA": lambda y, x: smr.ARIMA(y, x, order=(0, 1, 1)),
    "concentrated": lambda y, x: smr.SARIMAX(y, x, (0, 1, 1), concentrate_scale=True),
    "components": lambda y, x: smr.UnobservedComponents(y, "llevel", exog=x),
    "AO": lambda y, x: smr.RobustUnobservedComponents(y, "llevel", exog=x),
    "state": lambda y, x: smr.UnobservedComponents(
        y, "llevel", exog=x, mle_regression=False
    ),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_uneven_promotions_keep_their_mean_lift(rng, make):
    y, x, lifts = promotions(rng, 40)
    y[np.flatnonzero(x == 0)[60]] += 80
    res, own = make(y, x).fit(), lifts[x > 0]
    usual, promoted = (res.get_forecast(1, exog=[value]) for value in (0, 1))
    assert promoted.predicted_mean - usual.predicted_mean == pytest.approx(
        own.mean(), abs=8
    )
    assert promoted.se_mean == pytest.approx(own.std(), rel=0.35)
    assert usual.se_mean < 8
    assert list(res.outliers().index) == [np.flatnonzero(x == 0)[60]]
    for name, error in zip(res.param_names, res.bse, strict=True):
        if name.endswith("x1"):
            assert error == pytest.approx(own.std() / len(own) ** 0.5, rel=0.3)


def test_a_spike_among_even_promotions_is_still_one(rng):
    y, x, _ = promotions(rng, 0)
    y[at := np.flatnonzero(x)[10]] += 300
    res = MODELS["SARIMAX"](y, x).fit()
    assert list(res.outliers().index) == [at]
    assert res.params[0] == pytest.approx(100, abs=3) and res.bse[0] < 1.6


@pytest.mark.parametrize("name", ["SARIMAX", "components"])
def test_varying_effects_go_on_with_new_data(rng, name):
    y, x, _ = promotions(rng, 40)
    x[179] = 1
    res = pickle.loads(pickle.dumps(MODELS[name](y[:180], x[:180]).fit()))
    assert MODELS[name](y[:180], x[:180]).loglike(res.params) == pytest.approx(res.llf)
    whole, rest = res.append(y[180:], exog=x[180:]), res.extend(y[180:], exog=x[180:])
    assert_allclose(whole.fittedvalues, np.r_[res.fittedvalues, rest.fittedvalues])
    assert_allclose(*(r.get_forecast(2, exog=[1, 0]).conf_int() for r in (whole, rest)))
    step = res.stream().update(y[180], obs_intercept=0.0)
    assert_allclose(
        step.forecast_cov.ravel(), res.get_forecast(1, exog=[0]).var_pred_mean
    )
    classical = sm.tsa.SARIMAX if name == "SARIMAX" else sm.tsa.UnobservedComponents
    stock = classical(y[:180], exog=x[:180], **res.model._get_init_kwds())
    assert smr.robustify(res.model, None).loglike(res.params) == stock.loglike(
        res.params
    )


@both_rules
@pytest.mark.parametrize("factor", [10, 0.1, -1000])
def test_a_typo_in_a_regressor_is_one_spike(rng, factor, robust):
    x = 100 + rng.normal(size=120).cumsum()
    y = 1.2 * x + 0.2 * rng.normal(size=120).cumsum() + 0.5 * rng.normal(size=120)
    x[70] *= factor
    res = smr.UnobservedComponents(y, "llevel", exog=x, robust=robust).fit()
    assert res.params[-1] == pytest.approx(1.2, abs=0.15)
    assert list(res.outliers().index) == [70]


@pytest.mark.parametrize("quiet", [1e-6, 0.01, 0.1])
def test_a_spike_says_little_of_a_coefficient_whose_regressor_is_near_zero(rng, quiet):
    x, beta = rng.normal(size=300), 1 + 0.02 * rng.normal(size=300).cumsum()
    x[100], beta[200:] = quiet, beta[200:] + 4
    y = beta * x + 0.5 * rng.normal(size=300) + 8 * (np.arange(300) == 100)
    model = {
        "design": x[None, None],
        "obs_cov": 0.25,
        "transition": 1,
        "state_cov": 4e-4,
    }
    state = smr.LinearModel(y, **model, robust=smr.Hybrid()).filter().filtered_state[0]
    assert abs(state[100] - state[99]) < 0.05
    assert np.abs(state - beta)[210:].max() < 0.6  # A real jump is still followed.


WEEKDAY = 1.0 * (np.arange(160) % 7 == 2)
REDUNDANT = {
    "constant": (smr.SARIMAX, {"order": (0, 1, 1)}, lambda x: 0 * x + 3),
    "drift": (
        smr.SARIMAX,
        {"order": (1, 1, 0), "trend": "c"},
        lambda x: np.arange(160.0),
    ),
    "zero": (smr.ARIMA, {"order": (1, 1, 0)}, lambda x: 0 * x),
    "copy": (smr.SARIMAX, {"order": (1, 1, 0)}, lambda x: 1e-6 * x),
    "weekday": (smr.SARIMAX, {"seasonal_order": (0, 1, 1, 7)}, lambda x: WEEKDAY),
    "time": (
        smr.UnobservedComponents,
        {"level": "lltrend"},
        lambda x: np.arange(160) / 7,
    ),
    "wave": (
        smr.UnobservedComponents,
        {"level": "llevel", "seasonal": 7},
        lambda x: np.sin(2 * np.pi * np.arange(160) / 7),
    ),
}


@both_rules
@pytest.mark.parametrize("make, options, column", REDUNDANT.values(), ids=REDUNDANT)
def test_a_redundant_column_is_named_and_changes_nothing(
    rng, make, options, column, robust
):
    x = rng.normal(size=160)
    y = (2 * x + 0.3 * rng.normal(size=160).cumsum() + rng.normal(size=160))[:150]
    X = pd.DataFrame({"price": x, "idle": column(x)})
    plain = make(y, exog=X[:150][["price"]], **options, robust=robust).fit(
        cov_type="opg"
    )
    with pytest.warns(SpecificationWarning, match=r"cannot identify (beta.)?idle:"):
        res = make(y, exog=X[:150], **options, robust=robust).fit(cov_type="opg")
    idle = np.char.endswith(res.param_names, "idle")
    assert np.asarray(res.params)[idle] == 0 and list(np.isnan(res.bse)) == list(idle)
    ours, wanted = (
        res.forecast(10, exog=X[150:]),
        plain.forecast(10, exog=X[150:][["price"]]),
    )
    assert_allclose(ours, wanted, atol=0.02)
    assert_allclose(np.asarray(res.bse)[~idle], plain.bse, rtol=0.05)


def test_fixing_one_of_two_equal_columns_identifies_the_other(rng):
    x = rng.normal(size=100)
    model = smr.SARIMAX(3 * x + rng.normal(size=100), np.c_[x, x], order=(0, 0, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", SpecificationWarning)
        assert model.fit_constrained({"x1": 1}).params[1] == pytest.approx(2, abs=0.3)


def test_a_constant_beside_the_intercepts_of_a_var(rng):
    y = 5 + rng.normal(size=(100, 2))
    with pytest.warns(SpecificationWarning, match="beta.const.y1, beta.const.y2"):
        res = smr.VARMAX(y, np.ones(100)).fit()
    assert_allclose(
        res.forecast(2, exog=[1, 1]), smr.VARMAX(y).fit().forecast(2), atol=0.03
    )


@pytest.mark.parametrize("make", [smr.SARIMAX, smr.UnobservedComponents])
def test_a_redundant_column_among_the_states(rng, make):
    options = {"order": (0, 1, 1)} if make is smr.SARIMAX else {"level": "llevel"}
    x = np.c_[rng.normal(size=105), np.ones(105)]
    y = (50 + x[:, 0] + 0.3 * rng.normal(size=105).cumsum() + rng.normal(size=105))[
        :100
    ]
    plain = make(y, exog=x[:100, :1], **options, mle_regression=False).fit()
    with pytest.warns(SpecificationWarning, match="cannot identify (beta.)?const"):
        res = make(y, exog=x[:100], **options, mle_regression=False).fit()
    ours, wanted = (
        res.get_forecast(5, exog=x[100:]),
        plain.get_forecast(5, exog=x[100:, :1]),
    )
    assert_allclose(ours.predicted_mean, wanted.predicted_mean, atol=0.03)
    assert_allclose(ours.se_mean, wanted.se_mean, rtol=0.03)


class Decay(smr.RobustUnobservedComponents):
    """A campaign whose effect fades: its mean is not linear in the two coefficients."""

    def update(self, params, **kwargs):
        super().update(params, **kwargs)
        effect = params[-2] * np.exp(-abs(params[-1]) * self.exog[:, 0])
        self["obs_intercept"] = effect[None]


@pytest.mark.filterwarnings("error:The data cannot identify")
def test_no_other_parameter_passes_for_redundant(rng):
    x = rng.normal(size=150)
    y = x + np.convolve(rng.normal(size=150), 0.7**STEPS)[:150]
    res = smr.SARIMAX(y, x, enforce_stationarity=False).fit()
    assert res.params[1] == pytest.approx(0.7, abs=0.2)
    y = 20 * np.exp(-0.3 * (STEPS % 25)) + rng.normal(size=150)
    res = Decay(y, "llevel", exog=np.c_[STEPS % 25, x]).fit([1, 0.1, 15, 0.2])
    assert_allclose(np.abs(res.params[2:]), [20, 0.3], rtol=0.15)


@pytest.mark.parametrize("offset, factor", [(1, 1), (1, -1), (-0.4, 3)])
def test_the_coding_of_a_promotion_does_not_matter(rng, offset, factor):
    y, x, _ = promotions(rng, 40)
    plain, coded = (MODELS["SARIMAX"](y, z).fit() for z in (x, offset + factor * x))
    assert coded.params[0] * factor == pytest.approx(plain.params[0], abs=1)
    ours = coded.get_forecast(2, exog=[offset, offset + factor]).se_mean
    assert_allclose(ours, plain.get_forecast(2, exog=[0, 1]).se_mean, rtol=0.05)


@pytest.mark.parametrize(
    "make",
    [smr.VARMAX, lambda y, x: smr.DynamicFactor(y, 1, 1, x)],
    ids=["VAR", "factor"],
)
def test_uneven_promotions_in_one_of_two_channels(rng, make):
    _, x, lifts = promotions(rng, 40)
    y = (
        3 * rng.normal(size=(200, 1))
        + 4 * rng.normal(size=(200, 2))
        + np.outer(lifts, [1, 0])
    )
    res, own = make(y[:198], x[:198]).fit(), lifts[x > 0]
    at = res.param_names.index("beta.x1.y1")
    assert res.params[at] == pytest.approx(own.mean(), abs=8) and res.bse[at] > 5
    # VARMAX takes its first mean from the second row of `exog`, which may be a promotion.
    assert set(res.outliers().index) <= {0}
    for later in res.append(y[198:], exog=x[198:]), res.extend(y[198:], exog=x[198:]):
        spread = later.get_forecast(2, exog=[0, 1]).se_mean
        assert_allclose(spread, [[5, 5], [own.std(), 5]], rtol=0.35)
