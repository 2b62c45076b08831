"""Filtering, smoothing and outlier detection on plain arrays, by way of the kernels."""
