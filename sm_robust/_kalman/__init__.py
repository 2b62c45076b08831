"""Gaussian passes over arrays: the system, its diffuse start, filter and smoother."""
