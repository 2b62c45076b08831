"""Signs that a peak of a robust likelihood is no good fit.

Where some values can be fitted exactly, that likelihood grows without bound as the noise
vanishes and events take its place. So the highest peak need not be the best.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._outliers.proposal import THRESHOLD
from ..rules._use import SOME
from .scoring import Ascent

# A fit is in doubt if it takes more than this share of the values for outliers, and is
# unsound if they are a majority.
_MANY = 0.25

# The share of steps with an event from which the outliers are worth counting.
_OFTEN = 0.03

# A fit is unsound too if a Gaussian fit's parameters give most values a log density that is
# higher by this much. No mere difference of scale does that.
_WORSE = 0.25

UNSOUND = (
    "The robust likelihood has no sound peak: it grows as the noise vanishes, because some "
    "values can be fitted exactly, and the others then pass for outliers. The parameters are "
    "those of a Gaussian fit instead. Drop any run of padded values, or use a model with "
    "fewer parameters."
)
_CROWDED = (
    "The fit takes about {:.0%} of the values for outliers, and the classical estimates lead "
    "to no better one. Unless that many are bad, the model lacks something, such as a "
    "season, a regressor or logs. See results.plot_outliers() and results.compare()."
)
_FEW = (
    "Only {} value(s) are left to estimate {} parameter(s), so the estimates mean little and "
    "intervals can be far too narrow. Use more data, or a model with fewer parameters."
)


class Verdict(NamedTuple):
    is_sound: bool
    warning: str | None


class SafetyNet(NamedTuple):
    moving: Array  # the elements that are observed, and no mere repeats
    observed: int  # the number of all elements
    surprises: Callable[[Array], Array]  # their errors at a point, in noise's units

    def _outlying(self, ascent: Ascent) -> float:
        """About the share of the values that the report would list."""
        u, found, _ = ascent.here
        steps = self.moving.any(axis=1) & (found.terms != 0)
        if np.count_nonzero(steps) < SOME or found.ordinary[steps].mean() > 1 - _OFTEN:
            return 0.0
        errors = self.surprises(ascent.coordinates.params(u))[self.moving]
        return np.count_nonzero(np.abs(errors) > THRESHOLD) / max(
            np.isfinite(errors).sum(), 1
        )

    def judge(self, ascent: Ascent, gaussian: Ascent) -> Verdict:
        """Of the point that one ascent has reached, beside a Gaussian fit's parameters."""
        own, other = ascent.here.found, gaussian.here.found
        share = self._outlying(ascent)
        gains = (own.terms - other.terms)[self.moving.any(axis=1) & (own.terms != 0)]
        is_worse = len(gains) >= SOME and np.median(gains) < -_WORSE
        if is_worse or (share > 0.5 and self._outlying(gaussian) <= 0.5):
            return Verdict(False, UNSOUND)
        share *= self.moving.sum() / self.observed
        return Verdict(True, _CROWDED.format(share) if share > _MANY else None)


def too_few(ascent: Ascent) -> str | None:
    """A warning if the parameters can fit every value that the likelihood counts."""
    u, found, _ = ascent.here
    count = np.count_nonzero(found.variances[found.terms != 0] > 0)
    return _FEW.format(count, len(u)) if count <= len(u) else None
