"""Compiled loops over arrays. They know neither pandas nor statsmodels.

Arrays are C-contiguous float64 with time first, and callers check their shapes.
The letters are statsmodels'::

    y[t]   = d[t] + Z[t] x[t] + noise of covariance H[t]      (p channels)
    x[t+1] = c[t] + T[t] x[t] + noise of covariance Q[t]      (m states)

Here Q already includes the selection matrix. The state has mean ``a`` and covariance
``P + k A A'`` with k infinite, so the columns of ``A`` span its diffuse part. ``v`` is
the innovation, ``F`` its covariance, ``M = P Z'`` and ``K`` the gain of the update.
"""
