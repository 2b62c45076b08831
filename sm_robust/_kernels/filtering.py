"""The forward pass of the classical and the rLS filters."""

import math
from typing import NamedTuple

from .clipping import Clipping, clip, new_scratch
from .gaussian import (
    DIFFUSE,
    LOG_2PI,
    REGULAR,
    State,
    Step,
    System,
    at,
    factor,
    find_pattern,
    innovate,
    is_diffuse,
    new_step,
    observe,
    predict_cov,
    predict_diffuse,
    predict_mean,
    update_cov,
    update_mean,
    whiten,
)
from .jit import Array, entry, inline, lean
from .linearizing import Nonlinear, failed, linearize
from .vectors import add, clear, put
from .views import new_pool, release, view


class Record(NamedTuple):
    """What a pass stores. An array with a single slot keeps the latest step only."""

    a: Array
    P: Array
    A: Array
    filtered: Array
    filtered_cov: Array
    filtered_diffuse: Array
    forecast: Array
    F: Array
    standardized: Array
    loglike: Array
    weight: Array
    height: Array
    lowest: Array  # the lowest efficiency that clipping can give


class Gains(NamedTuple):
    """What the smoother needs beside a `Record`. With no slots, nothing is stored."""

    K: Array  # transposed: one row per channel
    u: Array  # F^-1 times the robust innovation
    precision: Array  # F^-1
    diffuse_precision: Array  # its term of order 1/k


@inline
def refresh_pattern(T: Array, t: int, first: bool, w: Step) -> None:
    if first or T.shape[0] > 1:
        find_pattern(T[at(T, t)], w.pattern)


@lean
def predict(
    s: System, t: int, state: State, count: int, diffuse: bool, w: Step
) -> bool:
    """Carry the first `count` histories from t to t + 1. Is any part still diffuse?"""
    T = s.T[at(s.T, t)]
    for h in range(count):
        predict_mean(T, s.c[at(s.c, t)], state.a[h], w.pattern, w.x)
        predict_cov(T, s.Q[at(s.Q, t)], state.P[h], w.pattern, w.X)
    return diffuse and predict_diffuse(T, state.A, w.pattern, w.X, w.x)


@inline
def _store_gains(gains: Gains, t: int, mixed: bool, w: Step) -> None:
    K, u, precision = gains.K[t], gains.u[t], gains.precision[t]
    clear(u)
    clear(K)
    clear(precision)
    for r in range(u.shape[0]):
        row = w.W[r]
        if w.kind[r] == REGULAR:
            add(u, w.e[r], row)
            for i in range(r + 1 if not mixed else u.shape[0]):
                add(K[i], row[i], w.G[r])
                add(precision[i], row[i], row)
        elif w.kind[r] == DIFFUSE:
            for i in range(u.shape[0]):
                add(K[i], row[i], w.U[r])
                add(gains.diffuse_precision[t, i], row[i], row)


@entry
def run_filter(
    y: Array,
    s: System,
    state: State,
    lead: bool,
    rule: Clipping | None,
    out: Record,
    gains: Gains,
    nonlinear: Nonlinear | None,
) -> int:
    """Filter y, leaving the last filtered moments in `state`.

    `state` comes in predicted, or with `lead` filtered at the step before. Without a
    rule this is the classical filter. A `nonlinear` model writes its matrices into
    `s` on the way. Returns the number of diffuse steps.
    """
    y, s, state, out, gains = view((y, s, state, out, gains))
    a, P, A = state.a[0], state.P[0], state.A
    pool = new_pool()
    w = new_step(pool, y.shape[1], len(a))
    if rule is not None:
        clipping = view(rule)
        scratch = new_scratch(pool, y.shape[1], len(a), clipping)
    if nonlinear is not None:
        model = view(nonlinear)
        if lead:
            linearize(model.transition, 0, a, P, s.c, s.T, s.Q)
    diffuse = is_diffuse(A)
    diffuse_steps = 0
    for t in range(y.shape[0]):
        if t > 0 or lead:
            refresh_pattern(s.T, max(t - 1, 0), t <= 1, w)
            diffuse = predict(s, max(t - 1, 0), state, 1, diffuse, w)
        put(out.a[at(out.a, t)], 1.0, a)
        put(out.P[at(out.P, t)], 1.0, P)
        if diffuse:
            put(out.A[at(out.A, t)], 1.0, A)
            diffuse_steps += 1

        if nonlinear is not None:
            linearize(model.observation, t, a, P, s.d, s.Z, s.H)
            if failed(model):
                break
        Z, H = s.Z[at(s.Z, t)], s.H[at(s.H, t)]
        mixed = observe(y[t], Z, A, diffuse, w)
        if diffuse:
            put(out.filtered_diffuse[at(out.filtered_diffuse, t)], 1.0, A)
        factor(Z, H, P, mixed, w)
        innovate(y[t], s.d[at(s.d, t)], Z, a, w)
        whiten(w.v, w, w.e)
        total = 0.0
        for i in range(y.shape[1]):
            if w.kind[i] == REGULAR or w.kind[i] == DIFFUSE:
                total += LOG_2PI + math.log(w.pivot[i]) + w.e[i] * w.e[i]
        out.loglike[t] = -0.5 * total
        put(out.forecast[t], 1.0, w.forecast)
        put(out.standardized[t], 1.0, w.e)
        put(out.F[at(out.F, t)], 1.0, w.F)

        for i in range(out.weight.shape[1]):
            out.weight[t, i], out.height[t, i] = 1.0, math.inf
        out.lowest[t] = 0.0
        # A jump out of a diffuse state is never an outlier.
        if rule is not None and not mixed and t >= clipping.first:
            out.lowest[t] = clip(
                clipping, Z, H, P, w, scratch, out.weight[t], out.height[t]
            )
        if len(gains.K):
            _store_gains(gains, t, mixed, w)
        update_mean(a, w)
        update_cov(P, mixed, w)
        put(out.filtered[at(out.filtered, t)], 1.0, a)
        put(out.filtered_cov[at(out.filtered_cov, t)], 1.0, P)
        if nonlinear is not None:
            if not lead:
                linearize(model.transition, t, a, P, s.c, s.T, s.Q)
    release(pool)
    return diffuse_steps
