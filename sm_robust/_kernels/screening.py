"""A short look ahead that finds wild values among a diffuse start's observations.

No filter can judge the observations that define its state. The ones after them can:
each possible spike or shift leaves a known signature in their innovations, so the
culprits are found by stepwise regression of the innovations on those signatures.
"""

import math
from typing import Any

from .filtering import predict, refresh_pattern
from .gaussian import (
    DIFFUSE,
    REGULAR,
    SKIPPED,
    State,
    Step,
    System,
    at,
    factor,
    innovate,
    multiply,
    new_step,
    observe,
    predict_diffuse,
    update_cov,
    update_mean,
    whiten,
)
from .jit import Array, entry, lean
from .vectors import add, clear, dot, put
from .views import integers, new_pool, release, view, zeros

# Correction begins at SUSPECT standard errors and is complete at CERTAIN. The ramp
# keeps the likelihood continuous.
SUSPECT, CERTAIN = 3.5, 4.5

# Beyond this many standard errors, one value drowns the others in rounding error.
GROSS = 1e7

_MOST_CELLS = 400


@lean
def _window_end(y: Array, s: System, t: int, A: Array, counts: Array, w: Step) -> int:
    """Where the look-ahead that starts at t ends.

    A channel that gave k diffuse cells is followed for at least 2 k + 2 more observations,
    so a season is seen three times and a majority can outvote one wild value.
    """
    owed, revealed = counts[0], counts[1]
    budget = _MOST_CELLS + 3 * A.shape[1]
    diffuse, waiting = True, True
    while t < y.shape[0] and waiting and budget > 0:
        observe(y[t], s.Z[at(s.Z, t)], A, diffuse, w)
        waiting = False
        for i in range(y.shape[1]):
            if w.seen[i] == DIFFUSE:
                revealed[i] += 1.0
                owed[i] = 2.0 * revealed[i] + max(12.0 - revealed[i], 2.0)
            elif w.seen[i] == REGULAR:
                owed[i] -= 1.0
            budget -= w.seen[i] != SKIPPED
            waiting = waiting or owed[i] > 0.0
        if diffuse:
            refresh_pattern(s.T, t, False, w)
            diffuse = predict_diffuse(s.T[at(s.T, t)], A, w.pattern, w.X, w.x)
        t += 1
    return t


@lean
def _sweep(S: Array, k: int, direction: float) -> None:
    """Take column k into a regression (direction 1) or out of it (-1)."""
    pivot = S[k, k]
    for i in range(S.shape[0]):
        if i != k and S[i, k] != 0.0:
            ratio = S[i, k] / pivot
            add(S[i], -ratio, S[k])
            S[i, k] = direction * ratio
    put(S[k], direction / pivot, S[k])
    S[k, k] = -1.0 / pivot


@lean
def _regress(
    pool: Any,
    E: Array,
    rows: int,
    favour: Array,
    kinds: int,
    effect: Array,
    score: Array,
) -> None:
    """Stepwise regression of the first column of E on the others."""
    size = E.shape[1]
    sums = zeros(pool, (3, size))
    cross, length, inside = sums[0], sums[1], sums[2]
    for r in range(rows):
        for k in range(size):
            cross[k] += E[r, k] * E[r, 0]
            length[k] += E[r, k] * E[r, k]
    suspicious = False
    for j in range(1, kinds + 1):
        top = 0.0
        for k in range(j, size, kinds):
            top = max(top, length[k])
        for k in range(j, size, kinds):
            # An event that the diffuse state absorbs leaves only rounding error.
            if length[k] < 1e-14 * top:
                favour[k] = 0.0
            elif favour[k] and abs(cross[k]) > SUSPECT * math.sqrt(length[k]):
                suspicious = True
    if not suspicious:
        return
    S = zeros(pool, (size, size))
    for r in range(rows):
        for k in range(1, size):
            if E[r, k] != 0.0:
                add(S[k], E[r, k], E[r])
    count = 0
    for _ in range(2 * rows):
        best, worst, high, low = 0, 0, 0.0, SUSPECT
        for k in range(1, size):
            stat = abs(S[k, 0]) / math.sqrt(abs(S[k, k]))
            if inside[k]:
                if stat < low:
                    worst, low = k, stat
            elif S[k, k] > 1e-8 * length[k] and stat > SUSPECT:
                if favour[k] * stat > high:
                    best, high = k, favour[k] * stat
        if worst:
            _sweep(S, worst, -1.0)
            inside[worst], count = 0.0, count - 1
        elif best and 2 * count + 2 <= rows:
            _sweep(S, best, 1.0)
            inside[best], count = 1.0, count + 1
        else:
            break
    for k in range(1, size):
        if inside[k]:
            effect[k], score[k] = S[k, 0], S[k, 0] / math.sqrt(-S[k, k])


@entry
def screen(
    y: Array,
    s: System,
    state: State,
    t: int,
    shifts: Array,
    favour: Array,
    found: Array,
) -> tuple:
    """Examine the next stretch that holds diffuse cells, from the prediction for t.

    `favour` weighs a spike and a shift against each other; zero rules a kind out.
    `found` gets, for each step of the stretch, the events' effects, their scores, and
    whether the step was diffuse; `state` becomes the prediction for the step after.
    Returns the first step, the number of steps, whether anything was found, and
    whether a diffuse part is left.
    """
    y, s, state, shifts, favour, found = view((y, s, state, shifts, favour, found))
    n, p = y.shape
    a, P, A = state.a[0], state.P[0], state.A
    m, kinds = a.shape[0], p + shifts.shape[0]
    pool = new_pool()
    w = new_step(pool, p, m)
    refresh_pattern(s.T, t, True, w)
    probe = zeros(pool, A.shape)
    diffuse = True
    while t < n and diffuse:
        put(probe, 1.0, A)
        Z = s.Z[at(s.Z, t)]
        if observe(y[t], Z, probe, True, w):
            break
        factor(Z, s.H[at(s.H, t)], P, False, w)
        innovate(y[t], s.d[at(s.d, t)], Z, a, w)
        whiten(w.v, w, w.e)
        put(w.e, min(1.0, SUSPECT / math.sqrt(dot(w.e, w.e) + 1e-300)), w.e)
        update_mean(a, w)
        update_cov(P, False, w)
        refresh_pattern(s.T, t, False, w)
        diffuse = predict(s, t, state, 1, True, w)
        t += 1
    first = t
    put(probe, 1.0, A)
    steps = _window_end(y, s, t, probe, zeros(pool, (2, p)), w) - t if diffuse else 0

    # Steps without data get no columns. Column 0 is the data's own.
    column = integers(pool, (steps + 1,))
    column[0], cells = 1, 0
    for k in range(steps):
        present = 0
        for i in range(p):
            present += not math.isnan(y[first + k, i])
        column[k + 1] = column[k] + (kinds if present else 0)
        cells += present
    size = column[steps]
    E, rows = zeros(pool, (cells, size)), 0
    means, spare = zeros(pool, (m, size)), zeros(pool, (m, size))
    V, sums = zeros(pool, (p, size)), zeros(pool, (4, size))
    row, weights, effect, score = sums[0], sums[1], sums[2], sums[3]
    for k in range(steps):
        t = first + k
        Z = s.Z[at(s.Z, t)]
        mixed = observe(y[t], Z, A, diffuse, w)
        clear(found[k])
        found[k, 2, 0] = mixed
        factor(Z, s.H[at(s.H, t)], P, mixed, w)
        innovate(y[t], s.d[at(s.d, t)], Z, a, w)
        whiten(w.v, w, w.e)
        # `means` holds what each event has added to the error of the predicted state.
        for j in range(column[k + 1] - column[k]):
            weights[column[k] + j] = favour[0] if j < p else favour[1] * (t > 0)
            for i in range(m if j >= p else 0):
                means[i, column[k] + j] = shifts[j - p, i]
        for i in range(p):
            clear(V[i])
            if w.seen[i] != SKIPPED:
                for j in range(m):
                    if Z[i, j] != 0.0:
                        add(V[i], Z[i, j], means[j])
                V[i, column[k] + i] = 1.0
        for r in range(p):
            if w.kind[r] != REGULAR and w.kind[r] != DIFFUSE:
                continue
            clear(row)
            for i in range(p):
                add(row, w.W[r, i], V[i])
            gain = w.G[r] if w.kind[r] == REGULAR else w.U[r]
            for j in range(m):
                add(means[j], -gain[j], row)
            if w.kind[r] == REGULAR:
                put(E[rows], 1.0, row)
                E[rows, 0] = w.e[r]
                rows += 1
        update_mean(a, w)
        update_cov(P, mixed, w)
        refresh_pattern(s.T, t, False, w)
        diffuse = predict(s, t, state, 1, diffuse, w)
        multiply(s.T[at(s.T, t)], means, w.pattern, spare)
        put(means, 1.0, spare)
    _regress(pool, E, rows, weights, kinds, effect, score)

    for k in range(steps):
        for j in range(column[k + 1] - column[k]):
            found[k, 0, j], found[k, 1, j] = effect[column[k] + j], score[column[k] + j]
    anything = dot(score, score) > 0.0
    release(pool)
    return first, steps, anything, diffuse


@lean
def needs_correction(found: Array, steps: int) -> bool:
    """Whether `screen` found an event on a diffuse step, or one too large to trust."""
    for k in range(steps):
        top = dot(found[k, 1], found[k, 1])
        if top > GROSS * GROSS or (top > 0.0 and found[k, 2, 0]):
            return True
    return False


@entry
def screen_columns(
    Y: Array, s: System, start: State, shifts: Array, favour: Array, suspect: Array
) -> None:
    """Mark the columns of Y, each a series, whose diffuse start may need correcting."""
    Y, s, start, shifts, favour, suspect = view((Y, s, start, shifts, favour, suspect))
    n, pool = len(Y), new_pool()
    y, found = zeros(pool, (n, 1)), zeros(pool, (n, 3, 1 + len(shifts)))
    state = State(
        zeros(pool, start.a.shape), zeros(pool, start.P.shape),
        zeros(pool, start.A.shape), start.memo,
    )  # fmt: skip
    # The gaps are shared, so the first column shows how far the look-ahead reaches.
    reach = n
    for column in range(Y.shape[1]):
        for t in range(reach):
            y[t, 0] = Y[t, column]
        put(state.a, 1.0, start.a)
        put(state.P, 1.0, start.P)
        put(state.A, 1.0, start.A)
        first, steps, _, left = screen(y, s, state, 0, shifts, favour, found)
        reach, suspect[column] = first + steps, left or needs_correction(found, steps)
    release(pool)
