"""The filter and the smoother of `Sensor` in plain NumPy, for a constant model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats


def densities(e, F, H, side):
    """Of the error, if good and if bad; and the share of the latter that is normal."""
    width = np.sqrt(F + 25 * H)
    share, good = 5 * np.sqrt(H) / width, stats.norm.pdf(e, scale=F**0.5)
    far = share * (1 + side * e / np.sqrt(F + e**2)) * stats.cauchy.pdf(e, scale=width)
    return good, (1 - share) * good + far, far


def pull(rule, e, F, H):
    return np.minimum(2 * F / (F + 25 * H + e**2) / rule.duration, 1)


@dataclass
class Track:
    a: np.ndarray
    P: np.ndarray
    bad: np.ndarray
    signed: np.ndarray
    count: np.ndarray


def fresh(a, P, p):
    return Track(a, P, *np.zeros((3, p)))


def updated(track, row, Z, H, rule, first=0):
    """The filtered track, and the row's log likelihood."""
    (p, m), total = Z.shape, 0.0
    x, V = np.append(track.a, np.zeros(p)), linalg.block_diag(track.P, H)
    bad, signed, count = track.bad.copy(), track.signed.copy(), track.count.copy()
    rows = np.hstack([Z, np.eye(p)])
    sizes = np.abs(row - rows @ x) / np.sqrt(np.diag(rows @ V @ rows.T))
    order = np.roll(np.argsort(np.nan_to_num(sizes)), -first)
    for i in order[np.isfinite(row[order])]:
        e, M = row[i] - rows[i] @ x, V @ rows[i]
        F = rows[i] @ M
        prior = (1 - bad[i]) * rule.rate + bad[i] * (1 - 1 / rule.duration)
        good, worse, far = densities(e, F, H[i, i], signed[i] / (count[i] + 20))
        density = (1 - prior) * good + prior * worse
        bad[i], q, g = (
            prior * worse / density,
            prior * far / density,
            pull(rule, e, F, H[i, i]),
        )
        signed[i] += bad[i] * e / np.sqrt(F + e**2)
        count[i] += bad[i]
        w = 1 - q + q * g
        x = x + w * M * e / F
        V = V - (w - q * (1 - q) * (1 - g) ** 2 * e**2 / F) * np.outer(M, M) / F
        total += np.log(density)
    return Track(x[:m], V[:m, :m], bad, signed, count), total


def run(y, model, rule):
    """The states, covariances, probabilities and log likelihoods, and the jumps' steps."""
    Z, H, T, Q = (model[x] for x in ("design", "obs_cov", "transition", "state_cov"))
    main = fresh(model["initial_state"], model["initial_state_cov"], len(Z))
    restart, kept, jumps, tries = None, [], [], -1
    for t, row in enumerate(y):
        before, (main, loglike) = main, updated(main, row, Z, H, rule)
        rejected = (main.bad > 0.5) & np.isfinite(row)
        votes = 1.0 * (Z @ Z.T != 0) * np.isfinite(row)
        rejected &= 3 * votes @ rejected >= 2 * votes.sum(axis=1)
        if restart is None and rejected.any():
            squares = (row - Z @ before.a) ** 2 / np.diag(Z @ before.P @ Z.T)
            restart = fresh(before.a, (1 + squares[rejected].max()) * before.P, len(Z))
            born, wins, ratio, tries = t, 0, 0.0, tries + 1
        if restart is not None:
            restart, own = updated(restart, row, Z, H, rule, tries * (t == born))
            ratio, wins = (
                ratio + own - loglike,
                wins + (restart.bad[rejected] <= 0.5).any(),
            )
            if (restart.bad > 0.5).sum() >= (main.bad > 0.5).sum():
                restart = None
            elif wins >= 5 * rule.duration:
                main, restart = restart if ratio > 0 else main, None
                jumps += [born] * bool(ratio > 0)
        kept.append(
            (main.a, main.P, np.where(np.isnan(row), np.nan, main.bad), loglike)
        )
        main, restart = (
            x and replace(x, a=T @ x.a, P=T @ x.P @ T.T + Q) for x in (main, restart)
        )
    return *map(np.array, zip(*kept, strict=True)), jumps


def chain(good, worse, rule):
    """The probabilities of being bad, by forward and backward sums over one channel."""
    A = np.array(
        [[1 - rule.rate, rule.rate], [1 / rule.duration, 1 - 1 / rule.duration]]
    )
    likelihood, forward, backward = (
        np.c_[good, worse],
        [np.array([1.0, 0])],
        [np.ones(2)],
    )
    for ahead, behind in zip(likelihood, likelihood[::-1], strict=True):
        f, b = forward[-1] @ A * ahead, A @ (behind * backward[-1])
        forward.append(f / f.sum())
        backward.append(b / b.sum())
    both = np.array(forward[1:]) * backward[-2::-1]
    return both[:, 1] / both.sum(axis=1)


def smooth(y, model, rule):
    """States and probabilities from the joint law of all readings; none missing, no jump."""
    Z, H, T, Q = (model[x] for x in ("design", "obs_cov", "transition", "state_cov"))
    (n, p), m, (filtered, _, bad, _, _) = y.shape, len(T), run(y, model, rule)
    spread = np.linalg.inv(np.eye(n * m) - np.kron(np.eye(n, k=-1), T))
    mean, design = spread[:, :m] @ model["initial_state"], np.kron(np.eye(n), Z)
    cov = (
        spread
        @ linalg.block_diag(model["initial_state_cov"], *[Q] * (n - 1))
        @ spread.T
    )
    S, v = design @ cov @ design.T + np.kron(np.eye(n), H), y.ravel() - design @ mean
    errors = y - np.vstack([model["initial_state"], filtered[:-1] @ T.T]) @ Z.T
    extra, weight, noise = rule.duration * errors**2 * (bad > 0.5), 1 - bad, np.diag(H)
    for _ in range(10):
        inverse = np.linalg.inv(S + np.diag(extra.ravel()))
        e = (inverse @ v / np.diag(inverse)).reshape(n, p)
        F = 1 / np.diag(inverse).reshape(n, p) - extra
        side = (bad * e / np.sqrt(F + e**2)).sum(axis=0) / (bad.sum(axis=0) + 20)
        good, worse, far = densities(e, F, noise, side)
        bad = np.array([chain(*x, rule) for x in zip(good.T, worse.T, strict=True)]).T
        before, weight = weight, 1 - bad * far / worse * (1 - pull(rule, e, F, noise))
        extra = F * (1 / weight - 1)
        if np.abs(weight - before).max() < 0.01:
            break
    state = mean + cov @ design.T @ np.linalg.solve(S + np.diag(extra.ravel()), v)
    return state.reshape(n, m), bad
