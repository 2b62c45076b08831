"""The mixture filter: a Kalman filter for each of a few histories of outliers.

At each step every history branches, the likeliest children are kept, and those that
have come to the same state are merged. The branches and merges form a lattice, from
which the smoother draws whole histories.
"""

import math

from .beam import choose, grow, merge, new_beam
from .filtering import Record, predict, refresh_pattern
from .gaussian import (
    State,
    System,
    at,
    factor,
    innovate,
    is_diffuse,
    new_step,
    observe,
    whiten,
)
from .hypotheses import (
    SHIFTS,
    WEIGHT,
    Mixture,
    branch,
)
from .jit import Array, entry, lean
from .lattice import WIDTH, Lattice
from .linearizing import Nonlinear, failed, linearize
from .vectors import clear, dot, put
from .views import new_pool, release, view, zeros

# All histories share one linearisation of a nonlinear model. It stays with those that
# have not shifted until a shift is about e**_DOUBT times likelier, or a spike could drag
# it away from the history that is right.
_DOUBT = 7.0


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
    w, beam = new_step(pool, p, m), new_beam(pool, p, m, p + len(rule.shares))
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
        kept, out.loglike[t] = choose(c, slots, beam.chosen)
        if kept == 0:
            diffuse_steps = -1 - t
            break

        k = at(lattice.weight, t)
        clear(lattice.weight[k])
        clean = total = 0.0
        for child in range(kept):
            variance, mean = lattice.variance[k, child], lattice.mean[k, child]
            grow(rule, y[t], d, Z, H, mixed, state, child, beam, w, variance, mean)
            slot = beam.chosen[child]
            lattice.parent[k, child] = c.parent[slot]
            lattice.weight[k, child] = c.log_weight[slot]
            total += c.log_weight[slot]
            clean += c.log_weight[slot] * (dot(c.size[slot], c.size[slot]) == 0.0)
        put(lattice.weight[k], 1.0 / total, lattice.weight[k])
        count = merge(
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
