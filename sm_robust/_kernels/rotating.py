"""Prediction that moves labels instead of numbers, for passes that record no states.

Most rows of a seasonal or ARIMA transition only hand one state on to the next. Here
such a state stays in its slot, and the slot changes its name. Only the other, fresh
rows are computed, so a step costs little more than its correction.
"""

from typing import Any, NamedTuple

from .gaussian import State, System, at, find_pattern, is_diffuse, is_residue
from .jit import Array, inline, lean
from .vectors import add, clear, dot, put
from .views import integers, window, zeros

# The entries of a frame's clock: the current row of `slots`, and how many rows the
# planned transition takes to come round to row 0, once that is known.
_NOW, _PERIOD = 0, 1


class Frame(NamedTuple):
    """A filter's state in the order of its slots, padded to suit `vectors`."""

    a: Array
    P: Array
    A: Array
    Z: Array
    slots: Array  # per step of one round: the slot of each state
    clock: Array
    source: Array  # the state whose slot each state takes over
    fresh: Array  # how many rows are computed, and which
    pattern: Array  # of T, as in `Step`
    noisy: Array  # how many entries of Q are nonzero, and their rows and columns
    X: Array
    corner: Array


@lean
def load(pool: Any, state: State, p: int) -> Frame:
    """A frame that holds a copy of `state`, for p channels."""
    m, rank = state.A.shape
    size = max(m, (m + 2) & -4)
    labels = integers(pool, (3, m + 1))
    f = Frame(
        zeros(pool, (size,)), zeros(pool, (size, size)), zeros(pool, (size, rank)),
        zeros(pool, (p, size)), integers(pool, (m + 1, m)), labels[0], labels[1], labels[2],
        integers(pool, (m, m + 1)), integers(pool, (m * m + 1, 2)),
        zeros(pool, (m, size)), zeros(pool, (m, m + 1)),
    )  # fmt: skip
    for i in range(m):
        f.slots[0, i], f.a[i] = i, state.a[0, i]
        put(window(f.P[i], 0, (m,)), 1.0, state.P[0, i])
        put(f.A[i], 1.0, state.A[i])
    return f


@inline
def slots(f: Frame) -> Array:
    """The slot of each state."""
    return f.slots[f.clock[_NOW]]


@inline
def rename(f: Frame, slot: Array) -> None:
    """Begin a new round from these slots."""
    for i in range(len(slot)):
        f.slots[0, i] = slot[i]
    f.clock[_NOW] = f.clock[_PERIOD] = 0


@lean
def store(f: Frame, state: State) -> None:
    """Copy the frame into `state`, in the states' own order."""
    slot = slots(f)
    for i in range(len(slot)):
        state.a[0, i] = f.a[slot[i]]
        put(state.A[i], 1.0, f.A[slot[i]])
        for j in range(len(slot)):
            state.P[0, i, j] = f.P[slot[i], slot[j]]


@lean
def plan(s: System, t: int, f: Frame) -> None:
    """Prepare the transition from t to t + 1, and any that is like it."""
    T, Q = s.T[at(s.T, t)], s.Q[at(s.Q, t)]
    rename(f, slots(f))
    find_pattern(T, f.pattern)
    heir, count, entries = f.slots[1], 0, 0
    for i in range(len(T)):
        heir[i] = -1
    for i in range(len(T)):
        j = f.pattern[i, 1]
        if f.pattern[i, 0] == 1 and T[i, j] == 1.0 and heir[j] < 0:
            f.source[i], heir[j] = j, i
        else:
            count += 1
            f.fresh[count] = i
        for j in range(len(T)):
            if Q[i, j] != 0.0:
                entries += 1
                f.noisy[entries, 0], f.noisy[entries, 1] = i, j
    f.fresh[0], f.noisy[0, 0] = count, entries
    # A fresh state starts a line of heirs. Joined end to end, the lines make one round.
    for k in range(count):
        last = f.fresh[k + 1]
        while heir[last] >= 0:
            last = heir[last]
        f.source[f.fresh[(k + 1) % count + 1]] = last


@inline
def varies(s: System) -> bool:
    """Whether each step needs a `plan` of its own."""
    return len(s.T) > 1 or len(s.Q) > 1


@lean
def design(Z: Array, f: Frame) -> Array:
    """Z in the order of the slots."""
    slot = slots(f)
    for i in range(Z.shape[0]):
        for j in range(Z.shape[1]):
            f.Z[i, slot[j]] = Z[i, j]
    return f.Z


@inline
def _fresh_rows(T: Array, B: Array, f: Frame, X: Array) -> Array:
    """The fresh rows of T B, where B has one row per slot."""
    X, slot = window(X, 0, (f.fresh[0], B.shape[1])), slots(f)
    clear(X)
    for k in range(len(X)):
        i = f.fresh[k + 1]
        for e in range(f.pattern[i, 0]):
            j = f.pattern[i, e + 1]
            add(X[k], T[i, j], B[slot[j]])
    return X


@lean
def carry(T: Array, B: Array, f: Frame, X: Array, diffuse: bool) -> None:
    """B = T B, for the slots as they will be after `turn`. X is scratch space."""
    X, slot = _fresh_rows(T, B, f, X), slots(f)
    for k in range(len(X) if diffuse else 0):
        i, size = f.fresh[k + 1], 0.0
        for e in range(f.pattern[i, 0]):
            j = f.pattern[i, e + 1]
            size += T[i, j] ** 2 * dot(B[slot[j]], B[slot[j]])
        if is_residue(X[k], size):
            clear(X[k])
    for k in range(len(X)):
        put(B[slot[f.source[f.fresh[k + 1]]]], 1.0, X[k])


@inline
def turn(f: Frame) -> None:
    """Rename the slots, as one transition does."""
    old, now = slots(f), f.clock[_NOW] + 1
    if not f.clock[_PERIOD]:
        again = True
        for i in range(len(old)):
            f.slots[now, i] = old[f.source[i]]
            again &= f.slots[now, i] == f.slots[0, i]
        if again:
            f.clock[_PERIOD] = now
        elif now == len(old):
            rename(f, f.slots[now])
            return
    f.clock[_NOW] = 0 if now == f.clock[_PERIOD] else now


@inline
def advance(s: System, t: int, diffuse: bool, f: Frame) -> bool:
    """Carry the frame from t to t + 1, as planned. Is any part still diffuse?"""
    T, c, Q = s.T[at(s.T, t)], s.c[at(s.c, t)], s.Q[at(s.Q, t)]
    a, P, corner, slot = f.a, f.P, f.corner, slots(f)
    if diffuse:
        carry(T, f.A, f, f.X, True)
    X = _fresh_rows(T, P, f, f.X)
    # Row k of `corner`: a fresh state's mean, then its covariances with the first k + 1.
    for k in range(len(X)):
        i = f.fresh[k + 1]
        for r in range(-1, k + 1):
            row, total = a if r < 0 else X[r], 0.0
            for e in range(f.pattern[i, 0]):
                j = f.pattern[i, e + 1]
                total += T[i, j] * row[slot[j]]
            corner[k, r + 1] = total
    turn(f)
    slot = slots(f)
    for k in range(len(X)):
        i = slot[f.fresh[k + 1]]
        a[i] = corner[k, 0]
        for r in range(len(X)):
            X[k, slot[f.fresh[r + 1]]] = corner[max(k, r), min(k, r) + 1]
        for j in range(len(slot)):
            P[i, j] = P[j, i] = X[k, j]
    for e in range(f.noisy[0, 0]):
        i, j = f.noisy[e + 1, 0], f.noisy[e + 1, 1]
        P[slot[i], slot[j]] += Q[i, j]
    for i in range(len(slot) if dot(c, c) != 0.0 else 0):
        a[slot[i]] += c[i]
    return diffuse and is_diffuse(f.A)
