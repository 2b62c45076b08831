import os
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose

import sm_robust as smr
from sm_robust.vehicle import M1, M2, M3, estimate_slope

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("SM_ROBUST_DATA", ROOT.parent / "shared" / "data"))
EXAMPLE = runpy.run_path(str(ROOT / "docs" / "examples" / "road_slope.py"))
COLUMNS = ["time", "speed", "altitude", "pitch_rate"]


def short_log(n=60, even=False):
    rng = np.random.default_rng(1)
    time = np.cumsum(np.full(n, 0.5) if even else rng.uniform(0.2, 0.8, n))
    speed = 15 + rng.normal(0, 0.5, n).cumsum()
    altitude = 100 + 0.4 * time + rng.normal(0, 2, n)
    altitude[20] += 50
    altitude[30:34] = np.nan
    return time, speed, altitude, rng.normal(0, 0.02, n)


def paper(name, time, speed, altitude, rate):
    """Data, step function with its Jacobian, Z, Q, V, a0 and Q0, as printed."""
    dt = np.diff(time)[np.r_[0, : len(time) - 1]]
    if name == "M3":

        def move(t, x):
            A, B = np.zeros((5, 25)), np.diag([1.0, 1, 0, 1, 0])
            A[0, 8] = B[1, 2] = B[3, 4] = dt[t]
            J = A @ (np.kron(np.eye(5), x[:, None]) + np.kron(x[:, None], np.eye(5)))
            return A @ np.kron(x, x) + B @ x, J + B

        y = np.c_[altitude, speed, np.gradient(speed, time), rate]
        return (
            y, move, np.eye(5)[[0, 1, 2, 4]], [0, 0, 2, 0, 0.005], [5, 2, 2, 0.005],
            [altitude[0], speed[0], 0, 0, 0], [5, 2, 2, 0.005, 0.005],
        )  # fmt: skip

    def move(t, x):
        a, b = (1, 1) if name == "M1" else (speed[max(t - 1, 0)] * dt[t], dt[t])
        F = np.array([[1, a, 0], [0, 1, b], [0, 0, 0]])
        return F @ x, F

    Z, a0 = np.eye(3)[[0, 2]], [altitude[0], 0, 0]
    if name == "M1":
        y = np.c_[altitude, np.r_[speed[1:], speed[-1]] * rate]
        return y, move, Z, [0, 0, 0.01], [5, 0.01], a0, [5, 1, 0.01]
    return (
        np.c_[altitude, rate],
        move,
        Z,
        [0, 0, 0.05],
        [5, 0.005],
        a0,
        [5, 0.005, 0.005],
    )


@pytest.mark.parametrize("kind", [None, "AO"])
@pytest.mark.parametrize(
    "name, even", [("M1", True), ("M2", False), ("M3", True), ("M3", False)]
)
def test_models_are_the_papers(name, even, kind):
    log = short_log(even=even)
    y, move, Z, Q, V, a, P = paper(name, *log)
    a, P, steps = np.array(a, float), np.diag(P), []
    for t, row in enumerate(y):
        (ahead, F), seen = move(t, a), ~np.isnan(row)
        spread = F @ P @ F.T + np.diag(Q)
        change, _, K = plain.correction(
            kind, lambda rank: 1.5, (row - Z @ ahead)[seen], spread, Z[seen],
            np.diag(V)[np.ix_(seen, seen)], np.eye(len(a)),
        )  # fmt: skip
        gain = P @ F.T @ np.linalg.inv(spread)
        a, P = ahead + change, spread - K @ Z[seen] @ spread
        steps.append((a, ahead, gain))
    smoothed = [a]
    for (a, _, _), (_, ahead, gain) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        smoothed.append(a + gain @ (smoothed[-1] - ahead))

    extra = {"acceleration": y[:, 2]} if name == "M3" else {}
    rule = smr.AO(b=1.5, norm="euclidean") if kind else None
    res = getattr(smr.vehicle, name)(*log, robust=rule, **extra).smooth()
    assert_allclose(res.states.filtered, [a for a, _, _ in steps], atol=1e-8)
    assert_allclose(res.states.smoothed, smoothed[::-1], atol=1e-7)


@pytest.mark.parametrize("method", ["fit", "fit_em"])
@pytest.mark.parametrize("model", [M1, M2, M3])
def test_variances_are_estimable(model, method):
    res = getattr(model(*short_log(150, even=model is M1)), method)()
    assert 2.5 < res.params["obs_cov[0,0]"] < 6
    assert res.outliers().query("variable == 'altitude'")["effect"].max() > 40


@pytest.mark.parametrize("model", [M1, M2, M3])
def test_copies_agree_and_continuing_is_refused(model):
    built = model(*short_log(even=model is M1), robust=smr.Hybrid())
    res = built.smooth()
    for twin in (
        pickle.loads(pickle.dumps(built)).smooth(),
        pickle.loads(pickle.dumps(res)),
        built.clone(built.endog).smooth(),
    ):
        assert_allclose(twin.smoothed_state, res.smoothed_state)
    for action in (res.append, res.extend, res.apply):
        with pytest.raises(ValueError, match="takes more log"):
            action(built.endog)


def test_streams_take_the_true_step():
    time, speed, altitude, rate = log = short_log()
    head, dt = [x[:-1] for x in log], time[-1] - time[-2]
    row = [altitude[-1], speed[-1], np.nan, rate[-1]]
    step = M3(*head).filter().stream().update(row, step=dt)
    assert_allclose(step.state, M3(*log).filter().filtered_state[:, -1])
    F = [[1, speed[-2] * dt, 0], [0, 1, dt], [0, 0, 0]]
    step = M2(*head).filter().stream().update(row[::3], transition=F)
    assert_allclose(step.state, M2(*log).filter().filtered_state[:, -1])


def test_m3_forecasts_need_a_step_only_after_uneven_times():
    log = short_log(even=True)
    res = M3(*log).filter()
    h, v, _, slope, _ = res.predicted_state[:, -1]
    assert_allclose(res.forecast(2)["altitude"], [h, h + 0.5 * v * slope])
    res = M3(*short_log()).filter()
    with pytest.raises(ValueError, match="`step`"):
        res.forecast(2)
    assert res.forecast(2, step=0.5).shape == (2, 4)


def test_models_refuse_times_that_they_cannot_use():
    time, *rest = short_log()
    with pytest.raises(ValueError, match="uneven"):
        M1(time, *rest)
    time[5] = time[4]
    with pytest.raises(ValueError, match="row 5"):
        M2(time, *rest)


@pytest.fixture
def drive():
    """Sensors at two rates, a stop, a tunnel, spikes and a biased gyro."""
    return EXAMPLE["simulate_drive"]()


def run(log, **options):
    return estimate_slope(*(log.get(name) for name in COLUMNS), **options)


@pytest.fixture(scope="module")
def usual():
    """The estimate for the unchanged drive."""
    return run(EXAMPLE["simulate_drive"]())


def error(road, truth):
    return np.sqrt(np.nanmean((road["slope"].to_numpy() - truth.to_numpy()) ** 2))


@pytest.mark.parametrize("model, most", [("M1", 0.015), ("M2", 0.006), ("M3", 0.006)])
def test_simulated_drive(drive, model, most):
    before = drive.copy()
    road = run(drive, model=model)
    pd.testing.assert_frame_equal(drive, before)
    assert list(road) == ["altitude", "slope", "slope_se", "outlier"]
    assert road.index.tolist() == drive.time.tolist()
    assert error(road, drive.true_slope) < most
    far = np.abs(drive.altitude - road.altitude.to_numpy()) > 15
    assert far.sum() > 5 and road.outlier.tolist() == far.tolist()


def test_errors_match_their_standard_errors():
    scores = []
    for seed in range(1, 4):
        log = EXAMPLE["simulate_drive"](seed)
        road = run(log)
        scores.append((road.slope - log.true_slope.to_numpy()) / road.slope_se)
    assert 0.5 < np.std(scores) < 1.3


@pytest.mark.parametrize("rule", [None, smr.AO(), smr.IO()])
def test_other_rules(drive, usual, rule):
    drive.loc[usual.outlier.to_numpy(), "altitude"] = np.nan
    assert error(run(drive, robust=rule), drive.true_slope) < 0.008


def test_held_values_count_once(drive, usual):
    road, held = usual, run(drive.ffill())
    assert_allclose(held.slope, road.slope)
    assert held.outlier.sum() >= 50 * road.outlier.sum()


def test_gyro_bias_has_no_effect(drive, usual):
    biased = drive.assign(pitch_rate=drive.pitch_rate - 0.07)
    assert_allclose(run(biased).slope, usual.slope, atol=1e-6)


def test_slope_holds_while_standing(drive):
    for log in (drive, drive.drop(columns="pitch_rate")):
        road = run(log)
        assert np.ptp(road.slope.loc[96:124]) < 0.002
        assert error(road, drive.true_slope) < 0.009


def test_a_noisy_gyro_is_not_overtrusted(drive, rng):
    road = run(
        drive.assign(pitch_rate=drive.pitch_rate + rng.normal(0, 0.04, len(drive)))
    )
    assert error(road, drive.true_slope) < 1.2 * road.slope_se.mean()


def test_never_moving_leaves_the_slope_unknown(drive):
    parked = drive.query("96 < time < 124")
    road = run(parked)
    assert road.slope.abs().max() < 0.01 and road.slope_se.min() > 0.09
    with pytest.raises(ValueError, match="M1 divides"):
        run(parked, model="M1")


@pytest.mark.parametrize("end, value", [(0, 0.0), (0, 250.0), (0, 1e300), (-1, 0.0)])
def test_wild_fix_at_an_end(drive, usual, end, value):
    row = drive.altitude.dropna().index[end]
    drive.loc[row, "altitude"] = value
    road = run(drive)
    assert road.outlier.iloc[row]
    assert_allclose(road.altitude, usual.altitude, atol=2)
    assert_allclose(road.slope, usual.slope, atol=0.01)


def each(log, rows, name, value):
    return log.assign(**{name: log[name].mask(rows, value)})


AWKWARD = {
    "jump": lambda d: each(d, d.time > 160, "altitude", d.altitude + 25),
    "burst": lambda d: each(d, d.time.between(50, 55), "altitude", d.altitude + 40),
    "whole metres": lambda d: d.assign(altitude=d.altitude.round()),
    "absent rows": lambda d: d[~d.time.between(200, 223)],
    "late GPS": lambda d: each(d, d.time < 15, "altitude", np.nan),
    "gyro dropout": lambda d: each(d, d.time.between(30, 70), "pitch_rate", np.nan),
    "gyro knock": lambda d: each(d, d.index == 3000, "pitch_rate", 8.0),
    "dead gyro": lambda d: d.assign(pitch_rate=0.0),
    "speed glitch": lambda d: each(d, d.index % 999 == 0, "speed", 140.0),
    "slow speed": lambda d: each(d, d.index % 50 != 7, "speed", np.nan),
    "uneven": lambda d: d.sample(frac=0.7, random_state=0).sort_index(),
    "coarse clock": lambda d: d.assign(time=d.time.round(1)),
    "jitter": lambda d: d.assign(time=d.time + 0.03 * (d.index % 3 == 0)),
    "a night's rest": lambda d: each(d, d.time > 110, "time", d.time + 4e4),
    "reversing": lambda d: d.assign(
        speed=-d.speed, pitch_rate=-d.pitch_rate, true_slope=-d.true_slope
    ),
}


@pytest.mark.parametrize(
    "case, model",
    [(case, "M2") for case in AWKWARD]
    + [(case, "M3") for case in ("jump", "absent rows", "a night's rest", "reversing")],
)
def test_awkward_logs(drive, case, model):
    log = AWKWARD[case](drive)
    road = run(log, model=model)
    assert np.isfinite(road.to_numpy(float)).all()
    assert error(road, log.true_slope) < 0.008


def test_sensors_may_follow_each_other(drive, usual):
    stacked = pd.concat([drive[["time", name]] for name in COLUMNS[1:]])
    assert_allclose(run(stacked).slope, np.tile(usual.slope, 3))


def test_missing_speed_widens_the_error(drive, usual):
    log = each(drive, drive.time > 240, "speed", np.nan)
    assert run(log).slope_se.loc[270:].mean() > 2 * usual.slope_se.loc[270:].mean()


def test_reversed_gyro_is_reported(drive):
    with pytest.warns(UserWarning, match="runs against"):
        road = run(drive.assign(pitch_rate=-drive.pitch_rate))
    assert_allclose(road.slope, run(drive.drop(columns="pitch_rate")).slope)


def test_timestamps(drive, usual):
    elapsed = pd.to_timedelta(drive.time, unit="s")
    stamps = pd.Timestamp("2024-03-31 01:58", tz="Europe/Berlin") + elapsed
    expected = usual.slope
    for time in (elapsed, stamps, drive.time + 1.7e9):
        road = run(drive.assign(time=time))
        assert (road.index == time).all()
        assert_allclose(road.slope, expected, atol=1e-3)


@pytest.mark.parametrize("model", ["M1", "M2", "M3"])
def test_tiny_and_flat_logs(model):
    road = estimate_slope([0, 10], [20, 20], [0, 4], model=model)
    assert_allclose(road.slope, 0.02, atol=0.005)
    road = estimate_slope(range(100), [20] * 100, [7] * 100, model=model)
    assert_allclose(road[["altitude", "slope"]], [[7, 0]] * 100, atol=1e-6)


T = np.arange(20.0)


@pytest.mark.parametrize(
    "change, kind, message",
    [
        ({"time": T[::-1]}, ValueError, "goes back"),
        ({"time": T % 10}, ValueError, "row 10"),
        ({"time": 0 * T}, ValueError, "one `time`"),
        ({"time": 1000 * T}, ValueError, "milliseconds"),
        ({"time": 1.7e12 + T}, ValueError, "unit='ms'"),
        ({"time": np.where(T == 3, np.nan, T)}, ValueError, "row 3"),
        ({"time": T.astype(str)}, TypeError, "to_datetime"),
        ({"time": []}, ValueError, "two rows"),
        ({"speed": T[1:]}, ValueError, "`speed` has shape"),
        ({"speed": 1000 + T}, ValueError, "m/s"),
        ({"speed": None}, ValueError, "`speed` has no sample"),
        ({"altitude": np.nan * T}, ValueError, "`altitude` has no sample"),
        ({"altitude": np.inf + T}, ValueError, "infinite"),
        ({"pitch_rate": T}, ValueError, "radians"),
        ({"time": pd.Series(T), "speed": pd.Series(T, T[::-1])}, ValueError, "indexes"),
        ({"model": "M4"}, ValueError, "`model`"),
        ({"robust": "AO"}, TypeError, "`robust`"),
        ({"step": 0}, ValueError, "`step`"),
    ],
)
def test_bad_input(change, kind, message):
    with pytest.raises(kind, match=message):
        estimate_slope(**{"time": T, "speed": 10 + T, "altitude": T, **change})


def test_example_reads_spreadsheet_files(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("Drive 1\nTime; Speed;Altitude\n0;1.5;\n\n1;2;7\n", "utf-16")
    assert_allclose(EXAMPLE["read_log"](path), [[0, 1.5, np.nan], [1, 2, 7]])
    path.write_text("time,speed,altitude,Pitch Rate\n0,1,2,0.1\n")
    assert EXAMPLE["read_log"](path)["pitch_rate"].tolist() == [0.1]
    path.write_text("time;speed;altitude\n0;1,5;7\n")
    assert EXAMPLE["read_log"](path)["speed"].tolist() == [1.5]


@pytest.mark.parametrize(
    "text",
    [
        "time;speed;altitude;pitch_rate\n0;10;1.234,5;\n0,5;12,5;1,235;-1,7453293E-2",
        'time,speed,altitude,pitch_rate\n0,10,"1234,5",\n"0,5","12,5","1,235","-,0174533"',
        "time,speed,altitude,pitch_rate\ns,m/s,m,rad/s\n0,10,1234.5,\n.5,12.5,1.235,-.0174533",
        "time;speed;altitude;pitch rate\n[ms];[km/h];;[°/s]\n0;36;1 234,5;\n500;45;1,235;-1",
        "Time (s);Speed [km/h];altitude;pitch_rate (deg/s)\n0;36;1234.5;\n0.5;45;1.235;-1",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_example_reads_decimal_commas_and_units(tmp_path, text, encoding):
    (tmp_path / "log.csv").write_text(text, encoding)
    expected = [[0, 10, 1234.5, np.nan], [0.5, 12.5, 1.235, -np.pi / 180]]
    assert_allclose(EXAMPLE["read_log"](tmp_path / "log.csv"), expected, rtol=1e-5)


def test_example_reads_european_dates(tmp_path):
    (tmp_path / "log.csv").write_text("time;speed;altitude\n01.02.2024 12:00:00,5;1;2")
    found = EXAMPLE["read_log"](tmp_path / "log.csv")["time"].tolist()
    assert found == [pd.Timestamp("2024-02-01 12:00:00.5", tz="UTC")]


@pytest.mark.parametrize(
    "rows, message",
    [
        ("0;1,5;1.234", "line 2: cannot read '1.234'"),
        ("0;1,5;1,234.5", "line 2: cannot read '1234.5'"),
        ("0;1;1.234", "line 2: '1.234' may have a decimal mark"),
        ("s;furlongs;m\n0;1;2", "'furlongs' is no known unit of speed"),
        ("s;m/s;ft\n0;1;2", "altitude has two units"),
    ],
)
def test_example_does_not_guess(tmp_path, rows, message):
    (tmp_path / "log.csv").write_text("time;speed;altitude (m)\n" + rows)
    with pytest.raises(ValueError, match=message):
        EXAMPLE["read_log"](tmp_path / "log.csv")


def real_log(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is absent; set SM_ROBUST_DATA to its folder")
    return pd.read_csv(DATA / name)


@pytest.mark.parametrize("model", ["M2", "M3"])
def test_comma2k19(model, rng):
    log = real_log("comma2k19_segment.csv")
    assert error(run(log, model=model), log.ref_slope) < 0.005
    for _ in range(3):
        spikes = 50 * (rng.random(len(log)) < 0.05) * log.altitude.notna()
        road = run(log.assign(altitude=log.altitude + spikes), model=model)
        assert error(road, log.ref_slope) < 0.006
        assert road.outlier.tolist() == (spikes > 0).tolist()


def test_phone_log():
    log = real_log("phone_highway_2023-08-04.csv")
    road = estimate_slope(log.seconds_elapsed, log.speed, log.altitude)
    assert road.outlier.iloc[7521] and not road.outlier.iloc[3440:3456].any()
    assert -0.04 < road.slope.iloc[3447:3449].mean() < -0.01
    assert (road.slope.loc[6320:].abs() < 0.15).all()


def test_dresden_log():
    log = real_log("dresden_car_2014-03-26.csv")
    columns = pd.to_datetime(log.millis, unit="ms"), log.speed / 3.6, log.altitude
    road = estimate_slope(*columns, np.radians(log.pitchrate))
    # Zero would mean that the gyro was ignored.
    assert 0 < error(road, estimate_slope(*columns).slope) < 0.02
