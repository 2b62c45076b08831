"""`Sensor` beside a three-sigma gate, on real positioning logs and simulated faults.

The logs are read from ../shared/data, or from the folder in SM_ROBUST_DATA.
"""

import common  # isort: skip
import runpy

import numpy as np
from vehicle import DATA, ROOT, load

import sm_robust as smr

EXAMPLE = runpy.run_path(str(ROOT / "docs" / "examples" / "urban_satellites.py"))
SENSOR, SD, RUNS = smr.Sensor(), 0.5, 20


def smoothed(y, model, rule):
    """The results under a rule, or under the gate."""
    if rule == "gate":
        y, rule = EXAMPLE["gated"](y, model), None
    return smr.NonlinearModel(np.asarray(y), **model, robust=rule).smooth()


def misses(y, truth, model, rule):
    return EXAMPLE["misses"](smoothed(y, model, rule), truth)


def in_plane(t, start):
    """A body under white acceleration, whose position is read."""
    dt = np.append(np.diff(t), 0.1)
    shocks = 0.3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return {
        "transition": lambda x, u: x + u[0] * np.append(x[2:], [0, 0]),
        "transition_jacobian": lambda x, u: np.eye(4) + u[0] * np.eye(4, k=2),
        "observation": lambda x, u: x[:2],
        "observation_jacobian": lambda x, u: np.eye(2, 4),
        "controls": dt[:, None],
        "obs_controls": np.zeros((len(t), 1)),
        "state_cov": np.kron(shocks, np.eye(2)[..., None]),
        "obs_cov": SD**2 * np.eye(2),
        "initial_state": [*start, 0, 0],
        "initial_state_cov": np.eye(4),
    }


def logs():
    if load("berlin_truth.csv") is not None:
        files = DATA / "berlin_ranges.csv", DATA / "berlin_truth.csv"
        yield "satellite ranges", EXAMPLE["read"](*files)
    if (log := load("uwb_ranges.csv")) is not None:
        truth = log[["x", "y"]].to_numpy()

        def distance(x, anchor):
            return np.linalg.norm(anchor - [*x[:2], 1.1], keepdims=True)

        def slopes(x, anchor):
            return np.append((x[:2] - anchor[:2]) / distance(x, anchor), [0, 0])[None]

        model = in_plane(log.t, truth[0])
        model.update(observation=distance, observation_jacobian=slopes)
        model.update(
            obs_controls=log[["ax", "ay", "az"]].to_numpy(), obs_cov=0.15**2 * np.eye(1)
        )
        yield "radio ranges", (log[["range"]], truth, model)
    for name in ("uwb_fixes_2", "uwb_fixes_3"):
        if (log := load(f"{name}.csv")) is not None:
            y = log[["x", "y"]].to_numpy()
            yield name, (y, log[["x_true", "y_true"]].to_numpy(), in_plane(log.t, y[0]))


def real_logs(targets):
    """Position error on real logs, in metres and over the gate's"""
    ratios = []
    for name, log in logs():
        ours, gate = misses(*log, SENSOR), misses(*log, "gate")
        for k, kind in enumerate(("filtered", "smoothed")):
            targets.note(f"{name}, {kind}, the gate", gate[k])
            targets.check(f"{name}, {kind}, Sensor", ours[k], high=1.03 * gate[k])
        ratios.append(ours / gate)
    if ratios:
        targets.check(
            "geometric mean of the ratios", np.exp(np.log(ratios).mean()), high=0.88
        )


def fewer_satellites(targets):
    """The satellite log without three random satellites, 20 times: error over the gate's"""
    for name, (y, *rest) in logs():
        if name == "satellite ranges":
            rngs = map(np.random.default_rng, range(100, 100 + RUNS))
            subsets = (
                y.assign(**dict.fromkeys(r.choice(y.columns, 3, False), np.nan))
                for r in rngs
            )
            ratios = np.array(
                [misses(x, *rest, SENSOR) / misses(x, *rest, "gate") for x in subsets]
            )
            for kind, own in zip(("filtered", "smoothed"), ratios.T, strict=True):
                targets.check(
                    f"{kind}, geometric mean", np.exp(np.log(own).mean()), high=0.88
                )
                targets.note(f"{kind}, worst", own.max())


def tracks():
    for seed in range(RUNS):
        rng, t = np.random.default_rng(seed), np.arange(600) / 10
        truth = (
            0.1 * 0.03**0.5 * rng.normal(size=(600, 2)).cumsum(axis=0).cumsum(axis=0)
        )
        y = truth + SD * rng.normal(size=truth.shape)
        yield rng, y, truth, in_plane(t, y[0])


def bursts(targets):
    """Five bursts in one coordinate: error over that with the bursts left out"""
    # The last two are no larger than the error of a prediction across them.
    cases = (0, 0, 1.05), (15, 12, 1.3), (40, 60, 1.3), (15, 6, None), (30, 12, None)
    for length, size, most in cases:
        ratios = []
        for rng, y, truth, model in tracks():
            blank = y.copy()
            for start in range(50, 550, 100):
                part = slice(start, start + length), rng.integers(2)
                y[part] += SD * (
                    size * rng.choice([-1, 1]) + 2 * rng.normal(size=length)
                )
                blank[part] = np.nan
            best = misses(blank, truth, model, None)
            ratios.append([misses(y, truth, model, x) / best for x in (SENSOR, "gate")])
        for kind, (ours, gate) in zip(
            ("filtered", "smoothed"), np.mean(ratios, 0).T, strict=True
        ):
            label = f"{length} readings of {size} sd, {kind}"
            targets.note(f"{label}, the gate", gate)
            if most:
                targets.check(f"{label}, Sensor", ours, high=most)
            else:
                targets.note(f"{label}, Sensor", ours)


def carried_away(targets):
    """A real jump with 300 steps to go: the most steps spent over 3 m away"""
    for size in (20, 400, 10_000):
        lost = []
        for _, y, truth, model in tracks():
            y[300:] += SD * size
            truth[300:] += SD * size
            ours, gate = (smoothed(y, model, rule) for rule in (SENSOR, "gate"))
            states = ours.filtered_state, ours.smoothed_state, gate.filtered_state
            lost.append([(np.hypot(*(x[:2] - truth.T)) > 3).sum() for x in states])
        worst = np.max(lost, axis=0)
        targets.check(f"{size} sd, filtered", worst[0], high=60)
        targets.note(f"{size} sd, smoothed", worst[1])
        targets.note(f"{size} sd, the gate", worst[2])


if __name__ == "__main__":
    common.main(__doc__, [real_logs, fewer_satellites, bursts, carried_away])
