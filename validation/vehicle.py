"""Road slope on three public logs, and the memory that a long log takes.

The logs are read from ../shared/data, or from the folder in SM_ROBUST_DATA.
"""

import common  # isort: skip
import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import sm_robust as smr
from sm_robust.vehicle import M2, M3, estimate_slope

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SM_ROBUST_DATA", ROOT.parent / "shared" / "data"))


def load(name):
    if (DATA / name).exists():
        return pd.read_csv(DATA / name)
    print(f"skip {DATA / name} is absent; set SM_ROBUST_DATA to its folder")
    return None


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def comma(targets):
    """comma2k19: slope RMSE, clean and with 50 m spikes in 5% of altitudes, 30 seeds"""
    if (log := load("comma2k19_segment.csv")) is None:
        return

    def error(altitude, pitch_rate=log.pitch_rate, **options):
        road = estimate_slope(log.time, log.speed, altitude, pitch_rate, **options)
        return rmse(road.slope.to_numpy() - log.ref_slope)

    spiked = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        signs = rng.choice([-1, 1], len(log)) if seed % 2 else 1
        spiked.append(log.altitude + 50 * signs * (rng.random(len(log)) < 0.05))
    for model in ("M2", "M3"):
        targets.check(f"{model}, clean", error(log.altitude, model=model), high=0.005)
        errors = [error(altitude, model=model) for altitude in spiked]
        targets.note(f"{model}, spikes, median", np.median(errors))
        targets.check(f"{model}, spikes, worst", max(errors), high=0.006)
    targets.note("M1, clean", error(log.altitude, model="M1"))
    classical = [error(altitude, robust=None) for altitude in spiked]
    targets.note("M2, robust=None, spikes, median", np.median(classical))
    targets.note("M2, no pitch rate", error(log.altitude, None))
    targets.note("M2, the poor receiver", error(log.altitude_phone))


def rules(targets):
    """comma2k19: slope RMSE by rule, with bursts or a jump of 30 m in the altitude"""
    if (log := load("comma2k19_segment.csv")) is None:
        return
    fixes = (
        log.set_index("time")
        .interpolate("index")
        .bfill()[log.altitude.notna().to_numpy()]
    )
    t = fixes.index.to_numpy()
    bursts = fixes.altitude + 30 * ((t % 20 > 10) & (t % 20 < 13))
    jump = log.altitude + 30 * (log.time > 30)
    for rule in (smr.AO(), smr.Hybrid(), smr.Sensor()):
        res = M2(t, fixes.speed, bursts, fixes.pitch_rate, robust=rule).smooth()
        targets.note(
            f"M2, bursts, {rule}", rmse(res.smoothed_state[1] - fixes.ref_slope)
        )
        road = estimate_slope(log.time, log.speed, jump, log.pitch_rate, robust=rule)
        targets.note(
            f"estimate_slope, jump, {rule}", rmse(road.slope.to_numpy() - log.ref_slope)
        )


def _shift(log, model):
    """The change of altitude across the dropout that the slope does not account for."""
    empty = pd.DataFrame({"seconds_elapsed": np.arange(3449.0, 3471)})
    log = pd.concat([log, empty]).sort_values("seconds_elapsed")
    road = estimate_slope(log.seconds_elapsed, log.speed, log.altitude, model=model)
    road = road.assign(speed=log.speed.interpolate().to_numpy()).loc[3440:3480]
    climb = (road.speed * np.sin(road.slope)).to_numpy()
    explained = np.diff(road.index) @ (climb[1:] + climb[:-1]) / 2
    return abs(road.altitude.iloc[-1] - road.altitude.iloc[0] - explained)


def phone(targets):
    """Phone log: a dropout after row 3447, a spike in row 7521, parked from 6,320 s"""
    if (log := load("phone_highway_2023-08-04.csv")) is None:
        return
    for model in ("M2", "M3"):
        road = estimate_slope(log.seconds_elapsed, log.speed, log.altitude, model=model)
        around = road.iloc[3440:3456]
        targets.check(
            f"{model}, flags around the dropout", around.outlier.sum(), high=0
        )
        targets.check(f"{model}, metres of shift there", _shift(log, model), high=2)
        targets.check(f"{model}, row 7521 flagged", int(road.outlier.iloc[7521]), low=1)
        steepest = np.abs(road.slope[road.index > 6320].to_numpy()).max()
        targets.check(f"{model}, steepest slope while parked", steepest, high=0.15)
        targets.note(f"{model}, flagged rows", road.outlier.sum())
    rows = log.iloc[3200:3700]
    events = M2(rows.seconds_elapsed, rows.speed, rows.altitude).smooth().outliers()
    near = np.abs(3200 + events.index - 3448) < 8
    targets.check("the class M2, events at the dropout", near.sum(), high=0)


def dresden(targets):
    """Dresden log: a gyro bias of -2.9 deg/s, which integrates to -10.9 rad"""
    if (log := load("dresden_car_2014-03-26.csv")) is None:
        return
    columns = pd.to_datetime(log.millis, unit="ms"), log.speed / 3.6, log.altitude
    rate = np.radians(log.pitchrate)
    for model in ("M2", "M3"):
        raw, centred, without = (
            estimate_slope(*columns, x, model=model).slope.to_numpy()
            for x in (rate, rate - rate.mean(), None)
        )
        change = np.abs(raw - centred).max()
        targets.check(f"{model}, largest effect of the bias", change, high=0.001)
        targets.check(f"{model}, RMS from GPS alone", rmse(raw - without), 1e-6, 0.02)
        targets.check(f"{model}, steepest slope", np.abs(raw).max(), high=0.15)


def _drive(minutes):
    rng = np.random.default_rng(0)
    t = np.arange(6000 * minutes) / 100
    t += rng.uniform(0, 0.004, len(t))
    slope, height = 0.04 * np.sin(t / 20), -16 * np.cos(t / 20)
    noise = rng.normal(size=(3, len(t))) * [[0.1], [2], [0.02]]
    return t, 20 + noise[0], height + noise[1], np.gradient(slope, t) + noise[2]


def memory(targets):
    """Uneven 100 Hz data from every sensor: peak allocations for 15 and 60 minutes"""
    routes = {
        "estimate_slope, M2": estimate_slope,
        "estimate_slope, M3": lambda *log: estimate_slope(*log, model="M3"),
        "M2(...).smooth()": lambda *log: M2(*log).smooth(),
        "M3(...).smooth()": lambda *log: M3(*log).smooth(),
    }
    for label, run in routes.items():
        run(*_drive(1))
        peaks = []
        for log in (_drive(15), _drive(60)):
            tracemalloc.start()
            start = time.perf_counter()
            run(*log)
            seconds = time.perf_counter() - start
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        targets.note(f"{label}, MB for the hour", peaks[1])
        targets.note(f"{label}, seconds for the hour", seconds)
        targets.check(f"{label}, over 15 minutes", peaks[1] / peaks[0], high=4.4)


if __name__ == "__main__":
    common.main(__doc__, [comma, rules, phone, dresden, memory])
