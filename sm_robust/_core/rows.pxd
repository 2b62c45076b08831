# Operations on rows of any length, four entries at a time. They are always inlined, so
# they take on the instruction set and the known sizes of their caller; see `sizes`.
#
# Each entry sees the same operations in the same order, so all copies give the same bits.

cdef extern from *:
    """
    #if defined(__GNUC__)
    typedef double smr_four __attribute__((vector_size(32), aligned(8)));
    #define SMR_ROW static inline __attribute__((always_inline))
    #define SMR_FOURS 1
    #else
    typedef double smr_four;
    #define SMR_ROW static inline
    #define SMR_FOURS 0
    #endif

    #if defined(__clang__)
    #define SMR_PICK __builtin_shufflevector
    #elif defined(__GNUC__)
    typedef long long smr_places __attribute__((vector_size(32)));
    #define SMR_PICK(a, b, ...) __builtin_shuffle(a, b, (smr_places) {__VA_ARGS__})
    #endif

    #define SMR_AT(x) (*(smr_part *) ((x) + k))
    #define SMR_EACH(m, ...) { \
        Py_ssize_t k = 0; \
        for (; SMR_FOURS && k + 4 <= (m); k += 4) { typedef smr_four smr_part; __VA_ARGS__; } \
        k = SMR_FOURS * ((m) & ~3); \
        for (; k < (m); k++) { typedef double smr_part; __VA_ARGS__; } \
    }

    SMR_ROW void smr_copy_row(Py_ssize_t m, double *out, const double *x) {
        SMR_EACH(m, SMR_AT(out) = SMR_AT(x))
    }

    SMR_ROW void smr_scale_row(Py_ssize_t m, double *out, double a, const double *x) {
        SMR_EACH(m, SMR_AT(out) = a * SMR_AT(x))
    }

    SMR_ROW void smr_blend(
        Py_ssize_t m, double *out, double a, const double *x, double b, const double *y
    ) {
        SMR_EACH(m, SMR_AT(out) = a * SMR_AT(x) + b * SMR_AT(y))
    }

    SMR_ROW void smr_blend_squares(
        Py_ssize_t m, double *out, double a, const double *x, double b, const double *y
    ) {
        SMR_EACH(m, SMR_AT(out) = a * SMR_AT(x) + b * (SMR_AT(y) * SMR_AT(y)))
    }

    SMR_ROW void smr_move_towards(Py_ssize_t m, double *out, double share, const double *x) {
        SMR_EACH(m, SMR_AT(out) += share * (SMR_AT(x) - SMR_AT(out)))
    }

    SMR_ROW void smr_pool(
        Py_ssize_t m, double *mean, double *variance, double *gap, double share,
        const double *x, const double *own
    ) {
        SMR_EACH(m,
            const smr_part far = SMR_AT(x) - SMR_AT(mean), before = SMR_AT(variance);
            SMR_AT(gap) = far;
            SMR_AT(mean) += share * far;
            SMR_AT(variance) += share * (SMR_AT(own) - before + (1 - share) * (far * far))
        )
    }

    SMR_ROW void smr_mix_rows(
        Py_ssize_t m, double *out, const double *weights, const int *pattern, const double *P
    ) {
        Py_ssize_t first = 0;
        for (; SMR_FOURS && first + 16 <= m; first += 16) {
            smr_four sum[4] = {0};
            for (int e = 1; e <= pattern[0]; e++) {
                const smr_four *row = (const smr_four *) (P + pattern[e] * m + first);
                for (int i = 0; i < 4; i++) sum[i] += weights[pattern[e]] * row[i];
            }
            for (int i = 0; i < 4; i++) ((smr_four *) (out + first))[i] = sum[i];
        }
        SMR_EACH(m - first,
            smr_part sum = {0};
            for (int e = 1; e <= pattern[0]; e++)
                sum += weights[pattern[e]] * SMR_AT(P + pattern[e] * m + first);
            SMR_AT(out + first) = sum
        )
    }

    SMR_ROW void smr_copy_block(
        Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t m, double *out, const double *P
    ) {
        if (!SMR_FOURS || m < 4 || columns < 4)
            for (Py_ssize_t k = 0; k < columns; k++)
                for (Py_ssize_t j = 0; j < rows; j++) out[j * m + k] = P[j * m + k];
        else for (Py_ssize_t i = 0; i < columns; i += 4) {
            /* The last four overlap those before them. */
            const Py_ssize_t k = i + 4 > columns ? columns - 4 : i;
            for (Py_ssize_t j = 0; j < rows; j++)
                *(smr_four *) (out + j * m + k) = *(const smr_four *) (P + j * m + k);
        }
    }

    SMR_ROW void smr_turn_rows(Py_ssize_t m, double **columns, const double **rows) {
    #if SMR_FOURS
        for (Py_ssize_t j = 0; j < m; j += 4)
            for (Py_ssize_t k = 0; k < m; k += 4) {
                typedef smr_four smr_part;
                const smr_four a = SMR_AT(rows[j]), b = SMR_AT(rows[j + 1]);
                const smr_four c = SMR_AT(rows[j + 2]), d = SMR_AT(rows[j + 3]);
                const smr_four e = SMR_PICK(a, b, 0, 4, 2, 6), f = SMR_PICK(a, b, 1, 5, 3, 7);
                const smr_four g = SMR_PICK(c, d, 0, 4, 2, 6), h = SMR_PICK(c, d, 1, 5, 3, 7);
                *(smr_four *) (columns[k] + j) = SMR_PICK(e, g, 0, 1, 4, 5);
                *(smr_four *) (columns[k + 1] + j) = SMR_PICK(f, h, 0, 1, 4, 5);
                *(smr_four *) (columns[k + 2] + j) = SMR_PICK(e, g, 2, 3, 6, 7);
                *(smr_four *) (columns[k + 3] + j) = SMR_PICK(f, h, 2, 3, 6, 7);
            }
    #else
        for (Py_ssize_t j = 0; j < m; j++)
            for (Py_ssize_t k = 0; k < m; k++) columns[k][j] = rows[j][k];
    #endif
    }

    #define SMR_SQUARES(TERMS) \
        for (Py_ssize_t j = 0; j < rows; j++, out += m, P += m) { \
            const double b = s[0] * u[j], c = s[n > 1] * v[j], d = s[2 * (n > 2)] * w[j]; \
            (void) c, (void) d; \
            SMR_EACH(m, SMR_AT(out) = a * SMR_AT(P) + TERMS) \
        }

    SMR_ROW void smr_add_squares(
        Py_ssize_t rows, Py_ssize_t m, double *out, double a, const double *P, Py_ssize_t n,
        const double *s, const double *CYTHON_RESTRICT u
    ) {
        const double *v = u + m * (n > 1), *w = u + 2 * m * (n > 2);
        if (n == 1) SMR_SQUARES(b * SMR_AT(u))
        else if (n == 2) SMR_SQUARES(b * SMR_AT(u) + c * SMR_AT(v))
        else SMR_SQUARES(b * SMR_AT(u) + c * SMR_AT(v) + d * SMR_AT(w))
    }

    #define SMR_LARGER(a, b) ((a) > (b) ? (a) : (b))
    #define SMR_LARGEST(m, VALUE) \
        double most[4] = {0, 0, 0, 0}; \
        Py_ssize_t first = 0; \
        for (; first + 4 <= m; first += 4) { \
            _Pragma("GCC unroll 0") for (int i = 0; i < 4; i++) { \
                const Py_ssize_t k = first + i; \
                const double value = VALUE; \
                most[i] = SMR_LARGER(value, most[i]); \
            } \
        } \
        for (Py_ssize_t k = first; k < m; k++) most[0] = SMR_LARGER(VALUE, most[0]); \
        most[0] = SMR_LARGER(most[2], most[0]), most[1] = SMR_LARGER(most[3], most[1]); \
        return SMR_LARGER(most[1], most[0]);

    SMR_ROW double smr_widest_gap(
        Py_ssize_t m, const double *x, const double *y, const double *w
    ) {
        SMR_LARGEST(m, (x[k] - y[k]) * ((x[k] - y[k]) * w[k]))
    }

    SMR_ROW double smr_widest_ratio(
        Py_ssize_t m, const double *x, const double *y, const double *w
    ) {
        SMR_LARGEST(m, fabs(x[k] - y[k]) * w[k] / (1 + (x[k] < y[k] ? x[k] : y[k]) * w[k]))
    }
    """
    # out = x
    void copy_row "smr_copy_row" (Py_ssize_t m, double* out, const double* x) noexcept nogil

    # out = a x
    void scale_row "smr_scale_row" (
        Py_ssize_t m, double* out, double a, const double* x
    ) noexcept nogil

    # out = a x + b y
    void blend "smr_blend" (
        Py_ssize_t m, double* out, double a, const double* x, double b, const double* y
    ) noexcept nogil

    # out = a x + b y²
    void blend_squares "smr_blend_squares" (
        Py_ssize_t m, double* out, double a, const double* x, double b, const double* y
    ) noexcept nogil

    # out += share (x - out)
    void move_towards "smr_move_towards" (
        Py_ssize_t m, double* out, double share, const double* x
    ) noexcept nogil

    # Give this share of some means and variances to the means x with their `own` variances.
    # `gap` gets x less the old means.
    void pool "smr_pool" (
        Py_ssize_t m, double* mean, double* variance, double* gap, double share,
        const double* x, const double* own,
    ) noexcept nogil

    # out = weights @ P, over the nonzero weights that `pattern` counts and lists
    void mix_rows "smr_mix_rows" (
        Py_ssize_t m, double* out, const double* weights, const int* pattern, const double* P
    ) noexcept nogil

    # out[:rows, :columns] = P[:rows, :columns], where the rows of both are m apart
    void copy_block "smr_copy_block" (
        Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t m, double* out, const double* P
    ) noexcept nogil

    # columns[k][j] = rows[j][k], for an m that is a multiple of four
    void turn_rows "smr_turn_rows" (
        Py_ssize_t m, double** columns, const double** rows
    ) noexcept nogil

    # In so many rows of m: out = a P + the sum of sign u u' over the first one to three of
    # n terms u. P may be out.
    void add_squares "smr_add_squares" (
        Py_ssize_t rows, Py_ssize_t m, double* out, double a, const double* P, Py_ssize_t n,
        const double* signs, const double* terms,
    ) noexcept nogil

    # max(w (x - y)²)
    double widest_gap "smr_widest_gap" (
        Py_ssize_t m, const double* x, const double* y, const double* w
    ) noexcept nogil

    # max(w |x - y| / (1 + w min(x, y)))
    double widest_ratio "smr_widest_ratio" (
        Py_ssize_t m, const double* x, const double* y, const double* w
    ) noexcept nogil
