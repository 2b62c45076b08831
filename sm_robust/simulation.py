"""Contaminated series from any state space model."""

from ._simulation.laws import Blocks, Cauchy, MultivariateCauchy, Normal
from ._simulation.outliers import Outliers
from ._simulation.runs import Simulation, simulate

__all__ = ["Outliers", "Simulation", "simulate"]
__all__ += ["Blocks", "Cauchy", "MultivariateCauchy", "Normal"]
