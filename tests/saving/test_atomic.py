"""A failed `save` leaves the good file, and nothing else."""

import io
import os
import pickle
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sm_robust as smr

Y = 50 + np.random.default_rng(0).normal(size=60).cumsum()
FITS = {
    "stock": lambda: smr.ARIMA(Y, order=(0, 1, 1)).fit(),
    "appended": lambda: smr.UnobservedComponents(Y, "llevel").fit().append(Y[-2:]),
    "loaded": lambda: pickle.loads(pickle.dumps(smr.auto_arima(Y, log=False))),
    "logs": lambda: smr.auto_arima(Y, log=True),
}

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX files")


@pytest.mark.parametrize("name", FITS)
def test_a_write_that_fails_midway(name, tmp_path):
    import resource

    res, path = FITS[name](), tmp_path / "fit.pickle"
    res.save(str(path))
    good, usual = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, usual[1]))
    try:
        for target in (path, tmp_path / "new.pickle"):
            with pytest.raises(OSError):
                res.save(target)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert path.read_bytes() == good and os.listdir(tmp_path) == [path.name]
    assert_allclose(sm.load(path).forecast(2), res.forecast(2))


def test_links_permissions_and_open_files(tmp_path):
    res, path, link = FITS["stock"](), tmp_path / "fit", tmp_path / "latest"
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    res.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    res.save(file := io.BytesIO())
    assert_allclose(pickle.loads(file.getvalue()).params, sm.load(path).params)
