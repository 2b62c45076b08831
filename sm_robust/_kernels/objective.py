"""The robust likelihood that fits rLS.AO models.

Innovations have a density that is normal in the centre and has tails like
``|z|**-TAIL``, so a gross error has next to no say in any parameter. They come from a
filter of its own, gentler than rLS.AO on clean points and deaf to isolated spikes.
"""

import math

import numpy as np

from .filtering import refresh_pattern
from .gaussian import (
    IMPOSSIBLE,
    REGULAR,
    SKIPPED,
    State,
    System,
    at,
    contradicts,
    downdate,
    factor,
    innovate,
    is_diffuse,
    new_step,
    noise_floor,
    observe,
    predict_cov,
    predict_diffuse,
    predict_mean,
    project,
    update_cov,
    update_mean,
    whiten,
)
from .jit import Array, entry, inline
from .vectors import add, dot, put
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
    """The innovation that the filter acts on, its weight, and the new `run`.

    `run` grows while innovations are rejected on one side. The filter is pulled that
    far all the same, so it catches up with a level shift of any size.
    """
    size = abs(z)
    if size <= TRUST:
        return z, 1.0, 0.0
    x = min((size - TRUST) / (REJECT - TRUST), 1.0)
    doubt = x * x * (3.0 - 2.0 * x)
    pull = min(abs(run), size) if run * z > 0.0 else 0.0
    used = math.copysign((1.0 - doubt) * size + doubt * pull, z)
    return used, 1.0 - doubt, math.copysign(doubt * (0.5 + 1.5 * pull), z)


@entry
def spike_loglike(y: Array, s: System, state: State, out: Array) -> None:
    """Fill `out` with each step's log density; `state` ends up filtered."""
    y, s, state, out = view((y, s, state, out))
    n, p = y.shape
    a, P, A, run = state.a[0], state.P[0], state.A, state.memo[0]
    pool = new_pool()
    w = new_step(pool, p, len(a))
    M, F, v, pattern, x = w.M, w.F, w.v, w.pattern, w.x
    plain, error = w.C, w.forecast
    diffuse = is_diffuse(A)
    # With one channel the covariances ignore the weights, so they settle and freeze.
    settles = p == 1 and len(s.Z) == len(s.H) == len(s.T) == len(s.Q) == 1
    calm, previous, t = 0, 0.0, 0
    while t < n:
        if t > 0:
            refresh_pattern(s.T, t - 1, t == 1, w)
            T = s.T[at(s.T, t - 1)]
            predict_mean(T, s.c[at(s.c, t - 1)], a, pattern, x)
            predict_cov(T, s.Q[at(s.Q, t - 1)], P, pattern, w.X)
            diffuse = diffuse and predict_diffuse(T, A, pattern, w.X, x)
        Z, H = s.Z[at(s.Z, t)], s.H[at(s.H, t)]
        mixed = observe(y[t], Z, A, diffuse, w)
        innovate(y[t], s.d[at(s.d, t)], Z, a, w)
        total = 0.0
        if mixed:
            factor(Z, H, P, True, w)
            whiten(v, w, w.e)
            for i in range(p):
                if w.kind[i] == REGULAR:
                    total += (
                        LOG_NORM + math.log(w.pivot[i]) + loss(STRETCH * w.e[i] ** 2)
                    )
            update_mean(a, w)
            update_cov(P, True, w)
        else:
            project(Z, H, P, M, F)
            # Whether a cell is redundant must not depend on the weights, so a plain
            # elimination runs alongside.
            put(plain, 1.0, F)
            put(error, 1.0, v)
            for i in range(p):
                w.pivot[i] = F[i, i]
                w.e[i] = noise_floor(Z[i], P, F[i, i])
        usable = False
        for i in range(0 if mixed else p):
            if w.seen[i] == SKIPPED:
                continue
            if plain[i, i] <= w.e[i]:
                total -= 2 * IMPOSSIBLE * contradicts(error[i], y[t, i], w.pivot[i])
                continue
            usable = True
            sd = math.sqrt(F[i, i])
            z = v[i] / sd
            total += LOG_NORM + math.log(F[i, i]) + loss(STRETCH * z * z)
            z, weight, run[i] = _temper(z, run[i])
            add(a, z / sd, M[i])
            share = (weight if p > 1 else 1.0) / F[i, i]
            for j in range(i + 1, p):
                v[j] -= F[i, j] * z / sd
                add(M[j], -share * F[i, j], M[i])
                add(F[j], -share * F[i, j], F[i])
                error[j] -= plain[i, j] / plain[i, i] * error[i]
                add(plain[j], -plain[i, j] / plain[i, i], plain[i])
            put(x, math.sqrt(share), M[i])
            downdate(P, x)
        out[t] = -0.5 * total
        t += 1

        steady = usable and abs(F[0, 0] - previous) <= 1e-13 * previous
        calm, previous = calm + 1 if steady else 0, F[0, 0]
        if settles and not diffuse and calm > a.shape[0] + 1:
            t = _frozen(
                y, t, s.d, Z[0], s.c, s.T[0], a, run, M[0], previous, pattern, x, out
            )
            calm = 0
    release(pool)


@inline
def _frozen(
    y: Array,
    t: int,
    d: Array,
    design: Array,
    c: Array,
    T: Array,
    a: Array,
    run: Array,
    M: Array,
    F: float,
    pattern: Array,
    x: Array,
    out: Array,
) -> int:
    """Go on with a settled gain until a value is missing. Returns where it stopped."""
    constant, scale, memory = LOG_NORM + math.log(F), 1.0 / math.sqrt(F), run[0]
    # A single state stays in a register, which makes the loop several times faster.
    single, level = len(a) == 1, a[0]
    while t < y.shape[0] and not math.isnan(y[t, 0]):
        if single:
            level = c[at(c, t - 1), 0] + T[0, 0] * level
            signal = design[0] * level
        else:
            predict_mean(T, c[at(c, t - 1)], a, pattern, x)
            signal = dot(design, a)
        z = (y[t, 0] - d[at(d, t), 0] - signal) * scale
        out[t] = -0.5 * (constant + loss(STRETCH * z * z))
        z, _, memory = _temper(z, memory)
        if single:
            level += z * (scale * M[0])
        else:
            add(a, z * scale, M)
        t += 1
    if single:
        a[0] = level
    run[0] = memory
    return t
