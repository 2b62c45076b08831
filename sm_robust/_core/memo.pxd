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
