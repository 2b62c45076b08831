"""Scoring the explanations of one innovation: clean, spikes, shifts, or a patch.

An event has a signature in the whitened innovation. Along it the innovation is Cauchy
with `SCALE` times its usual spread; across it, normal as before. Events are numbered
by channel for spikes, and then by direction for shifts.
"""

import math
from typing import NamedTuple

from .gaussian import (
    IMPOSSIBLE,
    LOG_2PI,
    REDUNDANT,
    REGULAR,
    Step,
    contradicts,
    whiten,
)
from .jit import Array, inline, lean
from .vectors import add, clear, dot, put
from .views import window

SCALE = 6.0

# Columns of a history's memo. From LAST on: the sizes of its latest spikes.
WEIGHT, SPIKES, SHIFTS, ELAPSED, RUN, LAST = 0, 1, 2, 3, 4, 5
COUNTS = slice(SPIKES, ELAPSED + 1)

# The learned rate of all events starts at PRIOR_RATE, worth PRIOR_STEPS observations.
PRIOR_RATE, PRIOR_STEPS, LEAST_RATE, MOST_RATE = 0.1, 30.0, 0.005, 0.3

# A series has both kinds evenly, or with these odds each, one kind all but alone.
_ONE_KIND, _STRAY = 0.003, 0.04
_COMMON, _RARE = math.log(2.0 - 2.0 * _STRAY), math.log(2.0 * _STRAY)

# The chance that a spike is repeated at about the same size, once and again.
_FIRST_REPEAT, _NEXT_REPEAT, _REPEAT_SPREAD = 0.1, 0.8, 0.12

# The chance of one more bad channel in a step that already has an event.
_COMPANION = 0.05

# Innovations are cut here, in standard deviations, to keep the arithmetic exact.
_LIMIT = 1e10


class Mixture(NamedTuple):
    """A mixture rule as the kernels read it."""

    spike_rate: float  # negative: learn it from the data
    shift_rate: float
    shifts: Array  # one direction of the state per row
    shares: Array  # of the shift rate, per direction


class Candidates(NamedTuple):
    """The children of all histories at one step."""

    log_weight: Array
    parent: Array
    patch: Array  # whether the child repeats its parent's spikes
    variance: Array  # what each event adds
    size: Array  # the same in units of the innovation's variance
    signatures: Array
    spare: Array
    vector: Array
    prior: Array


@inline
def _rates(rule: Mixture, memo: Array) -> tuple[float, float]:
    """The chances of a spike and of a shift: as given, or learned from the counts."""
    if rule.spike_rate >= 0.0 and rule.shift_rate >= 0.0:
        return rule.spike_rate, rule.shift_rate
    spikes = memo[SPIKES] if rule.spike_rate < 0.0 else 0.0
    shifts = memo[SHIFTS] if rule.shift_rate < 0.0 else 0.0
    rate = (PRIOR_RATE * PRIOR_STEPS + spikes + shifts) / (PRIOR_STEPS + memo[ELAPSED])
    rate = min(max(rate, LEAST_RATE), MOST_RATE)
    if rule.spike_rate >= 0.0:
        return rule.spike_rate, rate
    if rule.shift_rate >= 0.0:
        return rate, rule.shift_rate
    # A plain ratio of counts is noisy, and the filter pays for every error in it.
    evidence = _COMMON * max(spikes, shifts) + _RARE * min(spikes, shifts)
    lopsided = 1.0 / (1.0 + math.exp(-evidence) / _ONE_KIND)
    tilt = (0.5 - _STRAY) * lopsided * (spikes - shifts) / (abs(spikes - shifts) + 0.1)
    return rate * (0.5 + tilt), rate * (0.5 - tilt)


@inline
def _heavy(square: float) -> float:
    """The Cauchy density, in units of the normal density's peak."""
    return math.sqrt(2.0 / math.pi) * SCALE / (SCALE * SCALE + square)


@inline
def _inflate(c: Candidates, slot: int, event: int, square: float, q: float) -> None:
    # The normal variance that stands in for a Cauchy draw of this size.
    c.size[slot, event] = 0.5 * (SCALE * SCALE + square)
    c.variance[slot, event] = c.size[slot, event] / q


@inline
def _open(c: Candidates, slot: int, parent: int) -> None:
    c.parent[slot], c.patch[slot] = parent, 0
    clear(c.variance[slot])
    clear(c.size[slot])


@inline
def _rest(e: Array, g: Array, size: float) -> float:
    total = 0.0
    for i in range(e.shape[0]):
        total += (e[i] - size * g[i]) ** 2
    return total


@lean
def limit_innovation(w: Step) -> float:
    """Cut v at the limit. Returns the log density that the cut leaves out."""
    lost = 0.0
    for i in range(w.v.shape[0]):
        if w.v[i] * w.v[i] > _LIMIT * _LIMIT * w.F[i, i] > 0.0:
            bound = _LIMIT * math.sqrt(w.F[i, i])
            lost -= 2.0 * (math.log(abs(w.v[i])) - math.log(bound))
            w.v[i] = math.copysign(bound, w.v[i])
    return lost


@lean
def _chain(c: Candidates, slot: int, event: int, e: Array, prior: Array) -> float:
    """From one event on, add others while they explain enough to pay their way.

    Returns the log weight, or minus infinity if the first event stays alone.
    """
    p, kinds = e.shape[0], prior.shape[0]
    S, rest = c.spare, c.vector
    put(rest, 1.0, e)
    put(S, 1.0, c.signatures)
    total, odds, count = 0.0, prior[event], 0
    spikes_only = event < p
    while event >= 0:
        g = S[event]
        q = dot(g, g)
        size = dot(g, rest) / q
        _inflate(c, slot, event, size * size * q, q)
        total += math.log(odds * _heavy(size * size * q))
        add(rest, -size, g)
        count += 1
        event, gain = -1, 0.0
        for k in range(p if spikes_only else kinds):
            if prior[k] == 0.0 or c.size[slot, k] > 0.0:
                continue
            add(S[k], -dot(S[k], g) / q, g)
            length = dot(S[k], S[k])
            if length <= 1e-9 * dot(c.signatures[k], c.signatures[k]):
                continue
            square = dot(S[k], rest) ** 2 / length
            if square > 4.0:
                chance = _COMPANION if k < p else prior[k]
                worth = 0.5 * square + math.log(chance * _heavy(square))
                if worth > gain + 1e-7:
                    event, gain, odds = k, worth, chance
    return total - 0.5 * dot(rest, rest) if count > 1 else -math.inf


@lean
def _common_spike(
    c: Candidates, slot: int, Z: Array, u: Array, event: int, e: Array
) -> float:
    """A spike in several channels at once that looks like this shift. Returns its odds."""
    g = c.signatures[event]
    size, channels = dot(g, e) / dot(g, g), 0
    for i in range(len(Z)):
        effect, length = size * dot(Z[i], u), dot(c.signatures[i], c.signatures[i])
        if effect != 0.0 and length > 0.0:
            _inflate(c, slot, i, effect * effect * length, length)
            channels += 1
    return _COMPANION * _heavy(size * size * dot(g, g)) * (channels > 1)


@lean
def branch(
    rule: Mixture,
    parent: int,
    memo: Array,
    y: Array,
    Z: Array,
    may_shift: bool,
    w: Step,
    c: Candidates,
    slot: int,
) -> int:
    """Write one history's children from `slot` on. Returns the next free slot."""
    p, first = y.shape[0], slot
    kinds = c.signatures.shape[0]
    e, x, prior = w.e, c.vector, c.prior
    base = math.log(memo[WEIGHT]) + limit_innovation(w)
    whiten(w.v, w, e)
    cells = 0
    for i in range(p):
        if w.kind[i] == REGULAR:
            base -= 0.5 * (LOG_2PI + math.log(w.pivot[i]))
            cells += 1
        elif w.kind[i] == REDUNDANT:
            base += IMPOSSIBLE * contradicts(dot(w.W[i], w.v), y[i], w.F[i, i])

    spike_rate, shift_rate = _rates(rule, memo)
    shift_rate *= may_shift
    clean = 1.0
    for k in range(kinds):
        g = c.signatures[k]
        if k < p:
            for r in range(p):
                g[r] = w.W[r, k] if w.kind[r] == REGULAR else 0.0
            rate = spike_rate / max(cells, 1)
        else:
            u = rule.shifts[k - p]
            for i in range(p):
                x[i] = dot(Z[i], u)
                if x[i] * x[i] < 1e-20 * dot(Z[i], Z[i]) * dot(u, u):
                    x[i] = 0.0
            whiten(x, w, g)
            rate = shift_rate * rule.shares[k - p]
        prior[k] = rate if dot(g, g) > 0.0 else 0.0
        clean -= prior[k]

    if memo[RUN] > 0.0:
        last, g = window(memo, LAST, (p,)), c.spare[0]
        whiten(last, w, g)
        q = dot(g, g)
        if q > 0.0:
            # Where shifts are common, two of them explain a patch just as well.
            repeat = _FIRST_REPEAT / (1.0 + (memo[SHIFTS] / 1.2) ** 4)
            if memo[RUN] > 1.5:
                repeat = _NEXT_REPEAT
            size, spread = dot(g, e) / q, 2.0 + _REPEAT_SPREAD**2 * q
            misfit = (size - 1.0) ** 2 * q / spread + _rest(e, g, size)
            _open(c, slot, parent)
            c.patch[slot] = 1
            c.log_weight[slot] = (
                base + math.log(repeat / math.sqrt(spread)) - misfit / 2
            )
            for i in range(p):
                length = dot(c.signatures[i], c.signatures[i])
                if last[i] != 0.0 and length > 0.0:
                    _inflate(c, slot, i, 100.0 * last[i] ** 2 * length, length)
            base += math.log(1.0 - repeat)
            slot += 1

    _open(c, slot, parent)
    c.log_weight[slot] = base + math.log(max(clean, 1e-3)) - 0.5 * dot(e, e)
    slot += 1
    for low, high in ((0, p), (p, kinds)):
        best, least = -1, math.inf
        for k in range(low, high):
            if prior[k] == 0.0:
                continue
            g = c.signatures[k]
            q = dot(g, g)
            size = dot(g, e) / q
            rest = _rest(e, g, size) if cells > 1 else 0.0
            _open(c, slot, parent)
            _inflate(c, slot, k, size * size * q, q)
            odds = prior[k] * _heavy(size * size * q)
            c.log_weight[slot] = base + math.log(odds) - 0.5 * rest
            slot += 1
            if rest < least:
                best, least = k, rest
        if best >= p and spike_rate > 0.0 and p > 1:
            _open(c, slot, parent)
            odds = _common_spike(c, slot, Z, rule.shifts[best - p], best, e)
            c.log_weight[slot] = base + math.log(spike_rate * odds) - 0.5 * least
            slot += 1
        if best >= 0 and least > 4.0:
            _open(c, slot, parent)
            c.log_weight[slot] = base + _chain(c, slot, best, e, prior)
            slot += 1
    # A cell that only repeats others must not bring their spike back in.
    for i in range(p):
        for child in range(first, slot if w.kind[i] == REDUNDANT else first):
            if dot(window(c.size[child], 0, (p,)), c.size[child]) > 0.0:
                _inflate(c, child, i, _LIMIT * _LIMIT, 1.0 / (w.F[i, i] + 1e-280))
    return slot
