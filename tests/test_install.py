"""The core is compiled when the package is built, and needs nothing at run time."""

import importlib
import os
import shutil
import signal
import subprocess
import sys
import threading
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import sm_robust as smr
from sm_robust._core import median, system

PACKAGE = Path(smr.__file__).parent
SOURCES = sorted((Path(__file__).parents[1] / "sm_robust" / "_core").rglob("*.pyx"))

PROGRAM = """
import sm_robust as smr
print(smr.__file__, smr.median.mmh([1.0, 1.0, 9.0, 1.0, 1.0], 5)["level"][2])
"""


def run_copy(folder, *left_out):
    """Run PROGRAM on a copy of the package, without a compiler or a home."""
    ignored = shutil.ignore_patterns("__pycache__", "*.pyx", "*.pxd", *left_out)
    shutil.copytree(PACKAGE, folder / "sm_robust", ignore=ignored)
    # Root ignores permissions, but nobody can make a directory where a file is.
    (folder / "home").touch()
    for init in folder.rglob("__init__.py"):
        (init.parent / "__pycache__").touch()
    before = sorted(folder.rglob("*"))
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=folder, capture_output=True, text=True,
        env={**os.environ, "HOME": str(folder / "home"), "PATH": ""},
    )  # fmt: skip
    assert sorted(folder.rglob("*")) == before
    return done


def test_read_only_install(tmp_path):
    done = run_copy(tmp_path)
    copy = tmp_path / "sm_robust" / "__init__.py"
    assert done.stdout.strip() == f"{copy} 1.0", done.stderr


def test_a_checkout_that_is_not_compiled_says_so(tmp_path):
    assert "pip install -e ." in run_copy(tmp_path, "*.so", "*.pyd").stderr


@pytest.mark.parametrize(
    "source", SOURCES, ids=lambda path: f"{path.parent.name}.{path.stem}"
)
def test_each_module_is_compiled_and_its_functions_have_stubs(source):
    name = source.relative_to(Path(__file__).parents[1]).with_suffix("")
    module = importlib.import_module(".".join(name.parts))
    assert module.__file__.endswith(tuple(EXTENSION_SUFFIXES))
    stub = PACKAGE.parent / name.with_suffix(".pyi")
    for line in source.read_text("utf-8").splitlines():
        if line.startswith("def ") and not line.startswith("def _"):
            assert line.partition("(")[0] + "(" in stub.read_text("utf-8")


@pytest.mark.skipif(
    os.environ.get("SM_ROBUST_CHECKED") != "1",
    reason="needs a build with bounds checks",
)
def test_a_checked_build_checks_bounds():
    with pytest.raises(IndexError):
        median.row_medians(np.empty((3, 0)))


@pytest.mark.parametrize("m", [1, 2, 7])
def test_stationary_moments(rng, m):
    T = rng.normal(size=(m, m)) * (np.eye(m) + (rng.random((m, m)) < 0.4))
    T *= 0.99 / np.abs(np.linalg.eigvals(T)).max()
    root, c = rng.normal(size=(m, m)), rng.normal(size=m)
    Q, table = root @ root.T, np.zeros((m + 2, m))
    table[0] = system.STATIONARY
    mean, P, _ = system.first_moments(table, c[None], T[None], Q[None])
    assert_allclose(P, solve_discrete_lyapunov(T, Q))
    assert_allclose(mean, c + T @ mean)
    assert system.first_moments(table, c[None], T[None] / 0.98, Q[None]) is None


@pytest.mark.parametrize(
    "run",
    [
        lambda y: smr.median.repeated_median(y, 20_001),
        lambda y: smr.median.mmh(y, 200_001),
        lambda y: smr.median.adore(y, min_width=2000, max_width=2000),
    ],
)
def test_ctrl_c_ends_a_median_filter(rng, run):
    """Each would run for many minutes."""
    y = rng.normal(size=1_000_000)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            run(y)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, usual)
