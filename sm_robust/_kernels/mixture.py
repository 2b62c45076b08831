"""The mixture filter: a Kalman filter for each of a few histories of outliers.

At each step every history branches, the likeliest children are kept, and those that
have come to the same state are merged. The branches and merges form a lattice, from
which the smoother draws whole histories.
"""

import math
from typing import Any, NamedTuple

from .filtering import Record, predict, refresh_pattern
from .gaussian import (
    REGULAR,
    State,
    Step,
    System,
    at,
    factor,
    innovate,
    is_diffuse,
    new_step,
    observe,
    update_cov,
    update_mean,
    whiten,
)
from .hypotheses import (
    ELAPSED,
    LAST,
    RUN,
    SHIFTS,
    SPIKES,
    WEIGHT,
    Candidates,
    Mixture,
    branch,
    limit_innovation,
)
from .jit import Array, entry, inline, lean
from .lattice import WIDTH, Lattice
from .linearizing import Nonlinear, failed, linearize
from .vectors import add, clear, dot, put
from .views import integers, new_pool, release, view, zeros

# Histories merge when their means, in standard deviations, and their variances,
# relatively, differ by less than this.
_CLOSE = 0.4

# A history this much lighter than another merges with it from further away. Below
# _LEAST of the best one's weight it is dropped.
_LIGHT, _CLOSE_IF_LIGHT, _LEAST = 0.01, 2.0, 2e-5

# A shift adds at most this many innovation variances; its mean carries the rest. More
# would cancel away the digits of the covariance.
_MOST_SIZE = 1e6

# A spike of more innovation variances than this is recorded as infinite: missing.
_GROSS = 1e12

# All histories share one linearisation of a nonlinear model. It stays with those that
# have not shifted until a shift is about e**_DOUBT times likelier, or a spike could drag
# it away from the history that is right.
_DOUBT = 7.0


class Beam(NamedTuple):
    """Work space for the mixture filter."""

    children: State
    candidates: Candidates
    chosen: Array
    H: Array
    size: Array


@lean
def _new_beam(pool: Any, p: int, m: int, kinds: int) -> Beam:
    most = WIDTH * (kinds + 5)
    children = State(
        zeros(pool, (WIDTH, m)), zeros(pool, (WIDTH, m, m)),
        zeros(pool, (m, 0)), zeros(pool, (WIDTH, LAST + p)),
    )  # fmt: skip
    labels, events = integers(pool, (2, most)), zeros(pool, (2, most, kinds))
    signatures = zeros(pool, (2, kinds, p))
    candidates = Candidates(
        zeros(pool, (most,)), labels[0], labels[1], events[0], events[1],
        signatures[0], signatures[1], zeros(pool, (p,)), zeros(pool, (kinds,)),
    )  # fmt: skip
    chosen = integers(pool, (WIDTH,))
    return Beam(children, candidates, chosen, zeros(pool, (p, p)), zeros(pool, (m,)))


@lean
def _collapse(state: State, doubt: float, weight: Array, a: Array, P: Array) -> None:
    """The mean and covariance over all histories; a shift costs `doubt` in log weight."""
    total = 0.0
    for h in range(WIDTH):
        weight[h] = state.memo[h, WEIGHT]
        if doubt and weight[h]:
            weight[h] *= math.exp(
                doubt * (state.memo[0, SHIFTS] - state.memo[h, SHIFTS])
            )
        total += weight[h]
    put(a, 1.0, state.a[0])
    clear(P)
    for h in range(1, WIDTH):
        for i in range(len(a) if weight[h] else 0):
            a[i] += weight[h] / total * (state.a[h, i] - state.a[0, i])
    for h in range(WIDTH):
        share, own = weight[h] / total, state.a[h]
        for i in range(len(a) if share else 0):
            for j in range(len(a)):
                P[i, j] += share * (
                    state.P[h, i, j] + (own[i] - a[i]) * (own[j] - a[j])
                )


@lean
def _choose(c: Candidates, count: int, chosen: Array) -> tuple:
    """Pick the likeliest children, best first, and turn log weights into weights."""
    weight = c.log_weight
    top = -math.inf
    for k in range(count):
        top = max(top, weight[k])
    total, patch = 0.0, -1
    for k in range(count):
        weight[k] = math.exp(weight[k] - top)
        total += weight[k]
        if (
            c.patch[k]
            and weight[k] > 1e-12
            and (patch < 0 or weight[k] > weight[patch])
        ):
            patch = k
    # A patch looks poor until it ends, so the best one always gets a place.
    room = WIDTH - 1 if patch >= 0 and weight[patch] < 1.0 else WIDTH
    kept = 0
    for k in range(count):
        if not weight[k] > _LEAST or (room < WIDTH and k == patch):
            continue
        place = kept
        while place > 0 and weight[k] > weight[chosen[place - 1]]:
            if place < room:
                chosen[place] = chosen[place - 1]
            place -= 1
        if place < room:
            chosen[place] = k
            kept = min(kept + 1, room)
    if room < WIDTH:
        chosen[kept] = patch
        kept += 1
    return kept, top + math.log(total)


@lean
def _grow(
    rule: Mixture,
    y: Array,
    d: Array,
    Z: Array,
    H: Array,
    mixed: bool,
    state: State,
    child: int,
    beam: Beam,
    w: Step,
    variance: Array,
    mean: Array,
) -> None:
    """Update one child with its events' variances, and note them for the lattice."""
    p, m = Z.shape
    c, slot = beam.candidates, beam.chosen[child]
    parent, size = c.parent[slot], c.size[slot]
    a, P, memo = (
        beam.children.a[child],
        beam.children.P[child],
        beam.children.memo[child],
    )
    put(a, 1.0, state.a[parent])
    put(P, 1.0, state.P[parent])
    put(memo, 1.0, state.memo[parent])
    put(variance, 1.0, c.variance[slot])
    clear(mean)
    put(beam.H, 1.0, H)
    spiked = shifted = capped = False
    for k in range(variance.shape[0]):
        if size[k] > 0.0 and k < p:
            spiked = True
            beam.H[k, k] += variance[k]
        elif size[k] > 0.0:
            shifted = True
            if size[k] > _MOST_SIZE:
                capped = True
                variance[k] *= _MOST_SIZE / size[k]
            u = rule.shifts[k - p]
            for i in range(m):
                for j in range(m if u[i] != 0.0 else 0):
                    P[i, j] += variance[k] * (u[i] * u[j])
    factor(Z, beam.H, P, mixed, w)
    for again in range(3 if capped else 0, -1, -1):
        innovate(y, d, Z, a, w)
        for i in range(p):
            if size[i] > _GROSS:
                w.v[i] = 0.0
        if not capped:
            limit_innovation(w)
        whiten(w.v, w, w.e)
        for k in range(p, variance.shape[0] if again else p):
            if size[k] > _MOST_SIZE:
                move = 0.0
                for i in range(p):
                    for r in range(p):
                        if w.kind[r] == REGULAR:
                            move += w.e[r] * w.W[r, i] * dot(Z[i], rule.shifts[k - p])
                mean[k - p] += variance[k] * move
                add(a, variance[k] * move, rule.shifts[k - p])
    update_mean(a, w)
    update_cov(P, mixed, w)

    cells, repeatable = 0, False
    for i in range(p):
        cells += w.kind[i] == REGULAR
    for i in range(p if cells else 0):
        # Only a clear spike can start a patch: one beyond three standard deviations.
        clear_spike = 22.5 < size[i] <= _GROSS
        memo[LAST + i] = w.v[i] if clear_spike else 0.0
        repeatable = repeatable or clear_spike
        if size[i] > _GROSS:
            variance[i] = math.inf
    if cells:
        memo[RUN] = repeatable * (2.0 if c.patch[slot] else 1.0)
        memo[ELAPSED] += 1.0
    memo[SPIKES] += spiked and not c.patch[slot]
    memo[SHIFTS] += shifted
    memo[WEIGHT] = c.log_weight[slot]


@inline
def _alike(one: State, i: int, other: State, j: int, floor: Array) -> bool:
    if one.memo[i, RUN] != other.memo[j, RUN]:
        return False
    light = one.memo[i, WEIGHT] < _LIGHT * other.memo[j, WEIGHT]
    close = _CLOSE_IF_LIGHT if light else _CLOSE
    for k in range(floor.shape[0]):
        first, second = one.P[i, k, k], other.P[j, k, k]
        scale = min(first, second) + floor[k]
        gap = abs(one.a[i, k] - other.a[j, k]) - 1e-14 * abs(one.a[i, k])
        if gap * abs(gap) > close**2 * scale or abs(first - second) > close * scale:
            return False
    return True


@lean
def _merge(
    children: State, kept: int, state: State, Q: Array, floor: Array, merged: Array
) -> int:
    """Move the children into `state`, matching the moments of those that are alike."""
    m = floor.shape[0]
    total = 0.0
    clear(floor)
    for child in range(kept):
        total += children.memo[child, WEIGHT]
        for k in range(m):
            floor[k] = max(floor[k], 0.01 * children.P[child, k, k])
    # A state that is known exactly has a variance of rounding error.
    largest = 0.0
    for k in range(m):
        largest = max(largest, max(floor[k], Q[k, k]))
    for k in range(m):
        floor[k] += 1e-10 * largest
    count = 0
    for child in range(kept):
        a, P, memo = children.a[child], children.P[child], children.memo[child]
        memo[WEIGHT] /= total
        h = 0
        while h < count and not _alike(children, child, state, h, floor):
            h += 1
        merged[child] = h
        if h == count:
            put(state.a[h], 1.0, a)
            put(state.P[h], 1.0, P)
            put(state.memo[h], 1.0, memo)
            count += 1
            continue
        state.memo[h, WEIGHT] += memo[WEIGHT]
        share = memo[WEIGHT] / state.memo[h, WEIGHT]
        add(a, -1.0, state.a[h])
        add(state.a[h], share, a)
        for i in range(m):
            row = state.P[h, i]
            for j in range(m):
                row[j] += share * (P[i, j] - row[j] + (1.0 - share) * (a[i] * a[j]))
        for k in range(SPIKES, ELAPSED):
            state.memo[h, k] += share * (memo[k] - state.memo[h, k])
    for h in range(count, WIDTH):
        state.memo[h, WEIGHT] = 0.0
    return count


@entry
def run_mixture(
    y: Array,
    s: System,
    state: State,
    lead: bool,
    rule: Mixture,
    may_shift: Array,
    record: bool,
    out: Record,
    lattice: Lattice,
    nonlinear: Nonlinear | None,
) -> int:
    """Filter y as `run_filter` does. Without `record`, only `out.loglike` is filled.

    Returns the number of diffuse steps, or -1 - t if the filter overflowed at step t.
    """
    y, s, state, rule, may_shift = view((y, s, state, rule, may_shift))
    out, lattice = view((out, lattice))
    p, m, pool = y.shape[1], state.a.shape[1], new_pool()
    w, beam = new_step(pool, p, m), _new_beam(pool, p, m, p + len(rule.shares))
    count = 0
    while count < WIDTH and state.memo[count, WEIGHT] > 0.0:
        count += 1
    diffuse = is_diffuse(state.A)
    diffuse_steps = 0
    c, shares = beam.candidates, zeros(pool, (WIDTH,))
    if nonlinear is not None:
        model, centre, spread = view(nonlinear), beam.children.a[0], beam.children.P[0]
        if lead:
            _collapse(state, _DOUBT, shares, centre, spread)
            linearize(model.transition, 0, centre, spread, s.c, s.T, s.Q)
    for t in range(y.shape[0]):
        if t > 0 or lead:
            refresh_pattern(s.T, max(t - 1, 0), t <= 1, w)
            diffuse = predict(s, max(t - 1, 0), state, count, diffuse, w)
        diffuse_steps += diffuse
        if diffuse and record:
            put(out.A[at(out.A, t)], 1.0, state.A)
        a, P = out.a[at(out.a, t)], out.P[at(out.P, t)]
        if record:
            _collapse(state, 0.0, shares, a, P)
        if nonlinear is not None:
            _collapse(state, _DOUBT, shares, centre, spread)
            linearize(model.observation, t, centre, spread, s.d, s.Z, s.H)
            if failed(model):
                break
        d, Z, H = s.d[at(s.d, t)], s.Z[at(s.Z, t)], s.H[at(s.H, t)]
        mixed = observe(y[t], Z, state.A, diffuse, w)
        if diffuse and record:
            put(out.filtered_diffuse[at(out.filtered_diffuse, t)], 1.0, state.A)
        if record:
            factor(Z, H, P, mixed, w)
            innovate(y[t], d, Z, a, w)
            whiten(w.v, w, out.standardized[t])
            put(out.forecast[t], 1.0, w.forecast)
            put(out.F[at(out.F, t)], 1.0, w.F)

        # Shifts inside a diffuse step are the look-ahead's business.
        shifts, slots = may_shift[at(may_shift, t)] and not mixed, 0
        for h in range(count):
            factor(Z, H, state.P[h], mixed, w)
            innovate(y[t], d, Z, state.a[h], w)
            slots = branch(rule, h, state.memo[h], y[t], Z, shifts, w, c, slots)
        kept, out.loglike[t] = _choose(c, slots, beam.chosen)
        if kept == 0:
            diffuse_steps = -1 - t
            break

        k = at(lattice.weight, t)
        clear(lattice.weight[k])
        clean = total = 0.0
        for child in range(kept):
            variance, mean = lattice.variance[k, child], lattice.mean[k, child]
            _grow(rule, y[t], d, Z, H, mixed, state, child, beam, w, variance, mean)
            slot = beam.chosen[child]
            lattice.parent[k, child] = c.parent[slot]
            lattice.weight[k, child] = c.log_weight[slot]
            total += c.log_weight[slot]
            clean += c.log_weight[slot] * (dot(c.size[slot], c.size[slot]) == 0.0)
        put(lattice.weight[k], 1.0 / total, lattice.weight[k])
        count = _merge(
            beam.children, kept, state, s.Q[at(s.Q, t)], beam.size, lattice.merged[k]
        )
        a, P = out.filtered[at(out.filtered, t)], out.filtered_cov[at(out.filtered, t)]
        if record:
            out.weight[t, 0], out.height[t, 0] = clean / total, math.inf
            _collapse(state, 0.0, shares, a, P)
        if nonlinear is not None:
            if not lead:
                _collapse(state, _DOUBT, shares, centre, spread)
                linearize(model.transition, t, centre, spread, s.c, s.T, s.Q)
    release(pool)
    return diffuse_steps
