from enum import IntEnum

BINS: int

class Method(IntEnum):
    FIXED = 0
    RADIUS = 1
    EFFICIENCY = 2

def chi_height(rank: int, radius: float) -> float: ...
