"""Estimate road slope from a CSV log, or from a simulated drive if none is given.

The CSV needs the columns time (seconds or ISO 8601), speed (m/s) and altitude (m), and
may have pitch_rate (rad/s, nose up positive). An empty cell means no sample. Other
units may be named in a row under the header, or in it, as in "speed (km/h)".
"""

import argparse
import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import sm_robust as smr

NEEDED = ["time", "speed", "altitude"]

# What one of each unit is in seconds, m/s, metres and rad/s.
UNITS = {
    "time": {"s": 1, "sec": 1, "second": 1, "ms": 1e-3, "min": 60},
    "speed": {"m/s": 1, "km/h": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704},
    "altitude": {"m": 1, "meter": 1, "metre": 1, "ft": 0.3048, "feet": 0.3048},
    "pitch_rate": {"rad/s": 1, "deg/s": np.pi / 180, "°/s": np.pi / 180},
}
MISSING = ["", "na", "n/a", "#n/a", "#nv", "nan", "null"]

# Such as 1.234: a fraction, or a whole number with its thousands marked.
GROUPED = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


def simulate_drive(seed=0):
    """Five minutes at 50 Hz with a stop, a tunnel, GPS spikes and a biased gyro."""
    rng = np.random.default_rng(seed)
    time = np.arange(0, 300, 0.02)
    speed = np.interp(time, [0, 80, 95, 125, 145, 300], [15, 20, 0, 0, 18, 22])
    distance = 0.02 * speed.cumsum()
    slope = 0.04 * np.sin(distance / 260) + 0.02 * np.sin(distance / 95 + 1)
    height = 200 + 0.02 * (speed * np.sin(slope)).cumsum()
    fixes = np.flatnonzero((np.arange(len(time)) % 50 == 0) & (abs(time - 215) > 15))
    error = lfilter([1], [1, -0.99], rng.normal(0, 0.2, len(fixes)))
    error += rng.normal(0, 0.5, len(fixes))
    error += (rng.random(len(fixes)) < 0.05) * rng.choice([-30, 30], len(fixes))
    altitude = np.full(len(time), np.nan)
    altitude[fixes] = height[fixes] + error
    return pd.DataFrame(
        {
            "time": time,
            "speed": speed,
            "altitude": altitude,
            "pitch_rate": np.gradient(slope, time) + rng.normal(0.02, 0.02, len(time)),
            "true_slope": slope,
        }
    )


def _heading(cell):
    """The column's name, and the unit in brackets behind it, if any."""
    name, unit = re.fullmatch(r"(?s)(.*?)\s*([(\[].*[)\]])?", cell.strip()).groups("")
    name = name.lower()
    return "pitch_rate" if re.fullmatch(r"pitch[\W_]*rate", name) else name, unit


def _factor(name, unit):
    """What turns this unit into the one that `estimate_slope` takes."""
    bare = unit.strip("()[] ").lower()
    for spelling in (bare, bare.removesuffix("s")):
        if spelling in UNITS[name]:
            return UNITS[name][spelling]
    if bare not in ("", "-"):
        raise ValueError(
            f"{unit!r} is no known unit of {name}. Use one of {', '.join(UNITS[name])}."
        )
    return None


def _ungrouped(cell):
    """The cell without thousands separators, where they cannot be a decimal mark."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    found = re.fullmatch(r"[+-]?\d{1,3}([.,'\s])\d{3}(?:\1\d{3})*([.,]\d+)?", cell)
    if found and (found[1] not in ".," or (found[2] and found[2][0] != found[1])):
        return cell.replace(found[1], "")
    return cell


def _has_decimal_commas(cells, delimiter):
    """Whether the file writes 1,5 for 1.5, as told by numbers that leave no doubt."""
    cells = cells.stack().dropna()
    marked = cells[cells.str.fullmatch(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")]
    clear = marked[~marked.str.fullmatch(GROUPED)]
    if len(clear):
        return "," in clear.iloc[0]
    if len(marked) and (delimiter != "," or marked.str.contains(",").any()):
        raise ValueError(
            f"line {marked.index[0][0]}: {marked.iloc[0]!r} may have a decimal mark or "
            "a thousands separator. Write no separators, and other than three decimals."
        )
    return False


def _column(cells, name, unit, commas):
    """Numbers, or for the time also dates. Anything ambiguous is refused."""
    # Swapping the marks makes the other one unreadable.
    plain = cells.str.translate(str.maketrans(",.", ".,")) if commas else cells
    values = pd.to_numeric(plain, errors="coerce")
    if name == "time" and values.isna().all():
        # A date with points has its day first wherever it is written.
        plain = cells.str.replace(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", regex=True)
        plain = plain.str.replace(",", ".")
        values = pd.to_datetime(plain, format="ISO8601", utc=True, errors="coerce")
    bad = cells[values.isna() & cells.notna()]
    if len(bad):
        raise ValueError(
            f"line {bad.index[0]}: cannot read {bad.iloc[0]!r} as {name}. Write plain "
            f"numbers, all with a decimal {'comma' if commas else 'point'}, and dates "
            "as 2024-01-31T12:00:00."
        )
    if values.dtype.kind == "M":
        return values
    factors = {_factor(name, text) for text in unit} - {None}
    if len(factors) > 1:
        raise ValueError(f"{name} has two units, {' and '.join(unit)}. Remove one.")
    return values * max(factors, default=1)


def read_log(path):
    """The columns of a CSV file, whatever its delimiter and byte-order mark."""
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # The cells that matter are ASCII, but for a degree sign, which Windows writes as B0.
    raw = raw if wide else re.sub(rb"(?<!\xc2)\xb0(?=/s)", b"deg", raw)
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
        for row in reader:
            headings = [_heading(cell) for cell in row]
            if set(NEEDED) <= {name for name, _ in headings}:
                return _table(reader, *zip(*headings, strict=True))
    raise ValueError(f"found no header with the columns {', '.join(NEEDED)}.")


def _table(reader, names, units):
    rows = {}
    for row in reader:
        row = [cell.strip() for cell in row]
        if any(row):
            if len(row) != len(names):
                raise ValueError(
                    f"line {reader.line_num} has {len(row)} cells, and the header "
                    f"{len(names)}. Remove or complete it."
                )
            rows[reader.line_num] = row
    wanted = [name for name in names if name in (*NEEDED, "pitch_rate")]
    if len(set(wanted)) < len(wanted) or not rows:
        raise ValueError("the file needs rows of data, and each column only once.")
    unclear = [name for name in names if "pitch" in name]
    if unclear and "pitch_rate" not in names:
        raise ValueError(
            f"is the column {unclear[0]!r} the pitch rate in rad/s? Name it pitch_rate "
            "if so, and remove it if not."
        )
    cells = pd.DataFrame.from_dict(rows, orient="index", columns=names)
    cells = cells[wanted].map(_ungrouped).mask(lambda x: x.map(str.lower).isin(MISSING))
    units = {name: [unit] for name, unit in zip(names, units, strict=True)}
    first = cells.iloc[0].dropna()
    # A row without a number holds units; `_factor` refuses it if it does not.
    if len(cells) > 1 and not first.str.contains(r"^\W*\d").any():
        for name, unit in first.items():
            units[name].append(unit)
        cells = cells.iloc[1:]
    commas = _has_decimal_commas(cells, reader.dialect.delimiter)
    return pd.DataFrame({x: _column(cells[x], x, units[x], commas) for x in wanted})


def plot(log, road, path):
    import matplotlib.pyplot as plt

    fig, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(9, 5.5), layout="constrained"
    )
    time, spikes = road.index, road["outlier"].to_numpy()
    measured = log["altitude"].to_numpy()
    top.plot(time[~spikes], measured[~spikes], ".", c="0.6", ms=4, label="GPS")
    top.plot(time[spikes], measured[spikes], "x", c="C3", label="flagged")
    top.plot(time, road["altitude"], label="estimate")
    slope, band = road["slope"], 1.96 * road["slope_se"]
    bottom.plot(time, slope, label="estimate")
    bottom.fill_between(time, slope - band, slope + band, alpha=0.2, label="95% band")
    if "true_slope" in log:
        bottom.plot(time, log["true_slope"], "k--", lw=1, label="truth")
        for start, end, name in ((95, 125, "standing"), (200, 230, "tunnel")):
            for axes in (top, bottom):
                axes.axvspan(start, end, color="0.93", zorder=0)
            place = top.get_xaxis_transform()
            top.text((start + end) / 2, 0.92, name, ha="center", transform=place)
    top.set(ylabel="altitude (m)")
    bottom.set(ylabel="slope (rad)")
    bottom.set(xlabel="time" if time.dtype.kind == "M" else "time (s)")
    for axes in (top, bottom):
        axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
        axes.margins(x=0)
    fig.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", nargs="?", help="the log")
    parser.add_argument("--output", help="write the estimates to this CSV file")
    parser.add_argument("--plot", help="draw them to this image file")
    args = parser.parse_args()
    try:
        log = read_log(args.csv) if args.csv else simulate_drive()
        road = smr.vehicle.estimate_slope(
            log["time"], log["speed"], log["altitude"], log.get("pitch_rate")
        )
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"{args.csv}: {error}") from error
    print("Columns used:", ", ".join(sorted(set(log) - {"true_slope"})))
    print(f"{len(road)} rows, {road['outlier'].sum()} with an altitude spike")
    print(road.describe().loc[["min", "50%", "max"]].round(4))
    if "true_slope" in log:
        error = road["slope"].to_numpy() - log["true_slope"]
        print(f"Slope error: {np.sqrt(np.mean(error**2)):.4f} rad RMSE")
    if args.output:
        road.to_csv(args.output)
    if args.plot:
        plot(log, road, args.plot)


if __name__ == "__main__":
    main()
