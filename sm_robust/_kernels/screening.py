"""A short look ahead that finds wild values among a diffuse start's observations.

No filter can judge the observations that define its state. The ones after them can:
each possible spike or shift leaves a known signature in their innovations, so the
culprits are found by stepwise regression of the innovations on those signatures.
"""

import math
from typing import Any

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
    is_diffuse,
    new_step,
    observe,
    update_cov,
    update_mean,
    whiten,
)
from .jit import Array, entry, lean
from .rotating import (
    Frame,
    advance,
    carry,
    design,
    load,
    plan,
    rename,
    slots,
    store,
    turn,
    varies,
)
from .stepwise import regress
from .vectors import add, clear, dot, put
from .views import integers, new_pool, release, view, window, zeros

# Correction begins at SUSPECT standard errors and is complete at CERTAIN. The ramp
# keeps the likelihood continuous.
SUSPECT, CERTAIN = 3.5, 4.5

# Beyond this many standard errors, one value drowns the others in rounding error.
GROSS = 1e7

# With this many events in one stretch, a stepwise search may have gone astray.
CROWDED = 4

_MOST_CELLS = 400


def scalar_share(score: float) -> float:
    """How much of an event with this score is corrected."""
    x = min(max((abs(score) - SUSPECT) / (CERTAIN - SUSPECT), 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


@lean
def _window_end(
    pool: Any, y: Array, s: System, t: int, watch: int, f: Frame, w: Step
) -> int:
    """Where the look-ahead that starts at t ends.

    A channel that gave k diffuse cells is followed for at least 2 k + 2 more observations,
    so a season is seen three times and a majority can outvote one wild value.
    """
    counts, A = zeros(pool, (2, y.shape[1])), zeros(pool, f.A.shape)
    owed, revealed, before = counts[0], counts[1], integers(pool, slots(f).shape)
    put(A, 1.0, f.A)
    for i in range(len(before)):
        before[i] = slots(f)[i]
    budget = _MOST_CELLS + 3 * A.shape[1]
    diffuse, waiting = True, True
    while t < y.shape[0] and waiting and budget > 0:
        if diffuse:
            design(s.Z[at(s.Z, t)], f)
        observe(y[t], f.Z, A, diffuse, w)
        waiting = False
        for i in range(y.shape[1]):
            if w.seen[i] == DIFFUSE or (t < watch and w.seen[i] == REGULAR):
                revealed[i] += 1.0
                owed[i] = 2.0 * revealed[i] + max(12.0 - revealed[i], 2.0)
            elif w.seen[i] == REGULAR:
                owed[i] -= 1.0
            budget -= w.seen[i] != SKIPPED
            waiting = waiting or owed[i] > 0.0 or t < watch
        if diffuse:
            if varies(s):
                plan(s, t, f)
            carry(s.T[at(s.T, t)], A, f, f.X, True)
            turn(f)
            diffuse = is_diffuse(A)
        t += 1
    rename(f, before)
    return t


@lean
def _innovation(y: Array, s: System, t: int, mixed: bool, f: Frame, w: Step) -> None:
    """The gains and the whitened innovation of a step that has been observed."""
    factor(f.Z, s.H[at(s.H, t)], f.P, mixed, w)
    innovate(y[t], s.d[at(s.d, t)], f.Z, f.a, w)
    whiten(w.v, w, w.e)


@lean
def _pass_on(
    s: System, t: int, mixed: bool, diffuse: bool, f: Frame, w: Step, B: Array, X: Array
) -> bool:
    """Correct the frame, and carry it and the columns of B to the next step."""
    update_mean(f.a, w)
    update_cov(f.P, mixed, w)
    if varies(s):
        plan(s, t, f)
    carry(s.T[at(s.T, t)], B, f, X, False)
    return advance(s, t, diffuse, f)


@entry
def screen(
    y: Array,
    s: System,
    state: State,
    t: int,
    watch: int,
    shifts: Array,
    favour: Array,
    found: Array,
) -> tuple:
    """Examine the next stretch that holds diffuse cells, from the prediction for t.

    Steps before `watch` count as diffuse.
    `favour` weighs a spike and a shift against each other; zero rules a kind out.
    `found` gets, for each step of the stretch, the events' effects, their scores, and
    whether the step was diffuse; `state` becomes the prediction for the step after.
    Returns the first step, the number of steps, whether anything was found, and
    whether a diffuse part is left.
    """
    y, s, state, shifts, favour, found = view((y, s, state, shifts, favour, found))
    (n, p), pool = y.shape, new_pool()
    f, kinds = load(pool, state, p), p + shifts.shape[0]
    a, A, m = f.a, f.A, len(state.A)
    w, probe = new_step(pool, p, len(a)), zeros(pool, A.shape)
    plan(s, t, f)
    diffuse = True
    while watch <= t < n and diffuse:
        put(probe, 1.0, A)
        Z = design(s.Z[at(s.Z, t)], f)
        if observe(y[t], Z, probe, True, w):
            break
        _innovation(y, s, t, False, f, w)
        put(w.e, min(1.0, SUSPECT / math.sqrt(dot(w.e, w.e) + 1e-300)), w.e)
        diffuse = _pass_on(s, t, False, True, f, w, window(A, 0, (m, 0)), A)
        t += 1
    first = t
    steps = _window_end(pool, y, s, t, watch, f, w) - t if diffuse else 0

    # Steps without data get no columns. Column 0 is the data's own.
    column = integers(pool, (steps + 1,))
    column[0], cells = 1, 0
    for k in range(steps):
        present = 0
        for i in range(p):
            present += not math.isnan(y[first + k, i])
        column[k + 1] = column[k] + (kinds if present else 0)
        cells += present
    size = (column[steps] + 3) & -4
    E, rows = zeros(pool, (cells, size)), 0
    # `means` holds what each event has added to the error of the predicted state.
    means, spare = zeros(pool, (m, size)), zeros(pool, (m, size))
    V, sums = zeros(pool, (p, size)), zeros(pool, (4, size))
    weights, effect, score = sums[1], sums[2], sums[3]
    for k in range(steps):
        t = first + k
        Z = design(s.Z[at(s.Z, t)], f)
        mixed = observe(y[t], Z, A, diffuse, w)
        clear(found[k])
        found[k, 2, 0] = mixed or t < watch
        _innovation(y, s, t, mixed, f, w)
        for j in range(column[k + 1] - column[k]):
            weights[column[k] + j] = favour[0] if j < p else favour[1] * (t > 0)
            for i in range(m if j >= p else 0):
                means[slots(f)[i], column[k] + j] = shifts[j - p, i]
        for i in range(p):
            clear(V[i])
            if w.seen[i] != SKIPPED:
                for j in range(m):
                    if Z[i, j] != 0.0:
                        add(V[i], Z[i, j], means[j])
                V[i, column[k] + i] = 1.0
        # Later events have no signature yet.
        row = window(sums, 0, ((column[k + 1] + 3) & -4,))
        for r in range(p):
            if w.kind[r] != REGULAR and w.kind[r] != DIFFUSE:
                continue
            clear(row)
            for i in range(p):
                add(row, w.W[r, i], V[i])
            gain = w.G[r] if w.kind[r] == REGULAR else w.U[r]
            for j in range(m):
                if gain[j] != 0.0:
                    add(window(means[j], 0, row.shape), -gain[j], row)
            if w.kind[r] == REGULAR:
                put(window(E[rows], 0, row.shape), 1.0, row)
                E[rows, 0] = w.e[r]
                rows += 1
        diffuse = _pass_on(s, t, mixed, diffuse, f, w, means, spare)
    store(f, state)
    regress(pool, E, rows, weights, kinds, SUSPECT, effect, score)

    for k in range(steps):
        for j in range(column[k + 1] - column[k]):
            found[k, 0, j], found[k, 1, j] = effect[column[k] + j], score[column[k] + j]
    anything = dot(score, score) > 0.0
    release(pool)
    return first, steps, anything, diffuse


@lean
def _needs_correction(found: Array, steps: int) -> bool:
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
        first, steps, _, left = screen(y, s, state, 0, 0, shifts, favour, found)
        reach, suspect[column] = first + steps, left or _needs_correction(found, steps)
    release(pool)
