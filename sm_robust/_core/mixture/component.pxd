# What the parts of the Gaussian sum filter share.

# The columns of a component's statistics. After the counts come the probabilities of the
# volatility models, and then their log scales.
cdef enum:
    WEIGHT
    SCALE  # the factor on the model's variances at the next step
    DISTANCE  # squared, from the heaviest component
    ELAPSED  # the steps with data
    BIAS  # a running mean of the standardised errors since the last event
    ALERT  # for how many more steps an event may be the last one again, a period on
    PROTECTED  # for how many more steps a break is kept whatever its weight
    COUNTS  # of each kind of event, spikes first


cdef struct Component:
    double* a
    double* P
    double* statistics


# One explanation of a step under one component, its parent.
cdef struct Candidate:
    double weight, level  # its weight is `weight` times e to the `level`
    double rest  # the sum of squares that its events leave
    double first_square  # the squared size of its first event
    double shift_square  # and of its shifts
    double priority
    int parent
    int first, events  # its entries in the list of events
    double* posterior  # of the volatility models, up to a factor


# `_mixture.constants.Constants` says what these are.
cdef struct Constants:
    double prior_steps, prior_events, faulty_odds, faulty_shifts, least_rate, most_rate
    double least_clean, least_square, switch, vague, renewal, uneven, adapt
    double prune, bias, most_shift, collapse, ramp, doubt
