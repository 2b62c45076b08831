"""A car among tall buildings, positioned from satellite ranges: `Sensor` beside a gate.

    python urban_satellites.py berlin_ranges.csv berlin_truth.csv [picture.png]

The ranges have the columns t, sat, range, var, and the satellite's e, n and u in metres. The
other file has t, speed and yaw_rate, and the reference position e and n.
"""

import sys

import numpy as np
import pandas as pd

import sm_robust as smr

EAST, NORTH, UP, CLOCK, DRIFT, GLONASS, HEADING, BIAS = range(8)


def read(ranges, truth):
    """The readings, the reference track, and the keywords of a `NonlinearModel`."""
    car, wide = pd.read_csv(truth), pd.read_csv(ranges).pivot(index="t", columns="sat")
    y, dt = wide["range"], np.append(np.diff(car.t), 0.1)
    is_glonass = y.columns.str.startswith("R")

    def observation(x, satellites):
        distance = np.linalg.norm(satellites.reshape(-1, 3) - x[:3], axis=1)
        return distance + x[CLOCK] + is_glonass * x[GLONASS]

    def observation_jacobian(x, satellites):
        away, Z = x[:3] - satellites.reshape(-1, 3), np.zeros((len(is_glonass), 8))
        Z[:, :3] = away / np.linalg.norm(away, axis=1, keepdims=True)
        Z[:, CLOCK], Z[:, GLONASS] = 1, is_glonass
        return Z

    def transition(x, odometry):
        (dt, speed, yaw_rate), rates = odometry, np.zeros(8)
        rates[:2] = speed * np.cos(x[HEADING]), speed * np.sin(x[HEADING])
        rates[CLOCK], rates[HEADING] = x[DRIFT], yaw_rate - x[BIAS]
        return x + dt * rates

    def transition_jacobian(x, odometry):
        (dt, speed, _), slopes = odometry, np.zeros((8, 8))
        slopes[:2, HEADING] = -speed * np.sin(x[HEADING]), speed * np.cos(x[HEADING])
        slopes[CLOCK, DRIFT], slopes[HEADING, BIAS] = 1, -1
        return np.eye(8) + dt * slopes

    Q = np.diag([0.01, 0.01, 0.01, 0.1, 0.01, 1e-4, 1e-5, 1e-10])[..., None] * dt
    Q[CLOCK, CLOCK] += 0.01 * dt**3 / 3
    Q[CLOCK, DRIFT] = Q[DRIFT, CLOCK] = 0.01 * dt**2 / 2
    sky = np.stack([wide[axis].ffill().bfill() for axis in "enu"], axis=2)
    variances = wide["var"].fillna(100).to_numpy().T
    model = {
        "transition": transition,
        "transition_jacobian": transition_jacobian,
        "observation": observation,
        "observation_jacobian": observation_jacobian,
        "controls": np.column_stack([dt, car.speed, car.yaw_rate]),
        "obs_controls": sky.reshape(len(y), -1),
        "state_cov": Q,
        "obs_cov": np.eye(len(variances))[..., None] * variances,
        "initial_state": [0, 0, 0, -136944, -50, -5, np.arctan2(car.n[2], car.e[2]), 0],
        "initial_state_cov": np.diag([100, 100, 100, 900, 4, 100, 0.01, 1e-6]),
    }
    return y, car[["e", "n"]].to_numpy(), model


def gated(y, model):
    """The readings that an extended filter with a three-sigma gate lets through."""
    y, x, P = np.array(y), np.array(model["initial_state"]), model["initial_state_cov"]
    for t, row in enumerate(y):
        u, w = model["controls"][t], model["obs_controls"][t]
        Z, v = model["observation_jacobian"](x, w), row - model["observation"](x, w)
        F = (
            Z @ P @ Z.T
            + np.atleast_3d(model["obs_cov"])[..., t * (model["obs_cov"].ndim > 2)]
        )
        kept = v**2 < 9 * F.diagonal()
        row[~kept] = np.nan
        K = np.linalg.solve(F[kept][:, kept], Z[kept] @ P).T
        x, P = x + K @ v[kept], P - K @ Z[kept] @ P
        T = model["transition_jacobian"](x, u)
        x, P = (
            model["transition"](x, u),
            T @ (P + P.T) @ T.T / 2 + model["state_cov"][..., t],
        )
    return y


def misses(results, truth):
    """The root mean square position errors, filtered and smoothed."""
    states = results.filtered_state, results.smoothed_state
    return np.array(
        [np.linalg.norm(x[:2].T - truth) / len(truth) ** 0.5 for x in states]
    )


def draw(found, truth, y, path):
    import matplotlib.pyplot as plt

    fig, axes = plt.subplot_mosaic("ab;ac", figsize=(10, 5.5), layout="constrained")
    axes["a"].plot(*truth.T, "k", lw=1, label="reference")
    for name, colour in (("gate", "C1"), ("Sensor", "C0")):
        track = found[name].smoothed_state[:2]
        axes["a"].plot(*track, colour, label=name)
        axes["b"].plot(y.index, np.linalg.norm(track.T - truth, axis=1), colour)
    axes["a"].set(
        xlabel="east, m", ylabel="north, m", aspect=1, title="Smoothed tracks"
    )
    axes["a"].legend()
    axes["b"].set(ylabel="m", ylim=0, xlim=y.index[[0, -1]], title="Their errors")
    bad = np.asarray(found["Sensor"].bad_probability).T
    mesh = axes["c"].pcolormesh(y.index, range(len(bad)), bad, cmap="coolwarm")
    axes["c"].set_yticks(range(len(bad)), y.columns, fontsize=6)
    axes["c"].set(xlabel="second", title="Each range's probability of being bad")
    fig.colorbar(mesh)
    fig.supxlabel("Data: smartLoc, TU Chemnitz, CC BY-SA 4.0", fontsize=7)
    fig.savefig(path, dpi=90)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    y, truth, model = read(*sys.argv[1:3])
    runs = {
        "no rule": (y, None),
        "gate": (gated(y, model), None),
        "Sensor": (y, smr.Sensor()),
    }
    found = {
        name: smr.NonlinearModel(np.asarray(data), **model, robust=rule).smooth()
        for name, (data, rule) in runs.items()
    }
    errors = [misses(results, truth) for results in found.values()]
    table = pd.DataFrame(errors, list(found), ["filtered", "smoothed"])
    print("Root mean square error, m", table.round(1), sep="\n")
    bad = found["Sensor"].bad_probability
    print(f"Probably bad: {(bad > 0.5).sum() / y.count().sum():.0%} of the ranges")
    if len(sys.argv) > 3:
        draw(found, truth, y, sys.argv[3])
