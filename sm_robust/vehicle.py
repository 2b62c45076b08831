"""Road slope from a vehicle's speed, GPS altitude and pitch rate.

`estimate_slope` takes a log as it comes. `M1`, `M2` and `M3` are the paper's models.
"""

from ._vehicle.models import M1, M2, M3
from ._vehicle.slope import estimate_slope

__all__ = ["M1", "M2", "M3", "estimate_slope"]
