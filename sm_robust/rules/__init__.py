"""The rules that say what kind of outlier a model should withstand.

Pass one as `robust` to any model. To write your own, use `Weighted`, or subclass `Rule`.
"""

from ._ao import AO
from ._base import Rule
from ._hybrid import Hybrid
from ._io import IO
from ._sensor import Sensor
from ._weighted import Weighted

__all__ = ["AO", "IO", "Hybrid", "Rule", "Sensor", "Weighted"]
