"""One step of the classical or an rLS filter, at the lowest cost per call.

Passing an array to compiled code costs more than a small filter step, so this kernel
takes few of them and builds its own scratch space.
"""

from .clipping import Clipping
from .filtering import Gains, Record, run_filter
from .gaussian import State, System
from .jit import Array, entry
from .linearizing import Nonlinear
from .views import new_pool, release, view, window, zeros


@entry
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
    out: Array,
    nonlinear: Nonlinear | None,
) -> None:
    """Predict and correct in place; `rule` holds the first four fields of `Clipping`.

    `out` gets the state, its covariance, the forecast, its covariance, the weights and
    the heights, one after the other.
    """
    y, s, a, P, A = view((y, System(d, Z, H, c, T, Q), a, P, A))
    rule, heights, metric, out = view((rule, heights, metric, out))
    _, p, m = s.Z.shape
    columns, pool = p if rule[1] else 1, new_pool()
    mean, cov, end = window(out, 0, (1, m)), window(out, m, (1, m, m)), m + m * m
    diffuse, spare = zeros(pool, (1, m, A.shape[1])), zeros(pool, (3, p))
    record = Record(
        mean, cov, diffuse, mean, cov, diffuse,
        window(out, end, (1, p)), window(out, end + p, (1, p, p)),
        spare, spare[1],
        window(out, len(out) - 2 * columns, (1, columns)),
        window(out, len(out) - columns, (1, columns)), spare[2],
    )  # fmt: skip
    clipping = Clipping(
        rule[0] > 0, rule[1] > 0, int(rule[2]), rule[3], heights, metric, 0
    )
    nothing = window(out, 0, (0, 0, 0))
    gains = Gains(nothing, window(out, 0, (0, 0)), nothing, nothing)
    run_filter(y, s, State(a, P, A, y), True, clipping, record, gains, nonlinear)
    release(pool)
