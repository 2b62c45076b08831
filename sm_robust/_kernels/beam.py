"""One step of the mixture filter's histories: choosing, growing and merging children."""

import math
from typing import Any, NamedTuple

from .gaussian import (
    REGULAR,
    State,
    Step,
    factor,
    innovate,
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
    limit_innovation,
)
from .jit import Array, inline, lean
from .lattice import WIDTH
from .vectors import add, clear, dot, put
from .views import integers, zeros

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


class Beam(NamedTuple):
    """Work space for the mixture filter."""

    children: State
    candidates: Candidates
    chosen: Array
    H: Array
    size: Array


@lean
def new_beam(pool: Any, p: int, m: int, kinds: int) -> Beam:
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
def choose(c: Candidates, count: int, chosen: Array) -> tuple:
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
def grow(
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
def merge(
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
