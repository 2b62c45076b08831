"""The Gaussian sum filter over outliers, its smoother and its forecast distribution."""
