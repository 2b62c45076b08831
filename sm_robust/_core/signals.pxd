# Lets Ctrl-C end a loop that runs without the GIL.

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport monotonic


cdef enum:
    # A few hundredths of a second each, which is long beside the wait for the GIL.
    OPERATIONS_PER_CHECK = 30_000_000
    CHECKS_PER_SECOND = 20


cdef inline int check_signals(double* done, double work) except -1 nogil:
    """Add `work` operations to `done`; now and then, raise what a signal asks for."""
    done[0] += work
    if done[0] > OPERATIONS_PER_CHECK:
        done[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0


cdef inline int check_signals_by_clock(double* due) except -1 nogil:
    """The same for work whose cost is unknown. `due` starts at zero."""
    cdef double now = monotonic()
    if now > due[0]:
        if due[0]:
            with gil:
                PyErr_CheckSignals()
        due[0] = now + 1.0 / CHECKS_PER_SECOND
    return 0
