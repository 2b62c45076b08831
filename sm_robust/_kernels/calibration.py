"""Clipping heights by deterministic integration.

The clipped vector has squared norm ``sum(spread * e**2)`` with e standard normal, and
dropping it altogether would cost ``sum(cost * e**2)`` in squared state error. Writing
e as a chi-distributed length times a direction leaves one integral in closed form and
one over the sphere, which `sphere_rule` reduces to a short table.
"""

import math

from .jit import Array, inline, lean
from .vectors import clear, put

# How the height is chosen.
FIXED, RADIUS, EFFICIENCY = 0, 1, 2

#: Rows in a table of (probability, mean spread, mean cost) over the sphere.
BINS = 64
_ANGLES = 32


@lean
def chi_tail(k: int, x: float) -> float:
    """P(R > x) for a chi variable with k degrees of freedom."""
    half = 0.5 * x * x
    if k % 2:
        tail = math.erfc(x / math.sqrt(2.0))
        term = math.sqrt(2.0 / math.pi) * x * math.exp(-half)
    else:
        tail = math.exp(-half)
        term = half * tail
    for j in range(4 - k % 2, k + 1, 2):
        tail += term
        term *= x * x / j
    return tail


@lean
def sphere_rule(spread: Array, cost: Array, k: int, table: Array, spare: Array) -> None:
    """Tabulate the two quadratic forms over the unit sphere in k dimensions.

    Dimensions join one at a time: the newcomer's share is sin² of an angle whose
    density is a power of its cosine. Binning keeps the table short and its means exact.
    """
    top = 0.0
    for j in range(k):
        top = max(top, spread[j])
    clear(table)
    table[0, 0], table[0, 1], table[0, 2] = 1.0, spread[0], cost[0]
    for j in range(1, k):
        clear(spare)
        total = 0.0
        for node in range(_ANGLES):
            cos = math.cos((node + 0.5) * math.pi / (2 * _ANGLES))
            old = cos * cos
            for i in range(BINS):
                mass = table[i, 0] * cos ** (j - 1)
                if mass > 0.0:
                    value = old * table[i, 1] + (1.0 - old) * spread[j]
                    slot = min(int(BINS * math.sqrt(value / top)), BINS - 1)
                    spare[slot, 0] += mass
                    spare[slot, 1] += mass * value
                    spare[slot, 2] += mass * (old * table[i, 2] + (1.0 - old) * cost[j])
                    total += mass
        for i in range(BINS):
            if spare[i, 0] > 0.0:
                spare[i, 1] /= spare[i, 0]
                spare[i, 2] /= spare[i, 0]
                spare[i, 0] /= total
        put(table, 1.0, spare)


@lean
def solve_height(table: Array, k: int, method: int, target: float) -> float:
    """The height for a radius, or for an allowed increase in squared error.

    Both equations are convex and decreasing in b, so Newton's method from zero
    cannot overshoot. Zero means that even dropping the vector costs less than allowed.
    """
    mean = math.sqrt(2.0) * math.exp(math.lgamma((k + 1) / 2) - math.lgamma(k / 2))
    b = 0.0
    for _ in range(200):
        if method == RADIUS:
            gap, slope = -target * b, -target
        else:
            gap, slope = -target, 0.0
        for i in range(table.shape[0]):
            if table[i, 0] == 0.0 or table[i, 1] <= 0.0:
                continue
            sd = math.sqrt(table[i, 1])
            x = b / sd
            tail, first = chi_tail(k, x), mean * chi_tail(k + 1, x)
            if method == RADIUS:
                gap += (1.0 - target) * table[i, 0] * sd * (first - x * tail)
                slope -= (1.0 - target) * table[i, 0] * tail
            else:
                mass = table[i, 0] * table[i, 2]
                gap += mass * (k * chi_tail(k + 2, x) - 2 * x * first + x * x * tail)
                slope -= 2.0 * mass * (first - x * tail) / sd
        if gap <= -1e-14 * b * slope:
            break
        b -= gap / slope
    return b


@inline
def _excess_moment(x: float, correlation: float) -> float:
    """E r(X) r(Y) for standard normals, where r is the part beyond ±x."""
    tail = math.erfc(x / math.sqrt(2.0))
    density = math.exp(-0.5 * x * x) / math.sqrt(2.0 * math.pi)
    if abs(correlation) > 1.0 - 1e-12:
        return correlation * ((1.0 + x * x) * tail - 2.0 * x * density)
    # Mehler's expansion; `new` is the normalised Hermite polynomial of degree n.
    total = tail * tail * correlation
    old, new, power = 1.0, x, correlation**3
    for n in range(1, 120):
        if n % 2:
            total += 4.0 * (density * new) ** 2 * power / ((n + 1) * (n + 2))
            power *= correlation * correlation
        old, new = new, (x * new - math.sqrt(n) * old) / math.sqrt(n + 1)
    return total


@lean
def channel_height(correlation: Array, cost: Array, allowed: float) -> float:
    """The common height, in standard deviations, of separately clipped channels."""
    low, high = 0.0, 40.0
    for step in range(45):
        x = 0.5 * (low + high) if step else 0.0
        loss = 0.0
        for i in range(cost.shape[0]):
            for j in range(cost.shape[0]):
                if cost[i, j] != 0.0:
                    loss += cost[i, j] * _excess_moment(x, correlation[i, j])
        if loss > allowed:
            low = x
        else:
            high = x
    return high
