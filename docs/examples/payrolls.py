"""US payroll employment: the same ARIMA model fitted through 2020, with and without us.

    python payrolls.py fred_md.csv [picture.png]

The file is FRED-MD (McCracken and Ng), with months in its first column.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm

import sm_robust as smr

table = pd.read_csv(sys.argv[1], index_col=0)
jobs = 100 * np.log(table["PAYEMS"]).set_axis(pd.PeriodIndex(table.index, freq="M"))
past, later = jobs[:"2021-06"], jobs["2021-07":"2023-06"]

fits = {
    "statsmodels": sm.tsa.SARIMAX(past, order=(1, 1, 1), trend="c").fit(disp=False),
    "sm_robust": smr.SARIMAX(past, order=(1, 1, 1), trend="c").fit(),
}
print(fits["sm_robust"].outliers()["2020":].round(1), end="\n\n")

# Each month's growth in percent, as forecast the month before.
growth = {}
for name, res in fits.items():
    frame = res.append(later).get_prediction(later.index[0]).summary_frame()
    growth[name] = frame.sub(jobs.shift(), axis=0).dropna()
    error = (frame["mean"] - later).abs().mean()
    width = (frame["mean_ci_upper"] - frame["mean_ci_lower"]).mean()
    print(f"{name}: mean error {error:.2f}, mean width of the 95% interval {width:.2f}")

if len(sys.argv) > 2:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    shown = np.exp(jobs["2018":"2023-06"] / 100) / 1000
    left.plot(shown.index.to_timestamp(), shown, color="0.2")
    months = later.index.to_timestamp()
    left.axvspan(months[0], months[-1], color="0.93")
    left.set_title("US payrolls, millions; fitted up to the shaded months", loc="left")
    for (name, frame), colour in zip(
        growth.items(), ("#e69f00", "#0072b2"), strict=True
    ):
        ends = frame["mean_ci_lower"], frame["mean_ci_upper"]
        right.fill_between(months, *ends, color=colour, alpha=0.2, linewidth=0)
        right.plot(months, frame["mean"], color=colour, label=name)
    right.plot(months, jobs.diff()[later.index], ".", color="0.2", label="outcome")
    right.set_title("Next month's growth in %, with 95% intervals", loc="left")
    right.set_xticks(months[::6], later.index[::6])
    right.legend(ncols=3, loc="lower center", frameon=False)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(sys.argv[2], dpi=90)
