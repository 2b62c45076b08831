"""The Nile's flow at Aswan: one level shift, found, dated and kept out of the fit.

Give a file name to save the picture too, which needs matplotlib.
"""

import sys

import pandas as pd
import statsmodels.api as sm

import sm_robust as smr

flow = sm.datasets.nile.load_pandas().data["volume"]
flow.index = pd.period_range("1871", periods=len(flow), freq="Y")

res = smr.UnobservedComponents(flow, "llevel").fit()

print("Outliers", res.outliers(threshold=2.8).round(1), sep="\n")
print("\nBeside the classical fit", res.compare().round(1), sep="\n")
print("\nSmoothed level", res.states.smoothed["1897":"1900"].round(1), sep="\n")
print("\nForecast", res.get_forecast(3).summary_frame().round(1), sep="\n")

if len(sys.argv) > 1:
    res.plot_outliers(threshold=2.8).savefig(sys.argv[1], dpi=110)
