"""The first cases of the sweep over the stock models' options."""

import importlib
from functools import cache
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def sweep(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "validation")
    return importlib.import_module("sweep")


@cache
def classical(sweep, seed):
    case = sweep.case(seed)
    return case, sweep.common.fitted(case.model, None)


@pytest.mark.parametrize("rule", ["AO", "Hybrid"])
@pytest.mark.parametrize("seed", range(20))
def test_nothing_is_absurd(sweep, seed, rule):
    case, stock = classical(sweep, seed)
    found = sweep.distances(case, stock, sweep.RULES[rule])
    absurd = {name: x for name, x in found.items() if x > sweep.LIMITS[name][1]}
    assert not absurd, case.label
