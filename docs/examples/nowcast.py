"""US industrial production through 2020, nowcast from the labour market, with its news.

    python nowcast.py fred_md.csv [picture.png]

The file holds FRED-MD's series in levels, under their own names, and a column `month`.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm

import sm_robust as smr

TARGET = "INDPRO"
LATE = [TARGET, "CMRMTSPLx", "RETAILx", "W875RX1"]  # production, sales and income
EARLY = {  # the labour market, whose figures come out first
    "PAYEMS": "jobs",
    "MANEMP": "jobs",
    "UNRATE": "unemployment",
    "CLAIMSx": "unemployment",
    "AWHMAN": "hours",
}


def read_growth(path):
    levels = pd.read_csv(path, index_col="month")[[*LATE, *EARLY]]
    levels.index = pd.PeriodIndex(levels.index, freq="M")
    return 100 * np.log(levels).diff()[1:]


def nowcasts(model, growth):
    """For each month, what its early figures do to the estimate of production."""
    res = model(growth[:"2019-12"], factor_orders=1).fit(disp=False)
    rows = {}
    for month in pd.period_range("2020-01", "2020-12", freq="M"):
        known = growth[:month].copy()
        known.loc[month, LATE] = np.nan
        before, after = res.apply(known[:-1]), res.apply(known)
        news = after.news(before, impact_date=month, impacted_variable=TARGET)
        impacts = news.get_details()["impact"]
        rows[month] = {
            "before": news.prev_impacted_forecasts[TARGET].item(),
            **impacts.rename(EARLY).groupby("updated variable").sum(),
            "nowcast": news.post_impacted_forecasts[TARGET].item(),
        }
    columns = ["before", "jobs", "unemployment", "hours", "rereading", "nowcast"]
    return pd.DataFrame(rows).T.reindex(columns=columns).fillna(0)


def draw(table, path):
    import matplotlib.pyplot as plt

    table = table.set_axis(table.index.strftime("%b"))
    fig, (top, bottom) = plt.subplots(
        2, figsize=(7, 5), sharex=True, layout="constrained"
    )
    top.plot(table["actual"], "ko", label="actual")
    top.plot(table["nowcast"], "C0", label="Hybrid")
    top.plot(table["statsmodels"], "C1--", label="statsmodels")
    top.set(title="Industrial production in 2020", ylabel="growth, % a month")
    top.legend()
    parts = table.loc[:, "jobs":"rereading"]
    parts.plot.bar(ax=bottom, stacked=True, rot=0, color=["C0", "C2", "C4", "C7"])
    bottom.legend(loc="lower right")
    bottom.set(title="What moved Hybrid's nowcast", ylabel="points")
    bottom.set_xlabel("Data: FRED-MD (McCracken and Ng), ODC-By 1.0", size="small")
    fig.savefig(path, dpi=90)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    growth = read_growth(sys.argv[1])
    table = nowcasts(smr.DynamicFactorMQ, growth)
    table["statsmodels"] = nowcasts(sm.tsa.DynamicFactorMQ, growth)["nowcast"]
    table["actual"] = growth[TARGET]
    print(table.round(1).to_string())
    errors = table[["nowcast", "statsmodels"]].sub(table["actual"], axis=0)
    print("\nMean absolute error", errors.abs().mean().round(2).to_string(), sep="\n")
    if len(sys.argv) > 2:
        draw(table, sys.argv[2])
