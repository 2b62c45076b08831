"""The compiled loops, which know neither pandas nor statsmodels."""
