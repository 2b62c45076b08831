"""The robust likelihood that fits rLS.AO models.

Innovations have a density that is normal in the centre and has tails like
``|z|**-TAIL``, so a gross error has next to no say in any parameter. They come from a
filter of its own, gentler than rLS.AO on clean points and deaf to isolated spikes.
"""

import math

import numpy as np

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
from .jit import Array, entry, inline, lean
from .rotating import Frame, advance, design, load, plan, slots, store, varies
from .vectors import add, clear, dot, put
from .views import new_pool, release, view

# The density is normal up to z² = CORE, and bends into its tail over a width of BEND.
CORE, BEND, TAIL = 3.5, 5.0, 1.25

# The filter takes an innovation whole up to TRUST standard deviations, and ignores it
# from REJECT on.
TRUST, REJECT = 2.7, 4.7


def scalar_loss(square: float) -> float:
    """Minus twice the log density at z² = square, up to a constant."""
    if square <= CORE:
        return square
    bend = BEND * (1.0 - TAIL / CORE) * (1.0 - math.exp((CORE - square) / BEND))
    return CORE + bend + TAIL * math.log(min(square, 1e300) / CORE)


loss = inline(scalar_loss)


def _constants() -> tuple[float, float]:
    """The stretch that makes normal data give back their variance, and the log norm."""
    z = (np.arange(2000) + 0.5) / 100
    normal = np.exp(-0.5 * z * z) / (50 * math.sqrt(2 * math.pi))
    stretch = 1.0
    for _ in range(25):
        u: Array = stretch * z * z
        beyond = TAIL + u * (1 - TAIL / CORE) * np.exp((CORE - u) / BEND)
        stretch /= float(normal @ np.where(u <= CORE, u, beyond))
    body = sum(math.exp(-0.5 * scalar_loss(x * x)) for x in z) / 100
    tail = 20 * math.exp(-0.5 * scalar_loss(400.0)) / (TAIL - 1)
    return float(stretch), 2 * math.log(2 * (body + tail)) - math.log(stretch)


STRETCH, LOG_NORM = _constants()


@inline
def _temper(z: float, run: float) -> tuple[float, float, float]:
    """What the filter makes of a z beyond TRUST, its weight, and the new `run`.

    `run` grows while innovations are rejected on one side. The filter is pulled that
    far all the same, so it catches up with a level shift of any size.
    """
    size = abs(z)
    x = min((size - TRUST) / (REJECT - TRUST), 1.0)
    doubt = x * x * (3.0 - 2.0 * x)
    pull = min(abs(run), size) if run * z > 0.0 else 0.0
    used = math.copysign((1.0 - doubt) * size + doubt * pull, z)
    return used, 1.0 - doubt, math.copysign(doubt * (0.5 + 1.5 * pull), z)


@inline
def _cell(v: float, F: float, run: float) -> tuple[float, float, float, float]:
    """One cell's part of -2 log L, the factors of M and M M' in the update, and `run`.

    A rejected value leaves the variance high, as a missing one does. Otherwise a filter
    with a high gain would reject the next good values too, and swing ever wider.
    """
    precision = 1.0 / F
    square = v * v * precision
    total = LOG_NORM + math.log(F) + loss(STRETCH * square)
    if square <= TRUST * TRUST:
        return total, v * precision, precision, 0.0
    scale = math.sqrt(precision)
    z, weight, run = _temper(v * scale, run)
    return total, z * scale, weight * precision, run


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
        part, pull, share, run[i] = _cell(v[i], F[i, i], run[i])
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
        total, pull, share, run[0] = _cell(v, F, run[0])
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
            total, pull, share, memory = _cell(v, F, memory)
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
