"""The rLS.AO and rLS.IO corrections.

Each replaces the whitened innovation e by the one that makes the classical update
come out at the robust state. The classical smoother then applies unchanged.
"""

import math
from typing import Any, NamedTuple

from .calibration import (
    BINS,
    EFFICIENCY,
    FIXED,
    RADIUS,
    channel_height,
    solve_height,
    sphere_rule,
)
from .gaussian import REGULAR, SKIPPED, Step, whiten
from .jit import Array, inline, lean
from .linalg import eigen
from .vectors import add, clear, dot, put
from .views import zeros


class Clipping(NamedTuple):
    """An rLS rule as the kernels read it."""

    shifts: bool  # rLS.IO, not rLS.AO
    per_channel: bool
    method: int
    target: float  # the radius or the efficiency
    heights: Array  # by rank for a Mahalanobis radius; by channel when fixed
    metric: Array  # the norm's weight matrix; empty for the Mahalanobis norm
    first: int = 0  # the first step that may be clipped


class Scratch(NamedTuple):
    """Work space for one correction."""

    L: Array  # row r: the clipped vector when e is the r-th unit vector
    Y: Array  # row r: the state error if that vector were dropped
    inverse: Array  # a generalised inverse of Z P Z'
    S: Array
    B: Array
    V: Array
    vectors: Array
    table: Array
    last: Array  # the spread and cost of the latest calibration
    answer: Array  # its target and height


@lean
def new_scratch(pool: Any, p: int, m: int, rule: Clipping) -> Scratch:
    squares = zeros(pool, (4, p, p))
    bins = BINS if len(rule.metric) and rule.method != FIXED else 1
    return Scratch(
        zeros(pool, (p, p if rule.shifts else m)), zeros(pool, (p, m)),
        squares[0], squares[1], squares[2], squares[3],
        zeros(pool, (4, p)), zeros(pool, (2, bins, 3)), zeros(pool, (2, p)), zeros(pool, (2,)),
    )  # fmt: skip


@lean
def _invert_signal(Z: Array, whitened: bool, w: Step, k: Scratch) -> None:
    """Invert Z P Z' where it has rank: Moore-Penrose, or its unit-free analogue."""
    p = Z.shape[0]
    S, V, size = k.S, k.V, k.vectors[0]
    for i in range(p):
        for j in range(p):
            present = w.seen[i] != SKIPPED and w.seen[j] != SKIPPED
            S[i, j] = dot(w.M[i], Z[j]) if present else 0.0
    if whitened:
        for i in range(p):
            whiten(S[i], w, V[i])
        for i in range(p):
            for j in range(p):
                size[j] = V[j, i]
            whiten(size, w, S[i])
    top = 0.0
    for i in range(p):
        size[i] = S[i, i]
        top = max(top, size[i])
        clear(k.inverse[i])
    eigen(S, V)
    row = k.vectors[1]
    for r in range(p):
        floor = (1e-13 if whitened else 1e-28) * top
        clear(row)
        for j in range(p):
            floor += 1e-12 * V[r, j] ** 2 * size[j]
            if not whitened:
                row[j] = V[r, j]
            elif w.kind[j] == REGULAR:
                add(row, V[r, j], w.W[j])
        if S[r, r] > floor:
            for i in range(p):
                add(k.inverse[i], row[i] / S[r, r], row)


@inline
def _state_effect(x: Array, shifts: bool, w: Step, k: Scratch, out: Array) -> None:
    """Carry a clipped vector into the state: as it is for AO, by Z^Σ for IO."""
    if not shifts:
        put(out, 1.0, x)
        return
    clear(out)
    for i in range(w.M.shape[0]):
        add(out, dot(k.inverse[i], x), w.M[i])


@inline
def _inner(x: Array, metric: Array, y: Array) -> float:
    total = 0.0
    for i in range(metric.shape[0]):
        total += x[i] * dot(metric[i], y)
    return total


@inline
def _classical_error(P: Array, w: Step) -> float:
    """The trace of the filtered covariance."""
    total = size = 0.0
    for j in range(P.shape[0]):
        size += P[j, j]
    for i in range(w.G.shape[0]):
        if w.kind[i] == REGULAR:
            total += dot(w.G[i], w.G[i])
    return size - total if size - total > 1e-12 * size else 0.0


@lean
def _mahalanobis(L: Array, cov: Array, e: Array, V: Array) -> tuple:
    """The norm of L'e under its own covariance, and that covariance's rank."""
    p, width = L.shape
    rank, norm = 0, 0.0
    for j in range(width):
        row = V[rank]
        for r in range(p):
            row[r] = L[r, j]
        size = dot(row, row)
        for r in range(rank):
            add(row, -dot(row, V[r]), V[r])
        rest = dot(row, row)
        if rest > 1e-14 * size + 1e-26 * cov[j, j] and rest > 0.0:
            put(row, 1.0 / math.sqrt(rest), row)
            length = abs(dot(row, e))
            norm = math.hypot(norm, length) if rank else length
            rank += 1
            if rank == p:
                break
    return norm, rank


@lean
def _calibrate(rule: Clipping, rank: int, error: float, w: Step, k: Scratch) -> tuple:
    """The height of this step, and the lowest efficiency that clipping can give."""
    p = k.S.shape[0]
    spread, cost, row = k.vectors[0], k.vectors[1], k.vectors[2]
    total = 0.0
    for r in range(p):
        clear(k.B[r])
        if rule.method == EFFICIENCY:
            _state_effect(k.L[r], rule.shifts, w, k, k.Y[r])
            for s in range(r + 1):
                k.B[r, s] = k.B[s, r] = dot(k.Y[r], k.Y[s])
            total += k.B[r, r]
    target, lowest = rule.target, 0.0
    if rule.method == EFFICIENCY:
        if total == 0.0:
            return math.inf, 0.0
        if error == 0.0:
            return math.inf, math.nan
        target, lowest = (1.0 / target - 1.0) * error, error / (error + total)
    table = k.table[0]
    if len(rule.metric) == 0:
        table[0, 0], table[0, 1], table[0, 2] = 1.0, 1.0, total / rank
        return solve_height(table, rank, rule.method, target), lowest
    eigen(k.S, k.V)
    rank, top = 0, 0.0
    for r in range(p):
        top = max(top, k.S[r, r])
    for r in range(p):
        for s in range(p):
            row[s] = dot(k.B[s], k.V[r])
        spread[rank], cost[rank] = max(k.S[r, r], 0.0), dot(row, k.V[r])
        if spread[rank] > 1e-14 * top or cost[rank] > 1e-14 * total:
            rank += 1
    # Once the filter has settled, every step asks the same question.
    change = abs(k.answer[0] - target) / target
    for r in range(p):
        if r >= rank:
            spread[r] = cost[r] = 0.0
        change += abs(k.last[0, r] - spread[r]) / top
        change += abs(k.last[1, r] - cost[r]) / total if total else 0.0
    if change > 1e-13:
        put(k.last[0], 1.0, spread)
        put(k.last[1], 1.0, cost)
        sphere_rule(spread, cost, rank, table, k.table[1])
        k.answer[0] = target
        k.answer[1] = solve_height(table, rank, rule.method, target)
    return k.answer[1], lowest


@lean
def _follow(dropped: Array, w: Step, k: Scratch) -> None:
    """Add Z^Σ times the clipped-off part of the observation error to the update."""
    u = k.vectors[0]
    for i in range(u.shape[0]):
        u[i] = dot(k.inverse[i], dropped)
    for r in range(u.shape[0]):
        if w.kind[r] == REGULAR:
            w.e[r] += dot(w.C[r], u)


@lean
def _clip_channels(
    rule: Clipping, P: Array, w: Step, k: Scratch, weight: Array, height: Array
) -> float:
    """Clip each channel's share by itself."""
    p = weight.shape[0]
    x, sd, unit = k.vectors[3], k.vectors[2], k.vectors[1]
    for i in range(p):
        # x is v for AO and H F^-1 v for IO; S is its covariance, Y its state effect.
        x[i] = 0.0 if rule.shifts else w.v[i]
        clear(k.Y[i])
        for r in range(p):
            k.S[i, r] = 0.0 if rule.shifts else w.F[i, r]
        for r in range(p):
            if rule.shifts:
                x[i] += k.L[r, i] * w.e[r]
                add(k.S[i], k.L[r, i], k.L[r])
                add(k.Y[i], k.inverse[i, r], w.M[r])
            elif w.kind[r] == REGULAR:
                add(k.Y[i], w.W[r, i], w.G[r])
        sd[i] = math.sqrt(max(k.S[i, i], 0.0)) if w.seen[i] != SKIPPED else 0.0
        if len(rule.metric) == 0:
            unit[i] = 1.0
        elif rule.shifts:
            unit[i] = sd[i] * math.sqrt(rule.metric[i, i])
        else:
            unit[i] = sd[i] * math.sqrt(_inner(k.Y[i], rule.metric, k.Y[i]))
    common, lowest = rule.heights[1], 0.0
    if rule.method == EFFICIENCY:
        error, total = _classical_error(P, w), 0.0
        for i in range(p):
            for j in range(p):
                k.B[i, j] = sd[i] * sd[j] * dot(k.Y[i], k.Y[j])
                k.S[i, j] = k.S[i, j] / (sd[i] * sd[j]) if k.B[i, j] else 0.0
                total += k.B[i, j] * k.S[i, j]
        if total == 0.0 or error == 0.0:
            return math.nan if total else 0.0
        common = channel_height(k.S, k.B, (1.0 / rule.target - 1.0) * error)
        lowest = error / (error + total)
    for i in range(p):
        if sd[i] > 0.0 and unit[i] > 0.0:
            height[i] = rule.heights[i] if rule.method == FIXED else common * unit[i]
            size = abs(x[i]) / sd[i] * unit[i]
            if size > height[i]:
                weight[i] = height[i] / size
        x[i] *= 1.0 - weight[i] if rule.shifts else weight[i]
    if rule.shifts:
        _follow(x, w, k)
    else:
        whiten(x, w, w.e)
    return lowest


@lean
def clip(
    rule: Clipping,
    Z: Array,
    H: Array,
    P: Array,
    w: Step,
    k: Scratch,
    weight: Array,
    height: Array,
) -> float:
    """Turn w.e into the robust innovation, and lower `weight` and `height` to match.

    Returns the lowest efficiency that clipping can give at this step: zero where the
    rule does not ask, and NaN where any clipping at all costs infinitely much.
    """
    p = len(Z)
    for r in range(p):
        clear(k.L[r])
        if w.kind[r] == REGULAR:
            if not rule.shifts:
                put(k.L[r], 1.0, w.G[r])
            for j in range(p if rule.shifts else 0):
                if w.seen[j] != SKIPPED:
                    k.L[r, j] = dot(H[j], w.W[r])
    standardised = len(rule.metric) == 0
    inverted = rule.shifts and (rule.per_channel or rule.method == EFFICIENCY)
    if inverted:
        _invert_signal(Z, standardised, w, k)
    if rule.per_channel:
        return _clip_channels(rule, P, w, k, weight, height)

    rank = 0
    if standardised and rule.shifts:
        norm, rank = _mahalanobis(k.L, H, w.e, k.V)
    elif standardised:
        norm, rank = _mahalanobis(k.L, P, w.e, k.V)
    else:
        size = 1e-300
        for r in range(p):
            size = max(size, abs(w.e[r]))
            for s in range(r + 1):
                k.S[r, s] = k.S[s, r] = _inner(k.L[r], rule.metric, k.L[s])
            rank += k.S[r, r] > 0.0
        # Scaling first keeps the square of a huge value finite.
        put(k.vectors[3], 1.0 / size, w.e)
        norm = size * math.sqrt(max(_inner(k.vectors[3], k.S, k.vectors[3]), 0.0))
    if rank == 0:
        return 0.0

    lowest = 0.0
    if rule.method == FIXED:
        height[0] = rule.heights[0]
    elif rule.method == RADIUS and standardised:
        height[0] = rule.heights[rank]
    else:
        height[0], lowest = _calibrate(rule, rank, _classical_error(P, w), w, k)
    if norm <= height[0]:
        return lowest
    weight[0] = height[0] / norm
    if not rule.shifts:
        put(w.e, weight[0], w.e)
        return lowest
    if not inverted:
        _invert_signal(Z, standardised, w, k)
    dropped = k.vectors[3]
    clear(dropped)
    for r in range(p):
        add(dropped, (1.0 - weight[0]) * w.e[r], k.L[r])
    _follow(dropped, w, k)
    return lowest
