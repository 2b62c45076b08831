"""How well parameters, states and outliers are recovered from simulated series."""

import common  # isort: skip
import itertools

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter

import sm_robust as smr
from sm_robust.simulation import Normal, Outliers, simulate


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def level_fits(targets):
    """Local level, both variances 1, n = 500, 200 series: RMSE of the log variances"""
    rng = np.random.default_rng(1)
    runs, n = 200, 500
    level = rng.normal(size=(runs, n)).cumsum(axis=1)
    clean = level + rng.normal(size=(runs, n))
    spikes = (rng.random((runs, n)) < 0.1) * rng.normal(size=(runs, n))

    def fits(data, rule):
        return [
            smr.RobustUnobservedComponents(y, "llevel", robust=rule).fit(disp=False)
            for y in data
        ]

    def error(results):
        return rmse(np.log([res.params for res in results]))

    classical = error(fits(clean, None))
    targets.note("classical, clean", classical)
    for rule in (smr.AO(), smr.Hybrid()):
        results = fits(clean, rule)
        targets.check(
            f"{rule}, clean, over classical", error(results) / classical, high=1.35
        )
        bounds = np.array([res.conf_int() for res in results])
        covered = (bounds[..., 0] < 1) & (1 < bounds[..., 1])
        for name, share in zip(
            ("irregular", "level"), covered.mean(axis=0), strict=True
        ):
            targets.check(
                f"{rule}, coverage of 95% intervals, {name}", share, 0.90, 0.98
            )
        for label, extra in (
            ("sd 10", 10 * spikes),
            ("size 10", 10 * np.sign(spikes)),
            ("sd 1e6", 1e6 * spikes),
            ("size +1e6", 1e6 * (spikes != 0)),
        )[: 4 if rule == smr.AO() else 1]:
            targets.check(
                f"{rule}, 10% spikes of {label}",
                error(fits(clean + extra, rule)),
                high=0.30,
            )
    targets.note(
        "classical, 10% spikes of sd 10", error(fits(clean + 10 * spikes, None))
    )


def autoregression(targets):
    """AR(1) with coefficient 0.8, n = 500, 5% spikes of sd 15, 100 series: median estimate"""
    rng = np.random.default_rng(2)
    data = lfilter([1], [1, -0.8], rng.normal(size=(100, 600)))[:, 100:]
    data += (rng.random(data.shape) < 0.05) * rng.normal(0, 15, data.shape)
    for rule in (None, smr.AO(), smr.Hybrid()):
        fits = [
            smr.RobustSARIMAX(y, robust=rule).fit(disp=False, return_params=True)
            for y in data
        ]
        median = np.median(fits, axis=0)[0]
        if rule is None:
            targets.note("classical", median)
        else:
            targets.check(str(rule), median, 0.75, 0.85)


def _seasonal():
    T = np.zeros((4, 4))
    T[0, 0], T[1, 1:], T[2, 1], T[3, 2] = 1, -1, 1, 1
    return {
        "design": [1, 1, 0, 0],
        "obs_cov": 1,
        "transition": T,
        "state_cov": np.diag([1, 0.1, 0, 0]),
    }


# Each model's matrices, the state that shifts, and the sd of shifts and of spikes.
MODELS = {
    "local level": (
        {"design": 1, "obs_cov": 1, "transition": 1, "state_cov": 1},
        0,
        10,
        10,
    ),
    "local linear trend": (
        {
            "design": [1, 0],
            "obs_cov": 1,
            "transition": [[1, 1], [0, 1]],
            "state_cov": np.diag([1, 0.01]),
        },
        0,
        10,
        10,
    ),
    "level and four seasons": (_seasonal(), 0, 10, 10),
    "AR(2)": (
        {
            "design": [1, 0],
            "obs_cov": 1,
            "transition": [[1, -0.9], [1, 0]],
            "state_cov": np.diag([1, 0]),
        },
        0,
        10,
        10,
    ),
    "SimB": (
        {
            "design": [[1, 0, 0], [0, 0, 1]],
            "obs_cov": np.diag([0.1, 0.001]),
            "transition": [[1, 1, 0], [0, 1, 1], [0, 0, 0]],
            "state_cov": np.diag([0, 0, 0.001]),
        },
        2,
        10 * 0.001**0.5,
        10 * 0.1**0.5,
    ),
}
SCENARIOS = {
    "clean": (0, 0),
    "10% AO": (0.1, 0),
    "10% IO": (0, 0.1),
    "5% + 5%": (0.05, 0.05),
}


def state_errors(name, runs, n=200):
    """Mean squared state errors, by filter and scenario, for the filter and the smoother."""
    matrices, state, shift, spike = MODELS[name]
    p, m = (len(np.atleast_2d(matrices[key])) for key in ("obs_cov", "transition"))
    matrices = {
        **matrices,
        "initial_state_cov": np.eye(m) * np.max(matrices["obs_cov"]),
    }
    source = smr.LinearModel(np.zeros((n, p)), **matrices)
    table = {}
    for scenario, (ao, io) in SCENARIOS.items():
        sample = simulate(
            source,
            runs=runs,
            rng=3,
            ao=Outliers(Normal(0, cov=spike**2), rate=ao, variables=[0]),
            io=Outliers(Normal(0, cov=shift**2), rate=io, variables=[state]),
        )
        rules = {
            "Kalman": smr.AO(b=np.inf),
            "AO": smr.AO(),
            "IO, rts": smr.IO(smoother="rts"),
            "IO, tracking": smr.IO(),
            "Hybrid": smr.Hybrid(),
            "Hybrid, true rates": smr.Hybrid(ao, io),
        }
        for label, rule in rules.items():
            errors = np.zeros(2)
            for y, x in zip(sample.observations, sample.states, strict=True):
                res = smr.LinearModel(y.T, **matrices, robust=rule).ssm.smooth()
                errors += [
                    ((e - x) ** 2).sum(axis=0).mean()
                    for e in (res.filtered_state, res.smoothed_state)
                ]
            table[label, scenario] = errors / runs
    return table


def show(name, table):
    print(f"\n{name} (filter / smoother)\n")
    print("| |", " | ".join(SCENARIOS), "|\n|---" + "|---" * len(SCENARIOS) + "|")
    for label in dict.fromkeys(label for label, _ in table):
        cells = (
            "{:.3g} / {:.3g}".format(*table[label, scenario]) for scenario in SCENARIOS
        )
        print(f"| {label} |", " | ".join(cells), "|", flush=True)


def level_states(targets):
    """Local level, variances 1, outliers of sd 10, 400 series of 200: squared state error"""
    table = state_errors("local level", 400)
    show("local level", table)
    for scenario, most in zip(SCENARIOS, (0.47, 0.72, 0.80, 0.80), strict=True):
        targets.check(
            f"Hybrid smoother, {scenario}", table["Hybrid", scenario][1], high=most
        )
    for scenario in ("10% AO", "10% IO"):
        targets.check(
            f"told the rates, {scenario}",
            table["Hybrid, true rates", scenario][1],
            high=0.62,
        )
    targets.check("Hybrid filter, 5% + 5%", table["Hybrid", "5% + 5%"][0], high=3.4)
    targets.check(
        "tracking smoother, 10% IO", table["IO, tracking", "10% IO"][1], high=0.62
    )


def other_states(targets):
    """The same for other models, 40 series of 200"""
    for name in list(MODELS)[1:]:
        show(name, state_errors(name, 40))


def detection(targets):
    """Fitted, n = 200, level steps 0.5, two spikes and two shifts of 8 sd, 300 series"""
    rng = np.random.default_rng(4)
    hits = rows = 0
    runs, n = 300, 200
    for _ in range(runs):
        dates = rng.choice(np.arange(5, n - 5), 4, replace=False)
        while np.diff(np.sort(dates)).min() < 3:
            dates = rng.choice(np.arange(5, n - 5), 4, replace=False)
        sizes = 8 * rng.choice([-1, 1], 4)
        steps, noise = rng.normal(0, 0.5, n), rng.normal(size=n)
        noise[dates[:2]] += sizes[:2]
        steps[dates[2:]] += sizes[2:]
        model = smr.RobustUnobservedComponents(
            steps.cumsum() + noise, "llevel", robust=smr.Hybrid()
        )
        found = set(model.fit().outliers()["kind"].items())
        hits += len(
            found & set(zip(dates, ["additive"] * 2 + ["shift"] * 2, strict=True))
        )
        rows += len(found)
    targets.check("recall", hits / (4 * runs), low=0.97)
    targets.check("precision", hits / rows, low=0.96)
    clean = rng.normal(0, 0.5, (runs, n)).cumsum(axis=1) + rng.normal(size=(runs, n))
    for rule in (smr.Hybrid(), smr.AO()):
        rows = sum(
            len(
                smr.RobustUnobservedComponents(y, "llevel", robust=rule)
                .fit()
                .outliers()
            )
            for y in clean
        )
        targets.check(
            f"{rule}, rows per 1,000 clean points", 1000 * rows / clean.size, high=1
        )


def em(targets):
    """EM: two states, three channels, n = 600, 5% missing, started 3 times off, 20 series"""
    T, Z = np.array([[0.9, 0.1], [-0.1, 0.7]]), np.array([[1, 0], [0, 1], [1, 1.0]])
    Q, H = np.array([1, 0.5]), np.array([0.5, 0.5, 1])
    errors = {}
    for scenario, (ao, io) in {
        "clean": (0, 0),
        "spikes": (0.05, 0),
        "shifts": (0, 0.03),
        "both": (0.05, 0.03),
    }.items():
        rng = np.random.default_rng(5)
        for _ in range(20):
            shocks = (
                rng.normal(size=(600, 2))
                * Q**0.5
                * np.where(rng.random((600, 2)) < io, 20, 1)
            )
            x = np.zeros((600, 2))
            for t in range(600):
                x[t] = T @ x[t - 1] + shocks[t]
            y = x @ Z.T + rng.normal(size=(600, 3)) * H**0.5 * np.where(
                rng.random((600, 3)) < ao, 20, 1
            )
            y[rng.random(y.shape) < 0.05] = np.nan
            for label, rule in (("classical", None), ("robust", smr.AO())):
                common_part = {
                    "design": Z,
                    "obs_cov": np.diag(3 * H),
                    "state_cov": np.diag(Q / 3),
                    "initial_state_cov": 5 * np.eye(2),
                    "robust": rule,
                }
                free = {"obs_cov": "diagonal", "state_cov": "diagonal"}
                params = smr.LinearModel(
                    y, transition=T, estimate=free, **common_part
                ).fit_em(return_params=True)
                errors.setdefault((scenario, label, "log variances"), []).append(
                    np.log(params / np.r_[H, Q])
                )
                model = smr.LinearModel(
                    y,
                    transition=0.5 * np.eye(2),
                    estimate={**free, "transition": "full"},
                    **common_part,
                )
                errors.setdefault((scenario, label, "transition"), []).append(
                    model.fit_em(return_params=True)[:4] - T.ravel()
                )
    table = pd.Series({key: rmse(value) for key, value in errors.items()})
    print(table.unstack([2, 1]).round(3))
    targets.check("robust, clean", table["clean", "robust", "log variances"], high=0.17)
    targets.check(
        "robust, spikes", table["spikes", "robust", "log variances"], high=0.22
    )


def factor_model(targets):
    """One factor for US growth rates, with 15 sd added to two quarters of every series"""
    names = ["realgdp", "realcons", "realinv", "realdpi", "unemp"]
    data = sm.datasets.macrodata.load_pandas().data[names]
    data.index = pd.period_range("1959Q1", periods=len(data), freq="Q")
    data[names[:4]] = 100 * np.log(data[names[:4]])
    data = data.diff().iloc[1:]
    shocked = data.copy()
    shocked.iloc[-12:-10] -= 15 * data.std().to_numpy()

    def fit(endog, rule):
        res = smr.RobustDynamicFactorMQ(endog, factors=1, robust=rule).fit()
        # A factor has no scale or sign, so compare its effect on each series.
        sd = np.sqrt(res.params.iloc[6] ** 2 / (1 - res.params.iloc[5] ** 2))
        loadings = res.params.to_numpy()[:5] * sd * res.model._units()[1] / data.std()
        forecasts = (
            res.predict(start=len(data) - 8, end=len(data) + 3) / data.std()
        ).to_numpy()
        return loadings * np.sign(loadings.iloc[0]), forecasts

    table = {}
    for label, rule in (
        ("classical", None),
        ("AO", smr.AO()),
        ("Hybrid", smr.Hybrid()),
    ):
        (before, forecast), (after, later) = fit(data, rule), fit(shocked, rule)
        table[label, "clean"], table[label, "shocked"] = before, after
        changes = np.abs(after - before).max(), np.abs(later - forecast).max()
        for what, change in zip(("loading", "later forecast"), changes, strict=True):
            text = f"{label}: largest change of a {what}, in standard deviations"
            targets.note(text, change) if rule is None else targets.check(
                text, change, high=0.2
            )
    print(pd.DataFrame(table).round(2))


MONTHLY = {
    "trend and seasons": lambda y, rule: smr.RobustUnobservedComponents(
        y, "lltrend", seasonal=12, robust=rule
    ),
    "airline": lambda y, rule: smr.RobustSARIMAX(
        y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), robust=rule
    ),
}


def monthly(rng, n=150):
    steps = np.arange(n)
    level = 0.1 * steps + 0.4 * rng.normal(size=n).cumsum()
    return level + 5 * np.sin(steps * np.pi / 6) + rng.normal(size=n)


def units(targets):
    """Largest change of a fitted signal under other units or an offset, in noise sd"""
    rng = np.random.default_rng(8)
    data = [monthly(rng) + 20 * (rng.random(150) < 0.02) for _ in range(10)]

    def signals(make, y, rule):
        res = make(y, rule).fit()
        kinds = "filtered", "smoothed"
        paths = [res.predict(information_set=x, signal_only=True) for x in kinds]
        return np.array(paths), res.outliers()["kind"].to_dict()

    for rule in (smr.AO(), smr.Hybrid()):
        changes, differing = [], 0
        for make, y in itertools.product(MONTHLY.values(), data):
            base, listed = signals(make, y, rule)
            for scale, offset in ((1e-6, 0), (1e6, 0), (1, 1e7)):
                paths, found = signals(make, scale * y + offset, rule)
                changes.append(np.abs((paths - offset) / scale - base).max())
                differing += found != listed
        targets.check(f"{rule}, worst of {len(changes)} fits", max(changes), high=0.01)
        targets.check(f"{rule}, fits that list other outliers", differing, high=0)


def shocks(targets):
    """After a shock of months: median of the largest change in a year's forecasts"""
    rng = np.random.default_rng(9)
    data = [monthly(rng) for _ in range(20)]
    shapes = {"4 equal months": [-20] * 4, "5 fading months": [-30, -22, -15, -9, -6]}
    rules = {"classical": None, "AO": smr.AO(), "Hybrid": smr.Hybrid()}
    table = {}
    for name, make in MONTHLY.items():
        clean = [make(y, None).fit(disp=False).forecast(12) for y in data]
        for shape, start in itertools.product(shapes, (70, 140)):
            shock = np.zeros(150)
            shock[start : start + len(shapes[shape])] = shapes[shape]
            table[name, shape, start] = {}
            for label, rule in rules.items():
                fits = [make(y + shock, rule).fit(disp=False) for y in data]
                moved = np.abs(np.array([res.forecast(12) for res in fits]) - clean)
                table[name, shape, start][label] = np.median(moved.max(axis=1))
    table = pd.DataFrame(table).T
    print(table.round(1))
    targets.check("Hybrid, worst case, in noise sd", table["Hybrid"].max(), high=1.5)
    targets.check("AO, worst case, in noise sd", table["AO"].max(), high=3)


if __name__ == "__main__":
    common.main(
        __doc__,
        [
            level_fits,
            autoregression,
            level_states,
            other_states,
            detection,
            em,
            factor_model,
            units,
            shocks,
        ],
    )
