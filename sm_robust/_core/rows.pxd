# Operations on rows of any length, in blocks of four that compilers keep in registers.
#
# A last block that would overrun the row overlaps the one before it, where the result is
# written elsewhere than it is read. As in `blocks`, all versions give the same bits.

from .blocks cimport scale  # no-cython-lint: it brings SMR_WIDE along

cdef extern from *:
    """
    #define SMR_FOUR for (int i = 0; i < 4; i++)
    #define SMR_BLOCKS(k, m) \
        for (Py_ssize_t k = 0; k < m; k = k + 8 <= m || k + 4 == m ? k + 4 : m - 4)

    SMR_WIDE static void smr_mix_rows(
        Py_ssize_t m, double *CYTHON_RESTRICT out, const double *weights, const int *pattern,
        const double *CYTHON_RESTRICT P
    ) {
        if (m < 4) {
            for (Py_ssize_t k = 0; k < m; k++) {
                double sum = 0;
                for (int e = 1; e <= pattern[0]; e++)
                    sum += weights[pattern[e]] * P[pattern[e] * m + k];
                out[k] = sum;
            }
            return;
        }
        SMR_BLOCKS(k, m) {
            double sum[4] = {0, 0, 0, 0};
            for (int e = 1; e <= pattern[0]; e++) {
                const double weight = weights[pattern[e]], *row = P + pattern[e] * m + k;
                SMR_FOUR sum[i] += weight * row[i];
            }
            SMR_FOUR out[k + i] = sum[i];
        }
    }

    SMR_WIDE static void smr_copy_block(
        Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t m, double *CYTHON_RESTRICT out,
        const double *CYTHON_RESTRICT P
    ) {
        if (columns < 4)
            for (Py_ssize_t k = 0; k < columns; k++)
                for (Py_ssize_t j = 0; j < rows; j++) out[j * m + k] = P[j * m + k];
        else SMR_BLOCKS(k, columns)
            for (Py_ssize_t j = 0; j < rows; j++)
                SMR_FOUR out[j * m + k + i] = P[j * m + k + i];
    }

    #define SMR_SQUARES(FIRST, TERMS) \
        for (Py_ssize_t j = 0; j < m; j++, out += m, P += m) { \
            const double b = s[0] * u[j], c = s[n > 1] * v[j], d = s[2 * (n > 2)] * w[j]; \
            Py_ssize_t k = 0; \
            (void) c, (void) d; \
            for (; k + 4 <= m; k += 4) { \
                double sum[4]; \
                SMR_FOUR sum[i] = FIRST P[k + i] TERMS(k + i); \
                SMR_FOUR out[k + i] = sum[i]; \
            } \
            for (; k < m; k++) out[k] = FIRST P[k] TERMS(k); \
        }
    #define SMR_ONE(k) + b * u[k]
    #define SMR_TWO(k) SMR_ONE(k) + c * v[k]
    #define SMR_THREE(k) SMR_TWO(k) + d * w[k]

    SMR_WIDE static void smr_add_squares(
        Py_ssize_t m, double *out, double a, const double *P, Py_ssize_t n, const double *s,
        const double *CYTHON_RESTRICT u
    ) {
        const double *v = u + m * (n > 1), *w = u + 2 * m * (n > 2);
        if (n == 1) SMR_SQUARES(a *, SMR_ONE)
        else if (n == 2) SMR_SQUARES(a *, SMR_TWO)
        else SMR_SQUARES(a *, SMR_THREE)
    }

    SMR_WIDE static void smr_add_long(
        Py_ssize_t n, double *CYTHON_RESTRICT out, double a, const double *CYTHON_RESTRICT x
    ) {
        for (Py_ssize_t k = 0; k < n; k++) out[k] += a * x[k];
    }

    SMR_WIDE static double smr_widest_gap(
        Py_ssize_t m, const double *x, const double *y, const double *weights
    ) {
        double most[4] = {0, 0, 0, 0};
        if (m < 4)
            for (Py_ssize_t k = 0; k < m; k++)
                most[k] = (x[k] - y[k]) * ((x[k] - y[k]) * weights[k]);
        else SMR_BLOCKS(k, m) {
            _Pragma("GCC unroll 0") SMR_FOUR {
                const double gap = x[k + i] - y[k + i], own = gap * (gap * weights[k + i]);
                most[i] = own > most[i] ? own : most[i];
            }
        }
        most[0] = most[2] > most[0] ? most[2] : most[0];
        most[1] = most[3] > most[1] ? most[3] : most[1];
        return most[1] > most[0] ? most[1] : most[0];
    }
    """
    # out = weights @ P, over the nonzero weights that `pattern` counts and lists
    void mix_rows "smr_mix_rows" (
        Py_ssize_t m, double* out, const double* weights, const int* pattern, const double* P
    ) noexcept nogil

    # out[:rows, :columns] = P[:rows, :columns], where the rows of both are m apart
    void copy_block "smr_copy_block" (
        Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t m, double* out, const double* P
    ) noexcept nogil

    # out = a P + the sum of sign u u' over the first one to three of n rows u. P may be out.
    void add_squares "smr_add_squares" (
        Py_ssize_t m, double* out, double a, const double* P, Py_ssize_t n,
        const double* signs, const double* rows,
    ) noexcept nogil

    # out += a x
    void add_long "smr_add_long" (
        Py_ssize_t n, double* out, double a, const double* x
    ) noexcept nogil

    # max(weights (x - y)²)
    double widest_gap "smr_widest_gap" (
        Py_ssize_t m, const double* x, const double* y, const double* weights
    ) noexcept nogil
