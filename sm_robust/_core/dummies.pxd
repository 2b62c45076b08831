cdef double SUSPECT, CERTAIN


# One column of the regression: a possible spike or shift. Column 0 is the data's own.
cdef struct Dummy:
    Py_ssize_t step
    Py_ssize_t event  # a channel, or the number of channels plus a direction
    bint blind  # whether a filter cannot judge this step
    double given  # its coefficient if it is no outlier: the cell's value, or zero
    double favour  # weighs near ties; zero rules the dummy out
    double scale  # about the squared length of its column, unless the start absorbs it
    bint far  # whether the second search begins with it
    double value  # out: its coefficient
    double score  # out: in standard errors; zero if it is not chosen
    double share  # out: how much of its effect is corrected
    bint inside
    double length
    double ridge


# `work` holds 2 size values.
cdef double centre(
    Py_ssize_t size, Dummy* dummies, Py_ssize_t channel, double* work
) noexcept nogil

# `work` holds (2 size + 1) size values.
cdef int choose(
    Py_ssize_t rows, Py_ssize_t size, const double* E, Dummy* dummies, double* work
) except -1 nogil
