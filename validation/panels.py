"""Nowcasts of random FRED-MD panels under Hybrid, beside statsmodels.

It needs fred_md.csv and fred_md_transformations.csv in the folder that SM_ROBUST_DATA names.
"""

import common  # isort: skip
import benchmark
import numpy as np
import pandas as pd
import statsmodels.api as sm

import sm_robust as smr

EARLY = "PAYEMS MANEMP USCONS USTPU UNRATE CLAIMSx AWOTMAN CE16OV USTRADE".split()
LATE = "INDPRO CMRMTSPLx RETAILx W875RX1 DPCERA3M086SBEA IPBUSEQ IPMAT AMDMNOx".split()


def panels(rng):
    """Models with their early and late series."""
    for k in range(10):
        early, late = (3, 2) if k % 2 else (6, 5)
        names = (
            rng.choice(x, n, replace=False) for x, n in ((EARLY, early), (LATE, late))
        )
        yield "VARMAX" if k % 2 else "DynamicFactorMQ", *map(list, names)


def nowcasts(targets, fitted_to, first, last):
    growth, rows = benchmark.stationary_macro(), []
    for kind, early, late in panels(np.random.default_rng(0)):
        y, row = growth[early + late], []
        sd = y[:fitted_to].std()[late].to_numpy()
        for library in (smr, sm.tsa):
            res, found = getattr(library, kind)(y[:fitted_to]).fit(disp=False), []
            for month in pd.period_range(first, last, freq="M"):
                known, truth = y[:month].copy(), y.loc[month, late].to_numpy()
                known.loc[month, late] = np.nan
                now = res.apply(known).get_prediction(month, information_set="smoothed")
                low, high = now.conf_int().to_numpy().reshape(2, -1)[:, len(early) :]
                error = np.abs(now.predicted_mean[late].to_numpy()[0] - truth) / sd
                found.append([error.mean(), np.mean((low < truth) & (truth < high))])
            row.append(np.mean(found, axis=0))
        rows.append(row)
    (error, cover), (peer, peers_cover) = np.transpose(rows, (1, 2, 0))
    targets.check("error over statsmodels'", error.mean() / peer.mean(), high=1.05)
    targets.note("in the worst panel", (error / peer).max())
    targets.check("cover of the 95% intervals", cover.mean(), low=0.75)
    targets.note("statsmodels' cover", peers_cover.mean())


def pandemic(targets):
    """March to June 2020"""
    nowcasts(targets, "2019-12", "2020-03", "2020-06")


def crisis(targets):
    """September 2008 to March 2009"""
    nowcasts(targets, "2007-12", "2008-09", "2009-03")


def calm(targets):
    """January to June 2016"""
    nowcasts(targets, "2015-12", "2016-01", "2016-06")


if __name__ == "__main__":
    common.main(__doc__, [pandemic, crisis, calm])
