"""How these samples were made: by release 0.1.0, with this repository's tests on the path."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from saved_samples import FORMAT, write

import sm_robust as smr

assert FORMAT == 1
HERE = Path(__file__).parent
rng = np.random.default_rng(0)
y = rng.normal(size=40).cumsum() + rng.normal(size=40)
y[12] += 12
y[28:] += 15
pair = np.c_[y + rng.normal(size=40), y]


def level(data, rule=None):
    return smr.RobustUnobservedComponents(data, "llevel", robust=rule)


def samples():
    listed = level(y, smr.Hybrid()).smooth([1, 1])
    listed.outliers()
    yield "listed", listed
    yield "extended", level(y[:20], smr.Hybrid(0.1)).smooth([1, 1]).extend(y[20:])
    yield "classical", level(y).smooth([1, 1])
    rule = smr.IO(
        efficiency=0.9, norm="euclidean", calibration="steady", per_channel=True
    )
    matrices = {
        "design": [[1], [1]],
        "transition": 1,
        "obs_cov": np.eye(2),
        "state_cov": 1,
    }
    yield "steady", smr.LinearModel(pair, **matrices, robust=rule).smooth()


write(HERE, samples())
removed = level(y, smr.AO(b=2)).fit()
llf, bse = float(removed.llf), removed.bse.tolist()
removed.remove_data()
dated = pd.DataFrame(pair, pd.period_range("2000", periods=40, freq="Q"), ["a", "b"])
fits = smr.fit_many(lambda series: level(series, smr.AO()), dated)
light = level(y, smr.AO()).filter([1, 1], low_memory=True)
others = {
    "y": y.tolist(),
    "removed": (removed, llf, bse),
    "fits": (fits, fits["b"].forecast(2).tolist()),
    "low_memory": (light, light.forecast(2).tolist()),
    "model": level(y, smr.IO(b=1.5, smoother="rts")),
    "rules": [smr.AO(norm=[[2.0]]), smr.Hybrid(0.1, 0.0)],
}
(HERE / "others.pickle.gz").write_bytes(gzip.compress(pickle.dumps(others), mtime=0))
