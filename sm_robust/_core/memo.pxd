# The columns of what a history remembers beside its state. Then come two for each
# account of the noise: all their beliefs first, and then all their log scales.
cdef enum:
    WEIGHT
    SCALE  # the factor on the model's variances at the next step
    GAP  # the squared distance from the likeliest history
    ELAPSED
    LAG  # a running mean of the standardised errors since the last event
    WARY  # for how many more steps another event may be the last one again, a period on
    TRIAL  # for how many more steps a break is kept whatever its weight
    COUNTS  # of each kind of event, spikes first


# What a step of the mixture filter is compiled for; see `sizes`.
cdef struct Shape:
    Py_ssize_t m  # the width of a row of states
    Py_ssize_t kinds, accounts
    bint single  # whether the step has one channel, and every history a regular cell in it


cdef inline Py_ssize_t columns(Shape s) noexcept nogil:
    return COUNTS + s.kinds + 2 * s.accounts
