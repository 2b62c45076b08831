"""The Gaussian sum filter in plain NumPy, for any number of channels.

It follows docs/mixture.md section by section, with dense matrices and a Kalman update for
each candidate, and defines what the compiled filter must give. It takes constant matrices
and a proper start. Only the table of events and the constants come from the package.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, stats

from sm_robust._mixture import constants
from sm_robust._mixture.events import COMMON, KINDS

C = constants.CONSTANTS


@dataclass
class Component:
    weight: float
    a: np.ndarray
    P: np.ndarray
    models: np.ndarray  # the probability of each volatility model
    logs: np.ndarray  # and its log scale
    scale: float = 1.0
    counts: np.ndarray = field(default_factory=lambda: np.zeros(len(KINDS)))
    elapsed: float = 0.0
    bias: float = 0.0
    alert: float = 0.0
    protected: float = 0.0
    distance: float = 0.0


@dataclass
class Candidate:
    parent: int
    events: list  # rows of the table
    squares: list  # each one's squared size, given those before it
    rest: float  # the sum of squares that they leave
    prior: float
    weight: float = 0.0
    models: np.ndarray = None
    is_common: bool = False


def size_density(kind, square, precision=1.0):
    scale = KINDS[kind].scale / np.sqrt(precision)
    return stats.t.pdf(np.sqrt(square), KINDS[kind].tails, scale=scale)


def noise_density(square, count, precision, tails):
    """Of so many elements with the variance 1 / precision each."""
    if count == 0:
        return 1.0
    x, dof = np.sqrt(square) * np.eye(count)[0], tails * count
    if np.isinf(tails):
        return stats.norm.pdf(x, scale=precision**-0.5).prod()
    return stats.multivariate_t.pdf(
        x, shape=np.eye(count) * (1 - 2 / dof) / precision, df=dof
    )


class GaussianSum:
    def __init__(self, system, table, rule, period):
        self.d, Z, self.H, c, T, Q = (matrix[0] for matrix in system)
        self.table, self.rule, self.m, p = table, rule, len(T), len(Z)
        if table.decay:  # One more state holds a temporary change.
            Z, c = np.c_[Z, [1.0]], np.append(c, 0)
            T, Q = linalg.block_diag(T, table.decay), linalg.block_diag(Q, 0)
        self.Z, self.c, self.T, self.Q = Z, c, T, Q
        self.is_spike = table.channel >= 0
        self.effects = table.loading @ Z.T + (table.channel[:, None] == np.arange(p))
        self.effects[np.abs(self.effects) < 1e-10] = 0.0
        self.volatility = (
            constants.MOVING if rule.volatility == "learned" else constants.CONSTANT
        )
        self.width = int(np.clip(constants.MOST_ELEMENTS // p, 2, constants.WIDTH))
        self.recurrence = period + constants.RECURRENCE
        horizon = range(len(T) + constants.HORIZON + 1)
        ahead = np.array([Z @ np.linalg.matrix_power(T, h) for h in horizon])
        self.influence = (ahead[1:] ** 2).max(axis=0)
        self.noise = np.diag(self.H) + np.einsum(
            "hij,jk,hik->i", ahead[:-1], Q, ahead[:-1]
        )

    def rates(self, own, most=C.most_rate):
        present = np.isin(np.arange(len(KINDS)), self.table.kind)
        usual, follows = present * np.array([(k.rate, k.follows) for k in KINDS]).T
        count, total = own.counts.sum(), usual.sum()
        rate = (C.prior_steps * total + count) / (C.prior_steps + own.elapsed)
        shares = (C.prior_events * usual / total + own.counts) / (
            C.prior_events + count
        )
        rates = max(rate, C.least_rate * total) * shares + min(own.alert, 1) * follows
        spikes, shifts = self.rule.ao_rate, self.rule.io_rate
        if spikes is None and shifts is None:
            left = C.faulty_shifts
            odds = C.faulty_odds * left ** own.counts[1:].sum()
            odds *= (left + (1 - left) * total / usual[0]) ** own.counts[0]
            moved = (1 - left) * odds / (1 + odds) * rates[1:]
            rates = np.append(rates[0] + moved.sum(), rates[1:] - moved)
        rates[0] = min(rates[0], most) if spikes is None else spikes
        if others := rates[1:].sum():
            rates[1:] *= (
                min(others, C.most_rate) if shifts is None else shifts
            ) / others
        return rates

    def explanations(self, h, own, e, g):
        """The candidates of a component, from its innovation e and signatures g."""
        table, n = self.table, len(e)
        if n == 0:
            return [Candidate(h, [], [], 0.0, 1.0)]
        shares = np.where(self.is_spike, 1 / n, table.share)
        priors = self.rates(own)[table.kind] * shares * g.any(axis=1)

        def left_by(events):
            X = g[events].T
            return np.sum((e - X @ np.linalg.lstsq(X, e, rcond=None)[0]) ** 2)

        found = [
            Candidate(h, [k], [e @ e - left_by([k])], left_by([k]) * (n > 1), priors[k])
            for k in np.flatnonzero(priors)
        ]
        spikes = [x for x in found if self.is_spike[x.events[0]]]
        shifts = [x for x in found if not self.is_spike[x.events[0]]]
        clean = 1 - priors.sum()
        further = min(self.rates(own, np.inf)[0] / n, C.most_rate)
        if n > 1 and table.kind[-1] == COMMON:
            row, prior = len(table.kind) - 1, self.rates(own)[COMMON]
            found.append(Candidate(h, [row], [e @ e / n], 0.0, prior, is_common=True))
            clean -= prior
        if n == 1 and spikes and shifts:
            shift = max(shifts, key=lambda x: x.prior)
            events, prior = (
                shift.events + spikes[0].events,
                shift.prior * spikes[0].prior,
            )
            found.append(Candidate(h, events, shift.squares, 0.0, prior))
            clean -= prior
        found.append(Candidate(h, [], [], e @ e, max(clean, C.least_clean)))
        for group in filter(None, (spikes, shifts) if n > 1 else ()):
            least = min(x.rest for x in group)
            chain = first = next(x for x in group if x.rest <= least * (1 + 1e-9))
            while len(chain.events) < n:
                best, gain = None, 0.0
                for k in np.flatnonzero(priors * (self.is_spike | (group is shifts))):
                    square = chain.rest - left_by([*chain.events, k])
                    prior = further if self.is_spike[k] else priors[k]
                    prior *= size_density(table.kind[k], max(square, 0))
                    odds = np.log(prior) - stats.norm.logpdf(np.sqrt(max(square, 0)))
                    if square > C.least_square and odds > gain + 1e-7:
                        events, squares = [*chain.events, k], [*chain.squares, square]
                        best = Candidate(
                            h, events, squares, left_by(events), chain.prior * prior
                        )
                        gain = odds
                if best is None:
                    break
                chain = best
            found += [chain] * (chain is not first)
        return found

    def branch(self, h, own, y):
        seen = ~np.isnan(y)
        F = self.Z @ own.P @ self.Z.T + own.scale * self.H
        W = np.linalg.inv(np.linalg.cholesky(F[np.ix_(seen, seen)]))
        e, g = W @ (y - self.d - self.Z @ own.a)[seen], self.effects[:, seen] @ W.T
        found, precisions = (
            self.explanations(h, own, e, g),
            own.scale * np.exp(-own.logs),
        )
        for x in found:
            count = max(len(e) - len(x.events), 0)
            x.models = own.models * [
                noise_density(x.rest, count, r, model.tails)
                for r, model in zip(precisions, self.volatility, strict=True)
            ]
            if x.is_common:
                kind = KINDS[COMMON]
                law = stats.multivariate_t(0 * e, kind.scale**2, kind.tails)
                x.models = own.models * law.pdf(e)
            elif x.events:
                x.models *= size_density(
                    self.table.kind[x.events[0]], x.squares[0], precisions
                )
            x.weight = own.weight * x.prior * x.models.sum() * np.linalg.det(W)
        return found, (np.diag(F), e, g)

    def shift_square(self, x):
        pairs = zip(x.events, x.squares, strict=False)
        return sum(square for k, square in pairs if not self.is_spike[k])

    def protection(self, parents, found, best):
        """The candidate with a break that is never pruned, and for how long."""
        for h, own in enumerate(parents):
            if own.protected >= 1 and h != best.parent:
                x = max((x for x in found if x.parent == h), key=lambda x: x.weight)
                if not x.events:
                    return x, self.recurrence if best.events else own.protected - 1
                break
        if best.events and parents[best.parent].alert >= 1:
            for x in found:
                if (
                    x.parent == best.parent
                    and x.events
                    and self.table.spread[x.events[0]] >= 0
                ):
                    return x, self.recurrence
        return None, 0

    def prune(self, parents, found, protected):
        best = max(found, key=lambda x: x.weight)
        leader = parents[best.parent]

        def priority(x):
            far = self.shift_square(x)
            if x.parent != best.parent:
                far = min(far, C.most_shift) + max(
                    parents[x.parent].distance, leader.distance
                )
            far += self.shift_square(best)
            return np.inf if x is best or x is protected else x.weight * (1 + far / 4)

        cut = C.prune * sum(x.weight for x in found) / (1 + (leader.bias / C.bias) ** 8)
        ranked = sorted(map(priority, found), reverse=True)
        cut = max([cut, *ranked[self.width :][:1]])
        kept = [
            (x.weight * (1 - (cut / priority(x)) ** 2), x)
            for x in found
            if priority(x) > cut
        ]
        total = sum(weight for weight, _ in kept)
        return [(weight / total, x) for weight, x in sorted(kept, key=lambda x: -x[0])]

    def learn(self, own, x, variance, e, seen):
        """The candidate's statistics."""
        n, kinds = len(e), self.table.kind[x.events]
        counts = np.bincount(kinds, minlength=len(KINDS))
        new = replace(own, counts=own.counts + counts, elapsed=own.elapsed + (n > 0))
        new.alert = self.recurrence if x.events else max(own.alert - 1, 0)
        if n:
            new.bias = (
                0 if x.events else own.bias + C.renewal * (e.sum() / n**0.5 - own.bias)
            )
        if len(self.volatility) == 1:
            return new
        vague = np.max((variance / (C.vague * own.scale * self.noise))[seen], initial=0)
        trust = 1 / (1 + vague**2) if own.elapsed else 0
        prior, gain, memory, tails, cap = np.array(self.volatility).T
        new.models = own.models + trust * (x.models / x.models.sum() - own.models)
        new.models += C.switch * (prior - new.models)
        new.logs, events = own.logs.copy(), n if x.is_common else min(len(x.events), n)
        for k in np.flatnonzero(gain) if n else ():
            r, dof = own.scale * np.exp(-own.logs[k]), tails[k] * (n - events)
            u = x.rest * r * (dof + n - events) / (dof - 2 + x.rest * r) if dof else 0
            u += events * min(x.squares[0] * r, cap[k]) if events else 0
            renewed = gain[k] * n**0.5 / (1 + gain[k] * (n**0.5 - 1))
            new.logs[k] += np.log(1 + trust * renewed * (u / n - 1))
        new.logs *= memory
        new.scale = np.exp(new.models @ new.logs)
        return new

    def update(self, own, x, y, variance, e, g):
        """The Kalman update in the model to which the candidate's events add variance."""
        seen, table = ~np.isnan(y), self.table
        new = self.learn(own, x, variance, e, seen)
        P, H, spread = own.P.copy(), own.scale * self.H, np.zeros_like(own.P)
        sizes = [
            (kind.tails * kind.scale**2 + square) / (kind.tails + 1)
            for k, square in zip(x.events, x.squares, strict=False)
            for kind in [KINDS[table.kind[k]]]
        ]
        if len(sizes) < len(x.events):  # A shift and a spike in one element share it.
            sizes = [sizes[0] / 2] * 2
        if x.is_common:
            kind, sizes = KINDS[COMMON], []
            factor = (kind.tails * kind.scale**2 + e @ e) / (kind.tails + len(e))
            P += max(factor - 1, 0) * own.scale * self.Q
            H = H + max(factor - 1, 0) * np.diag(np.diag(H))
        for k, size in zip(x.events, sizes, strict=False):
            size /= g[k] @ g[k]
            if self.is_spike[k]:
                H = H + size * np.diag(self.effects[k])
            P += size * np.outer(table.loading[k], table.loading[k])
            if table.spread[k] >= 0:
                spread[: self.m, : self.m] += size * table.spreads[table.spread[k]]
        Z = self.Z[seen]
        K = P @ Z.T @ np.linalg.inv(Z @ P @ Z.T + H[np.ix_(seen, seen)])
        new.a = own.a + K @ ((y - self.d)[seen] - Z @ own.a)
        new.P = (P - K @ Z @ P + spread) * new.scale / own.scale
        return new

    def collapse(self, components, variance):
        w, left = (1 / variance) @ self.influence, components[:1]
        left[0].distance = 0.0
        for x in components[1:]:
            for h, own in enumerate([] if x.protected else left):
                limit = C.collapse * np.sqrt(own.weight / x.weight)
                u, v = np.diag(x.P) * w, np.diag(own.P) * w
                far = max(
                    np.max((x.a - own.a) ** 2 * w) / limit,
                    np.max(np.abs(u - v) / (1 + np.minimum(u, v)))
                    / max(limit, limit**0.5),
                )
                share = np.clip((1 + C.ramp - far) / (2 * C.ramp), 0, 1)
                if share > 5e-4:
                    left[h] = pooled([own, replace(x, weight=share * x.weight)])
                    left[h].distance, x.weight = own.distance, (1 - share) * x.weight
                if x.weight == 0:
                    break
            else:
                x.distance = np.max((x.a - left[0].a) ** 2 * w)
                left.append(x)
        return left

    def predict(self, own):
        a, P = self.c + self.T @ own.a, self.T @ own.P @ self.T.T + own.scale * self.Q
        if self.table.decay:
            P[-1, -1] += (C.uneven * own.a[-1]) ** 2
        return replace(own, a=a, P=P)

    def filter(self, data, a, P):
        """By step: the log likelihood, the state, its covariance, the chance of no event."""
        extra, priors = (
            len(self.T) - self.m,
            np.array([x.prior for x in self.volatility]),
        )
        parents = [
            Component(
                1.0, np.pad(a, (0, extra)), np.pad(P, (0, extra)), priors, 0 * priors
            )
        ]
        rows = []
        for y in data:
            branches = [self.branch(h, own, y) for h, own in enumerate(parents)]
            found = [x for candidates, _ in branches for x in candidates]
            protected, steps = self.protection(
                parents, found, max(found, key=lambda x: x.weight)
            )
            kept, components = self.prune(parents, found, protected), []
            for weight, x in kept:
                new = self.update(parents[x.parent], x, y, *branches[x.parent][1])
                components.append(
                    replace(new, weight=weight, protected=steps * (x is protected))
                )
            components = self.collapse(components, branches[kept[0][1].parent][1][0])
            whole, m = pooled(components), self.m
            clean = sum(weight for weight, x in kept if not x.events)
            rows.append(
                (
                    np.log(sum(x.weight for x in found)),
                    whole.a[:m],
                    whole.P[:m, :m],
                    clean,
                )
            )
            parents = [self.predict(own) for own in components]
        return [np.array(column) for column in zip(*rows, strict=True)]


def pooled(components):
    """One component with the moments of these, and their mean statistics."""
    total = sum(x.weight for x in components)
    mean = {
        name: sum(x.weight / total * getattr(x, name) for x in components)
        for name in vars(components[0])
    }
    for x in components:
        mean["P"] = mean["P"] + x.weight / total * np.outer(
            x.a - mean["a"], x.a - mean["a"]
        )
    return Component(**{**mean, "weight": total})
