"""Rules of a user's own: a weight function, or a subclass of `Rule`."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from families import CUT, FAMILIES, SPIKES
from numpy.testing import assert_allclose
from plain import chi_height, level_model, random_model

import sm_robust as smr

pytestmark = pytest.mark.filterwarnings("ignore")


def student(d):
    return min(1.0, 8 / (4 + d * d))


@dataclass(frozen=True, repr=False)
class Student(smr.rules.Rule):
    tails: float = 3.0

    def weight(self, distance):
        return min(1.0, 2 * self.tails / (self.tails + distance**2))


def by_hand(y, noise, shock):
    """The local level from N(0, 10): its filter, RTS smoother and weights."""
    a, P, rows = 0.0, 10.0, []
    for value in y:
        F = P + noise
        weight = student(abs(value - a) / F**0.5)
        a, P = a + weight * P / F * (value - a), P - P * P / F
        rows.append((a, P, weight))
        P += shock
    filtered, variance, weights = np.array(rows).T
    smoothed = filtered.copy()
    for t in range(len(y) - 2, -1, -1):
        gain = variance[t] / (variance[t] + shock)
        smoothed[t] += gain * (smoothed[t + 1] - filtered[t])
    return filtered, smoothed, weights


@pytest.fixture(
    scope="module",
    params=[smr.Weighted(student), smr.Weighted(lambda d: student(d)), Student(4.0)],
    ids=repr,
)
def fitted(request):
    rng = np.random.default_rng(3)
    y = rng.normal(size=90).cumsum() + rng.normal(size=90)
    y[[30, 85]] += 12
    stock = sm.tsa.UnobservedComponents(y[:80], "llevel")
    stock.ssm.initialize_known([0.0], [[10.0]])
    return y, smr.robustify(stock, request.param).fit()


def test_it_is_fitted_as_ao_is(fitted):
    _, results = fitted
    assert_allclose(results.params, smr.robustify(results.model, smr.AO()).fit().params)
    assert repr(results.robust) in str(results.summary())


def test_it_filters_smooths_and_reports(fitted):
    y, results = fitted
    filtered, smoothed, weights = by_hand(y[:80], *results.params)
    assert_allclose(results.filtered_state[0], filtered, atol=1e-10)
    assert_allclose(results.smoothed_state[0], smoothed, atol=1e-10)
    assert_allclose(results.weights, weights)
    assert results.outliers().index.tolist() == [30]
    panel = smr.smooth_many(results, np.tile(y[:80, None], 30))
    assert_allclose(panel.smoothed_state[-1, 0], smoothed, atol=1e-10)


def test_it_streams_extends_and_is_saved(fitted):
    y, results = fitted
    wanted = by_hand(y, *results.params)[0][80:]
    results, stream = pickle.loads(pickle.dumps((results, results.stream())))
    assert_allclose([stream.update(x).state[0] for x in y[80:]], wanted)
    assert_allclose(results.extend(y[80:]).filtered_state[0], wanted)


def test_hubers_weight_is_the_papers_filter(rng):
    y, matrices = random_model(rng, 2, 3, missing=0)
    b = chi_height(0.1, 2)
    ours, paper = (
        smr.LinearModel(y, **matrices, robust=rule).smooth()
        for rule in (smr.Weighted(lambda d: min(1, b / d)), smr.AO())
    )
    assert ours.weights.min() < 0.5
    assert_allclose(ours.smoothed_state, paper.smoothed_state, atol=1e-8)


def test_a_weight_of_one_is_statsmodels(nile):
    stock = sm.tsa.UnobservedComponents(nile, "llevel").smooth([15000, 1500])
    model = smr.UnobservedComponents(nile, "llevel", robust=smr.Weighted(lambda d: 1))
    found = model.smooth([15000, 1500])
    assert found.llf == pytest.approx(stock.llf)
    assert_allclose(found.smoothed_state, stock.smoothed_state)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_takes_it(name):
    family = FAMILIES[name]
    results = family.model(smr.Weighted(student), CUT).fit()
    assert (results.weights.iloc[SPIKES] < 0.1).all()
    assert np.isfinite(
        np.asarray(results.forecast(2, **family.regressors(CUT, CUT + 2)))
    ).all()


@pytest.mark.parametrize("value", [1.5, -0.1, np.nan, None, "1", np.ones(2)])
def test_a_weight_outside_the_unit_interval_is_refused(value):
    with pytest.raises(ValueError, match=r"`weight` returned.*\[0, 1\]"):
        smr.Weighted(lambda d: value)


def test_other_mistakes_are_named():
    with pytest.raises(TypeError, match="`weight` must be a function"):
        smr.Weighted(2.0)
    with pytest.raises(NotImplementedError, match="defines no `weight`"):
        level_model([1.0, 2.0, 3.0], smr.rules.Rule()).filter()


def test_the_users_own_error_comes_through():
    class Broken(smr.rules.Rule):
        def weight(self, distance):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        level_model([1.0, 2.0, 3.0], Broken()).filter()


def test_copies_keep_the_rule():
    rule = smr.Weighted(lambda d: student(d))
    assert copy.deepcopy(rule) == rule
