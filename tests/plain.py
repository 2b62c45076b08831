"""The formulas in plain NumPy, written apart from the kernels."""

import numpy as np
from scipy import integrate, linalg, optimize, stats
from sm_robust._core.heavy_tailed import CONSISTENCY

import sm_robust as smr


def chi_height(radius, rank):
    """The Mahalanobis clipping height, by numerical integration."""

    def gap(b):
        excess = integrate.quad(lambda x: (x - b) * stats.chi.pdf(x, rank), b, np.inf)
        return (1 - radius) * excess[0] - radius * b

    return optimize.brentq(gap, 1e-6, 20, xtol=1e-13)


def correction(kind, height, v, P, Z, H, metric=None):
    """One rLS correction and its weight. `height` maps a rank to a height."""
    F = Z @ P @ Z.T + H
    K = P @ Z.T @ np.linalg.pinv(F, rcond=1e-12, hermitian=True)
    if kind is None or len(v) == 0:
        return K @ v, 1.0, K
    G = K if kind == "AO" else np.eye(len(v)) - Z @ K
    cov = G @ F @ G.T
    if metric is None:
        metric = np.linalg.pinv(cov, rcond=1e-11, hermitian=True)
    W = G @ v
    b = height(np.linalg.matrix_rank(cov, tol=1e-11 * np.abs(cov).max()))
    weight = min(1.0, b / max(np.sqrt(W @ metric @ W), 1e-300))
    if kind == "AO":
        return weight * W, weight, K
    inverse = P @ Z.T @ np.linalg.pinv(Z @ P @ Z.T, rcond=1e-12, hermitian=True)
    return inverse @ (v - weight * W), weight, K


def at(matrix, t, ndim=2):
    return matrix if matrix.ndim == ndim else matrix[..., t]


def rls(y, m, kind, height, euclidean=False):
    """The filter and the Rauch-Tung-Striebel pass for the keywords of a LinearModel."""
    a, P = m["initial_state"], m["initial_state_cov"]
    predicted, filtered, weights = [], [], []
    for t, row in enumerate(y):
        predicted.append((a, P))
        seen, weight = ~np.isnan(row), 1.0
        if seen.any():
            Z, H = at(m["design"], t)[seen], at(m["obs_cov"], t)[np.ix_(seen, seen)]
            v = (row - at(m["obs_intercept"], t, 1))[seen] - Z @ a
            metric = np.eye(len(a) if kind == "AO" else len(v)) if euclidean else None
            move, weight, K = correction(kind, height, v, P, Z, H, metric)
            a, P = a + move, P - K @ Z @ P
        filtered.append((a, P))
        weights.append(weight)
        T = at(m["transition"], t)
        a, P = (
            at(m["state_intercept"], t, 1) + T @ a,
            T @ P @ T.T + at(m["state_cov"], t),
        )
    smoothed = [filtered[-1][0]]
    for t in range(len(y) - 2, -1, -1):
        (a, P), (ahead, spread) = filtered[t], predicted[t + 1]
        J = P @ at(m["transition"], t).T @ np.linalg.pinv(spread, hermitian=True)
        smoothed.append(a + J @ (smoothed[-1] - ahead))
    return (
        np.array([a for a, _ in filtered]),
        np.array(smoothed[::-1]),
        np.array(weights),
    )


def flat_prior_posterior(y, matrices):
    """All states at once, by generalised least squares with no prior on the first."""
    n, m = len(y), len(matrices["transition"])
    precision, pull = np.zeros((n * m, n * m)), np.zeros(n * m)
    pick = np.eye(n * m).reshape(n, m, n * m)
    for t in range(n):
        own = {name: x[..., t] for name, x in diffuse(matrices).items()}
        seen = ~np.isnan(y[t])
        noise = own["obs_cov"][np.ix_(seen, seen)]
        parts = [
            (own["design"][seen] @ pick[t], (y[t] - own["obs_intercept"])[seen], noise)
        ]
        if t + 1 < n:
            step = pick[t + 1] - own["transition"] @ pick[t]
            parts.append((step, own["state_intercept"], own["state_cov"]))
        for rows, target, cov in parts:
            precision += rows.T @ np.linalg.solve(cov, rows)
            pull += rows.T @ np.linalg.solve(cov, target)
    cov = np.linalg.inv(precision)
    return (cov @ pull).reshape(n, m), cov.reshape(n, m, n, m)


def random_cov(rng, size, rank=None):
    root = rng.normal(size=(size, size if rank is None else rank))
    return root @ root.T / size + (0.2 * np.eye(size) if rank is None else 0)


def random_model(rng, p, m, n=40, varying=False, missing=0.15, spikes=0.1):
    """Data and LinearModel keywords for a stable random model."""
    T = rng.normal(size=(m, m))
    T *= 0.9 / np.abs(np.linalg.eigvals(T)).max()
    matrices = {
        "design": rng.normal(size=(p, m)),
        "obs_cov": random_cov(rng, p),
        "transition": T,
        "state_cov": random_cov(rng, m),
        "obs_intercept": rng.normal(size=p),
        "state_intercept": rng.normal(size=m),
    }
    if varying:
        for name, value in matrices.items():
            matrices[name] = value[..., None] * rng.uniform(0.6, 1.1, n)
    matrices["initial_state"] = rng.normal(size=m)
    matrices["initial_state_cov"] = random_cov(rng, m)
    x, y = matrices["initial_state"], np.empty((n, p))
    for t in range(n):
        noise = rng.multivariate_normal(np.zeros(p), at(matrices["obs_cov"], t))
        y[t] = (
            at(matrices["obs_intercept"], t, 1) + at(matrices["design"], t) @ x + noise
        )
        shock = rng.multivariate_normal(np.zeros(m), at(matrices["state_cov"], t))
        x = (
            at(matrices["state_intercept"], t, 1)
            + at(matrices["transition"], t) @ x
            + shock
        )
    y += (rng.random((n, p)) < spikes) * rng.normal(0, 20, (n, p))
    y[rng.random((n, p)) < missing] = np.nan
    return y, matrices


def diffuse(matrices):
    return {k: v for k, v in matrices.items() if not k.startswith("initial")}


def local_level(rng, n, ao=0.0, io=0.0, size=10.0, step=1.0):
    """The level and the data, with normal outliers of standard deviation `size`."""
    shifts = (rng.random(n) < io) * rng.normal(0, size, n)
    level = np.cumsum(rng.normal(0, step, n) + shifts)
    return level, level + rng.normal(size=n) + (rng.random(n) < ao) * rng.normal(
        0, size, n
    )


def level_model(y, robust, state_cov=1.0, **keywords):
    return smr.LinearModel(
        y,
        design=1,
        obs_cov=1,
        transition=1,
        state_cov=state_cov,
        robust=robust,
        **keywords,
    )


def heavy_tailed(y, m):
    """Each step's heavy-tailed log likelihood, up to a constant for each element."""
    a, P = m["initial_state"], m["initial_state_cov"]
    runs, terms = np.zeros(y.shape[1]), np.zeros(len(y))
    changes = np.abs(y[1:] - y[:-1])
    order = np.lexsort((changes[1:] > changes[:-1])[::-1])
    for t, row in enumerate(y):
        # The observation noise joins the state, so that elements can go in one by one.
        x = np.append(a, np.zeros(len(row)))
        V = linalg.block_diag(P, at(m["obs_cov"], t))
        loadings = np.hstack([at(m["design"], t), np.eye(len(row))])
        for i in (i for i in order if not np.isnan(row[i])):
            M = V @ loadings[i]
            F = loadings[i] @ M
            z = (row[i] - at(m["obs_intercept"], t, 1)[i] - loadings[i] @ x) / F**0.5
            u = CONSISTENCY * z**2
            if u > 3.5:
                bend = 5 * (1 - 1.25 / 3.5) * (1 - np.exp((3.5 - u) / 5))
                u = 3.5 + bend + 1.25 * np.log(u / 3.5)
            terms[t] -= (np.log(F) + u) / 2
            ramp = np.clip((abs(z) - 2.7) / 2, 0, 1)
            doubt = 3 * ramp**2 - 2 * ramp**3
            pull = np.clip(runs[i] * np.sign(z), 0, abs(z))
            x = x + M / F**0.5 * ((1 - doubt) * z + doubt * pull * np.sign(z))
            V = V - (1 - doubt) * np.outer(M, M) / F
            runs[i] = np.sign(z) * doubt * (0.5 + 1.5 * pull)
        T, size = at(m["transition"], t), len(a)
        a = at(m["state_intercept"], t, 1) + T @ x[:size]
        P = T @ V[:size, :size] @ T.T + at(m["state_cov"], t)
    return terms


def panel(rng, n=60, p=15):
    """One factor in p channels, with gaps."""
    y = rng.normal(size=(n, 1)) * rng.normal(size=p) + rng.normal(size=(n, p))
    y[rng.random(y.shape) < 0.1] = np.nan
    y[7] = np.nan
    return y
