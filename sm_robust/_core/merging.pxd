# Matching the moments of a `Beam`'s children that are alike.

from libc.math cimport sqrt

from .beam cimport Beam
from .covariances cimport add_member, open_history, settle
from .memo cimport GAP, TRIAL, WEIGHT, Shape, columns
from .rows cimport blend, copy_row, move_towards, pool, scale_row, widest_gap, widest_ratio
from .sizes cimport unrolled


cdef inline unrolled likeness(
    Shape s, Beam beam, Py_ssize_t i, Py_ssize_t j, double* share
) noexcept nogil:
    """The share of child i that joins history j. The lighter it is, the further it may be.

    The share ramps down around that limit, which keeps the likelihood continuous.
    """
    cdef const double* precision = &beam.precision[0]
    cdef double far = widest_gap(s.m, &beam.means[i, 0], &beam.means[j, 0], precision)
    cdef double ramp = beam.ramp, close = (1 + ramp) * beam.close, ratio
    share[0] = 0
    if far * far * beam.memo[i, WEIGHT] >= close * close * beam.memo[j, WEIGHT]:
        return
    close = beam.close * sqrt(beam.memo[j, WEIGHT] / beam.memo[i, WEIGHT])
    ratio = widest_ratio(s.m, &beam.diagonals[i, 0], &beam.diagonals[j, 0], precision)
    if max(far, ratio) <= (1 - ramp) * close:
        share[0] = 1
        return
    far = max(far / close, ratio / max(close, sqrt(close)))
    if far < 1 + 0.999 * ramp:
        share[0] = 1 if far <= 1 - ramp else (1 + ramp - far) / (2 * ramp)


cdef inline unrolled join(
    Shape s, Beam beam, Py_ssize_t c, Py_ssize_t h, double part
) noexcept nogil:
    """Move this part of child c's weight into history h."""
    cdef double* memo = &beam.memo[h, 0]
    cdef double* other = &beam.memo[c, 0]
    cdef double weight = part * other[WEIGHT], total = memo[WEIGHT] + weight
    cdef double share = weight / total, gap = memo[GAP]
    add_member(s, beam.pending, h, c, weight, share, &beam.a[h, 0], &beam.a[c, 0])
    if beam.lens is not None:
        pool(
            s.m, &beam.means[h, 0], &beam.diagonals[h, 0], &beam.rows[0, 0], share,
            &beam.means[c, 0], &beam.diagonals[c, 0],
        )
    move_towards(columns(s), memo, share, other)
    memo[WEIGHT], memo[GAP] = total, gap
    other[WEIGHT] *= 1 - part


cdef inline unrolled merge(
    Shape s, Beam beam, Py_ssize_t children, const double* variance
) noexcept nogil:
    """The heaviest children come first. `variance` is that of each channel's forecast."""
    cdef Py_ssize_t m = s.m, count = 1, c, h, i
    cdef double* precision = &beam.precision[0]
    cdef double share
    if children > 1 and beam.lens is not None:
        beam.lens.look(beam.count, children, beam.a, beam.pending, s.single)
    beam.merged[0], beam.memo[0, GAP] = 0, 0
    open_history(s, beam.pending, 0, 0, beam.memo[0, WEIGHT])
    for i in range(0 if children == 1 else 1 if s.single else beam.p):
        share = 1 / variance[i] if variance[i] > 0 else 0
        if i:
            blend(m, precision, 1, precision, share, &beam.reach[i, 0])
        else:
            scale_row(m, precision, share, &beam.reach[i, 0])
    for c in range(1, children):
        for h in range(0 if beam.memo[c, TRIAL] else count):
            likeness(s, beam, c, h, &share)
            if share:
                join(s, beam, c, h, share)
                beam.merged[c] = h
            if share == 1:
                break
        else:
            h = beam.merged[c] = count
            count += 1
            open_history(s, beam.pending, h, c, beam.memo[c, WEIGHT])
            if h < c:
                copy_row(m, &beam.a[h, 0], &beam.a[c, 0])
                copy_row(columns(s), &beam.memo[h, 0], &beam.memo[c, 0])
                if beam.lens is not None:
                    copy_row(m, &beam.means[h, 0], &beam.means[c, 0])
                    copy_row(m, &beam.diagonals[h, 0], &beam.diagonals[c, 0])
            share = widest_gap(m, &beam.means[h, 0], &beam.means[0, 0], precision)
            beam.memo[h, GAP] = min(share, 1e300)
    for h in range(count):
        settle(s, beam.pending, h, beam.memo[h, WEIGHT], &beam.P[h, 0, 0])
    for h in range(count, max(children, beam.count)):
        beam.memo[h, WEIGHT] = 0
    beam.count = count
