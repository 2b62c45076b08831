"""Kernels compile only when needed, and need no writable directory."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sm_robust as smr

PROGRAM = """
import sm_robust as smr
from sm_robust._kernels import filtering, mixture
assert not (filtering.run_filter.signatures or mixture.run_mixture.signatures)
print(smr.__file__, smr.median.mmh([1.0, 1.0, 9.0, 1.0, 1.0], 5)["level"][2])
"""


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_read_only_install(tmp_path, home_is_writable):
    package = tmp_path / "sm_robust"
    shutil.copytree(
        Path(smr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Root ignores permissions, but nobody can make a directory where a file is.
    (package / "_kernels" / "__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    environment = {
        k: v
        for k, v in os.environ.items()
        if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env={**environment, "HOME": str(home)},
        capture_output=True, text=True,
    )  # fmt: skip
    assert done.stdout.split() == [str(package / "__init__.py"), "1.0"], done.stderr
    if home_is_writable and os.name == "posix":
        assert list(home.rglob("*.nbi"))
