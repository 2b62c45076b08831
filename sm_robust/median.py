"""Median-type filters, which extract a level from one series without a model.

Rows count as equally spaced steps, whatever the index says. NaN marks a missing
value, which is left out of every median but keeps its place in time.
"""

from ._median import adore, mmh, prmh, repeated_median

__all__ = ["adore", "mmh", "prmh", "repeated_median"]
