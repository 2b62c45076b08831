"""A rough, model-free removal of spikes, for starting values and standardisation."""

import numpy as np
from scipy.ndimage import median_filter

from .._kernels.jit import Array

# The window outvotes runs of up to four spikes.
_WIDTH, _FAR = 9, 5.0


def despiked(endog: Array) -> Array:
    """A copy in which values far from their running median are replaced by it."""
    clean = np.array(endog, dtype=float)
    for column in clean.reshape(len(clean), -1).T:
        present = np.flatnonzero(~np.isnan(column))
        values = column[present]
        steps = np.abs(np.diff(values))
        if np.count_nonzero(steps) < 3:
            continue
        # Ties say nothing about the size of an ordinary step.
        scale = np.median(steps[steps > 0]) / 0.6745
        centre = median_filter(values, size=_WIDTH, mode="mirror")
        far = np.abs(values - centre) > _FAR * scale
        values = np.where(far, centre, values)
        # A cluster of gross values can outvote that window, but not a wide one.
        centre = median_filter(
            values, size=min(5 * _WIDTH, len(values)), mode="reflect"
        )
        gap = np.abs(values - centre)
        column[present] = np.where(
            gap > 20 * max(np.median(gap), scale), centre, values
        )
    return clean
