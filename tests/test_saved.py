"""Saved results and streams open in a new process, and in later releases."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import plain
import pytest
import saved_samples
from packaging.version import Version

import sm_robust as smr
from sm_robust import _saving

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("version", range(1, _saving.FORMAT + 1))
def test_every_format_still_opens(version):
    folder = saved_samples.FOLDER / f"format-{version}"
    for name, then in json.loads((folder / "expected.json").read_text())[
        "versions"
    ].items():
        if (
            Version(saved_samples.LIBRARIES[name].__version__).release[:2]
            < Version(then).release[:2]
        ):
            pytest.skip(
                f"the samples hold objects of {name} {then}, newer than this one"
            )
    assert saved_samples.check(folder) == 14


def test_new_process(tmp_path):
    saved_samples.write(tmp_path / "fresh")
    code = "import pathlib, sys, saved_samples as s; print(s.check(pathlib.Path(sys.argv[1])))"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fresh"],
        cwd=Path(__file__).parent, capture_output=True, text=True,
    )  # fmt: skip
    assert done.stdout.strip() == "14", done.stderr


def test_newer_format_is_refused(monkeypatch):
    results = plain.level_model([1.0, 2.0], smr.AO()).filter()
    with monkeypatch.context() as patch:
        patch.setattr(_saving, "FORMAT", _saving.FORMAT + 1)
        files = [pickle.dumps(results), pickle.dumps(results.stream())]
    for file in files:
        with pytest.raises(ValueError, match="Upgrade sm_robust"):
            pickle.loads(file)
