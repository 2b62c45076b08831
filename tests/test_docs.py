"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sm_robust as smr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert len(namespace) > 3


def test_nile_example_prints_the_readmes_tables(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["nile.py"])
    runpy.run_path(str(ROOT / "docs" / "examples" / "nile.py"))
    printed = capsys.readouterr().out
    shown = [
        line
        for line in (ROOT / "README.md").read_text("utf-8").splitlines()
        if line[:4] in ("1899", "1913")
    ]
    assert len(shown) == 2 and all(line in printed for line in shown)


def test_docstrings():
    names = [m.name for m in pkgutil.walk_packages(smr.__path__, "sm_robust.")]
    modules = [importlib.import_module(name) for name in names]
    results = [doctest.testmod(module) for module in modules]
    assert sum(r.attempted for r in results) > 5 and not any(r.failed for r in results)


@pytest.mark.parametrize(
    "module", [smr, smr.median, smr.rules, smr.simulation, smr.vehicle]
)
def test_nothing_is_public_by_accident(module):
    assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)
