"""The backward recursions of Durbin and Koopman, which invert no state covariance.

They give the smoother of section 3.5 of the paper.
"""

import numpy as np

from .interrupts cimport heed
from .products cimport add_dots, add_product
from .transition cimport Transition
from .vectors cimport add, at, clear, dot, put


def backward_means(
    const double[:, :, ::1] Z, const double[:, :, ::1] T, const double[:, :, ::1] K,
    const double[:, ::1] u, double[:, ::1] r, double[:, ::1] error,
):
    """Fill r and the smoothing errors; the smoothed state is a[t] + P[t] r[t]."""
    cdef Py_ssize_t n = K.shape[0], p = K.shape[1], m = K.shape[2], t, i
    cdef Transition forward = Transition(m)
    cdef double done = 0
    cdef double[::1] zero = np.zeros(m * m)
    with nogil:
        clear(m, &r[n, 0])
        for t in range(n - 1, -1, -1):
            heed(&done, <double>(m + 4) * (m + p + 4))
            if t == n - 1 or T.shape[0] > 1:
                forward.load(m, &zero[0], &T[at(T.shape[0], t), 0, 0], &zero[0])
            forward.back(&r[t + 1, 0], &r[t, 0])
            for i in range(p):
                error[t, i] = u[t, i] - dot(m, &K[t, i, 0], &r[t, 0])
            for i in range(p):
                add(m, &r[t, 0], error[t, i], &Z[at(Z.shape[0], t), i, 0])


def backward_covs(
    const double[:, :, ::1] Z, const double[:, :, ::1] reverse, const double[:, :, ::1] K,
    const double[:, :, ::1] precision, const double[:, :, ::1] information,
    double[:, :, ::1] N, double[:, :, ::1] D,
):
    """From N[n], fill the covariances N of r, and D of the errors unless it is empty.

    `reverse` is T'. Without D, the `information` can stand in for the `precision`.
    """
    cdef Py_ssize_t n = K.shape[0], p = K.shape[1], m = K.shape[2], t, i, j, k, now
    cdef Transition back = Transition(m)
    cdef double done = 0
    cdef double[::1] zero = np.zeros(m * m)
    cdef double[:, ::1] KN = np.zeros((p, m))
    with nogil:
        for t in range(n - 1, -1, -1):
            heed(&done, <double>(m + p + 2) ** 3)
            if t == n - 1 or reverse.shape[0] > 1:
                back.load(m, &zero[0], &reverse[at(reverse.shape[0], t), 0, 0], &zero[0])
            back.cov(&N[t + 1, 0, 0], 0.0, &N[t, 0, 0])
            now = at(Z.shape[0], t)
            clear(p * m, &KN[0, 0])
            add_product(p, m, m, &KN[0, 0], 1, &K[t, 0, 0], &N[t, 0, 0])
            if D.shape[0]:
                put(p * p, &D[t, 0, 0], 1, &precision[t, 0, 0])
                add_dots(p, m, p, &D[t, 0, 0], &KN[0, 0], &K[t, 0, 0])
                for i in range(p):
                    for k in range(i):
                        D[t, k, i] = D[t, i, k]
            # N = L' N L with L = I - K Z, one side after the other: multiplied out, it
            # would cancel away where an observation all but removes a large variance.
            for i in range(p):
                for j in range(m):
                    if Z[now, i, j] != 0:
                        add(m, &N[t, j, 0], -Z[now, i, j], &KN[i, 0])
            clear(p * m, &KN[0, 0])
            add_dots(p, m, m, &KN[0, 0], &K[t, 0, 0], &N[t, 0, 0])
            if precision.shape[0]:
                add_product(p, p, m, &KN[0, 0], -1, &precision[t, 0, 0], &Z[now, 0, 0])
            else:
                add(m * m, &N[t, 0, 0], 1, &information[t, 0, 0])
            for i in range(p):
                for j in range(m):
                    for k in range(m if Z[now, i, j] != 0 else 0):
                        N[t, k, j] -= Z[now, i, j] * KN[i, k]
            for j in range(m):
                for k in range(j):
                    N[t, j, k] = N[t, k, j] = 0.5 * (N[t, j, k] + N[t, k, j])
