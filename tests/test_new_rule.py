"""A new rule is one class, and nothing else in the package asks which rule it has."""

import ast
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm

import sm_robust as smr
from sm_robust._core.recursion import Adjusted
from sm_robust._rules import Rule

PACKAGE = Path(smr.__file__).parent


@dataclass(frozen=True, repr=False)
class Tanh(Rule):
    """Bends the whitened innovation smoothly towards a bound."""

    bound: float = 2.0

    def _kernel(self, problem, state, filtered):
        def bend(e):
            return self.bound * np.tanh(e / self.bound)

        return Adjusted(state, problem.y.shape[1], filtered, bend)


def by_hand(y, noise, shock, bound):
    """The local level from N(0, 10): its filter, RTS smoother and log likelihood."""
    a, P, rows, loglike = 0.0, 10.0, [], 0.0
    for value in y:
        F = P + noise
        e = (value - a) / F**0.5
        loglike -= 0.5 * (np.log(2 * np.pi * F) + e * e)
        a, P = a + P / F**0.5 * bound * np.tanh(e / bound), P - P * P / F
        rows.append((a, P))
        P += shock
    filtered, variance = np.array(rows).T
    smoothed = filtered.copy()
    for t in range(len(y) - 2, -1, -1):
        gain = variance[t] / (variance[t] + shock)
        smoothed[t] += gain * (smoothed[t + 1] - filtered[t])
    return filtered, smoothed, loglike


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(3)
    y = rng.normal(size=90).cumsum() + rng.normal(size=90)
    y[[30, 85]] += 12
    stock = sm.tsa.UnobservedComponents(y[:80], "llevel", loglikelihood_burn=0)
    stock.ssm.initialize_known([0.0], [[10.0]])
    stock.loglikelihood_burn = 0
    return y, smr.robustify(stock, Tanh(1.5)).fit()


def test_it_is_fitted(fitted):
    y, results = fitted
    assert results.llf == pytest.approx(by_hand(y[:80], *results.params, 1.5)[2])
    for factor in ([1.1, 1], [0.9, 1], [1, 1.1], [1, 0.9]):
        assert by_hand(y[:80], *results.params * factor, 1.5)[2] < results.llf
    assert "Tanh(bound=1.5)" in str(results.summary())


def test_it_filters_smooths_and_reports(fitted):
    y, results = fitted
    filtered, smoothed, _ = by_hand(y[:80], *results.params, 1.5)
    np.testing.assert_allclose(results.filtered_state[0], filtered, atol=1e-10)
    np.testing.assert_allclose(results.smoothed_state[0], smoothed, atol=1e-10)
    assert results.weights.argmin() == 30
    assert 30 in results.outliers().index
    panel = smr.smooth_many(results, y[:80, None])
    np.testing.assert_allclose(panel.smoothed_state[0, 0], smoothed, atol=1e-10)


def test_it_streams_extends_and_is_saved(fitted):
    y, results = fitted
    wanted = by_hand(y, *results.params, 1.5)[0][80:]
    results, stream = pickle.loads(pickle.dumps((results, results.stream())))
    np.testing.assert_allclose([stream.update(x).state[0] for x in y[80:]], wanted)
    np.testing.assert_allclose(results.extend(y[80:]).filtered_state[0], wanted)


def _trees():
    for path in PACKAGE.rglob("*.py"):
        yield path.relative_to(PACKAGE), ast.parse(path.read_text(encoding="utf-8"))


def test_nothing_asks_for_a_rules_class():
    for path, tree in _trees():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                names = {getattr(x, "id", "") for x in ast.walk(node.args[1])}
                assert not names & {"AO", "IO", "Hybrid", "ClippingRule"}, path


def test_the_engine_knows_no_rule():
    for path, tree in _trees():
        if path.parts[0] == "_engine":
            imports = [x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)]
            assert not any("_rules" in (x.module or "") for x in imports), path
