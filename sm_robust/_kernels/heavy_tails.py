"""A density for innovations that gives a gross error next to no say in any parameter.

It is normal in the centre and has tails like ``|z|**-TAIL``. The filter that goes with
it is gentler than rLS.AO on clean points, and deaf to isolated spikes.
"""

import math

import numpy as np

from .jit import Array, inline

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
def weigh(v: float, F: float, run: float) -> tuple[float, float, float, float]:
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
