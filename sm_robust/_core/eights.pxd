# Numbers that hold one value for each of eight histories.

from .rows cimport copy_row  # no-cython-lint: it brings smr_four along

cdef extern from *:
    """
    #define SMR_PARTS (int) (64 / sizeof(smr_four))
    typedef struct { smr_four part[SMR_PARTS]; } smr_eight;
    #define SMR_ALL(value) \
        smr_eight out; \
        for (int i = 0; i < SMR_PARTS; i++) out.part[i] = value; \
        return out;

    SMR_ROW smr_eight smr_all_of(double a) { const smr_four none = {0}; SMR_ALL(a - none) }
    SMR_ROW smr_eight smr_same(const smr_eight *a) { SMR_ALL(a->part[i]) }
    SMR_ROW smr_eight smr_raised(smr_eight a, double b) { SMR_ALL(a.part[i] + b) }
    SMR_ROW smr_eight smr_inverse(smr_eight a) { SMR_ALL(1 / a.part[i]) }
    SMR_ROW smr_eight smr_times(smr_eight a, smr_eight b) { SMR_ALL(a.part[i] * b.part[i]) }
    SMR_ROW smr_eight smr_plus(smr_eight a, double b, smr_eight c) {
        SMR_ALL(a.part[i] + b * c.part[i])
    }
    SMR_ROW smr_eight smr_less(smr_eight a, smr_eight b, smr_eight c) {
        SMR_ALL(a.part[i] - b.part[i] * c.part[i])
    }
    SMR_ROW double smr_inner(smr_eight a, smr_eight b) {
        const smr_eight c = smr_times(a, b);
        const double *x = (const double *) &c;
        return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
    }
    """
    ctypedef struct Number "smr_eight":
        pass

    Number all_of "smr_all_of" (double a) noexcept nogil
    Number same "smr_same" (const Number* a) noexcept nogil  # a[0], in whole registers
    Number raised "smr_raised" (Number a, double b) noexcept nogil  # a + b
    Number inverse "smr_inverse" (Number a) noexcept nogil
    Number times "smr_times" (Number a, Number b) noexcept nogil
    Number plus "smr_plus" (Number a, double b, Number c) noexcept nogil  # a + b c
    Number less "smr_less" (Number a, Number b, Number c) noexcept nogil  # a - b c
    double inner "smr_inner" (Number a, Number b) noexcept nogil  # over the histories

cdef enum:
    L = 8


cdef inline double* lanes(Number* a) noexcept nogil:
    return <double*>a
