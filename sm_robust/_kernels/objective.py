"""The pass that gives the heavy-tailed likelihood, by which rLS.AO models are fitted."""

import math

from .gaussian import (
    IMPOSSIBLE,
    REGULAR,
    SKIPPED,
    State,
    Step,
    System,
    at,
    contradicts,
    downdate,
    factor,
    find_pattern,
    innovate,
    is_diffuse,
    new_step,
    noise_floor,
    observe,
    project,
    rounding,
    update_cov,
    update_mean,
    whiten,
)
from .heavy_tails import LOG_NORM, STRETCH, loss, weigh
from .jit import Array, entry, lean
from .rotating import Frame, advance, design, load, plan, slots, store, varies
from .vectors import add, clear, dot, put
from .views import new_pool, release, view


@lean
def _cells(
    y: Array, Z: Array, H: Array, a: Array, P: Array, run: Array, w: Step
) -> float:
    """Take in several channels, one after the other. Returns -2 log L."""
    M, F, v, p = w.M, w.F, w.v, len(y)
    plain, error, floor = w.C, w.forecast, w.e
    project(Z, H, P, M, F)
    # Whether a cell is redundant must not depend on the weights, so a plain elimination
    # runs alongside.
    put(plain, 1.0, F)
    put(error, 1.0, v)
    for i in range(p):
        w.pivot[i], floor[i] = F[i, i], noise_floor(Z[i], P, F[i, i])
    total = 0.0
    for i in range(p):
        if w.seen[i] == SKIPPED:
            continue
        if plain[i, i] <= floor[i]:
            total -= 2 * IMPOSSIBLE * contradicts(error[i], y[i], w.pivot[i])
            continue
        part, pull, share, run[i] = weigh(v[i], F[i, i], run[i])
        total += part
        add(a, pull, M[i])
        for j in range(i + 1, p):
            v[j] -= F[i, j] * pull
            add(M[j], -share * F[i, j], M[i])
            add(F[j], -share * F[i, j], F[i])
            error[j] -= plain[i, j] / plain[i, i] * error[i]
            add(plain[j], -plain[i, j] / plain[i, i], plain[i])
        put(w.x, math.sqrt(share), M[i])
        downdate(P, w.x, True)
    return total


@lean
def _diffuse_cells(Z: Array, H: Array, a: Array, P: Array, w: Step) -> float:
    """Take in a step that has a diffuse cell, and trust it. Returns -2 log L."""
    factor(Z, H, P, True, w)
    whiten(w.v, w, w.e)
    total = 0.0
    for i in range(len(Z)):
        if w.kind[i] == REGULAR:
            total += LOG_NORM + math.log(w.pivot[i]) + loss(STRETCH * w.e[i] ** 2)
    update_mean(a, w)
    update_cov(P, True, w)
    return total


@lean
def _one_channel(
    y: Array, t: int, s: System, f: Frame, run: Array, w: Step, out: Array
) -> None:
    """Steps t and on, for one channel and no diffuse part."""
    a, P, M, felt, begin = f.a, f.P, w.x, w.pattern, t
    steady, noisy = len(s.Z) == len(s.H) == len(s.Q) == 1, s.H[0, 0, 0]
    for i in range(s.Z.shape[2]):
        noisy += s.Z[0, 0, i] * dot(s.Q[0, i], s.Z[0, 0])
    for t in range(begin, len(y)):
        if t == begin or varies(s):
            plan(s, t - 1, f)
        advance(s, t - 1, False, f)
        out[t] = 0.0
        if math.isnan(y[t, 0]):
            continue
        Z, slot = s.Z[at(s.Z, t)], slots(f)
        if felt[0, 0] == 0 or len(s.Z) > 1:
            find_pattern(Z, felt)
        clear(M)
        v, F, size = y[t, 0] - s.d[at(s.d, t), 0], s.H[at(s.H, t), 0, 0], 0.0
        for k in range(felt[0, 0]):
            z, j = Z[0, felt[0, k + 1]], slot[felt[0, k + 1]]
            add(M, z, P[j])
            v, size = v - z * a[j], size + z * z * P[j, j]
        for k in range(felt[0, 0]):
            F += Z[0, felt[0, k + 1]] * M[slot[felt[0, k + 1]]]
        if F <= rounding(size, F):
            out[t] = IMPOSSIBLE * contradicts(v, y[t, 0], F)
            continue
        total, pull, share, run[0] = weigh(v, F, run[0])
        out[t] = -0.5 * total
        add(a, pull, M)
        put(M, math.sqrt(share), M)
        # Rounding residues can pass for a variance only where the next F has no noise.
        downdate(P, M, t % 32 == 0 or not (steady and noisy > 1e-6 * F))


@lean
def _one_state(y: Array, t: int, s: System, f: Frame, run: Array, out: Array) -> None:
    """Steps t and on, for one channel and one state, which stays in a register."""
    a, P, memory = f.a[0], f.P[0, 0], run[0]
    while t < len(y):
        T, z = s.T[at(s.T, t - 1), 0, 0], s.Z[at(s.Z, t), 0, 0]
        a, P = s.c[at(s.c, t - 1), 0] + T * a, s.Q[at(s.Q, t - 1), 0, 0] + T * T * P
        v, h = y[t, 0] - s.d[at(s.d, t), 0] - z * a, s.H[at(s.H, t), 0, 0]
        F, total = h + z * z * P, 0.0
        if F <= rounding(F, F):
            total = -2 * IMPOSSIBLE * contradicts(v, y[t, 0], F)
        elif not math.isnan(y[t, 0]):
            total, pull, share, memory = weigh(v, F, memory)
            a, fall = a + pull * (z * P), share * (z * P) ** 2
            P = 0.0 if P - fall < 1e-14 * fall else P - fall
        out[t] = -0.5 * total
        t += 1
    f.a[0], f.P[0, 0], run[0] = a, P, memory


@entry
def spike_loglike(y: Array, s: System, state: State, out: Array) -> None:
    """Fill `out` with each step's log density; `state` ends up filtered."""
    y, s, state, out = view((y, s, state, out))
    (n, p), run, pool = y.shape, state.memo[0], new_pool()
    f = load(pool, state, p)
    w = new_step(pool, p, len(f.a))
    diffuse = is_diffuse(f.A)
    t = 0
    while t < n and (t == 0 or p > 1 or diffuse):
        if t > 0:
            if t == 1 or varies(s):
                plan(s, t - 1, f)
            diffuse = advance(s, t - 1, diffuse, f)
        Z, H = design(s.Z[at(s.Z, t)], f), s.H[at(s.H, t)]
        mixed = observe(y[t], Z, f.A, diffuse, w)
        innovate(y[t], s.d[at(s.d, t)], Z, f.a, w)
        if mixed:
            out[t] = -0.5 * _diffuse_cells(Z, H, f.a, f.P, w)
            diffuse = is_diffuse(f.A)
        else:
            out[t] = -0.5 * _cells(y[t], Z, H, f.a, f.P, run, w)
        t += 1
    if len(f.a) == 1:
        _one_state(y, t, s, f, run, out)
    else:
        _one_channel(y, t, s, f, run, w, out)
    store(f, state)
    release(pool)
