cdef double loss(double square) noexcept nogil
