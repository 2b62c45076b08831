"""statsmodels' low-level filter, smoother and their results, run by the engine."""
