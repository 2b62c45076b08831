from libc.math cimport fabs

from .linalg cimport Sparse, Workspace, add, add_product, add_row_outer, dot, put, row_dot

# What an element of an observation is. A redundant one is known from those before it.
cdef enum:
    MISSING, REGULAR, DIFFUSE, REDUNDANT


# One update in univariate form. Element i, less what the earlier ones predict of it, is
# standardised by root[i], and then moves the state by so many times row i of G.
cdef struct Gain:
    Py_ssize_t p, width  # of G: the states, and then the noise if that is correlated
    Sparse Z  # as wide
    double* G
    double* root
    int* status


cdef struct Step:
    Gain gain
    Py_ssize_t regular  # the number of such elements
    double* forecast
    double* variance  # of each element's forecast
    double* pivot  # its variance given the earlier ones, or F_inf if it is diffuse
    double* v  # the innovation; zero where it is missing
    double* e  # that, standardised; zero where it is not regular
    double* correction  # K v


cdef class Update(Workspace):
    cdef Py_ssize_t p, m, size, width
    cdef Sparse Z, extended
    cdef const double* y
    cdef const double* d
    cdef const double* H
    cdef const double* spikes  # further variances by channel, or NULL

    # Of the latest `observe`.
    cdef int* status
    cdef bint any_diffuse
    cdef double* F_inf
    cdef double* G_inf
    cdef double* faintness  # the share of its states' diffuse variance that an element sees

    # Of the conditioning that is under way.
    cdef const double* prior
    cdef const double* current
    cdef double* target
    cdef double* joint
    cdef double* work
    cdef double scale
    cdef Py_ssize_t applied, block

    cdef int prepare(self, Step* step) except -1
    cdef void load(self, const double* Z, const double* H, bint correlated) noexcept nogil
    cdef void observe(self, const double* y, Py_ssize_t rank, double* A) noexcept nogil
    cdef void reveal(self, Py_ssize_t i, Py_ssize_t rank, double* A) noexcept nogil
    cdef void open(self, Step* step, const double* P, double scale, double* out) noexcept nogil
    cdef double project(self, Step* step, Py_ssize_t i) noexcept nogil
    cdef void accept(self, Step* step, Py_ssize_t i, double root) noexcept nogil
    cdef void flush(self, Step* step, Py_ssize_t stop) noexcept nogil
    cdef void finish(self, Step* step, double* out) noexcept nogil
    cdef void condition(
        self, Step* step, const double* P, double scale, double* out
    ) noexcept nogil
    cdef void forecast(self, Step* step, const double* a) noexcept nogil
    cdef double innovate(self, Step* step) noexcept nogil
    cdef void forecast_cov(self, const double* P, double scale, double* F) noexcept nogil


cdef void load_design(
    Sparse out, Py_ssize_t p, Py_ssize_t m, Py_ssize_t size, const double* Z, bint correlated
) noexcept nogil
cdef double log_impossible(double error, double y, double variance) noexcept nogil
cdef void whiten(const Gain* gain, const double* v, double* e, double* moved) noexcept nogil
cdef void backward_cov(const Gain* gain, double* N, double* D, double* work) noexcept nogil


cdef inline bint is_redundant(double F, double terms, double variance) noexcept nogil:
    """Whether F, a variance given earlier elements, is rounding error."""
    # Shares of the states' variances in it and of the element's own, and the least number
    # whose inverse can be squared.
    cdef double of_terms = 1e-14, of_variance = 1e-13, smallest = 1e-140
    return F <= of_terms * fabs(terms) + of_variance * fabs(variance) + smallest


cdef inline void forward(
    const Gain* gain, const double* v, double* e, double* x
) noexcept nogil:
    """The update of a mean: x += K (v - Z x). e gets that innovation, standardised."""
    cdef Py_ssize_t i
    for i in range(gain.p):
        e[i] = gain.root[i] * (v[i] - row_dot(gain.Z, i, x))
        add(gain.width, x, e[i], gain.G + i * gain.width)


cdef inline void backward(
    const Gain* gain, Py_ssize_t columns, double* e, double* r
) noexcept nogil:
    """Its transpose, the smoother's step: e becomes u = F⁻¹ v - K' r, and r += Z' u."""
    cdef Py_ssize_t width = gain.width, i
    cdef double* u
    for i in range(gain.p - 1, -1, -1):
        u = e + i * columns
        if columns == 1:
            u[0] -= dot(width, gain.G + i * width, r)
        else:
            add_product(1, width, columns, u, -1, gain.G + i * width, r, False)
        put(columns, u, gain.root[i], u)
        add_row_outer(gain.Z, i, columns, r, 1, u)
