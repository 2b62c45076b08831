"""Leaving the tables of the states' covariances until they are read.

statsmodels makes them with every result. pandas copies each one, which takes a third as
long as a small model's whole filter.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import pandas as pd

_NAMES = "predicted", "filtered"


@contextmanager
def without_cov_tables(results: Any, frozen: Any) -> Iterator[None]:
    """While `results` are made from a filter's output, say that it kept no covariances."""
    if frozen.memory_no_predicted or frozen.memory_no_filtered:
        yield
        return
    frozen.memory_no_predicted_cov = frozen.memory_no_filtered_cov = True
    try:
        yield
    finally:
        frozen.memory_no_predicted_cov = frozen.memory_no_filtered_cov = False
    for name in _NAMES:
        setattr(results, f"{name}_state_cov", getattr(frozen, f"{name}_state_cov"))


def add_cov_tables(results: Any, states: SimpleNamespace) -> None:
    """Give `states` what was left out, in statsmodels' layout."""
    for name in _NAMES:
        means, cov = getattr(states, name), getattr(results, f"{name}_state_cov")
        if means is None or cov is None or getattr(states, f"{name}_cov") is not None:
            continue
        table = cov.transpose(2, 0, 1)
        if isinstance(means, pd.DataFrame):
            index = pd.MultiIndex.from_product([means.index, means.columns]).swaplevel()
            table = pd.DataFrame(table.reshape(len(index), -1), index, means.columns)
        setattr(states, f"{name}_cov", table)
