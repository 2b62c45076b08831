# Loops over a handful of states spend most of their time on starting and ending. So
# `sized(f, m, ...)` calls `f(m, ...)` through a copy that the compiler has unrolled for
# this m. All copies come from one source and give the same bits.
#
# Such an f is `cdef inline unrolled f(Py_ssize_t m, ...) noexcept nogil`, and so is what it
# calls with m. Objects are passed as `<void*>`; the C compiler checks the rest.
#
# A `cdef wide f(...) noexcept nogil` also exists for AVX2 where the loader can choose, with
# all that is inlined into it.

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define SMR_UNROLLED __attribute__((always_inline)) void
    #else
    #define SMR_UNROLLED void
    #endif

    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define SMR_WIDE __attribute__((target_clones("avx2", "default"), unused))
    #else
    #define SMR_WIDE CYTHON_UNUSED
    #endif

    #define SMR_FEW 8
    #define SMR_SIZED(f, m, ...) ( \\
        (m) > SMR_FEW ? f(m, __VA_ARGS__) : (m) == 1 ? f(1, __VA_ARGS__) : \\
        (m) == 2 ? f(2, __VA_ARGS__) : (m) == 3 ? f(3, __VA_ARGS__) : \\
        (m) == 4 ? f(4, __VA_ARGS__) : (m) == 5 ? f(5, __VA_ARGS__) : \\
        (m) == 6 ? f(6, __VA_ARGS__) : (m) == 7 ? f(7, __VA_ARGS__) : \\
        (m) == 8 ? f(8, __VA_ARGS__) : f(0, __VA_ARGS__))
    """
    ctypedef void unrolled "SMR_UNROLLED"
    ctypedef void wide "SMR_WIDE void"

    enum:
        FEW "SMR_FEW"  # the largest size with a copy of its own

    void sized "SMR_SIZED" (...) noexcept nogil
