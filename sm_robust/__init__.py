"""Outlier-robust state space models for statsmodels."""

__version__ = "0.1.0"
