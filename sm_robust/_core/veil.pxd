cdef class Veil:
    cdef Py_ssize_t steps, m, rank
    cdef double[:, :, ::1] A, left  # the roots of the predicted and the filtered covariance
    cdef double[:, ::1] K  # the gain
    cdef double[::1] unveiled  # the inverse of the forecast's diffuse variance, or zero
