import os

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


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def nile():
    flow = nile_data.load_pandas().data["volume"]
    return flow.set_axis(pd.period_range("1871", periods=len(flow), freq="Y"))
