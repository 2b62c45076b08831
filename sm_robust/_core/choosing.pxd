# Choosing the children of a step that the mixture filter goes on with.

from libc.math cimport INFINITY, NAN, exp, log

from .beam cimport Beam
from .hypotheses cimport Candidate, Hypotheses
from .memo cimport GAP, LAG, TRIAL, WARY, Shape
from .sizes cimport unrolled


cdef struct Choice:
    Py_ssize_t kept  # how many are `chosen`; none after an overflow
    Py_ssize_t tried  # the one that is kept on trial, if any
    double term  # and for how long
    double loglike


cdef inline unrolled choose(
    Shape s, Beam beam, Hypotheses children, int* chosen, Choice* choice
) noexcept nogil:
    """Pick the children that matter, heaviest first.

    A child matters by its weight and by what it adds to the variance, so the shift that
    a wild value might be is kept however wild the value. Weights fade to zero on the
    way out, which keeps the likelihood continuous.
    """
    cdef Py_ssize_t n = children.count, c, k, best = 0, kept = 0, leader, parent = -1
    cdef Candidate* each = children.each
    cdef double top = -INFINITY, total = 0, level = NAN, factor = 0, most = 0, far, cut
    for c in range(n):
        top = max(top, each[c].level)
    for c in range(n):
        if each[c].level != top:
            if each[c].level != level:
                level = each[c].level
                factor = exp(level - top)
            each[c].odds *= factor
            each[c].others *= factor
            each[c].next *= factor
        total += each[c].odds + each[c].others
        best, most = c if each[c].odds > most else best, max(most, each[c].odds)
    choice.kept = 0
    if not (0 < total < INFINITY and top > -INFINITY):
        return
    choice.loglike, leader = top + log(total), each[best].parent
    try_break(beam, children, best, total, choice)
    far = beam.memo[leader, LAG] / beam.lagging
    far = far * far
    total, cut, c = 1 / total, beam.faint / (1 + far * far * far * far), 0
    while c < children.count:
        if each[c].parent != parent:
            parent, most = each[c].parent, each[best].move
            if parent != leader:
                most += max(beam.memo[parent, GAP], beam.memo[leader, GAP])
        far = each[c].move if parent == leader else min(each[c].move, beam.most_move)
        far = total * (1 + (far + most) / 4)
        each[c].priority = INFINITY if c == best or c == choice.tried else far * each[c].odds
        if each[c].priority > cut:
            if each[c].others and far * each[c].next > cut:
                children.expand(c)
            chosen[kept], kept = c, kept + 1
        c += 1
    if kept > beam.width:
        for k in range(1, kept):
            insert(chosen, k, chosen[k], each, False)
        kept, cut = beam.width, each[chosen[beam.width]].priority
    n, kept, total = kept, 0, 0
    for k in range(n):
        c = chosen[k]
        far = cut / each[c].priority
        each[c].odds *= 1 - far * far
        if each[c].odds > 0:
            total += each[c].odds
            insert(chosen, kept, c, each, True)
            kept += 1
    for k in range(kept):
        each[chosen[k]].odds /= total
    choice.kept = kept


cdef inline unrolled try_break(
    Beam beam, Hypotheses children, Py_ssize_t best, double total, Choice* choice
) noexcept nogil:
    """Pick the child that is kept on trial, if any, and for how long.

    A changed pattern shows as events that recur. A break pays once for all that it
    must learn anew, which takes several periods to win back; so it stays for as long
    as it needs no event itself and the best history keeps needing them.
    """
    cdef const Candidate* each = children.each
    cdef Py_ssize_t leader = each[best].parent, c = 0, h, own = -1, tried = -1
    cdef Py_ssize_t first_break = children.events - beam.pending.breaks.shape[0]
    cdef double most = -1
    cdef bint surprised = each[best].events > 0
    choice.term = beam.span + 1
    for h in range(beam.count):
        if beam.memo[h, TRIAL] >= 1 and h != leader:
            for c in range(children.count):
                if each[c].parent == h and each[c].odds > most:
                    own, most = c, each[c].odds
            if each[own].events == 0:
                tried = own
                choice.term = choice.term if surprised else beam.memo[h, TRIAL] - 1
            break
    c = 0
    while tried < 0 and surprised and beam.memo[leader, WARY] >= 1 and c < children.count:
        if each[c].parent == leader and each[c].move:
            if each[c].others:
                children.expand(c)
            if children.event[each[c].first] >= first_break:
                tried = c
        c += 1
    choice.tried = tried if tried >= 0 and each[tried].odds > 1e-250 * total else -1


cdef inline unrolled insert(
    int* chosen, Py_ssize_t place, Py_ssize_t c, const Candidate* each, bint by_odds
) noexcept nogil:
    """Add child c to so many chosen ones, by falling odds or priority."""
    while place and (
        each[c].odds > each[chosen[place - 1]].odds if by_odds
        else each[c].priority > each[chosen[place - 1]].priority
    ):
        chosen[place] = chosen[place - 1]
        place -= 1
    chosen[place] = c
