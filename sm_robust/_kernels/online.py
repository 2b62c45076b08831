"""One step of the classical or an rLS filter, at the lowest cost per call.

Passing an array to compiled code costs more than a small filter step, so this kernel
takes few of them and builds its own scratch space.
"""

import numpy as np

from .clipping import Clipping, new_scratch
from .filtering import Record, run_filter
from .gaussian import State, System, new_step
from .jit import Array, kernel


@kernel
def advance(
    y: Array,
    d: Array,
    Z: Array,
    H: Array,
    c: Array,
    T: Array,
    Q: Array,
    a: Array,
    P: Array,
    A: Array,
    rule: Array,
    heights: Array,
    metric: Array,
) -> Array:
    """Predict and correct in place; `rule` holds the first four fields of `Clipping`.

    Returns the state, its covariance, the forecast, its covariance, the weights and
    the heights, one after the other.
    """
    _, p, m = Z.shape
    columns = p if rule[1] else 1
    ends = (m, m + m * m, m + m * m + p, m + m * m + p + p * p)
    out = np.empty(ends[3] + 2 * columns)
    spare = np.empty((3, max(p, 1)))
    record = Record(
        out[: ends[0]].reshape(1, m), out[ends[0] : ends[1]].reshape(1, m, m),
        np.empty((1, m, A.shape[1])),
        out[: ends[0]].reshape(1, m), out[ends[0] : ends[1]].reshape(1, m, m),
        out[ends[1] : ends[2]].reshape(1, p), out[ends[2] : ends[3]].reshape(1, p, p),
        spare[:1], spare[1],
        out[ends[3] : ends[3] + columns].reshape(1, columns),
        out[ends[3] + columns :].reshape(1, columns), spare[2],
    )  # fmt: skip
    clipping = Clipping(rule[0] > 0, rule[1] > 0, int(rule[2]), rule[3], heights, metric)
    run_filter(
        y, System(d, Z, H, c, T, Q), State(a, P, A, y), True, clipping,
        new_scratch(p, m), new_step(p, m), record, None,
    )  # fmt: skip
    return out
