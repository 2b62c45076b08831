"""Imports run one way, the tests mirror the package, and nothing asks for a rule's class."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sm_robust"
LAYERS = (
    "_core _kalman _mixture _outliers rules _statespace _estimation _simulation _results "
    "_models _calendar _auto _panels _vehicle"
).split()


def nodes(folder, kind):
    for path in folder.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_uses_only_those_below_it(layer):
    above = set(LAYERS[LAYERS.index(layer) + 1 :])
    for path, node in nodes(PACKAGE / layer, ast.ImportFrom):
        assert not above & set((node.module or "").split(".")), path


def test_each_layer_has_its_folder_of_tests():
    for layer in [*LAYERS, "_saving"]:
        assert list((Path(__file__).parent / layer.lstrip("_")).glob("test_*.py")), (
            layer
        )


def test_nothing_asks_for_a_rules_class():
    for path, node in nodes(PACKAGE, ast.Call):
        if ast.unparse(node.func) == "isinstance":
            names = {getattr(x, "id", "") for x in ast.walk(node.args[1])}
            assert not names & {"AO", "IO", "Hybrid", "Weighted", "ClippingRule"}, path
