# The columns of what a history remembers beside its state. Then come two for each
# account of the noise: all their beliefs first, and then all their log scales.
cdef enum:
    WEIGHT
    SCALE  # the factor on the model's variances at the next step
    GAP  # the squared distance from the likeliest history
    ELAPSED
    RUN  # the chance that the last step had an event
    LAG  # a running mean of the standardised errors since then
    COUNTS  # of each kind of event, spikes first
