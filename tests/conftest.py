import os
import sys

# Small matrices gain nothing from BLAS threads, which only slow parallel test runs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from statsmodels.datasets import nile as nile_data  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_index_out_of_bounds(monkeypatch):
    """A checked build cannot raise from a `noexcept` function; it only reports."""
    usual, lost = sys.unraisablehook, []

    def hook(report):
        if issubclass(report.exc_type, IndexError):
            lost.append(f"{report.exc_value} in {report.object or report.err_msg}")
        else:
            usual(report)

    monkeypatch.setattr(sys, "unraisablehook", hook)
    yield
    assert not lost, lost[0]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def nile():
    flow = nile_data.load_pandas().data["volume"]
    return flow.set_axis(pd.period_range("1871", periods=len(flow), freq="Y"))
