"""statsmodels' low-level filter, smoother and their results, under a rule."""
