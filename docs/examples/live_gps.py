"""A phone's GPS altitude, filtered one fix at a time through a wild fix and a jump.

    python live_gps.py log.csv [picture.png]

The log has the columns `seconds_elapsed` and `altitude`, at about one fix a second. The
filters learn from the five minutes before its last two, and then run live. One wild fix is
planted; all else is as logged.
"""

import sys

import pandas as pd

import sm_robust as smr

LEARN, LIVE = 300, 120  # seconds
PLANTED_AT, PLANTED = 30, 25.0  # the second of the live part, and metres
RULES = {"Hybrid": smr.Hybrid(), "classical": None}


def read_altitude(path):
    """One value a second; NaN where the fix was lost."""
    log = pd.read_csv(path)
    altitude = log.groupby(log["seconds_elapsed"].round().astype(int))[
        "altitude"
    ].last()
    return altitude.reindex(range(altitude.index[0], altitude.index[-1] + 1))


def follow(altitude):
    past = altitude.to_numpy()[-LEARN - LIVE : -LIVE]
    table = pd.DataFrame({"fix": altitude.to_numpy()[-LIVE:]})
    table.loc[PLANTED_AT, "fix"] += PLANTED
    for name, rule in RULES.items():
        res = smr.UnobservedComponents(past, "lltrend", robust=rule).fit(disp=False)
        stream = res.stream()
        table[name] = [stream.update(fix).state[0] for fix in table["fix"]]
    return table.rename_axis("second")


def draw(table, path):
    import matplotlib.pyplot as plt

    fig, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    ax.plot(table["fix"], "k.", ms=4, label="fix")
    ax.plot(table["classical"], "C1--", label="classical")
    ax.plot(table["Hybrid"], "C0", label="Hybrid")
    ax.annotate("  planted", (PLANTED_AT, table["fix"][PLANTED_AT]), va="center")
    ax.set(xlabel="second", ylabel="altitude, m", title="The estimate after each fix")
    ax.legend()
    fig.savefig(path, dpi=90)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    table = follow(read_altitude(sys.argv[1]))
    jump = table["fix"].diff().abs().drop([PLANTED_AT, PLANTED_AT + 1]).idxmax()
    for title, second in (
        ("The wild fix", PLANTED_AT),
        ("The largest real jump", jump),
    ):
        print(title, table.loc[second - 1 : second + 2].round(1), "", sep="\n")
    if len(sys.argv) > 2:
        draw(table, sys.argv[2])
