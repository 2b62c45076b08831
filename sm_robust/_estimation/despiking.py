"""A rough, model-free removal of spikes, for starting values and standardisation."""

import numpy as np
from scipy.ndimage import median_filter, rank_filter

from .._arrays import QUARTILE, Array
from .._core.median import row_medians

# The window outvotes runs of up to four spikes.
_WIDTH, _FAR = 9, 5.0

# A step below this share of the median is a tie, and says nothing of an ordinary one's size.
_TIE = 1e-5

# A season's usual step is the median of this many.
_YEARS = 8


def _median(values: Array) -> float:
    return row_medians(values[None])[0]


def _without_spikes(values: Array) -> Array:
    """Values far from their running median are replaced by it."""
    steps = np.abs(np.diff(values))
    if np.count_nonzero(steps) < 3:
        return values
    centre = median_filter(values, size=_WIDTH, mode="mirror")
    if not _median(steps) and np.ptp(centre):
        # Where values seldom change, spikes may make most of the steps. Those that last tell.
        steps = np.abs(np.diff(centre))
    scale = _median(steps[steps > _TIE * _median(steps)]) / QUARTILE
    values = np.where(np.abs(values - centre) > _FAR * scale, centre, values)
    # A cluster of gross values can outvote that window, but not a wide one.
    centre = median_filter(values, size=min(5 * _WIDTH, len(values)), mode="reflect")
    gap = np.abs(values - centre)
    return np.where(gap > 20 * max(_median(gap), scale), centre, values)


def _course(values: Array, present: Array, period: int) -> Array:
    """The sum of each season's usual step, which holds the trend and the seasons."""
    times = np.arange(present[0], present[-1] + 1)
    steps = np.diff(np.interp(times, present, values))
    # The first seasons may have one year more than the others.
    for seasons in np.split(np.arange(period), [len(steps) % period]):
        if len(seasons):
            places = np.arange(0, len(steps) - seasons[0], period)[:, None] + seasons
            # Two middle values, so that no step is its own median and cancels exactly.
            own, size = steps[places], min(_YEARS, len(places) // 2 * 2)
            middle = (rank_filter(own, size // 2 - k, (size, 1)) for k in (0, 1))
            steps[places] = 0.5 * sum(middle)
    return np.append(0.0, steps.cumsum())[present - present[0]]


def despiked(endog: Array, period: int = 0) -> Array:
    """A copy without spikes.

    With a `period`, a second look allows for seasons of that length and for a slope.
    """
    clean = np.array(endog, dtype=float)
    for column in clean.reshape(len(clean), -1).T:
        present = np.flatnonzero(~np.isnan(column))
        values = _without_spikes(column[present])
        if period and len(present) > max(4 * period, _WIDTH):
            course = _course(values, present, period)
            rest = values - course
            values += _without_spikes(rest) - rest
        column[present] = values
    return clean


def without_gaps(endog: Array) -> Array:
    """A copy with straight lines across its gaps, for recipes that cannot skip them."""
    full = np.array(endog, dtype=float)
    for column in full.reshape(len(full), -1).T:
        present = np.flatnonzero(~np.isnan(column))
        if len(present):
            column[:] = np.interp(np.arange(len(column)), present, column[present])
    return full
