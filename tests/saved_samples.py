"""Small saved results of each family. Running this file writes the present format's.

Samples of a released format are never rewritten: they prove that it still opens.
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels
from families import FAMILIES

import sm_robust as smr
from sm_robust._saving import FORMAT

FOLDER = Path(__file__).parent / "saved"
LIBRARIES = {"numpy": np, "pandas": pd, "statsmodels": statsmodels}


def answers(results, stream):
    """What a sample must give whenever it is opened."""
    more = np.ones((2, results.model.k_endog)).squeeze()
    found = {
        "params": results.params,
        "forecast": results.get_forecast(3).conf_int(),
        "smoothed": results.smoothed_state[:, -3:],
        "outliers": results.outliers()["effect"],
        "streamed": [stream.update(row).state for row in more],
    }
    if not isinstance(results.model, smr.vehicle.M1 | smr.vehicle.M3):
        found["extended"] = results.extend(more).filtered_state
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def _samples():
    n = 35
    for name, family in FAMILIES.items():
        y = family.data().to_numpy()[:n]
        rule = smr.Hybrid() if name in ("level", "varmax") else smr.AO()
        if name == "own":
            yield "robustified", smr.robustify(family.stock(y), smr.IO()).fit()
        else:
            yield name, family.ours(y, **family.options, robust=rule).fit()
    y = FAMILIES["level"].data().to_numpy()[:n]
    noise = {"obs_cov": 1, "state_cov": 1, "initial_state": 0, "initial_state_cov": 4}
    free = {"estimate": {"obs_cov": "full"}}
    yield "linear", smr.LinearModel(y, design=1, transition=1, **noise, **free).fit_em()
    functions = {"transition": np.tanh, "observation": np.sinh}
    yield (
        "nonlinear",
        smr.NonlinearModel(y, **functions, **noise, method="ukf").smooth(),
    )
    polynomial = {"quadratic": 0.001, "transition": 0.9, "design": 1}
    yield (
        "quadratic",
        smr.QuadraticModel(y, **polynomial, **noise, robust=smr.Hybrid()).smooth(),
    )
    time, speed = np.arange(float(n)), np.full(n, 20.0)
    for model in (smr.vehicle.M1, smr.vehicle.M3):
        yield model.__name__.lower(), model(time, speed, y, np.zeros(n)).smooth()
    yield (
        "sensor",
        smr.LinearModel(
            y, design=1, transition=1, **noise, robust=smr.Sensor()
        ).smooth(),
    )
    days = pd.Series(y + 9 * (np.arange(n) % 7 == 0), pd.date_range("2020", periods=n))
    yield "calendar", smr.auto_arima(days, calendar=True, log=False)


def write(folder, samples=None):
    folder.mkdir(parents=True, exist_ok=True)
    expected = {}
    for name, results in samples or _samples():
        saved = pickle.dumps((results, results.stream()))
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(saved, mtime=0))
        expected[name] = answers(results, results.stream())
    versions = {name: module.__version__ for name, module in LIBRARIES.items()}
    (folder / "expected.json").write_text(
        json.dumps({"versions": versions, "answers": expected})
    )


def read(folder, name):
    return gzip.decompress((folder / f"{name}.pickle.gz").read_bytes())


def check(folder):
    """Open every sample in the folder, and return how many there were."""
    expected = json.loads((folder / "expected.json").read_text())["answers"]
    is_old = folder.name == "format-2"
    for name, wanted in expected.items():
        results, stream = pickle.loads(read(folder, name))
        for key, value in answers(results, stream).items():
            error = 1e-9
            if key == "forecast" and is_old and isinstance(results.robust, smr.Hybrid):
                # The release that saved it had another law for the events to come.
                error = 0.05 * np.ptp(wanted[key], axis=1).max()
            np.testing.assert_allclose(
                value, wanted[key], 1e-7, error, err_msg=f"{name}: {key}"
            )
    return len(expected)


if __name__ == "__main__":
    write(FOLDER / f"format-{FORMAT}")
