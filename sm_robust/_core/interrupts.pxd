# Lets Ctrl-C end a loop that runs without the GIL.

from cpython.exc cimport PyErr_CheckSignals


cdef enum:
    # Operations between two looks: a few hundredths of a second, which is long beside
    # the wait for the GIL.
    WORK_BETWEEN_LOOKS = 30_000_000


cdef inline int heed(double* done, double work) except -1 nogil:
    """Add `work` operations to `done`; now and then, raise what a signal asks for."""
    done[0] += work
    if done[0] > WORK_BETWEEN_LOOKS:
        done[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
