# Operations on whole covariances. `subtract_outer` and `combine` need rows whose width is
# a multiple of four; an odd end would cost them a quarter of their speed.
#
# Where the loader can choose, they also exist for AVX2. Each entry sees the same
# operations in the same order, so both versions give the same bits.

from .sizes cimport wide  # no-cython-lint: it brings SMR_WIDE along

cdef extern from *:
    """
    SMR_WIDE static void smr_subtract_outer(
        Py_ssize_t rows, Py_ssize_t width, double *CYTHON_RESTRICT P,
        const double *CYTHON_RESTRICT g, const double *CYTHON_RESTRICT x
    ) {
        for (Py_ssize_t j = 0; j < rows; j++, P += width) {
            Py_ssize_t k = 0;
            if (g[j] == 0) continue;
            for (; k + 16 <= width; k += 16)
                for (int i = 0; i < 16; i++) P[k + i] -= g[j] * x[k + i];
            for (; k < width; k += 4)
                for (int i = 0; i < 4; i++) P[k + i] -= g[j] * x[k + i];
        }
    }

    SMR_WIDE static void smr_take_square(
        Py_ssize_t m, double *CYTHON_RESTRICT P, const double *CYTHON_RESTRICT g
    ) {
        for (Py_ssize_t j = 0; j < m; j++, P += m) {
            const double a = -g[j];
            if (a == 0) continue;
            for (Py_ssize_t k = 0; k < m; k++) P[k] += a * g[k];
        }
    }

    SMR_WIDE static void smr_combine(
        Py_ssize_t width, double *CYTHON_RESTRICT out, const double *weights,
        const int *pattern, const Py_ssize_t *slot, const double *CYTHON_RESTRICT P
    ) {
        for (Py_ssize_t k = 0; k < width; k += 4) {
            double sum[4] = {0, 0, 0, 0};
            for (int e = 1; e <= pattern[0]; e++) {
                const double *row = P + slot[pattern[e]] * width + k;
                for (int i = 0; i < 4; i++) sum[i] += weights[pattern[e]] * row[i];
            }
            for (int i = 0; i < 4; i++) out[k + i] = sum[i];
        }
    }
    """
    # P -= g x'
    void subtract_outer "smr_subtract_outer" (
        Py_ssize_t rows, Py_ssize_t width, double* P, const double* g, const double* x
    ) noexcept nogil

    # P -= g g'
    void take_square "smr_take_square" (
        Py_ssize_t m, double* P, const double* g
    ) noexcept nogil

    # out = weights @ P[slot], over the nonzero weights that `pattern` counts and lists
    void combine "smr_combine" (
        Py_ssize_t width, double* out, const double* weights, const int* pattern,
        const Py_ssize_t* slot, const double* P
    ) noexcept nogil
